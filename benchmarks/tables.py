"""Reading a historian's export of a year of minutes with 20 tags, in columns and in long form.

python benchmarks/tables.py [wide | long] [DAYS]
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from common import machine, row

from meshmpc.files.labelled import Axis
from meshmpc.files.options import FileOptions
from meshmpc.files.reading import read_series
from meshmpc.fitting.logs import LogReader
from meshmpc.scenario.drafts import load_draft

DAY, NAMES = 24 * 60, [f"tag{i}" for i in range(20)]


def seconds_for(rows: int, path: Path) -> tuple[float, float]:
    """Ours, and that of pandas when it is told the format."""
    stamps = pd.date_range("2025-01-01", periods=rows, freq="min", name="time")
    values = np.random.default_rng(0).normal(20, 5, (rows, len(NAMES))).round(3)
    pd.DataFrame(values, stamps, NAMES).to_csv(path)
    start = time.perf_counter()
    found = read_series(path, FileOptions(), Axis(len(NAMES), NAMES), 60, None)
    middle = time.perf_counter()
    pd.read_csv(path, parse_dates=["time"], date_format="ISO8601")
    assert np.allclose(found.values, values)
    return middle - start, time.perf_counter() - middle


def values_of(tag: int, rows: int) -> np.ndarray:
    return np.random.default_rng(tag).normal(20, 5, rows).round(3)


def write_long(rows: int, path: Path) -> None:
    """As Home Assistant does: tag after tag, each with its own milliseconds, and a few gaps."""
    minutes = np.datetime64("2025-01-01", "ms") + 60_000 * np.arange(rows)
    with path.open("w") as file:
        file.write("entity_id,state,last_changed\n")
        for tag, name in enumerate(NAMES):
            stamps = (minutes + np.random.default_rng(tag).integers(1000, size=rows)).astype(str)
            states = values_of(tag, rows).tolist()
            states[999::1000] = ["unavailable"] * (rows // 1000)
            file.writelines(map(f"sensor.{name},{{}},{{}}Z\n".format, states, stamps.tolist()))


def read_long(rows: int, path: Path) -> tuple[float, float, float]:
    """All tags, as `fit` reads them: the seconds, the processor's, and the process's peak in GB."""
    agent = {"inputs": NAMES[:10], "outputs": NAMES[10:]}
    reader = LogReader(load_draft({"horizon": 10, "dt": 60, "agents": {"a": agent}}).network)
    start = time.perf_counter(), time.process_time()
    (found,) = reader.read([path])
    seconds = time.perf_counter() - start[0], time.process_time() - start[1]
    for source, values in found.values.items():
        true = values_of(source.number + 10 * (source.kind == "outputs"), rows)
        assert np.mean(values == true) > 0.99
    return *seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def in_a_process(work, *arguments):
    """Each step has a fresh process, so that the peak of memory is the reader's own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


if __name__ == "__main__":
    forms = [each for each in sys.argv[1:] if not each.isdigit()] or ["long", "wide"]
    year = DAY * next((int(each) for each in sys.argv[1:] if each.isdigit()), 365)
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        if "long" in forms:
            in_a_process(write_long, year, path)
            seconds, processor, peak = in_a_process(read_long, year, path)
            size = f"{year * len(NAMES)} rows in long form, {path.stat().st_size / 1e6:.0f} MB"
            row(size, f"{seconds:.1f} s", f"{processor:.1f} s of processor", f"{peak:.2f} GB")
        for rows in (year // 10, year) if "wide" in forms else ():
            ours, plain = seconds_for(rows, path)
            row(f"{rows} rows", f"{ours:.2f} s", f"{ours / plain:.1f} times pandas")
