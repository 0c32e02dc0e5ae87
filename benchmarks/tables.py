"""Reading a historian's export of one-minute data with 20 columns.

python benchmarks/tables.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import machine, row

from meshmpc.files.labelled import Axis
from meshmpc.files.options import FileOptions
from meshmpc.files.reading import read_series

YEAR, NAMES = 365 * 24 * 60, [f"tag{i}" for i in range(20)]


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


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        for rows in (YEAR // 10, YEAR):
            ours, plain = seconds_for(rows, Path(folder) / "log.csv")
            row(f"{rows} rows", f"{ours:.2f} s", f"{ours / plain:.1f} times pandas")
