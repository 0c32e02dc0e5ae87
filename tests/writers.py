"""Tables and matrices, saved as the usual programs and people save them."""

import io

import h5py
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import savemat

import meshmpc


def series_in(path, names=("load", "sun"), dt=None, **options):
    """The schedule that an agent with these disturbances gets from a file."""
    agent = {
        "disturbances": list(names),
        "model": {"A": 0.5, "B": 1, "E": [[1] * len(names)]},
        "cost": {"Q": 1, "R": 1},
        "schedule": {"series": {"file": str(path), **options}},
    }
    scenario = meshmpc.load({"horizon": 2, "dt": dt, "agents": {"a": agent}})
    return scenario.world.parts[0].schedule.values, scenario.file_warnings


def matrix_in(path, **options):
    agent = {"model": {"A": {"file": str(path), **options}}, "cost": {"Q": 1}}
    scenario = meshmpc.load({"horizon": 1, "agents": {"a": agent}})
    return np.atleast_2d(scenario.to_dict()["agents"]["a"]["model"]["A"]), scenario.file_warnings


def _spelt(value, decimal, thousands):
    return f"{value:,.2f}".translate({ord(","): thousands, ord("."): decimal})


def write_series(folder, random, values, names):
    """Rows are a minute apart. Gives the path, and the options that the form needs."""
    frame = pd.DataFrame(values, columns=names)
    start = pd.Timestamp("2025-03-17") + pd.Timedelta(minutes=int(random.integers(500_000)))
    stamps = pd.date_range(start, periods=len(frame), freq="min")
    clocks = [
        {},
        {"Timestamp": stamps},
        {"when": stamps.strftime("%Y-%m-%dT%H:%M:%S+02:00")},
        {"Date": stamps.strftime("%d.%m.%Y"), "Clock": stamps.strftime("%H:%M")},
        {"Tag time": stamps.strftime("%m/%d/%Y %I:%M:%S %p")},
        {"Stamp": stamps.strftime("%d-%b-%y %H:%M:%S")},
        {"Time (s)": 60 * np.arange(len(frame))},
        {"time_min": np.arange(len(frame))},
    ]
    clock = clocks[random.integers(len(clocks))]
    extras = {"Status": "Good", "Außen": 7.5, "note": ""}
    frame = frame.assign(**clock, **{k: v for k, v in extras.items() if random.random() < 0.4})
    frame = frame[random.permutation(frame.columns)]
    if clock and random.random() < 0.2:
        frame = frame[::-1]
    respelt = [str, str.upper, str.title, " {} ".format, "{} [kW]".format, "{} (°C)".format]
    respell = respelt[random.integers(len(respelt))]
    frame = frame.rename(columns={name: respell(name) for name in names})
    index = random.random() < 0.3
    if random.random() < 0.15:
        frame.to_excel(folder / "d.xlsx", index=index, startrow=int(random.integers(3)))
        return folder / "d.xlsx"
    marks = [(",", ".", ""), (",", ".", ","), (";", ",", "."), (";", ",", " "), ("\t", ",", "")]
    delimiter, decimal, thousands = marks[random.integers(len(marks))]
    for name in frame.select_dtypes("float"):
        frame[name] = [_spelt(value, decimal, thousands) for value in frame[name]]
    header, *rows = frame.to_csv(sep=delimiter, index=index).splitlines()
    units = delimiter.join([""] * index + ["" if name in clock else "kW" for name in frame])
    heads = [[header], ["Export of line 2", "", header], [header, units], [f"# {header}"]]
    lines = heads[random.integers(len(heads))] + rows + [""] * random.integers(3)
    text = random.choice(["\n", "\r\n"]).join(lines)
    (folder / "d.csv").write_bytes(text.encode(random.choice(["utf-8-sig", "cp1252", "utf-16"])))
    return folder / "d.csv"


def _version_73(path, matrix, is_sparse=False):
    with h5py.File(path, "w", userblock_size=512) as file:
        if is_sparse:
            columns, group = sparse.csc_matrix(matrix), file.create_group("sys/A")
            group.attrs["MATLAB_sparse"] = len(matrix)
            group["data"], group["ir"], group["jc"] = columns.data, columns.indices, columns.indptr
        else:
            file["sys/A"] = matrix.T
        file["title"] = np.frombuffer(b"p\0", "u2")
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def _octave(path, matrix):
    rows = io.StringIO()
    np.savetxt(rows, matrix)
    text = "# name: title\n# type: string\n# elements: 1\n# length: 1\np\n\n\n"
    size = f"# rows: {len(matrix)}\n# columns: {len(matrix)}\n"
    path.write_text(
        f"# Created by Octave\n{text}# name: A\n# type: matrix\n{size}{rows.getvalue()}"
    )


