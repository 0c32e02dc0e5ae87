"""Matrices in NumPy's, SciPy's, MATLAB's and Octave's own files. Nothing is ever unpickled."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.errors import InputError
from meshmpc.files import matlab, octave
from meshmpc.files.text import read_bytes
from meshmpc.files.variables import check_size, pick
from meshmpc.mpc.arrays import Array


def read_array(path: Path, name: str | None) -> Array | None:
    """`name` picks a variable. None if the file is a table of text, whatever it is called."""
    suffix = path.suffix.lower()
    readers = {".npz": _from_npz, ".npy": _from_npy, ".mat": matlab.read}
    start = read_bytes(path, 4096, whole=False)
    reader = octave.read if octave.is_octave(start) else readers.get(suffix)
    if reader is None or (reader is matlab.read and matlab.is_text(start)):
        return None
    content = io.BytesIO(read_bytes(path))
    try:
        found = reader(path, content, name)
        if sparse.issparse(found):
            check_size(path, found.shape)
            if found.format in ("csr", "csc", "bsr"):
                found.check_format()
            found = found.toarray()
    except InputError:
        raise
    except Exception as error:  # the readers raise all sorts on a damaged file
        remedy = "; MATLAB and Octave write one with save -v7" if suffix == ".mat" else ""
        raise InputError(path, f"is not a readable {suffix} file ({error}){remedy}") from None
    if found.dtype.kind not in "iufb":
        raise InputError(path, f"holds {found.dtype.name} values, not a real matrix")
    check_size(path, found.shape)
    return np.asarray(found, dtype=float)


def _from_npy(path: Path, content: Any, name: str | None) -> Any:
    version = np.lib.format.read_magic(content)
    header = np.lib.format.read_array_header_1_0
    if version != (1, 0):
        header = np.lib.format.read_array_header_2_0
    shape, _, kind = header(content)
    check_size(path, shape if kind.itemsize <= 32 else (*shape[:1], kind.itemsize * 10**6))
    content.seek(0)
    return np.lib.format.read_array(content, allow_pickle=False)


def _from_npz(path: Path, content: io.BytesIO, name: str | None) -> Any:
    with zipfile.ZipFile(content) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}

        def read(variable: str) -> Any:
            with archive.open(members[variable]) as member:
                return _from_npy(path, member, None)

        if name is None and members.keys() >= {"format", "shape", "data"}:  # from sparse.save_npz
            check_size(path, {key: read(key) for key in members}["shape"].tolist())
            return sparse.load_npz(io.BytesIO(content.getvalue()))
        return read(pick(path, name, list(members)))
