"""Price tables and weather in the layouts of real exports, each against its true times."""

import numpy as np
import pandas as pd
import pytest

from meshmpc import InputError
from meshmpc.files.labelled import Axis
from meshmpc.files.options import FileOptions
from meshmpc.files.reading import read_series

BERLIN = "Europe/Berlin"
SPRING, AUTUMN, WINTER = "2025-03-29", "2025-10-25", "2025-01-14"


@pytest.fixture
def read(tmp_path):
    def read(text, names=("price",), file="d.csv", **options):
        (tmp_path / file).write_text(text if isinstance(text, str) else "\n".join(text) + "\n")
        signals = Axis(len(names), names)
        return read_series(tmp_path / file, FileOptions(**options), signals, 900, None)

    return read


def three_days(first, every="h", zone=BERLIN):
    end = pd.Timestamp(first) + pd.Timedelta(days=3)
    stamps = pd.date_range(first, end, freq=every, tz=zone, inclusive="left")
    return pd.Series(np.random.default_rng(0).normal(40, 50, len(stamps)).round(2), stamps)


def assert_is(found, prices):
    assert found.times.tolist() == [stamp.timestamp() for stamp in prices.index]
    assert found.values[:, 0].tolist() == prices.tolist()
    assert found.is_zoned
    assert not found.warnings


def spans(prices):
    length = prices.index[1] - prices.index[0]
    return [(start, start + length, price) for start, price in prices.items()]


def old_entsoe(prices):
    """The hour that the clock skips has an empty row."""
    yield '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"'
    for start, end, price in spans(prices):
        wall = start.tz_localize(None) + (end - start)
        yield f'"{start:%d.%m.%Y %H:%M} - {wall:%d.%m.%Y %H:%M}","{price}","EUR"'
        if end.utcoffset() > start.utcoffset():
            yield f'"{wall:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","",""'


def new_entsoe(prices):
    """It names the zone only beside a change of the clock."""

    def stamp(time):
        near = time.weekday() == 6 and time.hour == 2
        return f"{time:%d/%m/%Y %H:%M:%S}" + f" ({time:%Z})" * near

    yield '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price"'
    for start, end, price in spans(prices):
        yield f'"{stamp(start)} - {stamp(end)}","BZN|NL","Without Sequence","{price}",""'


def nord_pool(prices):
    yield "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR)"
    for start, end, price in spans(prices):
        yield f"{start:%d.%m.%Y %H:%M:%S};{end:%d.%m.%Y %H:%M:%S};" + str(price).replace(".", ",")


def octopus(prices):
    yield "value_inc_vat, valid_to, valid_from"
    for start, end, price in spans(prices)[::-1]:
        yield f"{price}, {end.isoformat()}, {start.isoformat()}"


def awattar(prices):
    yield "start_timestamp,end_timestamp,price,unit"
    for start, end, price in spans(prices):
        yield f"{start.timestamp() * 1e3:.0f},{end.timestamp() * 1e3:.0f},{price},Eur/MWh"


def utc_in_the_header(prices):
    yield "MTU (UTC),Price"
    for start, end, price in spans(prices.tz_convert("UTC")):
        yield f"{start:%Y-%m-%d %H:%M} – {end:%H:%M},{price}"


@pytest.mark.parametrize("zone", [None, BERLIN])
@pytest.mark.parametrize(("first", "every"), [(SPRING, "h"), (AUTUMN, "h"), (AUTUMN, "15min")])
@pytest.mark.parametrize(
    "layout", [old_entsoe, new_entsoe, nord_pool, octopus, awattar, utc_in_the_header]
)
def test_a_markets_export_through_a_change_of_the_clock(read, layout, first, every, zone):
    prices = three_days(first, every)
    assert_is(read(layout(prices), timezone=zone), prices)


@pytest.mark.parametrize("first", [SPRING, AUTUMN, WINTER])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Hour", "{time:%Y-%m-%d},{time.hour}"),
        ("Date,Hour", "{time:%Y-%m-%d},{ending}"),
        ("Date,HE", "{time:%m/%d/%Y},{count}"),
        ("Data,Ora", "{time:%Y%m%d},{count}"),
        ("Year,Month,Day,Hour", "{time.year},{time.month},{time.day},{count}"),
        ("Year,Month,Day,Hour,Minute", "{time.year},{time.month},{time.day},{time.hour},0"),
        ("Day,Hours", "{time:%d-%m-%Y},{time:%H}\xa0-\xa0{ending:02}"),
        ("Day,Time", "{time:%d.%m.%Y},{time:%H}:00-{ending:02}:00"),
        ("Delivery Date,Hour Ending", "{time:%m/%d/%Y},{ending:02}:00"),
        ("Datum,von,bis", "{time:%d.%m.%Y},{time:%H:%M},{ending:02}:00"),
        ("Exported,Time", "2025-12-01 08:00,{time:%Y-%m-%d %H:%M}"),
        ("Time", "{time:%Y%m%d%H%M}"),
        ("Time", '"{time:%B %d, %Y %I:%M %p}"'),
        ("Time", '"{time:%a, %d %b %Y %H:%M:%S %z}"'),
        ("Time", "{time:%a %b %d %H:%M:%S %Z %Y}"),
        ("Time", "{time:%d-%b-%y %I:%M:%S %p %Z}"),
        ("Time", "{time:%Y-%m-%d %H:%M:%S %z %Z}"),
        ("time", "{time.value}"),
    ],
)
def test_ways_to_write_an_hour(read, first, header, row):
    prices = three_days(first)
    counts = prices.groupby(prices.index.date).cumcount() + 1
    rows = [
        row.format(time=time, ending=time.hour + 1, count=counts[time]) + f",{price}"
        for time, price in prices.items()
    ]
    assert_is(read([f"{header},Cost", *rows], timezone=BERLIN), prices)


