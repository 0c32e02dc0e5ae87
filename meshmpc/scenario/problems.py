"""From an agent's section of the file to the problem that the agent is given."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc import kalman
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import InputLimits, Problem
from meshmpc.plant.world import InputSum, Timed
from meshmpc.scenario import schema
from meshmpc.scenario.columns import Columns
from meshmpc.scenario.costs import build_cost, move_delays, riccati, with_usual_prices
from meshmpc.scenario.learnable import with_learned
from meshmpc.scenario.limits import build_soft_limits, planned_sums
from meshmpc.scenario.models import Description
from meshmpc.scenario.responses import paths_of
from meshmpc.scenario.signals import (
    MAX_PREDICTED,
    MAX_WEIGHTS,
    Mention,
    Signals,
    label,
    layout_of,
    mentions_in,
)

QUIET = 0.01  # of how far the inputs move an output: its sensor's noise, where none is given


def described(
    file: schema.ScenarioFile, agent: schema.Agent, own: Signals, everyone: Mapping[str, Signals]
) -> Description:
    place, model = f"agents.{own.agent}.model", agent.model
    lagging = any(each.time_constants or each.integrating for each in model.responses)
    if lagging and file.time != "continuous":
        raise InputError(
            f"{place}.responses", "are in continuous time; set `time: continuous` and `dt`"
        )
    paths = paths_of(model.responses, own, everyone, file.dt, place)
    return Description(file, model, [*paths.values()], agent.parameters, own, everyone, place)


def mentions(place: str, agent: schema.Agent) -> list[Mention]:
    """Every place where an agent's cost and limits name a neighbour."""
    found = []
    for key, items in (("cost.terms", agent.cost.terms), ("limits.coupled", agent.limits.coupled)):
        for index, item in enumerate(items):
            found += mentions_in(f"{place}.{key}[{index}]", item)
    return found


def build_problem(
    model: Description,
    agent: schema.Agent,
    values: Mapping[str, Timed],
    inputs: InputLimits,
    sums: Sequence[InputSum],
) -> Problem:
    file, own, everyone = model.file, model.own, model.everyone
    place = f"agents.{own.agent}"
    named = model.mentions + mentions(place, agent)
    named += [(f"{place}.depends_on", name, "inputs") for name in agent.depends_on]
    for index, limit in enumerate(file.shared_limits):
        members = list(limit.inputs)[1:] if limit.holder == own.agent else []
        named += [(f"shared_limits[{index}].inputs.{name}", name, "inputs") for name in members]
    plain = layout_of(own, named, everyone, file.coupling_hold == "ramp")
    settings = agent.estimator
    if settings is None and (agent.model.C is not None or model.paths):
        settings = schema.Estimator()
    biases = len(own.of("outputs")) if settings and settings.bias else 0
    delays = model.delays + move_delays(agent.cost, own)
    columns = Columns(own, plain, values, delays, biases)
    layout = columns.layout
    predicted = (file.horizon + 1) * layout.size
    if predicted > MAX_PREDICTED or predicted * layout.size > MAX_WEIGHTS:
        cause = f"{layout.size} signals over a horizon of {file.horizon} are past the size limit"
        raise InputError(place, f"{cause}; shorten the horizon or cut the agent up")

    dynamics, outputs, estimator = model.dynamics(columns), model.outputs(columns), None
    if settings:
        estimator = _filter(settings, model, columns, layout.folded(dynamics.discrete()), inputs)
        outputs = estimator.outputs
    cost = build_cost(agent.cost, columns, outputs, f"{place}.cost")
    if agent.cost.terminal == "riccati":
        terminal = riccati(
            dynamics.discrete(), layout, cost, file.discount, f"{place}.cost.terminal"
        )
        cost = replace(cost, terminal=terminal)
    problem = Problem(
        own.agent,
        file.horizon,
        file.discount,
        layout,
        dynamics,
        with_usual_prices(cost, agent.cost, columns, inputs, f"{place}.cost"),
        build_soft_limits(agent.limits, agent.cost, columns, outputs, place),
        inputs,
        outputs,
        planned_sums([each for each in sums if each.holder == own.agent], columns, everyone),
        estimator,
        file.control_horizon,
    )
    acting = {name for _, name, kind in model.mentions if kind == "inputs"} | {*agent.depends_on}
    return with_learned(problem, agent, file.learning, acting)


def _filter(
    given: schema.Estimator, model: Description, columns: Columns, F: Array, inputs: InputLimits
) -> kalman.Filter:
    own, layout, horizon = model.own, columns.layout, model.file.horizon
    place, outputs = f"agents.{own.agent}.estimator", model.outputs(columns)
    A, B = F[:, layout.x], F[:, layout.u]

    def deviations(key: str, kind: str, zero: bool = False) -> Array | None:
        if getattr(given, key) is None:
            return None
        values = own.vector(kind, getattr(given, key), f"{place}.{key}")
        if (values < 0).any() or not (zero or values.all()):
            raise InputError(f"{place}.{key}", "is a standard deviation, so it must be positive")
        return values

    sensor = deviations("sensor_noise", "outputs")
    if sensor is None:
        ranges = np.nan_to_num(inputs.upper - inputs.lower, posinf=1)
        moved = [B * ranges]
        for _ in range(max(layout.states, 10)):
            moved.append(A @ moved[-1] + moved[0])
        reach = np.abs(outputs[:, layout.x] @ np.hstack(moved)).max(axis=1, initial=0)
        sensor = QUIET * np.where(reach > 0, reach, 1)
    noises = kalman.Noises(
        sensor, deviations("process_noise", "states", True), deviations("drift", "outputs")
    )
    rest = columns.origin(model.everyone)
    rest[-1] = 1
    try:
        return kalman.design(A, B, outputs, layout.bias, noises, horizon, rest)
    except kalman.UndetectableError as error:
        cause = (
            f"the model is not detectable: a mode of size {error.size:.4g}, mostly in "
            f"{label(own.states[error.state])}, is unobservable from the outputs; add a sensor"
        )
        raise InputError(f"{model.place}.C", cause) from None
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            place, "has no steady Kalman filter; check the sizes of its noises"
        ) from None
