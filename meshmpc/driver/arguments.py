"""Arguments that several verbs share: their checks, and their defaults from the scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.frames import from_frame, is_frame
from meshmpc.files.labelled import in_order
from meshmpc.mpc.arrays import Array
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.settings import DeploymentSettings
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.numbers import entries_of, evaluated, table
from meshmpc.scenario.signals import by_agent, of_agents


def observations(
    network: Scenario,
    step: int,
    readings: Sequence[Array],
    applied: Array,
    disturbance: Mapping[str, Any] | None,
    forecast: Mapping[str, Any] | None = None,
    *,
    measured: bool = False,
) -> list[Observation]:
    """What each agent is told. A disturbance that is not given follows its schedule.

    If the values were `measured`, each counts as missing outside its signal's range.
    """
    world = network.world
    window = world.known_disturbances(step)
    if disturbance is not None:
        window[:] = np.concatenate(
            by_agent(network.signals, "disturbances", disturbance, "disturbance")
        )
    for name, given in of_agents(
        network.signals, {} if forecast is None else forecast, "forecast"
    ).items():
        own, place = network.signals[name], f"forecast.{name}"
        if is_frame(given):
            found = from_frame(given, place, network.file.dt)
            given = in_order(found, [], [signal.name for signal in own.disturbances], place)
        rows = table(
            entries_of(given, place), None, len(own.disturbances), place, own.why("disturbances")
        )
        if not len(rows):
            raise InputError(
                place, "is empty; it needs a row for the present, and any for later steps"
            )
        stages = evaluated(rows, place).take(range(len(window)), 0, mode="clip")
        window[:, world.disturbances[network.names.index(name)]] = stages
    if measured:
        valid, window = world.validated(np.concatenate(readings), window)
        readings = [valid[place] for place in world.readings]
    scheduled, told = (
        world.scheduled(window, step),
        zip(world.told_inputs, readings, world.told_columns, strict=True),
    )
    return [Observation(0, 0, False, applied[u], y, scheduled[:, d]) for u, y, d in told]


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
