"""From logs to a scenario with models."""

import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.scenario.drafts import Draft, load_draft
from meshmpc.scenario.loading import ScenarioLike, from_data
from meshmpc.scenario.signals import label
from meshmpc.storage.atomic import write_text

if TYPE_CHECKING:
    from meshmpc.fitting.agents import NetworkFit

MOST_PICTURES = 40


@dataclass(frozen=True)
class Fit:
    scenario: Path
    rmse: dict[str, list[float]]  # by agent: each output's error when its model runs free
    held_out: dict[str, list[bool]]  # whether that is on data that the model had not seen
    warnings: list[str]
    page: Path


def fit(scenario: ScenarioLike, data: Any, out: str | os.PathLike[str] = "fitted.yaml") -> Fit:
    """Give each agent without a model one, and fit the parameters of each that has formulas.

    `data` is a log, or a list of them: a file, a run's folder, a DataFrame, or a mapping with the
    keys of a scenario's `file`. A page of pictures is written beside `out`.
    """
    from meshmpc.fitting import agents, logs, writing  # scipy.signal is slow to import

    draft, path, given = load_draft(scenario), Path(out), logs.as_list(data)
    _check_request(draft, given, path)
    reader = logs.LogReader(draft.network)
    stretches = [each for number, log in enumerate(given) for each in reader.read(log, number)]
    with np.errstate(all="ignore"):
        found = agents.NetworkFit(draft, stretches)
        fitted = writing.fitted_scenario(draft, found, reader.period)
    from_data(fitted, f"the model that fits {stretches[0].log}", None)
    warnings = list(dict.fromkeys(reader.warnings + found.warnings))
    names = ", ".join(dict.fromkeys(Path(each.log).name for each in stretches))
    facts = [f"The models were fitted to {names}.", *(f"Warning: {each}." for each in warnings)]
    page = _page(draft, found, facts)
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
    )


def _check_request(draft: Draft, data: Any, out: Path) -> None:
    if not data:
        raise InputError("data", "needs at least one log")
    if out.suffix.lower() not in (".yaml", ".yml", ".json"):
        raise InputError(out, "must end in .yaml or .json")
    if not out.parent.is_dir() or out.is_dir():
        raise InputError(out, "must be a file in a folder that exists")


def _page(draft: Draft, found: "NetworkFit", facts: list[str]) -> str:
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
        "page.html", title=title, lines=facts, summary=table, pictures=pictures, learned={}
    )
