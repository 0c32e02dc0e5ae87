"""Where agents run, and the bridge from an ordinary call to the driver's event loop."""

import asyncio
import os
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import uvloop
from threadpoolctl import threadpool_limits

from meshmpc.actors import tls
from meshmpc.actors.cluster import ClusterError, cluster
from meshmpc.actors.fleet import Fleet, HostLostError, LocalFleet, SupersededError, TakenError
from meshmpc.actors.placement import Members, Side
from meshmpc.errors import InputError, RunError
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.protocols.frames import PLANT
from meshmpc.scenario.graph import partition
from meshmpc.scenario.loading import Scenario

Result = TypeVar("Result")
MAX_ACTORS_UNASKED = 200  # on an embedded Ray, at some 100 MB each
BUSY_SECONDS = 3.0  # that an interruption waits for the event loop to notice it
# Ctrl-C reaches the main thread alone. This passes it on to calls that block in other threads.
INTERRUPTION: ContextVar[threading.Event | None] = ContextVar("interruption", default=None)


@dataclass(frozen=True)
class Runtime:
    """Where the agents run and what carries their messages."""

    kind: Literal["ray", "local"] = "ray"
    links: Literal["direct", "handles"] = "direct"
    address: str | None = None  # of an existing Ray cluster
    actors: int | None = None  # share the agents among this many actors; by default one each
    tls: str | os.PathLike[str] | None = None  # a folder of certificates; by default MESHMPC_TLS

    def __post_init__(self) -> None:
        if self.kind not in ("ray", "local"):
            raise InputError("runtime", f"must be ray or local, not {self.kind!r}")
        if self.links not in ("direct", "handles"):
            raise InputError("links", f"must be direct or handles, not {self.links!r}")
        if self.actors is not None and self.actors < 1:
            raise InputError("actors", f"must be at least 1, not {self.actors}")
        if self.kind == "local" and self.address:
            raise InputError("address", "names a Ray cluster, but the runtime is local")

    @property
    def tls_folder(self) -> Path | None:
        """Once it is checked to hold ca.crt, tls.crt and tls.key, and that they fit."""
        if not (given := self.tls or os.environ.get("MESHMPC_TLS")):
            return None
        files = [Path(given, name) for name in tls.FILES.values()]
        for missing in (file for file in files if not file.is_file()):
            raise InputError(
                missing, "there is no such file; TLS needs ca.crt, tls.crt and tls.key"
            )
        try:
            tls.context(*map(str, files), server=True)
        except OSError as error:
            raise InputError(given, f"cannot be used for TLS: {error}") from None
        return Path(given)


RuntimeLike = Runtime | Literal["ray", "local"]


def as_runtime(given: RuntimeLike) -> Runtime:
    return given if isinstance(given, Runtime) else Runtime(given)


def with_fleet(
    scenario: Scenario, runtime: RuntimeLike, work: Callable[[Fleet], Awaitable[Result]]
) -> Result:
    """Start the agents' hosts, do the work, and leave no process behind."""
    runtime = as_runtime(runtime)
    return with_members(members_of(scenario, runtime), runtime, work)


def with_members(
    members: Members,
    runtime: Runtime,
    work: Callable[[Fleet], Awaitable[Result]],
    service: str | None = None,
    detached: bool = False,
) -> Result:
    """The actors of a `service` are named after it, and may be `detached` from this process."""

    async def drive() -> Result:
        fleet: Fleet = LocalFleet(members)
        if runtime.kind == "ray":
            from meshmpc.actors.ray_fleet import RayFleet  # only now may Ray be imported

            fleet = RayFleet(
                members, direct=runtime.links == "direct", service=service, detached=detached
            )
        try:
            await fleet.start()
            return await work(fleet)
        finally:
            await fleet.close()

    return on_runtime(runtime, drive)


def on_runtime(runtime: Runtime, work: Callable[[], Coroutine[Any, Any, Result]]) -> Result:
    with hosting(runtime):
        return blocking(work())


@contextmanager
def hosting(runtime: Runtime) -> Iterator[None]:
    """Ray is up for the block, if it is wanted. Its failures become the user's kinds of error."""
    folder = runtime.tls_folder
    try:
        with cluster(runtime.address, folder) if runtime.kind == "ray" else threadpool_limits(1):
            yield
    except TakenError as error:
        raise InputError(runtime.address, str(error)) from None
    except (ClusterError, HostLostError, SupersededError, ExpressionError) as error:
        raise RunError(str(error)) from error
    except TimeoutError as error:
        raise RunError("an actor does not answer") from error


def members_of(
    scenario: Scenario, runtime: Runtime, sides: Mapping[int, Side] | None = None
) -> Members:
    """By default the plant has one side, on the driver's node."""
    everyone = range(len(scenario.names))
    if scenario.borders and not sides:
        cause = f"is the part of {scenario.borders.owner} alone, which only `serve` can run"
        raise InputError(scenario.source, f"{cause}; use the whole scenario for this")
    sides = sides or {PLANT: Side("plant", everyone)}
    places = scenario.borders.places if scenario.borders else scenario.places
    if runtime.kind == "local":
        return Members(scenario.names, places, [everyone], sides)
    pins = {index: agent.node for index, agent in enumerate(scenario.agents.values()) if agent.node}
    return Members(scenario.names, places, _groups(scenario, runtime), sides, pins)


def _groups(scenario: Scenario, runtime: Runtime) -> list[list[int]]:
    count = len(scenario.places)
    if runtime.actors is None:
        if not runtime.address and count > MAX_ACTORS_UNASKED:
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
        while not finished.wait(0.2):  # a signal that another thread took is noticed on waking
            if (interruption := INTERRUPTION.get()) and interruption.is_set():
                raise KeyboardInterrupt
    except BaseException:
        loop.call_soon_threadsafe(cancel)
        if cancelled.wait(BUSY_SECONDS):
            finished.wait()
        raise
    return task.result()
