"""Arguments that several verbs share: their checks, and their defaults from the scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.plant.told import with_told
from meshmpc.plant.world import ValueName
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.settings import DeploymentSettings
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import by_agent


def observations(
    network: Scenario,
    step: int,
    readings: Sequence[Array],
    applied: Array,
    disturbance: Mapping[str, Any] | None,
    forecasts: Mapping[ValueName, Array] | None = None,
    *,
    measured: bool = False,
) -> tuple[list[Observation], Array]:
    """What each agent is told, and the step's row of `World.scheduled`.

    A value that is not given follows its schedule. If the values were `measured`, each counts as
    missing outside its signal's range.
    """
    world = network.world
    window = world.known_disturbances(step)
    if disturbance is not None:
        window[:] = np.concatenate(
            by_agent(network.signals, "disturbances", disturbance, "disturbance")
        )
    told = with_told(world, world.scheduled(window, step), forecasts or {})
    for name, cause in told.refused.items():
        raise InputError(f"forecast.{'.'.join(name)}", cause)
    window = told.scheduled[:, : window.shape[1]]
    if measured:
        valid, window = world.validated(np.concatenate(readings), window)
        readings = [valid[place] for place in world.readings]
    places = enumerate(zip(world.told_inputs, readings, world.disturbances, strict=True))
    seen = [
        Observation(
            0, 0, False, applied[u], y, window[:, d], step=step, told=told.profiles.get(i, {})
        )
        for i, (u, y, d) in places
    ]
    return seen, np.append(window[0], told.scheduled[0, window.shape[1] :])


def at_least(least: int, **numbers: int | None) -> None:
    for name, number in numbers.items():
        if number is not None and not (isinstance(number, int) and least <= number < 2**63):
            raise InputError(name, f"must be a whole number from {least} up, not {number!r}")


def period_of(network: Scenario, given: float | None) -> float:
    """Seconds between steps in deployment: as given, else the scenario's, else its dt, else 1."""
    file = network.file
    period = (file.deployment.period or file.dt or 1.0) if given is None else given
    if not 0.001 <= period <= 86_400:
        raise InputError("period", f"must be from 0.001 to 86,400 seconds, not {period}")
    return period


def deployment_for(network: Scenario, mode: str, period: float | None) -> DeploymentSettings | None:
    """None in training mode. A count has a deadline only where a period is stated."""
    if mode not in ("training", "deployment"):
        raise InputError("mode", f"must be training or deployment, not {mode!r}")
    settings = network.file.deployment
    if mode == "training":
        if period is not None:
            raise InputError("period", "applies to deployment mode; training mode has no deadline")
        return None
    if settings.iterations and period is None:
        return settings
    return replace(settings, period=period_of(network, period))
