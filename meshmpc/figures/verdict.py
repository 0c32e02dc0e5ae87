"""The plain words at the top of a report."""

from typing import NamedTuple


class Verdict(NamedTuple):
    """Whether to trust a result. The `lines` say why, and what to do if not."""

    trusted: bool
    headline: str
    lines: list[str]