@pytest.mark.parametrize("first", [SPRING, AUTUMN])
def test_quarters_beside_an_hour(read, first):
    prices = three_days(first, "15min")
    for header, row in (
        ("Date,Hour,Minute", lambda time: f"{time.hour},{time.minute}"),
        ("Date,Delivery Hour,Interval", lambda time: f"{time.hour + 1},{time.minute // 15 + 1}"),
    ):
        rows = [f"{time:%Y-%m-%d},{row(time)},{price}" for time, price in prices.items()]
        assert_is(read([f"{header},Cost", *rows], timezone=BERLIN), prices)


def test_half_hours_that_are_counted_in_a_workbook(tmp_path):
    prices = three_days(AUTUMN, "30min", "Europe/London")
    days = prices.index.tz_localize(None).normalize()
    periods = prices.groupby(days).cumcount().to_numpy() + 1
    frame = pd.DataFrame({"Date": days, "Settlement Period": periods, "Price": prices.to_numpy()})
    frame.to_excel(path := tmp_path / "d.xlsx", index=False)
    options = FileOptions(timezone="Europe/London")
    assert_is(read_series(path, options, Axis(1), 900, None), prices)
    with pytest.raises(InputError, match=r"line 99: its day has 25 hours; give its `timezone`"):
        read_series(path, FileOptions(), Axis(1), 900, None)


@pytest.mark.parametrize(
    ("stamp", "zone", "moment"),
    [
        ("14. März 2025 06:00 MEZ", None, "2025-03-14 05:00"),
        ("1 okt 2025 06:00 UTC+2", None, "2025-10-01 04:00"),
        ("March 3rd 2025 at 6:00 pm PST", None, "2025-03-04 02:00"),
        ("2025-03-14 06:00 IST", "Asia/Kolkata", "2025-03-14 00:30"),
        ("2025-03-14 06:00 CST", "Asia/Shanghai", "2025-03-13 22:00"),
    ],
)
def test_months_and_zones_by_name(read, stamp, zone, moment):
    found = read(f"t,price\n{stamp},1\n", timezone=zone)
    assert found.times.tolist() == [pd.Timestamp(moment).timestamp()]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("When,price\n14/1 6h00,1\n14/1 7h00,2", "'When' looks like times, such as '14/1 6h00'"),
        ("Week,price\n2025-W03,1\n2025-W04,2", "'Week' looks like times"),
        ("HE,price\n1,1\n2,2", "'HE' looks like times"),
        ("x,price\n1736834400,1\n1736838000,2", "'x' looks like times"),
        ("Date,t,price\nMonday,6:00,1\nMonday,7:00,2", "'Date' looks like times"),
        ("t,a,t2,price\n2025-1-4 6:00,1,2025-1-4 6:20,1\n2025-1-4 7:00,1,2025-1-4 7:20,2", None),
        ("t,price\n01/02/2025 06:00,1\n01/02/2025 07:00,2", "`day_first"),
        ("t,price\n2025-01-14 06:00 CST,1\n2025-01-14 07:00 CST,2", "Central time"),
        ("Date,Hour,price\n2025-01-14,6,1\n2025-01-14,7,2", "from 0 or from 1"),
        ("t,price\n2025-01-14,1\n2025-01-15,2\n2025-01-16,-\n2025-01-17,", "line 4: has no value"),
    ],
)
def test_a_doubt_about_the_times_is_a_warning(read, text, warning):
    found = read(text, ("price",) if warning else ("price", "a"))
    assert found.values[[0, -1], 0].tolist() == [1, 2]
    assert (warning or "'t2' looks like times") in "".join(found.warnings)
    assert not read(text, time=False, gaps="hold").warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,price\n2025-03-30 01:00,1\n2025-03-30 02:00,2", "line 3: the clock of Europe/Berlin"),
        ("t,price\n2025-01-14 01:00 IST,1\n2025-01-14 02:00 IST,2", "line 2: the zone IST"),
        ("Date,Hour,price\n2025-01-14,1,1\n2025-01-14,31,2", "line 3: column 2 counts to 31"),
        ("t,price\n2025-01-14,1\n2025-01-15,\n2025-01-16,2", "line 3, column 2: is empty"),
        ("t,price\n2025-01-14,1\n2025-01-15,2\n2025-01-16,3x", "line 4, column 2: '3x'"),
        ("t,price\n2025-01-14,1\n2025-02-30,2\n2025-03-01,2", "line 3: '2025-02-30' is no date"),
    ],
)
def test_a_refusal_has_the_place_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, timezone=BERLIN)


