"""Files as people write them give what a clean file gives."""

import json

import jsonschema
import numpy as np
import pytest
from networks import like_agents
from scipy import sparse
from scipy.io import savemat

import meshmpc
from meshmpc.scenario.loading import built_in_names
from meshmpc.verbs.init import schema_text

A = [[0.5, -0.25], [0.001, 1.0]]
YAML = """\
name: Kühlhaus
horizon: 3
agents:
  01:
    model: {A: %s, B: [0, 1], coupling: {2: [1e-3, 0]}}
    cost: &cost {Q: 2, R: 1, violation: 5}
    limits: {state: {lower: -inf, upper: [.inf, Inf]}}
  2:
    model: {A: 1, B: 1}
    cost: {<<: *cost, Q: 3}
"""


def loaded(folder, matrix=str(A), encode=str.encode):
    (folder / "s.yaml").write_bytes(encode(YAML % matrix))
    return meshmpc.load(folder / "s.yaml")


def model_of(scenario):
    return scenario.problems[0].model.numbers[:, :2].tolist()


def test_numbers_and_names_mean_what_was_typed(tmp_path):
    scenario = loaded(tmp_path)
    first, second = scenario.problems
    assert scenario.names == ["01", "2"]
    assert first.model.numbers.tolist() == [[0.5, -0.25, 0.001, 0, 0], [0.001, 1, 0, 1, 0]]
    assert (first.cost.Q.tolist(), second.cost.Q.tolist(), second.cost.R.tolist()) == (
        [[2, 0], [0, 2]],
        [[3]],
        [[1]],
    )
    assert np.isinf([first.soft.lower, first.soft.upper]).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    saved = loaded(tmp_path, encode=lambda text: text.replace("\n", end).encode(encoding))
    assert saved.to_dict() == loaded(tmp_path).to_dict()


def test_a_code_page_is_not_guessed(tmp_path):
    with pytest.raises(meshmpc.InputError, match="line 1: byte 0xfc is not UTF-8"):
        loaded(tmp_path, encode=lambda text: text.encode("cp1252"))


def test_json_and_toml(tmp_path):
    data = {"horizon": 2, "agents": {"a": {"model": {"A": A}, "cost": {"Q": [1, 2]}}}}
    (tmp_path / "s.json").write_text(json.dumps(data), "utf-8-sig")
    (tmp_path / "s.toml").write_text(f"horizon = 2\n[agents.a]\nmodel.A = {A}\ncost.Q = [1, 2]\n")
    for name in ("s.json", "s.toml"):
        assert meshmpc.load(tmp_path / name).to_dict() == meshmpc.load(data).to_dict()


@pytest.mark.parametrize(
    "content",
    [
        b"0.5,-0.25\n1e-3,1",
        b"\xef\xbb\xbf0.5,-0.25\r\n0.001,1\r\n",
        "0.5\t-0.25\r\n0.001\t1\r\n".encode("utf-16"),
        b"0,5;-0,25\n1,0E-03;1\n",
        "０．５,−0.25\n0.001,1".encode(),
        b"0.5;-0.25\n0.001;1\n",
        b'"0,5","-0,25"\n"0,001","1"\n',
        b"sep=;\n0,5;-0,25\n0,001;1\n",
        b"Matrix A, from the 2024 test\n\nlevel,flow\n0.5, -0.25\n,\n0.001, 1\n\n\n",
        b"Matrix A;;\n;0,5;-0,25;\n;;;\n;0,001;1;\n",
        b"   5.0e-01  -2.5e-01\n   1.0e-03   1.0e+00\n",
    ],
)
def test_a_csv_matrix_however_it_was_saved(tmp_path, content):
    (tmp_path / "A.csv").write_bytes(content)
    assert model_of(loaded(tmp_path, "{file: A.csv}")) == A


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.234;2.500\n1;2\n", "could be a decimal or thousands"),
        ("1,5;2.5\n1;2\n", "both commas and points"),
        ("1O,2\n3,4\n5,6\n", "neither all names nor all numbers"),
        ("n/a\n1\n2\n", "'n/a' is not a number"),
        ("1,2\n3\n", "line 2: has 1 values"),
        ("1,\n3,4\n", "line 1, column 2: is empty"),
        ("#N/A,2\n3,4\n5,6\n", "line 1, column 1"),
        ("1,2\n3,4\ntotal,6\n", "line 3, column 1: 'total' is not a number"),
    ],
)
def test_a_doubtful_csv_matrix_is_refused(tmp_path, content, message):
    (tmp_path / "A.csv").write_text(content)
    with pytest.raises(meshmpc.InputError, match=message):
        loaded(tmp_path, "{file: A.csv}")


def test_binary_matrix_files(tmp_path):
    savemat(tmp_path / "m.mat", {"A": A, "S": sparse.csc_matrix(A), "sys": {"A": A}})
    np.savez_compressed(tmp_path / "m.npz", A=A, code=np.array([{}]), huge=np.zeros((1001, 1000)))
    np.save(tmp_path / "m.npy", A)
    (tmp_path / "torn.mat").write_bytes((tmp_path / "m.mat").read_bytes()[:150])
    for source in (
        "m.mat, name: A",
        "m.mat, name: S",
        "m.mat, name: sys.A",
        "m.npz, name: A",
        "m.npy",
    ):
        scenario = loaded(tmp_path, f"{{file: {source}}}")
        assert model_of(scenario) == model_of(meshmpc.load(scenario.to_dict())) == A
    for source, message in [
        ("m.mat", "holds A, S, sys; say which"),
        ("m.mat, name: sys.B", "holds sys.A; none is called 'sys.B'"),
        ("m.npz, name: code", "not a readable"),
        ("m.npz, name: huge", "more than the limit"),
        ("torn.mat, name: A", "none is called 'A'|damaged"),
    ]:
        with pytest.raises(meshmpc.InputError, match=message):
            loaded(tmp_path, f"{{file: {source}}}")


@pytest.mark.parametrize(
    ("shape", "sources"),
    [
        ({"shape": "chain", "size": 3}, ["2", "13", "2"]),
        ({"shape": "ring", "size": 3, "one_way": True}, ["3", "1", "2"]),
        ({"shape": "grid", "rows": 2, "columns": 3}, ["24", "135", "26", "15", "246", "35"]),
        ({"shape": "edges", "edges": [["a", "b"], ["a", "c"]]}, ["bc", "a", "a"]),
    ],
)
def test_shorthand(shape, sources):
    assert [
        "".join(p.layout.sources) for p in meshmpc.load(like_agents(**shape)).problems
    ] == sources


@pytest.mark.parametrize("name", built_in_names())
def test_a_written_scenario_reads_back_whole_and_fits_the_json_schema(tmp_path, name):
    scenario = meshmpc.load(name)
    (tmp_path / "s.yaml").write_text(scenario.to_yaml())
    assert meshmpc.load(tmp_path / "s.yaml").to_dict() == scenario.to_dict()
    data, schema = json.loads(json.dumps(scenario.to_dict())), json.loads(schema_text())
    jsonschema.validate(data, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(data | {"horizn": 3}, schema)
