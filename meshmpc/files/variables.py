"""What the readers of files with named variables share."""

import math
from collections.abc import Sequence
from pathlib import Path

from meshmpc.errors import InputError
from meshmpc.files.limits import MAX_ENTRIES


def pick(path: Path, name: str | None, names: Sequence[str], within: str = "") -> str:
    """`within` is the struct whose fields they are."""
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        wanted = "say which with `name`" if name is None else f"none is called {within + name!r}"
        listed = ", ".join(within + each for each in names[:30]) or "no names"
        raise InputError(path, f"holds {listed}; {wanted}")
    return name


def check_size(path: Path, shape: Sequence[int]) -> None:
    if len(shape) > 2:
        raise InputError(path, f"holds an array of {len(shape)} dimensions, not a matrix")
    if math.prod(shape) > MAX_ENTRIES or max(shape, default=0) > MAX_ENTRIES:
        raise InputError(path, f"holds more than the limit of {MAX_ENTRIES:,} entries")
