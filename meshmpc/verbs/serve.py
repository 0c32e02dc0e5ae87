"""Deployment mode, as a service."""

import asyncio
import contextlib
import logging
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from meshmpc.actors.fleet import Fleet
from meshmpc.driver.arguments import at_least, period_of
from meshmpc.driver.runtime import RuntimeLike, with_fleet
from meshmpc.errors import InputError
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import Plant
from meshmpc.scenario.equipment import equipment_plant
from meshmpc.scenario.loading import ScenarioLike, load
from meshmpc.service.core import Options, Service
from meshmpc.service.learning import LearningLoop
from meshmpc.storage.atomic import owning
from meshmpc.storage.policy import Policy, PolicyLike

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Served:
    steps: int
    late_steps: int
    cost: float


def serve(
    scenario: ScenarioLike,
    policy: PolicyLike = None,
    *,
    period: float | None = None,
    host: str = "127.0.0.1",
    port: int = 8080,
    token: str | None = None,
    state: PathLike | None = None,
    equipment: str | None = None,
    shadow: bool = False,
    record: PathLike | None = None,
    steps: int | None = None,
    seed: int = 0,
    plant: Callable[[], Plant] | None = None,
    runtime: RuntimeLike = "ray",
    stop: threading.Event | None = None,
    on_listening: Callable[[str], None] | None = None,
) -> Served:
    """Control the plant until Ctrl-C, `stop` or at least `steps`, and end on the safe input.

    The plant is the scenario's equipment, or that at the URL `equipment`, or else the simulator.
    Without a `token`, the routes that change anything are closed.
    """
    from meshmpc.service.listening import listening  # the web stack is slow to import
    from meshmpc.service.routes import make_app

    network = load(scenario)
    at_least(1, steps=steps)
    at_least(0, seed=seed, port=port)
    period = period_of(network, period)
    real = equipment_plant(network, equipment, period, shadow=shadow)
    if shadow and not (real and record):
        raise InputError("shadow", "needs equipment to watch, and --record for the inputs")
    simulator = partial(Simulator, network.world, DrawnNoise(network.world, seed, EVALUATION))
    options = Options(
        period,
        plant or real or simulator,
        policy if policy is None or isinstance(policy, Policy) else Policy.read(policy),
        None if state is None else Path(state),
        None if record is None else Path(record),
        shadow,
        seed,
    )

    async def work(fleet: Fleet) -> None:
        running = asyncio.create_task(
            service.run(fleet, lambda supervisor: LearningLoop(service, supervisor).run())
        )
        try:
            while not (
                running.done() or (stop and stop.is_set()) or (steps and seen.steps >= steps)
            ):
                await asyncio.sleep(0.05)
        finally:
            running.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await running

    with owning(options.folder) if options.folder else contextlib.nullcontext():
        service = Service(network, options)
        seen = service.observer
        with listening(make_app(service, token), host, port) as url:
            details = {"url": url, "period": period, "plant": "equipment" if real else "simulator"}
            logging.getLogger("meshmpc").info("listening", extra=details)
            if on_listening:
                on_listening(url)
            with contextlib.suppress(KeyboardInterrupt):
                with_fleet(network, runtime, work)
    return Served(seen.steps, seen.late_steps, seen.cost)
