"""Bad input names the file, the place and the cause."""

import copy
import json

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import random_network

import meshmpc

NORTH = {
    "model": {"A": [[1, 0], [0, 1]], "B": [[0], [1]], "coupling": {"south": [[0], [1]]}},
    "cost": {"Q": 1, "R": 1, "violation": 9},
    "states": [{"name": "level", "unit": "m"}, "flow"],
}
GOOD = {"horizon": 3, "agents": {"north": NORTH, "south": {"model": {"A": 0.5}, "cost": {"Q": 1}}}}


def with_value(data, path, value):
    data = copy.deepcopy(data)
    parent = data
    for key in path[:-1]:
        parent = parent.setdefault(key, {}) if isinstance(parent, dict) else parent[key]
    parent[path[-1]] = value
    return data


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("limits.rate", 3, "rate: must hold keys and their values; the keys are lower, upper"),
        ("model.B", [[1], [2], [3]], "model.B: has 3 rows, but A gives north 2 states"),
        ("model.A", [[1, 0, 0], [0, 1, 0]], "model.A: has 3 columns, but must be square"),
        ("model.A", [[1, 0], [0]], "model.A: row 2 has 1 entries"),
        ("model.A", [[1, float("nan")], [0, 1]], "model.A: row 1, column 2 is NaN"),
        ("model.A", [[1, float("inf")], [0, 1]], "model.A: must be finite"),
        ("model.A", [[1, "k"], [0, 1]], "model.A: 'k' is not among the agent's parameters"),
        ("model.A", {"file": "gone.mat"}, "gone.mat: there is no such file"),
        (
            "model.coupling",
            {"sooth": [[0], [1]]},
            "there is no agent 'sooth'; did you mean 'south'",
        ),
        ("model.coupling", {"north": [[0], [1]]}, "not its own neighbour"),
        ("model.coupling", {"south": [[0, 1], [1, 0]]}, "has 2 columns, but south has 1 state"),
        ("cost.Q", [[1, 2], [2, 1]], "cost.Q: must be positive semidefinite, but is indefinite"),
        ("cost.Q", [[1, 1], [0, 1]], "cost.Q: must be symmetric"),
        ("cost.R", 0, "cost.R: must be positive definite"),
        ("cost.R", None, "cost.R: is missing"),
        ("cost.violaton", 1, "cost.violaton: is not a known key; did you mean 'violation'"),
        (
            "limits.state",
            {"lower": [2, 0], "upper": 1},
            "lower limit of level [m], 2, is above its upper, 1",
        ),
        ("limits.rate", {"lower": 0.1}, "must allow u1 to stay as it is"),
        (
            "limits",
            {"input": {"upper": 1}, "safe_input": 2},
            "safe_input: u1 is outside its limits",
        ),
        ("plant.B", [[1, 1], [1, 1]], "plant.B: has 2 columns"),
        ("plant.noise", {"lower": 1, "upper": 0}, "plant.noise: the lower limit"),
        ("learn", ["ofset"], "did you mean 'offset'"),
        ("bounds", {"A": {"upper": 0}}, "A starts outside these bounds"),
    ],
)
def test_a_fault_in_an_agent(tmp_path, path, value, message):
    file = tmp_path / "tanks.yaml"
    file.write_text(yaml.dump(with_value(GOOD, ["agents", "north", *path.split(".")], value)))
    with pytest.raises(meshmpc.InputError) as error:
        meshmpc.load(file)
    assert str(error.value).startswith(f"{file}, agents")
    assert message in str(error.value)


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s.yaml", "horizon: 3\nhorizon: 4", "line 2: the key 'horizon' is repeated"),
        ("s.json", '{"horizon": 3, "horizon": 4}', "the key 'horizon' is repeated"),
        ("s.toml", "horizon = 3\nhorizon = 4\n", "line 2"),
        ("s.yaml", "agents:\n\tnorth: 1", "indent with spaces"),
        ("s.yaml", "", "is empty"),
        ("s.yaml", "horizon: 1001", "horizon: should be less than or equal to 1000"),
        ("s.yaml", "horizon: 3\nsolver: {tolerence: 1}", "did you mean 'tolerance'"),
        ("s.yaml", "horizon: 3\ntime: continuous", "dt: is missing"),
        ("s.yaml", "format: 2\nnew: 1", "reads up to 1"),
        ("s.yaml", "a: &a [*a]", "no finished anchor"),
        pytest.param("s.yaml", LAUGHS, "with aliases written out", id="aliases"),
        pytest.param("s.yaml", "[" * 99, "nested more than 32", id="deep-yaml"),
        pytest.param("s.json", "[" * 10**5, "nested more than 32", id="deep-json"),
        pytest.param("s.yaml", " " * (2**25 + 1), "larger than the limit", id="large"),
    ],
)
def test_a_fault_in_the_file(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(meshmpc.InputError) as error:
        meshmpc.load(tmp_path / name)
    assert name in str(error.value)
    assert message in str(error.value)


def test_a_policy_for_another_network_is_refused(academic_run):
    policy = meshmpc.Policy.read(academic_run).to_dict()
    with pytest.raises(meshmpc.InputError, match=r"policy\.json: is for another network"):
        meshmpc.evaluate("power", academic_run)
    for path, value, message in [
        (["agents", "1", "states"], 3, "another network"),
        (["agents", "1", "parameters", "A"], [1, 2], "has the shape"),
        (["agents", "1", "parameters", "R"], [[-1]], "positive definite"),
        (["agents", "1", "parameters", "A"], {"file": "A.csv"}, "cannot name a file"),
        (["format"], 2, "reads up to 1"),
    ]:
        with pytest.raises(meshmpc.InputError, match=message):
            meshmpc.evaluate("academic", meshmpc.Policy.from_dict(with_value(policy, path, value)))


def paths(data, prefix=()):
    items = (
        data.items()
        if isinstance(data, dict)
        else enumerate(data)
        if isinstance(data, list)
        else ()
    )
    return [
        path for key, value in items for path in [(*prefix, key), *paths(value, (*prefix, key))]
    ]


RICH = [
    json.loads(json.dumps(meshmpc.load(source).to_dict()))
    for source in (random_network(0, 2, general=True), "academic", "building")
]
JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-3, 3)
    | st.floats()
    | st.sampled_from(["", "k", "1/0", "inf", "a0", "riccati"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["a1", "lower", "0", "file"]), inner, max_size=2)
    ),
    max_leaves=5,
)


@settings(max_examples=600)
@given(st.sampled_from([(data, path) for data in RICH for path in paths(data)]), JUNK)
def test_any_value_anywhere_gives_a_scenario_or_a_message(where, value):
    try:
        assert meshmpc.load(with_value(*where, value)).names
    except meshmpc.InputError as error:
        assert error.cause


@given(
    st.binary(max_size=40) | st.text("a1:-[]{}&*<!|,'\n ?", max_size=40).map(str.encode),
    st.sampled_from(["yaml", "json", "toml"]),
)
def test_any_bytes_give_a_message(tmp_path_factory, content, suffix):
    file = tmp_path_factory.getbasetemp() / f"junk.{suffix}"
    file.write_bytes(content)
    with pytest.raises(meshmpc.InputError):
        meshmpc.load(file)
