"""One matrix out of a MATLAB file: a variable, a struct's field as sys.A, or a cell as C{2}."""

import contextlib
import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from meshmpc.errors import InputError
from meshmpc.files.limits import MAX_ENTRIES, MAX_UNPACKED
from meshmpc.files.variables import check_size, pick

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # of the elements that hold numbers or text
_CONTAINERS, _OPAQUE = (1, 2, 3), 17  # the classes of cells, structs and objects
_PART = re.compile(r"\.?([^.{}()]+)|[{(]([\d, ]+)[})]")


def is_text(start: bytes) -> bool:
    """As `save -ascii` writes it."""
    return b"\0" not in start and not start.startswith(b"MATLAB")


def read(path: Path, content: io.BytesIO, name: str | None) -> Any:
    parts = [
        field or [int(i) - 1 for i in index.split(",")]
        for field, index in _PART.findall(name or "")
    ]
    raw = content.getvalue()
    if raw[512:516] == b"\x89HDF" or raw.startswith(b"\x89HDF"):
        return _from_hdf5(path, content, parts)
    files = (
        dict(_variables(raw))
        if raw[126:128] in (b"IM", b"MI")
        else {n: raw for n, *_ in scipy_io.whosmat(content)}
    )
    found = pick(path, str(parts[0]) if parts else None, list(files))
    if not files[found]:
        raise InputError(path, f"{found!r} is damaged, or unpacks to more than the limit")
    with warnings.catch_warnings(action="ignore"):
        value, rest = (
            scipy_io.loadmat(io.BytesIO(files[found]), variable_names=[found])[found],
            parts[1:],
        )
    while isinstance(value, np.ndarray) and (value.dtype.names or value.dtype == object):
        if rest and isinstance(rest[0], list):
            value = _item(path, value, rest.pop(0), found)
        elif value.size != 1:
            raise InputError(
                path, f"{found!r} has {value.size} cells or structs; pick one, as in {found}{{1}}"
            )
        elif value.dtype.names:
            field = pick(path, str(rest.pop(0)) if rest else None, value.dtype.names, f"{found}.")
            value, found = value[field].item(), f"{found}.{field}"
        else:
            value = value.item()
    if rest:
        raise InputError(path, f"{found!r} is a matrix, so there is no {name!r}")
    return value


def _item(path: Path, value: Any, index: list[int], name: str) -> Any:
    """MATLAB counts down the columns."""
    value = value.ravel("F") if len(index) == 1 else value
    if len(index) != value.ndim or not all(
        0 <= i < size for i, size in zip(index, value.shape, strict=True)
    ):
        raise InputError(path, f"{name!r} has only {value.size} cells or structs")
    return value[tuple(slice(i, i + 1) for i in index)]


def _variables(raw: bytes) -> Iterator[tuple[str, bytes]]:
    """Each as a file of its own, so that one which cannot be read spoils no other."""
    order, at = "<" if raw[126:128] == b"IM" else ">", _HEADER
    while at + 8 <= len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, at)
        element, at = raw[at : at + 8 + size], at + 8 + size
        with contextlib.suppress(Exception):
            if kind == _COMPRESSED:
                element = zlib.decompressobj().decompress(element[8:], MAX_UNPACKED // 4)
            ((name, *_),) = scipy_io.whosmat(io.BytesIO(raw[:_HEADER] + element))
            if name != "__function_workspace__":
                yield name, (raw[:_HEADER] + element) * _is_sound(memoryview(element), order)


def _is_sound(elements: memoryview, order: str, depth: int = 0) -> bool:
    """SciPy trusts each element's type and a cell's size, and may crash on a damaged one."""
    at, seen, is_container = 0, 0, False
    while at + 8 <= len(elements):
        kind, size = struct.unpack_from(f"{order}II", elements, at)
        if kind >> 16:  # its few bytes are in the tag
            kind, body, at = kind & 0xFFFF, elements[at + 4 : at + 4 + min(kind >> 16, 4)], at + 8
        else:
            body, at = elements[at + 8 : at + 8 + size], at + 8 + -(-size // 8) * 8
            if len(body) < size:
                return False
        if kind == _MATRIX:
            if depth > 30 or (depth and not is_container) or not _is_sound(body, order, depth + 1):
                return False
        elif kind not in _TYPES:
            return False
        elif depth and not seen:
            flags = struct.unpack_from(f"{order}I", body)[0]
            is_container, is_complex = flags & 0xFF in _CONTAINERS, bool(flags & 0x800)
            if flags & 0xFF == _OPAQUE:
                return True
            needed = 0 if is_container else (6 if flags & 0xFF == 5 else 4) + is_complex
        elif depth and seen == 1 and is_container:
            shape = np.frombuffer(body, f"{order}i4")
            if np.abs(shape).prod(dtype=float) > MAX_ENTRIES:
                return False
        seen += 1
    return not depth or not seen or seen >= needed


def _from_hdf5(path: Path, content: io.BytesIO, parts: list[Any]) -> Any:
    """Version 7.3. Its arrays are stored transposed."""
    import h5py

    with h5py.File(content) as file:
        node, within = file, ""
        for _ in range(100):  # a cell may hold itself
            if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
                names = [
                    n
                    for n in node
                    if not n.startswith("#")
                    and isinstance(node.get(n, getlink=True), h5py.HardLink)
                ]
                field = pick(path, str(parts.pop(0)) if parts else None, names, within)
                node, within = node[field], f"{within}{field}."
            elif isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
                index = parts.pop(0) if parts or node.size != 1 else [0]
                node = file[_item(path, _dataset(path, node), index, within[:-1]).item()]
        if parts:
            raise InputError(path, f"{within[:-1]!r} is a matrix, and has no parts")
        if isinstance(node, h5py.Group):
            starts = _dataset(path, node["jc"])
            data, rows = (
                _dataset(path, node[k]) if k in node else np.zeros(0, int) for k in ("data", "ir")
            )
            return sparse.csc_matrix(
                (data, rows, starts), (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            )
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
        if not re.fullmatch(r"double|single|logical|u?int\d+", kind):
            raise InputError(
                path, f"{within[:-1]!r} is a MATLAB {kind}; save the matrices themselves"
            )
        return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else _dataset(path, node)


def _dataset(path: Path, node: Any) -> Any:
    check_size(path, node.shape)
    if node.external or node.is_virtual or node.dtype.itemsize > 16:
        raise InputError(path, "keeps its numbers in other files, or in a form that is not read")
    return node[()].T
