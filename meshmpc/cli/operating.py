"""The commands that prepare a service, run it and change it."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from typer import Option, confirm

import meshmpc
from meshmpc.cli import printing
from meshmpc.cli.logs import log_as_json
from meshmpc.cli.options import (
    Actors,
    Address,
    Json,
    Kind,
    Links,
    Period,
    PolicyPath,
    Seed,
    Source,
    Tls,
    Url,
)
from meshmpc.driver.runtime import Runtime
from meshmpc.errors import InputError
from meshmpc.files.text import read_text
from meshmpc.service.changes import Change

Steps = Annotated[int | None, Option(help="Stop after this many.")]
TokenFile = Annotated[Path | None, Option(help="The API's token, if not in MESHMPC_TOKEN.")]


def serve(
    source: Source,
    policy: PolicyPath = None,
    period: Period = None,
    port: Annotated[int, Option(help="Of the HTTP API; 0 picks a free one.")] = 8080,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    token_file: TokenFile = None,
    private: Annotated[bool, Option("--private", help="Reading needs the token too.")] = False,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="A restart goes on from here.")
    ] = None,
    equipment: Url = None,
    shadow: Annotated[
        bool, Option("--shadow", help="Compute and show, but write nothing.")
    ] = False,
    record: Annotated[
        Path | None, Option(metavar="CSV", help="Add every step to this file.")
    ] = None,
    record_megabytes: Annotated[
        int, Option(help="At this size the record is set aside, and a new one begins.")
    ] = 100,
    record_keep: Annotated[
        int | None, Option(help="Keep only so many records that were set aside. Default: all.")
    ] = None,
    steps: Steps = None,
    seed: Seed = 0,
    recipe: Annotated[
        Literal["robust", "gradient"], Option(help="For the mode learning.")
    ] = "robust",
    runtime: Kind = "ray",
    links: Links = "direct",
    address: Address = None,
    actors: Actors = None,
    tls: Tls = None,
    leave_running: Annotated[
        bool, Option("--leave-running", help="When the driver ends, its actors stay in control.")
    ] = False,
    key: Annotated[
        Path | None, Option(metavar="FILE", help="Of this owner's certificate, for its peers.")
    ] = None,
    settlement: Annotated[
        Path | None, Option(metavar="CSV", help="Add what is traded with peers to this file.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Control the plant against a deadline, as a service."""
    token = _token(token_file)
    log_as_json()
    served = meshmpc.serve(
        source,
        policy,
        period=period,
        host=host,
        port=port,
        token=token,
        state=state,
        equipment=equipment,
        shadow=shadow,
        record=record,
        record_megabytes=record_megabytes,
        record_keep=record_keep,
        steps=steps,
        seed=seed,
        runtime=Runtime(runtime, links, address, actors, tls),
        private=private,
        recipe=recipe,
        leave_running=leave_running,
        key=key,
        settlement=settlement,
    )
    line = f"Served {served.steps} steps ({served.late_steps} late) at a cost of {served.cost:.5g}."
    printing.show(served, [line], as_json)


def split(
    source: Source,
    out: Annotated[Path, Option(metavar="DIR", help="For OWNER.yaml.")],
    as_json: Json = False,
) -> None:
    """Write a file for each of the scenario's owners, with nothing of the others but the border."""
    done = meshmpc.split(source, out)
    lines = [
        f"{each['signal']} goes to {each['to']}: {each['range'][0]:g} to {each['range'][1]:g}"
        f"{' ' * ('unit' in each)}{each.get('unit', '')}, at a price of up to {each['max_price']:g}"
        for each in done.signals[: printing.MOST_AGENTS]
    ]
    lines += [f"and {more} more"] if (more := len(done.signals) - len(lines)) else []
    printing.show(done, [*lines, *(f"Wrote {file}" for file in done.files.values())], as_json)


def simulate(
    source: Source,
    equipment: Url = None,
    period: Period = None,
    steps: Steps = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Serve the scenario's simulated plant over MQTT, OPC UA, Modbus or BACnet."""
    log_as_json()
    done = meshmpc.simulate(source, equipment, period=period, steps=steps, seed=seed)
    line = f"{done.steps} steps at a cost of {done.cost:.5g}, {done.violations} outside a limit."
    printing.show(done, [line], as_json)


def apply(
    source: Source,
    url: Annotated[str, Option(help="The service's.")] = "http://127.0.0.1:8080",
    token_file: TokenFile = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only show what would change.")] = False,
    yes: Annotated[bool, Option("--yes", help="Do not ask first, at a terminal.")] = False,
    tls: Tls = None,
    as_json: Json = False,
) -> None:
    """Show what a scenario would change in a running service, and then apply it."""
    scenario, token = meshmpc.load(source), _token(token_file)
    change = meshmpc.apply(scenario, url, token=token, dry_run=True, tls=tls)
    print(*_change_lines(change), sep="\n", file=sys.stderr if as_json else sys.stdout, flush=True)
    if not dry_run and (yes or not sys.stdin.isatty() or confirm("Apply it?", err=True)):
        change = meshmpc.apply(scenario, url, token=token, tls=tls)
    line = "Nothing was applied." if change.step is None else f"Applied from step {change.step}."
    printing.show(change, [line], as_json)


def stop(
    address: Annotated[str, Option(help="Of the Ray cluster.")],
    state: Annotated[Path | None, Option(metavar="DIR", help="The service's.")] = None,
    name: Annotated[str | None, Option(help="The service's, in place of --state.")] = None,
    tls: Tls = None,
    as_json: Json = False,
) -> None:
    """Bring a service whose driver is gone to its safe input, and end its actors."""
    stopped = meshmpc.stop(address, state=state, name=name, tls=tls)
    printing.show(stopped, [f"Stopped {stopped.service} on the safe input."], as_json)


def _token(file: Path | None) -> str | None:
    token = read_text(file, 2**20).strip() if file else os.environ.get("MESHMPC_TOKEN")
    if file and not token:
        raise InputError(file, "is empty")
    return token


def _change_lines(change: Change) -> Iterator[str]:
    yield from (f"joins: {name}" for name in change.joining)
    yield from (f"leaves, on its safe input: {name}" for name in change.leaving)
    yield from (f"changes: {name} ({', '.join(keys)})" for name, keys in change.changed.items())
    yield from (f"changes: {key}" for key in change.settings)
    if not (change.joining or change.leaving or change.changed or change.settings):
        yield "It is the scenario that the service has."
    yield from (f"warning: {warning}" for warning in change.warnings)
