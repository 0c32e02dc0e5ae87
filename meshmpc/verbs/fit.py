"""From logs to a scenario with models."""

import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.scenario.drafts import Draft, load_draft
from meshmpc.scenario.loading import ScenarioLike, from_data
from meshmpc.scenario.signals import label
from meshmpc.storage.atomic import write_text

if TYPE_CHECKING:
    from meshmpc.figures.verdict import Verdict
    from meshmpc.fitting.agents import NetworkFit

MOST_PICTURES = 40


@dataclass(frozen=True)
class FittedResponse:
    """An output's change one horizon after a unit step of an input or a disturbance."""

    agent: str
    output: str
    input: str
    change: float
    deviation: float  # one standard deviation of that change


@dataclass(frozen=True)
class Fit:
    scenario: Path
    rmse: dict[str, list[float]]  # by agent: each output's error when its model runs free
    held_out: dict[str, list[bool]]  # whether that is on data that the model had not seen
    warnings: list[str]
    page: Path
    trusted: bool = True  # no warning is a reason to doubt a model
    verdict: list[str] = field(default_factory=list)  # a headline, and what to do
    responses: list[FittedResponse] = field(default_factory=list)


def fit(scenario: ScenarioLike, data: Any, out: str | os.PathLike[str] = "fitted.yaml") -> Fit:
    """Give each agent without a model one, and fit the parameters of each that has formulas.

    `data` is a log, or a list of them: a file, a run's folder, a DataFrame, or a mapping with the
    keys of a scenario's `file`. Logs of the same time that share no output are joined by their
    times. A page of pictures is written beside `out`.
    """
    from meshmpc.figures.fitted import verdict_on  # these are slow to import
    from meshmpc.fitting import agents, logs, writing

    draft, path, given = load_draft(scenario), Path(out), logs.as_list(data)
    _check_request(draft, given, path)
    reader = logs.LogReader(draft.network)
    stretches = reader.read(given)
    with np.errstate(all="ignore"):
        found = agents.NetworkFit(draft, stretches)
        fitted = writing.fitted_scenario(draft, found, reader.period)
    from_data(fitted, f"the model that fits {stretches[0].log}", None)
    warnings = list(dict.fromkeys(reader.warnings + [each.text for each in found.findings]))
    names = ", ".join(dict.fromkeys(Path(each.log).name for each in stretches))
    facts = [f"The models were fitted to {names}.", *(f"Warning: {each}." for each in warnings)]
    verdict = verdict_on(found.findings)
    page = _page(draft, found, facts, verdict)
    if path.is_file():  # it may hold corrections
        shutil.copyfile(path, path.with_name(f"{path.name}.bak"))
    is_json = path.suffix.lower() == ".json"
    write_text(path, json.dumps(fitted, indent=1) if is_json else writing.as_yaml(fitted, facts))
    write_text(path.with_suffix(".html"), page)
    return Fit(
        path,
        {name: [each.rmse for each in own.outputs] for name, own in found.agents.items()},
        {name: [each.held_out for each in own.outputs] for name, own in found.agents.items()},
        warnings,
        path.with_suffix(".html"),
        verdict.trusted,
        [verdict.headline, *verdict.lines],
        list(_responses(draft, found)),
    )


def _responses(draft: Draft, found: "NetworkFit") -> Iterator[FittedResponse]:
    for name, own in found.agents.items():
        for signal, each in zip(
            draft.network.signals[name].of("outputs"), own.outputs, strict=True
        ):
            for step in each.steps:
                change = float(np.interp(draft.file.horizon, step.times, step.values))
                deviation = float(np.interp(draft.file.horizon, step.times, step.spread))
                yield FittedResponse(name, signal.name, step.source, change, deviation)


def _check_request(draft: Draft, data: Any, out: Path) -> None:
    if not data:
        raise InputError("data", "needs at least one log")
    if out.suffix.lower() not in (".yaml", ".yml", ".json"):
        raise InputError(out, "must end in .yaml or .json")
    if not out.parent.is_dir() or out.is_dir():
        raise InputError(out, "must be a file in a folder that exists")


def _page(draft: Draft, found: "NetworkFit", facts: list[str], verdict: "Verdict") -> str:
    from meshmpc.figures import drawing, fitted

    outputs = [
        (f"{name}: {label(signal)}", each)
        for name, own in found.agents.items()
        for signal, each in zip(draft.network.signals[name].of("outputs"), own.outputs, strict=True)
    ]
    table = [("Output", "Free-run error", "Variance explained", "Judged on")] + [
        (
            title,
            f"{own.rmse:.3g}",
            f"{own.explained:.1%}",
            "other data" if own.held_out else "the fitted data",
        )
        for title, own in outputs
    ]
    if len(outputs) > MOST_PICTURES:
        outputs = sorted(outputs, key=lambda each: each[1].explained)[:MOST_PICTURES]
        facts = [*facts, f"The {MOST_PICTURES} outputs that fit worst are drawn."]
    with drawing.styled():
        pictures = [fitted.picture(*each, draft.file.dt or 1) for each in outputs]
    title = f"meshmpc fit: {draft.file.name}"
    return drawing.page(
        "page.html",
        title=title,
        lines=facts,
        summary=table,
        pictures=pictures,
        learned={},
        verdict=verdict,
    )
