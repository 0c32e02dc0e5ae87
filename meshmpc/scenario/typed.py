"""Matrices as MATLAB's users type them, such as ``[1 2; 3 4]`` or ``[[1 -2], [3 4]]``."""

import re
from typing import Any

from meshmpc.files.text import number

_BETWEEN = re.compile(r"\s*,\s*|(?<=[\w).])\s+(?=[\w(.]|[-+][\w(.])")


def retyped(value: Any) -> Any:
    """YAML reads those as lists with text in them. Anything else is left as it is."""
    if isinstance(value, str) and (found := re.fullmatch(r"\s*\[([^][]*)\]\s*", value)):
        value = re.split(r",(?![^()]*\))", found[1]) if found[1].strip() else []
    if not isinstance(value, list | tuple) or not any(isinstance(item, str) for item in value):
        return value
    if any(isinstance(item, str) and ";" in item for item in value):
        rows = ", ".join(map(str, value)).strip(" ;").split(";")
        return [_entries(row.strip(" ,")) for row in rows]
    return [entry for item in value for entry in _numbers(item)]


def _numbers(item: Any) -> list[Any]:
    """Only numbers are cut apart here, so that a formula such as ``k -1`` stays one."""
    parts = _entries(item.strip()) if isinstance(item, str) else []
    plain = all(
        number(re.sub(r"[*/]?pi(/\d+)?$", "", part).rstrip("-") or "1") is not None
        for part in parts
    )
    return (
        parts
        if len(parts) > 1 and plain and not any(re.match(r"0\d", p) for p in parts)
        else [item]
    )


def _entries(row: str) -> list[str]:
    """A space parts two entries, unless it is beside an operator or within brackets."""
    found, start = [], 0
    for gap in _BETWEEN.finditer(row):
        if row.count("(", start, gap.start()) == row.count(")", start, gap.start()):
            found.append(row[start : gap.start()])
            start = gap.end()
    return [*found, row[start:]]
