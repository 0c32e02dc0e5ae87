"""Octave's text format, which is what its `save` writes by default."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.errors import InputError
from meshmpc.files.variables import check_size, pick

_VARIABLE = re.compile(
    r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n((?:(?![#%] name:).*\n)*)", re.MULTILINE
)
_KEY = re.compile(r"^[#%] (\w+): *(.*)", re.MULTILINE)


def is_octave(start: bytes) -> bool:
    return bool(re.search(rb"^[#%] name: .*\n[#%] type: ", start, re.MULTILINE))


def read(path: Path, content: io.BytesIO, name: str | None) -> Any:
    text = content.getvalue().decode("latin-1").replace("\r\n", "\n") + "\n"
    found: dict[str, tuple[str, str]] = {}
    open_ones: list[list[Any]] = []  # structs and cells: the name, the parts read, and how many
    for own, kind, body in _VARIABLE.findall(text):
        if open_ones:
            outer = open_ones[-1]
            outer[1] += 1
            own = f"{outer[0]}{{{outer[1]}}}" if own == "<cell-element>" else f"{outer[0]}.{own}"
        keys = dict(_KEY.findall(body))
        if kind.endswith("struct") or kind == "cell":
            count = (
                int(keys["length"])
                if "length" in keys
                else int(keys["rows"]) * int(keys["columns"])
            )
            open_ones.append([own, 0, count])
        else:
            found[own] = kind, body
        while open_ones and open_ones[-1][1] >= open_ones[-1][2]:
            open_ones.pop()
    name = pick(path, name, list(found))
    return _matrix(path, name, *found[name])


def _matrix(path: Path, name: str, kind: str, body: str) -> Any:
    kind = re.sub(r"^(float|bool|u?int\d+) ", "", kind).replace("sparse bool", "sparse")
    if kind not in (
        "scalar",
        "bool",
        "matrix",
        "diagonal matrix",
        "sparse matrix",
        "range",
        "double_range",
    ):
        raise InputError(path, f"{name!r} is an Octave {kind}, not a real matrix")
    keys, values = (
        dict(_KEY.findall(body)),
        np.array(re.sub(r"(?m)^[#%].*", "", body).split(), float),
    )
    if kind.endswith("range"):
        first, last, step = values
        check_size(path, [count := int(np.floor((last - first) / step + 1e-10)) + 1])
        return first + step * np.arange(count)
    if "ndims" in keys:  # the sizes, and then the entries down the columns
        sizes, values = np.split(values, [int(keys["ndims"])])
        return values.reshape(sizes.astype(int), order="F")
    shape = int(keys.get("rows", 1)), int(keys.get("columns", 1))
    check_size(path, shape)
    if kind == "sparse matrix":
        rows, columns, data = values.reshape(int(keys["nnz"]), 3).T
        return sparse.coo_matrix((data, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
    return (
        sparse.diags(values.reshape(min(shape)), shape=shape)
        if kind == "diagonal matrix"
        else values.reshape(shape)
    )