def _in_cell(matrix):
    cell = np.empty((1, 2), object)
    cell[0, 0], cell[0, 1] = "title", matrix
    return cell


def _labelled(matrix):
    names = [f"s{i}" for i in range(len(matrix))]
    return pd.DataFrame(matrix, names, names)[names[::-1]]


# The file's name, the `name` within it, and its writer.
MATRIX_FORMS = [
    ("a.csv", None, lambda path, A: np.savetxt(path, A, delimiter=",")),
    ("a.csv", None, lambda path, A: pd.DataFrame(A).to_csv(path)),
    ("a.csv", None, lambda path, A: pd.DataFrame(A).to_csv(path, index=False)),
    ("a.csv", None, lambda path, A: pd.DataFrame(A).to_csv(path, sep=";", decimal=",")),
    ("a.csv", None, lambda path, A: _labelled(A).to_csv(path)),
    ("a.txt", None, lambda path, A: np.savetxt(path, A, header="the matrix A")),
    ("a.xlsx", None, lambda path, A: pd.DataFrame(A).to_excel(path)),
    ("a.xlsx", "A", lambda path, A: _labelled(A).to_excel(path, sheet_name="A", startcol=2)),
    ("a.npy", None, lambda path, A: np.save(path, np.asfortranarray(A).astype(">f8"))),
    ("a.npz", "A", lambda path, A: np.savez_compressed(path, A=A, title="p")),
    ("a.npz", None, lambda path, A: sparse.save_npz(path, sparse.csr_array(A))),
    ("a.mat", None, lambda path, A: np.savetxt(path, A, fmt="%26.17e", delimiter="")),
    ("a.mat", "A", lambda path, A: savemat(path, {"A": A, "B": 1}, format="4")),
    ("a.mat", "A", lambda path, A: savemat(path, {"A": sparse.csc_matrix(A), "title": "p"})),
    ("a.mat", "s.A", lambda path, A: savemat(path, {"s": {"A": A, "B": 1}}, do_compression=True)),
    ("a.mat", "C{2}", lambda path, A: savemat(path, {"C": _in_cell(A)})),
    ("a.mat", "sys.A", _version_73),
    ("a.mat", "sys.A", lambda path, A: _version_73(path, A, is_sparse=True)),
    ("a.mat", "A", _octave),
    ("a.txt", "A", _octave),
]


def home_assistant(signals):
    """The lines of a log in long form. `signals` has a Series with zoned times for each name."""
    yield "entity_id,state,last_changed"
    for name, series in signals.items():
        for time, value in series.tz_convert("UTC").items():
            state = "unavailable" if pd.isna(value) else value
            yield f"sensor.{name},{state},{time:%Y-%m-%dT%H:%M:%S.%f}"[:-3] + "Z"


def influx(signals):
    """Annotated CSV. The later tables have their columns in another order."""
    for table, (name, series) in enumerate(signals.items()):
        keys = ["_measurement", "_field"][:: -1 if table else 1]
        yield "#group,false,false,true,true,false,false,true,true"
        yield f"#default,_result,,,,,,,\n,result,table,_start,_stop,_time,_value,{','.join(keys)}"
        tag = ",".join({"_field": name, "_measurement": "house"}[key] for key in keys)
        for time, value in series.tz_convert("UTC").items():
            query = "2025-01-01T00:00:00Z,2026-01-01T00:00:00Z"
            yield f",,{table},{query},{time:%Y-%m-%dT%H:%M:%S.%fZ},{value},{tag}".replace("nan", "")
        yield ""


def _by_time(signals):
    rows = [(time, name, value) for name, own in signals.items() for time, value in own.items()]
    return sorted(rows, key=lambda row: row[0])


def historian(signals):
    """In local time, with decimal commas and a quality."""
    yield "Tag;Timestamp;Value;Quality;Unit"
    for time, name, value in _by_time(signals):
        cells = "0;Bad" if pd.isna(value) else f"{value};Good".replace(".", ",")
        yield f"{name};{time:%d-%b-%y %H:%M:%S.%f};{cells};"


def home_made(signals):
    """The newest row first, and names of its own for the columns."""
    yield "ts,what,amount"
    for time, name, value in _by_time(signals)[::-1]:
        yield f"{time.timestamp() * 1000:.0f},{name},{value}"


LONG_FORMS = [home_assistant, influx, historian, home_made]
