"""The addresses of Modbus and BACnet, and the numbers that registers hold."""

import subprocess
import sys

import pytest
from devices import two_valves
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

import meshmpc
from meshmpc.plant.equipment.bacnet_rules import BacnetObject
from meshmpc.plant.equipment.modbus import batches_of
from meshmpc.plant.equipment.modbus_rules import Register
from meshmpc.scenario.equipment import sites_of

MODBUS, BACNET = "modbus://127.0.0.1:502", "bacnet://127.0.0.1:47808"
SOUND = {
    MODBUS: {
        "states": ["input address=0 int16", "input address=1 int16"],
        "inputs": ["holding address=0 int32", "holding address=2 int32"],
    },
    BACNET: {"states": ["AI:1", "AI:2"], "inputs": ["AO:1", "AO:2"]},
}


@pytest.mark.parametrize(
    "text",
    ["holding address=100", "holding address=0x64", "Holding number=101", "modicon=40101"],
)
def test_each_way_of_counting_names_the_same_register(text):
    assert str(Register.parse(f"{text} int16")) == "device=1 holding address=100 int16"


@pytest.mark.parametrize("text", ["multi-state-value:7", "multiStateValue,7", "MSV:7"])
def test_each_spelling_names_the_same_object(text):
    assert str(BacnetObject.parse(text)) == "multi-state-value:7"


@given(
    kind=st.sampled_from(["int16", "uint16", "int32", "uint32", "int64", "uint64"]),
    order=st.sampled_from(["big", "little"]),
    value=st.builds(
        lambda sign, bits, near: sign * 2**bits + near,
        st.sampled_from([-1, 1]),
        st.sampled_from([0, 15, 16, 31, 32, 63, 64]),
        st.integers(-2, 2),
    ),
)
def test_a_whole_number_is_coded_as_pymodbus_codes_it_or_refused(kind, order, value):
    swapped = "low-word-first" * (order == "little")
    register = Register.parse(f"holding address=0 {kind} full-range {swapped}")
    size = 2 ** int(kind[-2:])
    least = 0 if kind.startswith("u") else -size // 2
    if least <= value < least + size:
        theirs = ModbusTcpClient.DATATYPE[kind.upper()]
        assert register.encode(value) == ModbusTcpClient.convert_to_registers(value, theirs, order)
        assert register.decode(register.encode(value)) == value
    else:
        with pytest.raises(ValueError, match=f"outside the range .* {kind}"):
            register.encode(value)


@pytest.mark.parametrize(
    ("kind", "value"),
    [("int16", 32767.6), ("uint16", -0.6), ("uint16", 65535), ("float32", 1e39)],
)
def test_a_value_at_the_edge_is_refused(kind, value):
    with pytest.raises(ValueError, match="outside the range"):
        Register.parse(f"holding address=0 {kind}").encode(value)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("int16", [0x8000]),
        ("uint16", [0xFFFF]),
        ("int32", [0x8000, 0]),
        ("uint32", [0xFFFF] * 2),
        ("int64", [0x8000, 0, 0, 0]),
        ("uint64", [0xFFFF] * 4),
        ("float32", [0x7FC0, 0]),
        ("float64", [0x7FF8, 0, 0, 0]),
    ],
)
def test_sunspecs_marks_are_no_values(kind, words):
    with pytest.raises(ValueError, match="not implemented"):
        Register.parse(f"holding address=0 {kind}").decode(words)


def test_reads_keep_to_the_protocols_limits_and_split_no_value():
    floats = [Register.parse(f"holding address={2 * n} float32") for n in range(100)]
    coils = [Register.parse(f"coil address={n}") for n in range(2001)]
    apart = ["input address=0 int16", "input address=50 int16", "device=2 input address=1 int16"]
    batches = batches_of([*floats, *coils, *map(Register.parse, apart)])
    assert [len(batch) for batch in batches] == [2000, 1, 62, 38, 1, 1, 1]


@pytest.mark.parametrize(
    ("url", "key", "address", "message"),
    [
        (MODBUS, "states", 40001, "may count from 0 or from 1"),
        (MODBUS, "states", "holding 5 int16", "unknown word '5'.*address="),
        (MODBUS, "states", "holding int16", r"address= \(from 0\)"),
        (MODBUS, "states", "holding number=0 int16", "from 1 to 65536"),
        (MODBUS, "states", "modicon=40000 int16", "needs a Modicon number"),
        (MODBUS, "states", "input modicon=40001 int16", "another table"),
        (MODBUS, "states", "holding address=9", "needs one type"),
        (MODBUS, "states", "holding address=65535 int32", "beyond the last address"),
        (MODBUS, "states", "input address=9 int16 device=256", "from 0 to 255"),
        (MODBUS, "states", "modicon=30002 uint16", "used for another signal"),
        (MODBUS, "inputs", "input address=9 int16", "coil or a holding register"),
        (MODBUS, "inputs", "holding address=9 bit=1", "needs a whole register"),
        (MODBUS, "inputs", "holding address=1 int32", "overlaps .*address=2"),
        (BACNET, "states", "schedule:1", "such as analog-input:3"),
        (BACNET, "states", "AI:4194303", "from 0 to 4194302"),
        (BACNET, "states", "AI:1 priority=9", "takes no priority"),
        (BACNET, "states", "AI:1 network=65535 mac=1", "from 1 to 65534"),
        (BACNET, "states", "AI:1 network=5 mac=255", "from 0 to 254"),
        (BACNET, "states", "AI:1 network=5", "both network= and mac="),
        (BACNET, "inputs", "AI:5", "an output or a value object"),
        (BACNET, "inputs", "AO:1 priority=6", "minimum on and off"),
        (BACNET, "inputs", "AO:2 priority=9", "overlaps"),
    ],
)
def test_a_bad_address_is_refused_with_its_place(url, key, address, message):
    points = SOUND[url] | {key: [address, SOUND[url][key][1]]}
    with pytest.raises(meshmpc.InputError, match=f"points.*{message}"):
        meshmpc.check(two_valves(url, **points))


@pytest.mark.parametrize(
    ("equipment", "message"),
    [
        ({"url": "modbus://127.0.0.1"}, "the usual one is 502"),
        ({"url": f"{MODBUS}/3"}, "has the key `device`"),
        ({"url": MODBUS, "priority": 9}, "equipment.priority.*means nothing"),
        ({"url": BACNET, "credentials": "east"}, "equipment.credentials.*means nothing"),
        ({"url": "modbus://inverter.invalid:502"}, "north.points.*must be listed"),
    ],
)
def test_a_bad_section_is_refused(equipment, message):
    data = meshmpc.load("tanks").to_dict() | {"equipment": equipment}
    with pytest.raises(meshmpc.InputError, match=message):
        sites_of(meshmpc.load(data), None, 1)


@pytest.mark.parametrize(
    ("url", "key", "address"),
    [
        (MODBUS, "device", "device=9 holding address=0 int32"),
        (BACNET, "priority", "analog-output:1 priority=9"),
    ],
)
def test_the_section_fills_in_what_an_address_leaves_out(url, key, address):
    data = two_valves(url, **SOUND[url]) | {"equipment": {"url": url, key: 9}}
    (site,) = sites_of(meshmpc.load(data), None, 1)
    assert site.of("input")[0].point.address == address


def test_addresses_are_checked_without_any_protocols_library():
    code = "import sys, meshmpc.plant.equipment.protocols; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split()
    assert not {"paho", "asyncua", "pymodbus", "bacpypes3"} & {*loaded}
