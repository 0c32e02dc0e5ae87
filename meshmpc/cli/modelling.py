"""The commands that lead from a plant to its model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Option

import meshmpc
from meshmpc.cli import printing
from meshmpc.cli.options import Json, Period, Seed, Source, Url, from_json
from meshmpc.errors import InputError
from meshmpc.verbs.fit import Fit


def step_test(
    source: Source,
    size: Annotated[
        str, Option(metavar="JSON", help="How far inputs may move: a number, or a list by agent.")
    ],
    record: Annotated[Path, Option(metavar="CSV", help="The log.")] = Path("step-test.csv"),
    steps: Annotated[int | None, Option(help="Default: 15 horizons.")] = None,
    equipment: Url = None,
    period: Period = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Move the inputs around their present values, and record a log for `fit`."""
    sizes = from_json("--size", size)
    done = meshmpc.step_test(
        source, sizes, record, steps=steps, equipment=equipment, period=period, seed=seed
    )
    lines = [f"warning: {warning}" for warning in done.warnings]
    printing.show(done, [*lines, f"Recorded {done.steps} steps in {done.record}."], as_json)


def fit(
    source: Source,
    data: Annotated[
        list[Path],
        Option(
            metavar="LOG",
            help="A log, or a run's folder. Several are joined by time, if they share no output.",
        ),
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The scenario to write.")] = Path(
        "fitted.yaml"
    ),
    read: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="How to read the logs, such as timezone=UTC."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Fit models to logs of the plant, and write a complete scenario."""
    keys: dict[str, str | bool] = {}
    for each in read or []:
        key, _, value = each.partition("=")
        if not value:
            raise InputError("--read", f"{each!r} must be KEY=VALUE, such as day_first=true")
        keys[key] = value != "false" and value
    found = meshmpc.fit(source, [keys | {"file": str(log)} for log in data], out)
    printing.show(found, _fit_lines(found), as_json)


def _fit_lines(found: Fit) -> Iterator[str]:
    yield "The error of each output, when its model runs free:"
    for agent, errors in list(found.rmse.items())[: printing.MOST_AGENTS]:
        judged = (
            "held-out data"
            if all(found.held_out[agent])
            else "the fitted data, which is too short to hold any out"
        )
        yield f"  {agent}: {', '.join(f'{each:.3g}' for each in errors)}, on {judged}"
    yield from (f"warning: {warning}" for warning in found.warnings)
    yield from found.verdict
    yield f"Scenario: {found.scenario}\nPictures: {found.page}"
