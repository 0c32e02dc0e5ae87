"""A matrix or a series out of a file of any kind."""

from pathlib import Path

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.arrays import read_array
from meshmpc.files.labelled import Axis, Labelled
from meshmpc.files.options import FileOptions
from meshmpc.files.series import as_matrix, as_series
from meshmpc.files.tables import Table
from meshmpc.files.variables import check_size
from meshmpc.files.weather import WEATHER
from meshmpc.files.workbooks import WORKBOOKS, sheet_names

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".mat", ".npy", ".npz", WEATHER, *WORKBOOKS)


def read_matrix(
    path: Path, options: FileOptions, rows: Axis, columns: Axis, square: bool = False
) -> Labelled:
    if variables := _variables(path, options):
        return variables
    table = _table(path, options, columns.size or (2 if square else None), is_matrix=True)
    found = as_matrix(table, columns.names, rows.size, square)
    check_size(path, found.values.shape)
    return found


def read_series(
    path: Path, options: FileOptions, signals: Axis, dt: float | None, period: float | None
) -> Labelled:
    """One row for each step."""
    if variables := _variables(path, options):
        return variables
    return as_series(_table(path, options, signals.size), signals, dt, period)


def _variables(path: Path, options: FileOptions) -> Labelled | None:
    """The variable that `name` picks, or several side by side. None if the file is a table."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(path, "a matrix file must end in .csv, .txt, .xlsx, .npz, .npy or .mat")
    arrays = [read_array(path, name or None) for name in options.names or [""]]
    found = [array for array in arrays if array is not None]
    if len(found) < 2:
        return Labelled(found[0]) if found else None
    if len({array.size for array in found}) > 1:
        raise InputError(path, "the variables that `name` lists differ in their lengths")
    return Labelled(np.column_stack([array.ravel() for array in found]))


def _table(path: Path, options: FileOptions, width: int | None, is_matrix: bool = False) -> Table:
    suffix, name = path.suffix.lower(), options.name
    if suffix in WORKBOOKS and options.sheet is None and name in sheet_names(path):
        options = options.model_copy(update={"sheet": name, "name": None})
    if suffix == ".mat":  # one matrix, saved as text without its name
        options = options.model_copy(update={"name": None})
    return Table(path, options, width, is_matrix=is_matrix)