@pytest.mark.parametrize(
    ("cells", "right"),
    [
        (["$1,234.50", "($2.25)", "-$3.00", "$ -"], [1234.5, -2.25, -3, 0]),
        (["(2.25)", "1.50", "3.10-", "4"], [-2.25, 1.5, -3.1, 4]),
        (["1.234,50 €", "-2,25 €", "EUR 3", "0,00 €"], [1234.5, -2.25, 3, 0]),
        (["21.5 °C", "-3 °C", "0.25 °C", "4 °C"], [21.5, -3, 0.25, 4]),
        (["On", "OFF", "true", "False"], [1, 0, 1, 0]),
    ],
)
def test_money_and_words_and_a_total(read, cells, right):
    rows = [f'2025-01-{day},"{cell}"' for day, cell in enumerate(cells, 14)]
    for foot in ([], ["Total,99"], ["", "Min,1", "Max,2", "Average,3,,"]):
        assert read(["Date,Amount", *rows, *foot]).values[:, 0].tolist() == right
    rows = [f'{900 * row},"{cell}"' for row, cell in enumerate(cells)]
    assert read(["time_s,price", *rows]).values[:, 0].tolist() == right


def test_a_row_of_units_and_first_rows_without_values(read):
    text = "Time,a,price\n,,-\n2025-01-14,1,\n2025-01-15,,2\n2025-01-16,3,\n"
    found = read(text, ("a", "price"), gaps="hold")
    assert found.values.tolist() == [[1, 2], [3, 2]]
    assert found.times[0] == pd.Timestamp("2025-01-15").timestamp()


def test_rows_that_have_names_may_be_one_signal(read):
    text = "Time,Name,Value\n2025-01-14 00:00,night,1\n2025-01-14 07:00,day,2\n"
    assert read(text).values.tolist() == [[1], [2]]
    assert "night, day may be several" in read(text).warnings[0]
    assert not read(text, name="Value").warnings


def test_a_column_that_was_passed_over_still_is(read):
    text = "Date,Pump,Bill,Hours,Area\n2025-01-14,on,$5,3,A|B\n2025-01-15,off,$6,4,A|B\n"
    assert read(text).values.tolist() == [[3], [4]]
    assert read(text, ("bill", "pump")).values.tolist() == [[5, 1], [6, 0]]


@pytest.mark.parametrize("rows", [127, 128, 198, 199, 200, 255, 256, 9000])
def test_a_total_and_a_fault_are_found_wherever_the_blocks_end(read, rows):
    lines = ["time_s,price,note", *(f"{900 * row},{row},{'x' * 20}" for row in range(rows))]
    assert read([*lines, "Total,1", "Mean,2"]).values[:, 0].tolist() == [*range(rows)]
    with pytest.raises(InputError, match=f"line {rows + 2}, column 2: 'x'"):
        read([*lines, f"{900 * rows},x,"])


def epw(hours, years=None, source="own", per_hour=1):
    yield f"LOCATION,Anytown,-,XXX,{source},0,50.0,8.0,1.0,100.0"
    yield from ("DESIGN CONDITIONS,0", "COMMENTS 1,made up", f"DATA PERIODS,1,{per_hour},Data")
    for count, time in enumerate(hours):
        year, warmth = (years or {}).get(time.month, time.year), 99.9 if count == 3 else count / 2
        yield f"{year},{time.month},{time.day},{time.hour + 1},60,?9,{warmth}" + ",0" * 28


def test_weather(read):
    hours = pd.date_range("2024-06-30", periods=48, freq="h", tz="Etc/GMT-1")
    how = {"file": "w.epw", "name": "Dry Bulb Temperature", "gaps": "hold"}
    right = pd.Series([0, 0.5, 1, 1, *np.arange(4, 48) / 2], hours)
    assert_is(read(epw(hours), timezone=BERLIN, **how), right)  # it knows no summer time
    halves = pd.date_range(hours[0], periods=48, freq="30min")
    assert_is(read(epw(halves, per_hour=2), **how), right.set_axis(halves))
    for typical in (epw(hours, {7: 1987}), epw(hours, source="TMY3")):
        found = read(typical, **how)
        assert found.times is None
        assert found.values[::4, 0].tolist() == right.tolist()
    with pytest.raises(InputError, match=r"line 8, .*'missing' is not a number"):
        read(epw(hours), **how | {"gaps": "refuse"})
    with pytest.raises(InputError, match="line 10: its hour does not follow"):
        read(epw(hours.delete(5)), **how)
    with pytest.raises(InputError, match="is not an EPW file"):
        read("1,2,3", **how)
