"""Matrices in .csv, .npz, .npy and .mat files. Nothing is ever unpickled."""

import io
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.tables import read_table
from meshmpc.scenario.text import number, read_bytes

MAX_ENTRIES = 1_000_000


def read_matrix(path: Path, name: str | None) -> Array:
    """`name` picks a variable from a file that holds several, or a column of a CSV file."""
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv", ".txt"):
        table = read_table(path)
        _check_size(path, table.values.shape)
        if name is None and any(number(cell) is not None for cell in table.header):
            cause = f"the row {', '.join(table.header)[:60]!r} is neither all names nor all numbers"
            raise InputError(path, cause)
        if name is None:
            return table.values
        return table.values[:, table.header.index(_pick(path, name, table.header))]
    readers = {".npz": _from_npz, ".npy": _from_npy, ".mat": _from_mat}
    if suffix not in readers:
        raise InputError(path, "a matrix file must end in .csv, .npz, .npy or .mat")
    content = io.BytesIO(read_bytes(path))
    try:
        found = readers[suffix](path, content, name)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(path, "is a MATLAB 7.3 file; save it with save(..., '-v7')") from None
    except Exception as error:  # the readers raise all sorts on a damaged file
        raise InputError(path, f"is not a readable {suffix} file ({error})") from None
    if found.dtype.kind not in "iufb":
        raise InputError(path, f"holds {found.dtype.name} values, not a real matrix")
    return np.asarray(found, dtype=float)


def _from_npy(path: Path, content: Any, name: str | None) -> Any:
    version = np.lib.format.read_magic(content)
    header = np.lib.format.read_array_header_1_0
    if version != (1, 0):
        header = np.lib.format.read_array_header_2_0
    _check_size(path, header(content)[0])
    content.seek(0)
    return np.lib.format.read_array(content, allow_pickle=False)


def _from_npz(path: Path, content: io.BytesIO, name: str | None) -> Any:
    with zipfile.ZipFile(content) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        with archive.open(members[_pick(path, name, list(members))]) as member:
            return _from_npy(path, member, None)


def _from_mat(path: Path, content: io.BytesIO, name: str | None) -> Any:
    from scipy import io as matlab
    from scipy.sparse import issparse

    listed = {variable: (shape, kind) for variable, shape, kind in matlab.whosmat(content)}
    name = _pick(path, name, list(listed))
    shape, kind = listed[name]
    if kind in ("struct", "cell", "object", "char", "function", "opaque"):
        raise InputError(path, f"{name!r} is a MATLAB {kind}; save the matrices themselves")
    _check_size(path, shape)
    found = matlab.loadmat(content, variable_names=[name])[name]
    return found.toarray() if issparse(found) else found


def _pick(path: Path, name: str | None, names: list[str]) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        wanted = "say which with `name`" if name is None else f"none is called {name!r}"
        raise InputError(path, f"holds {', '.join(names) or 'no names'}; {wanted}")
    return name


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise InputError(path, f"holds an array of {len(shape)} dimensions, not a matrix")
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(path, f"holds more than the limit of {MAX_ENTRIES:,} entries")
