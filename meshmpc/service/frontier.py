"""What an owner's service needs beside its file, and the checks of that."""

import ssl
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from meshmpc.actors import peering
from meshmpc.actors.configuration import Frontier
from meshmpc.errors import InputError
from meshmpc.plant.equipment.site import Site
from meshmpc.protocols.border.terms import Treaty
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.owners.simulation import foreign_causes

LEAST_PERIOD = 0.01  # seconds; a message's tag has room for so many periods since 1970


def frontier_of(
    scenario: Scenario, sites: Sequence[Site], is_simulated: bool, period: float, key: Path | None
) -> Frontier | None:
    """None for a whole scenario."""
    if not (borders := scenario.borders):
        if key:
            raise InputError("key", "is for an owner's file, but this scenario has no `owner`")
        return None
    if period < LEAST_PERIOD:
        raise InputError("period", f"must be at least {LEAST_PERIOD:g} s between owners")
    for agent, others in foreign_causes(scenario).items() if is_simulated else ():
        cause = f"is moved by {others[0]}, which is another owner's, so it cannot be simulated here"
        remedy = "give `equipment`, such as `meshmpc simulate` of the whole scenario"
        raise InputError(f"{scenario.source}, agents.{agent}", f"{cause}; {remedy}")
    treaty = replace(borders.treaty, period=period, key_file=str(key.resolve()) if key else None)
    _check_key(treaty, key)
    return Frontier(treaty, scenario.rations, peering.carry)


def border_side(scenario: Scenario, sites: Sequence[Site]) -> int:
    """The number of the site that keeps the limits that cross, or else of the first."""
    assert scenario.borders
    limited = {scenario.names.index(name) for name in scenario.borders.limited_agents}
    found = [number for number, site in enumerate(sites) if limited & {*site.agents}]
    place = f"{scenario.source}, shared_limits"
    if len(found) > 1:
        cause = (
            "those with `shares` are kept by one link, so their inputs must share one `equipment`"
        )
        raise InputError(place, cause)
    if found and not sites[found[0]].of("heartbeat"):
        raise InputError(
            place,
            "one with `shares` needs `equipment.heartbeat`, and equipment that goes to its safe "
            "input when that stops. Else a service that dies would go on using what others lent it",
        )
    return found[0] if found else 0


def _check_key(treaty: Treaty, key: Path | None) -> None:
    place = f"owners.{treaty.owner}.certificate"
    if bool(treaty.certificate) != bool(key):
        cause = f"is missing: give that of {place} with --key" if treaty.certificate else None
        raise InputError("key", cause or f"is given, but {place} is not")
    try:
        peering.context(treaty, (), server=True)
    except ssl.SSLError:
        raise InputError(key, f"is not the key of {place}, or has a password") from None
    except OSError as error:
        raise InputError(key, f"cannot be read: {error.strerror}") from None
