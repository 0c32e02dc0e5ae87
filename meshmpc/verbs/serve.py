"""Deployment mode, as a service."""

import asyncio
import contextlib
import logging
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from meshmpc.actors.fleet import Fleet
from meshmpc.driver.arguments import at_least, period_of
from meshmpc.driver.recipes import SERVED, RecipeLike, name_of
from meshmpc.driver.runtime import RuntimeLike, as_runtime, with_members
from meshmpc.errors import InputError
from meshmpc.plant.world import Plant
from meshmpc.scenario.equipment import zone_warnings
from meshmpc.scenario.loading import ScenarioLike, load
from meshmpc.service.core import Service
from meshmpc.service.learning import LearningLoop
from meshmpc.service.series import SeriesWatch
from meshmpc.service.setup import Options
from meshmpc.storage.atomic import owning
from meshmpc.storage.policy import Policy, PolicyLike
from meshmpc.storage.record import Rotation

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
    private: bool = False,
    leave_running: bool = False,
    record_megabytes: int = 100,
    record_keep: int | None = None,
    recipe: RecipeLike = "robust",
    key: PathLike | None = None,
    settlement: PathLike | None = None,
) -> Served:
    """Control the plant until Ctrl-C, `stop` or at least `steps`, and end on the safe input.

    The plant is the scenario's equipment, or that at the URL `equipment`, or else the simulator.
    Without a `token`, the routes that change anything are closed. If `private`, all need it.
    With `leave_running`, only the driver ends, and its actors stay in control.
    The `record` is set aside at `record_megabytes`, and `record_keep` of those are kept, or all.
    In the mode `learning` the agents go by the `recipe`: robust, gradient, or one of your own.
    An owner's service needs the `key` of its certificate, and records its `settlement`.
    """
    from meshmpc.service.listening import listening  # the web stack is slow to import
    from meshmpc.service.routes import make_app

    network, runtime = load(scenario), as_runtime(runtime)
    at_least(1, steps=steps, record_megabytes=record_megabytes, record_keep=record_keep)
    at_least(0, seed=seed, port=port)
    name_of(recipe, SERVED)
    if private and not token:
        raise InputError("private", "needs a token, in MESHMPC_TOKEN or --token-file")
    if leave_running and not (runtime.address and state):
        raise InputError("leave_running", "needs a cluster (--address) and --state to come back by")
    options = Options(
        period_of(network, period),
        runtime,
        equipment,
        plant,
        policy if policy is None or isinstance(policy, Policy) else Policy.read(policy),
        None if state is None else Path(state),
        None if record is None else Path(record),
        shadow,
        seed,
        Rotation(record_megabytes, record_keep),
        recipe,
        None if key is None else Path(key),
        None if settlement is None else Path(settlement),
    )

    async def work(fleet: Fleet) -> None:
        running = asyncio.create_task(
            service.run(
                fleet,
                lambda supervisor: LearningLoop(service, supervisor).run(),
                lambda _: SeriesWatch(service).run(),
            )
        )
        try:
            while not (running.done() or service.must_end or (stop and stop.is_set())):
                service.must_end |= bool(steps and seen.steps >= steps)
                await asyncio.sleep(0.05)
        finally:
            running.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await running

    with owning(options.folder) if options.folder else contextlib.nullcontext():
        service = Service(network, options)
        seen, members, service.leaving = service.observer, service.setup.members, leave_running
        with listening(make_app(service, token, private), host, port, runtime.tls_folder) as url:
            _announce(service, url)
            if on_listening:
                on_listening(url)
            if service.may_leave:
                service.save_now()
            name = service.state.name if runtime.address else None
            with contextlib.suppress(KeyboardInterrupt):
                with_members(members, runtime, work, name, service.may_leave)
    return Served(seen.steps, seen.late_steps, seen.cost)


def _announce(service: Service, url: str) -> None:
    log, options = logging.getLogger("meshmpc"), service.options
    plant = "equipment" if service.setup.sites else "simulator"
    log.info("listening", extra={"url": url, "period": options.period, "plant": plant})
    unzoned = zone_warnings(service.loaded) if service.setup.sites else ()
    for warning in [*service.setup.warnings, *unzoned]:
        log.warning("%s", warning)
    if service.base is not service.state.given:
        log.warning("the scenario that was applied last is used, since the file has not changed")
    if options.runtime.address and not options.folder:
        log.warning("without --state no driver could attach again, so the actors end with this one")
