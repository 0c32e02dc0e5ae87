"""A progress bar on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: int, shown: bool, done: int = 0, unit: str = "step") -> "tqdm[Any]":
    """In a log file it writes seldom."""
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(total=total, initial=done, unit=unit, disable=not shown, mininterval=interval)
