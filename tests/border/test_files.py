"""Owners' files: what `split` writes, and what is refused with its place and its cause."""

import copy
import json
import re
import subprocess

import pytest
import yaml
from owners import owned, parts_of, steam_main
from processes import ROOT, program

import meshmpc
from meshmpc.scenario.loading import from_data


def changed(data, path, value):
    part = data = copy.deepcopy(data)
    *inner, last = (int(key) if key.isdecimal() else key for key in path.split("/"))
    for key in inner:
        part = part[key]
    part[last] = value
    return data


SIGNAL = "border/signals/0"


@pytest.mark.parametrize(
    ("owner", "path", "value", "words"),
    [
        (0, "owner", "owner9", "owner: 'owner9' is not among `owners`"),
        (0, "owners/owner1/address", "somewhere", "owners.owner1.address: must be HOST:PORT"),
        (0, "owners/owner1/address", "127.0.0.1:7001", "owner1.address: is that of owner0 too"),
        (0, "owners/owner1/address", "b.example:1", "certificate: is missing, but b.example:1 is"),
        (0, "owners/owner0/listen", "0.0.0.0:7001", "0.0.0.0:7001 is not a loopback address"),
        (0, "owners/owner1/certificate", "none.crt", "owners.owner1.certificate: none.crt"),
        (0, "owners/owner1/agents", ["b1", "b0"], "owner1.agents: b0 belongs to owner0 already"),
        (0, f"{SIGNAL}/range", None, "border.signals[0].range: is missing"),
        (0, f"{SIGNAL}/range", [9, 0], "border.signals[0].range: must be the lowest and then"),
        (0, f"{SIGNAL}/signal", "b7.steam", "signals[0].signal: 'b7.steam' must be AGENT.SIGNAL"),
        (0, f"{SIGNAL}/to", "b1", "border.signals[0]: does not cross the border of owner0"),
        (0, f"{SIGNAL}/kind", "state", "shared_limits[0].inputs.b1: b1 has no inputs"),
        (1, f"{SIGNAL}/signal", "b1.stem", "b1 has no input 'stem'"),
        (1, f"{SIGNAL}/range", [0, 5], "range: must cover the limits of b1.steam, 0 to 9"),
        (1, "agents/b1/inputs", [{"name": "steam", "unit": "t/h"}], "unit: is missing, but b1"),
        (1, "border/signals", [], "owners.owner0: shares no signal with this owner"),
        (0, "shared_limits/0/shares/owner1", 4, "shares: add up to 7.3, which is past the upper"),
        (0, "shared_limits/0/shares", None, "shared_limits[0].shares: lacks the share of owner0"),
        (0, "shared_limits/0/lower", 0, "shares.owner0: must be [lowest, highest]"),
        (0, "shared_limits/0/lower", 6.6, "shared_limits[0]: leaves no room between its sides"),
        (0, "shared_limits/0/upper", {"steps": {0: 6, 5: 7}}, "[0].upper: cannot vary"),
        (0, "shared_limits/0/name", None, "shared_limits[0].name: is needed"),
        (1, "shared_limits/0/inputs/b0", 1, "inputs: may list only agents of owner1"),
        (1, "agents/b1/limits/safe_input", 4, "shares.owner1: does not cover the 4 of the safe"),
        (1, "agents/b1/inputs", [{"name": "steam", "values": [0, 9]}], "b1.inputs: an input that"),
        (1, "deployment", {"iterations": 10}, "deployment.iterations: cannot be fixed"),
        (1, "agents/b1/model/equations", ["b0.temperature"], "'b0.temperature' is no signal"),
    ],
)
def test_a_wrong_owners_file_is_refused(owner, path, value, words):
    with pytest.raises(meshmpc.InputError, match=re.escape(words)):
        meshmpc.load(changed(parts_of(steam_main(2))[f"owner{owner}"], path, value))


