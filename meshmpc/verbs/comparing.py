"""The page that compares several runs. Runs that differ only in their seeds make one band."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.text import read_text
from meshmpc.scenario.loading import load
from meshmpc.scenario.numbers import counted
from meshmpc.storage.run import read_summary
from meshmpc.verbs.verdicts import of_summary

if TYPE_CHECKING:
    from meshmpc.figures.compared import Band

MOST_BYTES = 256 * 2**20  # of a run's scenario


class _Run(NamedTuple):
    path: Path
    summary: dict[str, Any]


def runs_in(folders: Sequence[Path]) -> list[Path]:
    """Each of the folders is a run's, or holds some runs."""
    found: dict[Path, Path] = {}
    for folder in folders:
        within = [] if (folder / "run.json").exists() else [*folder.glob("*/run.json")]
        for path in sorted((each.parent for each in within), key=_naturally) or [folder]:
            found.setdefault(path.resolve(), path)
    if not found:
        raise InputError("folder", "names no run")
    return list(found.values())


def page(paths: Sequence[Path]) -> str:
    from meshmpc.figures import compared, drawing  # matplotlib and pandas are slow to import

    groups = _grouped([_Run(path, read_summary(path)) for path in paths])
    scenarios = [load(runs[0].path / "scenario.yaml").file for runs in groups.values()]
    histories = {
        name: [compared.history(run.path) for run in runs if run.summary["steps"]]
        for name, runs in groups.items()
    }
    longest = max((len(each) for own in histories.values() for each in own), default=0)
    if not longest:
        raise InputError(paths[0], "no run has any steps yet")
    width = compared.window(longest, max(each.simulation.episode_steps for each in scenarios))
    bands = {name: compared.Band.of(own, width) for name, own in histories.items() if own}
    with drawing.styled():
        pictures = compared.pictures(bands, width)
    names = list(dict.fromkeys(each.name for each in scenarios))
    lines = [
        f"{counted(len(paths), 'run')}. Each figure is the cost of one step: the median of the "
        "runs, and in brackets the least and the most."
    ]
    if len(names) > 1:
        lines.append("The runs are of different scenarios, so their costs may not be comparable.")
    return drawing.page(
        "page.html",
        title=f"meshmpc runs: {', '.join(names)}",
        lines=lines,
        summary=_by_group(groups, bands, width),
        pictures=pictures,
        learned={},
        tables={"Each run": _by_run([run for runs in groups.values() for run in runs])},
    )


def _naturally(path: Path) -> list[tuple[int, str]]:
    """So that seed-10 comes after seed-9."""
    return [(len(part) * part.isdigit(), part) for part in re.split("([0-9]+)", path.name)]


def _grouped(runs: list[_Run]) -> dict[str, list[_Run]]:
    """Runs in one folder belong together if scenario and recipe agree, and no seed repeats."""
    alike: dict[tuple[Any, ...], list[_Run]] = {}
    for run in runs:
        scenario = read_text(run.path / "scenario.yaml", MOST_BYTES)
        key = run.path.resolve().parent, scenario, run.summary["recipe"]
        alike.setdefault(key, []).append(run)
    groups = []
    for own in alike.values():
        differ = len({run.summary["seed"] for run in own}) == len(own)
        groups += [own] if differ else [[run] for run in own]
    homes = [
        own[0].path.resolve().parent if len(own) > 1 else own[0].path.resolve() for own in groups
    ]
    top, named = os.path.commonpath([home.parent for home in homes]), {}
    for home, own in zip(homes, groups, strict=True):
        name = f"{home.relative_to(top)} ({own[0].summary['recipe']})"
        named[f"{name}, with {own[0].path.name}" if name in named else name] = own
    return named


def _by_group(
    groups: dict[str, list[_Run]], bands: dict[str, "Band"], width: int
) -> list[tuple[Any, ...]]:
    windows = [f"{word} {counted(width, 'step')}" for word in ("First", "Last")]
    rows: list[tuple[Any, ...]] = [("", "Runs", *windows, "Policy handed over", "Proven better")]
    for name, runs in groups.items():
        costs = bands[name].means[..., 0] if name in bands else np.zeros((0, 0))
        seen = [own[np.isfinite(own)] for own in costs]
        ends = ([own[at] for own in seen if own.size] for at in (0, -1))
        handed = [cost for run in runs if (cost := _score(run, "after")) is not None]
        better = sum(bool(run.summary.get("better")) for run in runs)
        rows.append((name, len(runs), *map(_spread, (*ends, handed)), better))
    return rows


def _by_run(runs: list[_Run]) -> list[tuple[Any, ...]]:
    top = os.path.commonpath([run.path.resolve().parent for run in runs])
    rows: list[tuple[Any, ...]] = [("Folder", "Seed", "Steps", "Start", "Policy", "Verdict")]
    for run in runs:
        scores = (_score(run, word) for word in ("before", "after"))
        rows.append(
            (
                run.path.resolve().relative_to(top),
                run.summary["seed"],
                f"{run.summary['steps']:,}",
                *("" if cost is None else f"{cost:.4g}" for cost in scores),
                of_summary(run.summary).headline.removeprefix("Verdict: "),
            )
        )
    return rows


def _score(run: _Run, word: str) -> float | None:
    score = (run.summary.get("verdict") or {}).get(word)
    return float(score["cost"]) if score else None


def _spread(values: Sequence[float]) -> str:
    if len(values) < 2:
        return "".join(f"{each:.4g}" for each in values)
    return f"{np.median(values):.4g} ({min(values):.4g} to {max(values):.4g})"
