"""Where agents run, and the bridge from an ordinary call to the driver's event loop."""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import uvloop
from threadpoolctl import threadpool_limits

from meshmpc.actors.cluster import ClusterError, cluster
from meshmpc.actors.fleet import Fleet, HostLostError, LocalFleet
from meshmpc.errors import InputError, RunError
from meshmpc.scenario.graph import partition
from meshmpc.scenario.loading import Scenario

Result = TypeVar("Result")
MAX_ACTORS_UNASKED = 200  # on an embedded Ray, at some 100 MB each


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
    except (ClusterError, HostLostError) as error:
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
    """Run on a loop in a thread of its own, since the caller's may be running a loop already.

    Ctrl-C cancels the work, lets it clean up, and is then raised.
    """
    loop = uvloop.new_event_loop()
    task = loop.create_task(work)
    finished: Future[None] = Future()

    def run() -> None:
        try:
            loop.run_until_complete(asyncio.wait([task]))
            for leftover in asyncio.all_tasks(loop):
                leftover.cancel()
            loop.run_until_complete(asyncio.sleep(0))
        finally:
            finished.set_result(None)

    threading.Thread(target=run, name="meshmpc-driver", daemon=True).start()
    try:
        while not finished.done():
            with contextlib.suppress(TimeoutError):
                finished.result(0.2)  # a signal that another thread took is noticed only on waking
    except BaseException:
        loop.call_soon_threadsafe(task.cancel)
        finished.result()
        raise
    finally:
        if finished.done():
            loop.close()
    return task.result()