ROOMS = owned("rooms", a=["west", "east"], b=["middle"])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (steam_main(2) | {"owners": {}}, "owners: must name at least two"),
        (owned("chargers", a=["first"], b=["second"]), "agents.third: has no owner"),
        (owned("tanks", **{"../a": ["north"], "b": ["south"]}), "owners.../a: is to name a file"),
        (ROOMS, "add {signal: middle.air, range: [LOWEST, HIGHEST]}"),
        (steam_main(2) | {"border": {"signals": [{"signal": "b0.steam"}]}}, "crosses no border"),
        (steam_main(2, shares={"owner0": 1}), "shares: must have one for each owner of its inputs"),
        (parts_of(steam_main(2))["owner0"], "owner: says that this is the file of owner0 already"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_be_split_is_refused_and_nothing_is_written(tmp_path, data, words):
    with pytest.raises(meshmpc.InputError, match=re.escape(words)):
        meshmpc.split(data, tmp_path)
    assert not any(tmp_path.iterdir())


def test_no_file_is_overwritten(tmp_path):
    (tmp_path / "owner1.yaml").write_text("mine")
    with pytest.raises(meshmpc.InputError, match=r"owner1\.yaml: exists already"):
        meshmpc.split(steam_main(2), tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    "verb",
    [meshmpc.evaluate, meshmpc.Controller, lambda part: meshmpc.solve(part, {"b1": [0]})],
)
def test_only_a_service_runs_one_owners_part(verb):
    with pytest.raises(meshmpc.InputError, match="the part of owner1 alone, which only `serve`"):
        verb(parts_of(steam_main(2))["owner1"])


def test_a_service_refuses_what_would_make_it_unsafe_or_untrue(tmp_path):
    cases = {
        "north: is moved by south, which is another owner's": (
            parts_of(owned("tanks", a=["north"], b=["south"]))["a"]
        ),
        "needs `equipment.heartbeat`": (
            parts_of(steam_main(2))["owner1"] | {"equipment": {"url": "mqtt://127.0.0.1:1"}}
        ),
    }
    for words, part in cases.items():
        with pytest.raises(meshmpc.InputError, match=re.escape(words)):
            meshmpc.serve(part, period=60, runtime="local", port=0)


@pytest.fixture
def site(tmp_path):
    program("openssl")
    meshmpc.split(ROOT / "deploy/owners/steam-main.yaml", tmp_path)
    for owner in ("west", "east"):
        subprocess.run([ROOT / "deploy/owners/certificate.sh", tmp_path / owner], check=True)
    return tmp_path


def test_the_tutorials_file_by_hand_has_the_terms_of_the_one_that_is_split(site):
    whole, by_hand = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/owners.md").read_text(), re.S)
    assert (ROOT / "deploy/owners/steam-main.yaml").read_text().endswith(whole)
    (site / "hand.yaml").write_text(by_hand)
    east, west = (meshmpc.load(site / f"{name}.yaml").borders.treaty for name in ("hand", "west"))
    assert east.peers[0].terms == west.peers[0].terms
    assert meshmpc.check(site / "hand.yaml").agents[0].neighbours == ["laundry"]


def test_the_key_must_be_that_of_the_certificate(site):
    for key, words in ((None, "key: is missing"), (site / "east.key", "is not the key of owners")):
        with pytest.raises(meshmpc.InputError, match=words):
            meshmpc.serve(site / "west.yaml", key=key, period=60, runtime="local", port=0)


def test_a_key_in_a_certificates_file_is_not_kept_and_no_file_is_read_over_http(site):
    (site / "west.crt").write_text(
        (site / "west.crt").read_text() + (site / "west.key").read_text()
    )
    stored = meshmpc.load(site / "west.yaml").to_dict()
    assert "PRIVATE" not in str(stored)
    assert from_data(stored, "the body", None).to_dict() == json.loads(json.dumps(stored))
    with pytest.raises(meshmpc.InputError, match="cannot name a file here"):
        from_data(yaml.safe_load((site / "west.yaml").read_text()), "the body", None)
