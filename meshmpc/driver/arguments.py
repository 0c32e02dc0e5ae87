"""Arguments that several verbs share: their checks, and their defaults from the scenario."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.protocols.settings import DeploymentSettings
from meshmpc.scenario.clock import moment_of, read_moment
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import by_agent


def disturbances_at(network: Scenario, step: int, held: Mapping[str, Any] | None) -> Array:
    """By stage: the schedule's, unless some are given that are `held` over the horizon."""
    window = network.world.known_disturbances(step)
    if held is not None:
        window[:] = np.concatenate(by_agent(network.signals, "disturbances", held, "disturbance"))
    return window


def check_is_linear(network: Scenario, place: str) -> None:
    for name in (problem.name for problem in network.problems if problem.remainders):
        raise InputError(
            place, f"needs a linear network, but {name} has a formula that is not affine"
        )


def at_least(least: int, **numbers: int | None) -> None:
    for name, number in numbers.items():
        if number is not None and not (isinstance(number, int) and least <= number < 2**63):
            raise InputError(name, f"must be a whole number from {least} up, not {number!r}")


def check_is_convex(network: Scenario, what: str, remedy: str) -> None:
    """For a method that cannot plan inputs that switch."""
    for problem in network.problems:
        if problem.is_mixed_integer:
            cause = "`values`, `exclusive` or a `sell` above `buy`"
            raise InputError(what, f"cannot serve {cause}, as {problem.name} has; {remedy}")


def period_of(network: Scenario, given: float | None) -> float:
    """Seconds between steps in deployment: as given, else the scenario's, else its dt, else 1."""
    file = network.file
    period = (file.deployment.period or file.dt or 1.0) if given is None else given
    if not 0.001 <= period <= 86_400:
        raise InputError("period", f"must be from 0.001 to 86,400 seconds, not {period}")
    return period


def starting(network: Scenario, start: Any, period: float | None) -> Scenario:
    """With step 0 at a moment, or "now". It logs the series that do not cover that."""
    try:
        moment = (
            time.time() if start == "now" else moment_of(read_moment(start), network.clock.zone)
        )
    except ValueError as error:
        raise InputError("start", str(error)) from None
    network = network.starting(moment, moment, period_of(network, period))
    for warning in network.clock_warnings:
        logging.getLogger("meshmpc").warning("%s", warning)
    return network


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
