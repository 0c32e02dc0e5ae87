"""From an agent's section of the file to the truth that only the plant is given."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import InputLimits
from meshmpc.plant.world import Schedule, Subsystem
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.problems import (
    build_cost,
    build_dynamics,
    build_soft_limits,
    mentions,
    term_rows,
)
from meshmpc.scenario.signals import Signals, layout_of, mentions_in
from meshmpc.scenario.validation import suggestion

Matrices = TypeVar("Matrices", bound=schema.Matrices)


def overlaid(base: Matrices, changes: schema.Matrices) -> Matrices:
    given = {key: getattr(changes, key) for key in "ABEb" if getattr(changes, key) is not None}
    for key in ("coupling", "input_coupling"):
        given[key] = getattr(base, key) | getattr(changes, key)
    return base.model_copy(update=given)


def build_subsystem(
    file: schema.ScenarioFile,
    agent: schema.Agent,
    own: Signals,
    everyone: Mapping[str, Signals],
    inputs: InputLimits,
) -> Subsystem:
    top, plant = f"agents.{own.agent}", agent.plant
    place = f"{top}.plant"
    eras: list[tuple[int, str, schema.Plant | schema.Change]] = [(0, place, plant)]
    eras += [(c.step, f"{place}.changes[{i}]", c) for i, c in enumerate(plant.changes)]
    named = mentions(top, agent)
    for _, where, era in eras:
        named += mentions_in(where, era)
    for index, flow in enumerate(plant.cost.flows):
        named += mentions_in(f"{place}.cost.flows[{index}]", flow)
    layout = layout_of(own, named, everyone)

    dynamics, matrices, physical = {}, agent.model, agent.parameters
    for step, where, era in sorted(eras, key=lambda era: era[0]):
        for name in era.parameters.keys() - physical.keys():
            cause = "is not among the agent's parameters" + suggestion(name, list(physical))
            raise InputError(f"{where}.parameters.{name}", cause)
        matrices, physical = overlaid(matrices, era), physical | era.parameters
        dynamics[step] = build_dynamics(file, matrices, physical, own, layout, where).matrix()

    charged = {key: value for key, value in plant.cost if key != "flows" and value is not None}
    given = agent.cost.model_copy(update=charged)
    cost = build_cost(given, own, layout, f"{place}.cost")
    flows = term_rows(plant.cost.flows, own, layout, f"{place}.cost.flows")
    return Subsystem(
        name=own.agent,
        layout=layout,
        dynamics=dynamics,
        initial=own.vector("states", plant.initial, f"{place}.initial"),
        noise=_noise(plant.noise, own, f"{place}.noise"),
        schedule=_schedule(agent.schedule, own, f"{top}.schedule"),
        cost=cost,
        flows=flows * np.array([flow.weight for flow in plant.cost.flows])[:, None],
        soft=build_soft_limits(agent.limits, given.violation, own, layout, place),
        inputs=inputs,
    )


def _noise(given: schema.Noise, own: Signals, place: str) -> tuple[Array, Array]:
    kind, n = f"{given.enters}s", len(own.states)
    if not getattr(own, kind):
        raise InputError(f"{place}.enters", own.why(kind))
    sides = {side: own.vector(kind, getattr(given, side), f"{place}.{side}") for side in _SIDES}
    result = np.zeros((2, n + len(own.disturbances)))
    part = slice(n) if given.enters == "state" else slice(n, None)
    result[:, part] = own.range(kind, schema.Range(**sides), place)
    return result[0], result[1]


_SIDES = ("lower", "upper")


def _schedule(given: schema.Schedule, own: Signals, place: str) -> Schedule:
    count, why = len(own.disturbances), own.why("disturbances")
    if (given.steps or given.series is not None) and not count:
        raise InputError(place, why)
    if given.series is None:
        by_step = {0: None, **given.steps}
        steps = np.array(sorted(by_step))
        rows = [own.vector("disturbances", by_step[s], f"{place}.steps.{s}") for s in steps]
        return Schedule(steps, np.array(rows), given.repeat, given.forecast)
    if given.steps or not np.size(given.series):
        raise InputError(place, "needs either `steps` or a `series` that is not empty")
    where = f"{place}.series"
    values = numbers.evaluated(numbers.table(given.series, None, count, where, why), where)
    return Schedule(np.arange(len(values)), values, given.repeat, given.forecast)
