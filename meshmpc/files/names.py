"""Matching a file's or a frame's labels to the names of signals."""

import re
from collections.abc import Sequence

_UNIT = re.compile(r"(.+?)\s*(?:\(([^()]*)\)|\[([^][]*)\])")


def name_and_unit(label: str) -> tuple[str, str]:
    found = _UNIT.fullmatch(label)
    return (found[1], found[2] or found[3] or "") if found else (label, "")


def plain(label: str) -> str:
    return re.sub(r"[\s_]", "", label).casefold()


def position(labels: Sequence[str], name: str) -> int | None:
    """Of the label that is this name, whatever its case, spacing or unit. ValueError if two are."""
    for same in (str, plain, lambda label: plain(name_and_unit(label)[0])):
        found = [
            index
            for index, label in enumerate(labels)
            if same(label) in (name, plain(name))[: 1 + (same is not str)]
        ]
        if len(found) > 1:
            raise ValueError(f"has {len(found)} labels that match {name!r}")
        if found:
            return found[0]
    return None


def aligned(labels: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """The position of each name, or None where the labels give no reason to doubt their order.

    Raises ValueError where they have only some of the names, and not in their places.
    """
    found = [position(labels, name) for name in names]
    known = [each for each in found if each is not None]
    if names and len(set(known)) == len(names):
        return known
    if not known or (
        len(labels) == len(names) and all(each in (None, i) for i, each in enumerate(found))
    ):
        return None
    lacking = [name for name, each in zip(names, found, strict=True) if each is None] or names
    raise ValueError(f"has {', '.join(labels[:20])}, but no {lacking[0]!r}")
