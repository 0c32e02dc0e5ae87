"""Where agents run, and the bridge from an ordinary call to the driver's event loop."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import uvloop
from threadpoolctl import threadpool_limits

from meshmpc.actors.cluster import ClusterError, cluster
from meshmpc.actors.fleet import Fleet, HostLostError, LocalFleet
from meshmpc.errors import InputError, RunError
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.scenario.graph import partition
from meshmpc.scenario.loading import Scenario

Result = TypeVar("Result")
MAX_ACTORS_UNASKED = 200  # on an embedded Ray, at some 100 MB each
BUSY_SECONDS = 3.0  # that an interruption waits for the event loop to notice it


@dataclass(frozen=True)
class Runtime:
    """Where the agents run and what carries their messages."""

    kind: Literal["ray", "local"] = "ray"
    links: Literal["direct", "handles"] = "direct"
    address: str | None = None  # of an existing Ray cluster
    actors: int | None = None  # share the agents among this many actors; by default one each

    def __post_init__(self) -> None:
        if self.kind not in ("ray", "local"):
            raise InputError("runtime", f"must be ray or local, not {self.kind!r}")
        if self.links not in ("direct", "handles"):
            raise InputError("links", f"must be direct or handles, not {self.links!r}")
        if self.actors is not None and self.actors < 1:
            raise InputError("actors", f"must be at least 1, not {self.actors}")
        if self.kind == "local" and self.address:
            raise InputError("address", "names a Ray cluster, but the runtime is local")


RuntimeLike = Runtime | Literal["ray", "local"]


def with_fleet(
    scenario: Scenario, runtime: RuntimeLike, work: Callable[[Fleet], Awaitable[Result]]
) -> Result:
    """Start the agents' hosts, do the work, and leave no process behind."""
    runtime = runtime if isinstance(runtime, Runtime) else Runtime(runtime)
    groups = _groups(scenario, runtime)

    async def drive() -> Result:
        fleet: Fleet = LocalFleet(scenario.places)
        if runtime.kind == "ray":
            from meshmpc.actors.ray_fleet import RayFleet  # only now may Ray be imported

            pins = {i: a.node for i, a in enumerate(scenario.agents.values()) if a.node}
            fleet = RayFleet(scenario.places, groups, pins, direct=runtime.links == "direct")
        try:
            await fleet.start()
            return await work(fleet)
        finally:
            await fleet.close()

    try:
        with cluster(runtime.address) if runtime.kind == "ray" else threadpool_limits(1):
            return blocking(drive())
    except (ClusterError, HostLostError, ExpressionError) as error:
        raise RunError(str(error)) from error


def _groups(scenario: Scenario, runtime: Runtime) -> list[list[int]]:
    count = len(scenario.places)
    if runtime.actors is None:
        if runtime.kind == "ray" and not runtime.address and count > MAX_ACTORS_UNASKED:
            cause = f"{count} agents would be {count} processes on this machine"
            raise InputError("actors", f"{cause}; say how many actors are to share them (--actors)")
        return [[index] for index in range(count)]
    pins = [agent.node for agent in scenario.agents.values()]
    return [
        [index for index in part if pins[index] == pin]
        for part in partition(scenario.places, runtime.actors)
        for pin in dict.fromkeys(pins[index] for index in part)
    ]


def blocking(work: Coroutine[Any, Any, Result]) -> Result:
    loop = uvloop.new_event_loop()
    try:
        return run_on(loop, work)
    finally:
        if not loop.is_running():
            loop.close()


def run_on(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, Result]) -> Result:
    """Run the loop in a thread of its own, since the caller's may be running a loop already.

    Ctrl-C cancels the work, lets it clean up, and is then raised. Work that is deep in a solver's
    call cannot be cancelled, and is left to end by itself.
    """
    if loop.is_running():
        work.close()
        raise RunError("an interrupted solve has not ended yet")
    task, finished, cancelled = loop.create_task(work), threading.Event(), threading.Event()

    def run() -> None:
        try:
            loop.run_until_complete(asyncio.wait([task]))
            for leftover in asyncio.all_tasks(loop):
                leftover.cancel()
            loop.run_until_complete(asyncio.sleep(0))
        finally:
            finished.set()

    def cancel() -> None:
        task.cancel()
        cancelled.set()

    threading.Thread(target=run, name="meshmpc-driver", daemon=True).start()
    try:
        while not finished.wait(0.2):
            pass  # a signal that another thread took is noticed only on waking
    except BaseException:
        loop.call_soon_threadsafe(cancel)
        if cancelled.wait(BUSY_SECONDS):
            finished.wait()
        raise
    return task.result()
