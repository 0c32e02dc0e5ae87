"""Finding the actors of services on a cluster, by their names, and taking a service over."""

import asyncio
import secrets
from collections.abc import Awaitable, Collection, Iterable, Sequence
from typing import Any, NamedTuple, cast

import ray
from ray.exceptions import RayError, RayTaskError

from meshmpc.actors.clocked import RAMP_SECONDS
from meshmpc.actors.fleet import HostLostError, SupersededError, TakenError
from meshmpc.plant.io.saving import joined

NAMESPACE = "meshmpc"
LEASE_SECONDS = 5.0  # without a word from its driver, after which a service may be taken over
ANSWER_SECONDS = 3.0


class Found(NamedTuple):
    service: str
    identity: tuple[int, int]
    handle: Any
    about: dict[str, Any] | None  # as `Actor.describe` gave it; None if it does not answer
    at: float  # when it answered


def actor_name(service: str, host: int, incarnation: int) -> str:
    return f"{service}/{host}/{incarnation}"


async def find(service: str | None = None) -> list[Found]:
    """By default, of all services."""

    async def described(name: str) -> Found | None:
        owner, host, incarnation = name.rsplit("/", 2)
        about: dict[str, Any] | None
        try:
            handle = await asyncio.to_thread(ray.get_actor, name, NAMESPACE)
            about = await asyncio.wait_for(handle.describe.remote(), 3 * ANSWER_SECONDS)
        except TimeoutError:
            about = None
        except (RayError, ValueError):  # it has died since
            return None
        return Found(
            owner, (int(host), int(incarnation)), handle, about, asyncio.get_running_loop().time()
        )

    listed = await asyncio.to_thread(ray.util.list_named_actors, all_namespaces=True)
    names = [each["name"] for each in listed if each["namespace"] == NAMESPACE]
    names = [
        name for name in names if name.count("/") == 2 and service in (None, name.split("/")[0])
    ]
    return sorted(
        filter(None, await asyncio.gather(*map(described, names))), key=lambda f: f.identity
    )


async def check_free(service: str, writes: Collection[str]) -> None:
    for other in await find() if writes else ():
        if other.service != service and (
            both := {*writes} & {*(other.about or {}).get("writes", ())}
        ):
            remedy = "end its `serve`; or if that is gone, give its --state or run `meshmpc stop`"
            raise TakenError(f"the service {other.service} writes {min(both)} already: {remedy}")


async def take_over(service: str, driver: str) -> list[Found]:
    """A driver that has just died looks alive, so this waits to see whether it is heard again."""
    found = await find(service)
    if (unattended := _unattended(found)) < LEASE_SECONDS:
        await asyncio.sleep(LEASE_SECONDS - unattended + 0.1)
        if _unattended(found := await find(service)) < LEASE_SECONDS:
            raise TakenError(f"the service {service} has a living driver; end that `serve` first")
    claims = [each.handle.claim.remote(driver) for each in found if each.about]
    await each_within(claims, ANSWER_SECONDS)
    return found


async def stop(service: str | None) -> tuple[str, dict[str, Any]]:
    """End a service whose driver is gone; by default the only one. Also returns its name."""
    names = sorted({each.service for each in await find(service)})
    if len(names) != 1:
        several = f"has the services {', '.join(names)}; give the --state or the --name of one"
        raise TakenError(several if names else "has no such service running")
    driver = secrets.token_hex(8)
    found = await take_over(names[0], driver)
    snapshot = await halt([each.handle for each in found], driver)
    if not all(each.about for each in found):
        raise HostLostError("some actors did not answer, so their inputs may not be safe")
    return names[0], snapshot


async def halt(handles: Sequence[Any], driver: str) -> dict[str, Any]:
    """Bring every input that these actors write to its safe value, and end them.

    Returns their sides' last snapshots.
    """
    calls = [each.call.remote(driver, "retire", 0, 0, []) for each in handles]
    await each_within(calls, ANSWER_SECONDS)
    return joined([snapshot for snapshots in await end(handles, driver) for snapshot in snapshots])


async def end(handles: Sequence[Any], driver: str) -> list[Any]:
    """An actor that answers may first finish its ramp to the safe input."""
    stops = [each.call.remote(driver, "stop") for each in await answering(handles, driver)]
    stopped = await each_within(stops, RAMP_SECONDS + ANSWER_SECONDS)
    await asyncio.gather(*map(kill, handles))
    return [answer[0] for answer in stopped if not isinstance(answer, BaseException)]


async def answering(handles: Sequence[Any], driver: str) -> list[Any]:
    """Those that answer within a second. Raises `SupersededError` if they obey another driver.

    Ray lets anyone kill an actor, so a driver that may have been frozen asks this first.
    """
    answers = await each_within([each.call.remote(driver, "traffic") for each in handles], 1)
    for refusal in (each for each in answers if isinstance(each, SupersededError)):
        raise cast(RayTaskError, refusal).cause
    return [h for h, a in zip(handles, answers, strict=True) if not isinstance(a, BaseException)]


async def kill(handle: Any) -> None:
    """Ray can wait long for a node that is cut off, so this waits only a moment for Ray."""
    killing = asyncio.ensure_future(asyncio.to_thread(ray.kill, handle))
    killing.add_done_callback(lambda done: done.cancelled() or done.exception())
    await asyncio.wait([killing], timeout=0.5)


async def node_of(found: Found) -> str:
    """By Ray's own table, for an actor that does not answer."""
    try:
        entry = await asyncio.to_thread(ray._private.state.actors, found.handle._actor_id.hex())
        return str(entry["Address"]["NodeID"])
    except (RayError, KeyError) as error:
        raise HostLostError(f"an actor of the service does not answer: {error}") from error


def _unattended(found: Sequence[Found]) -> float:
    return min((each.about["unattended"] for each in found if each.about), default=LEASE_SECONDS)


async def each_within(calls: Iterable[Awaitable[Any]], seconds: float) -> list[Any]:
    """Each one's result, or its exception."""
    return await asyncio.gather(
        *(asyncio.wait_for(each, seconds) for each in calls), return_exceptions=True
    )
