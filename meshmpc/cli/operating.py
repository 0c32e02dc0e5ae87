"""The commands that run until they are stopped."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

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
    Url,
)
from meshmpc.driver.runtime import Runtime
from meshmpc.errors import InputError
from meshmpc.files.text import read_text

Steps = Annotated[int | None, Option(help="Stop after this many.")]


def serve(
    source: Source,
    policy: PolicyPath = None,
    period: Period = None,
    port: Annotated[int, Option(help="Of the HTTP API; 0 picks a free one.")] = 8080,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    token_file: Annotated[
        Path | None, Option(help="The API's token, if not in MESHMPC_TOKEN.")
    ] = None,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="A restart goes on from here.")
    ] = None,
    equipment: Url = None,
    shadow: Annotated[bool, Option("--shadow", help="Record inputs, but send none.")] = False,
    record: Annotated[
        Path | None, Option(metavar="CSV", help="Add every step to this file.")
    ] = None,
    steps: Steps = None,
    seed: Seed = 0,
    runtime: Kind = "ray",
    links: Links = "direct",
    address: Address = None,
    actors: Actors = None,
    as_json: Json = False,
) -> None:
    """Control the plant against a deadline, as a service."""
    token = read_text(token_file, 2**20).strip() if token_file else os.environ.get("MESHMPC_TOKEN")
    if token_file and not token:
        raise InputError(token_file, "is empty")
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
        steps=steps,
        seed=seed,
        runtime=Runtime(runtime, links, address, actors),
    )
    line = f"Served {served.steps} steps ({served.late_steps} late) at a cost of {served.cost:.5g}."
    printing.show(served, [line], as_json)


def simulate(
    source: Source,
    equipment: Url = None,
    period: Period = None,
    steps: Steps = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Serve the scenario's simulated plant over MQTT or OPC UA."""
    log_as_json()
    done = meshmpc.simulate(source, equipment, period=period, steps=steps, seed=seed)
    line = f"{done.steps} steps at a cost of {done.cost:.5g}, {done.violations} outside a limit."
    printing.show(done, [line], as_json)
