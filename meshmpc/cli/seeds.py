"""`train --seeds`: its option, and what it prints."""

import re
from collections.abc import Iterator
from typing import Annotated

from typer import Option

from meshmpc.cli import printing
from meshmpc.errors import InputError, RunError
from meshmpc.verbs.seeds import Experiment
from meshmpc.verbs.verdicts import of_run

Seeds = Annotated[
    str | None, Option(metavar="N|LIST", help="Several runs: a count, or seeds such as 3,5,8.")
]


def from_text(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\s*[0-9]{1,18}\s*(,\s*[0-9]{1,18}\s*)*,?", text):
        raise InputError("--seeds", f"must be a count, or a list such as 3,5,8, not {text!r}")
    return [int(each) for each in text.rstrip(",").split(",")] if "," in text else int(text)


def show(experiment: Experiment, episode_steps: int, as_json: bool) -> None:
    printing.show(experiment, _lines(experiment, episode_steps), as_json)
    if experiment.failures:
        raise RunError(f"these seeds failed: {', '.join(map(str, experiment.failures))}")


def _lines(experiment: Experiment, episode_steps: int) -> Iterator[str]:
    for seed, run in experiment.runs.items():
        costs = ""
        if run.before and run.after:
            before, after = (episode_steps * each.cost for each in (run.before, run.after))
            costs = f" The cost of {episode_steps} steps was {before:.4g}, and is {after:.4g}."
        yield f"Seed {seed}: {run.steps} steps.{costs} {of_run(vars(run)).headline}"
    for seed, cause in experiment.failures.items():
        yield f"Seed {seed} failed: {cause}"
    yield f"To compare them: meshmpc report {experiment.folder}"
