"""From an agent's section of the file to the truth that only the plant is given."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.mpc.problem import Problem
from meshmpc.plant.world import Equations, Era, Subsystem, Timed
from meshmpc.scenario import schema
from meshmpc.scenario.columns import Columns
from meshmpc.scenario.costs import build_cost, move_delays, term_rows
from meshmpc.scenario.limits import build_soft_limits
from meshmpc.scenario.models import Description
from meshmpc.scenario.problems import mentions
from meshmpc.scenario.responses import paths_of
from meshmpc.scenario.signals import Mention, Signals, layout_of, mentions_in, with_hidden_states
from meshmpc.scenario.validation import suggestion
from meshmpc.scenario.varying import build_schedule, timed_values

_SIDES = ("lower", "upper")
_MATRICES = ("A", "B", "E", "b", "coupling", "input_coupling")


def overlaid(base: schema.Model, changes: schema.Matrices) -> schema.Model:
    keys = ("A", "B", "E", "b", "dead_time")
    given = {key: getattr(changes, key) for key in keys if getattr(changes, key) is not None}
    for key in ("coupling", "input_coupling"):
        given[key] = getattr(base, key) | getattr(changes, key)
    responses = {(r.output, r.input): r for r in (*base.responses, *changes.responses)}
    return base.model_copy(update=given | {"responses": [*responses.values()]})


def build_subsystem(
    model: Description, agent: schema.Agent, values: Mapping[str, Timed], problem: Problem
) -> Subsystem:
    top, plant, everyone = f"agents.{model.own.agent}", agent.plant, model.everyone
    place, eras = f"{top}.plant", dict(_eras(model, plant))
    own = model.own
    if model.paths:
        own = with_hidden_states(own, [path.given for path in eras[0].paths])
        eras = {step: replace(era, own=own) for step, era in eras.items()}
        values = {**values, **timed_values(agent, own)}  # it may have more states than the model
    formulas = _formulas(plant, own, f"{place}.equations")
    named = mentions(top, agent) + [each for era in eras.values() for each in era.mentions]
    for index, flow in enumerate(plant.cost.flows):
        named += mentions_in(f"{place}.cost.flows[{index}]", flow)
    named += _named_in(formulas, everyone, f"{place}.equations")
    delays = [delay for era in eras.values() for delay in era.delays] + move_delays(agent.cost, own)
    # The true outputs stand where an agent has its biases, so that a measured one can be charged.
    columns = Columns(own, layout_of(own, named, everyone), values, delays, len(own.outputs))
    layout = columns.layout
    outputs = np.eye(layout.size)[layout.bias if own.outputs else layout.x]

    charged = {key: value for key, value in plant.cost if key != "flows" and value is not None}
    given = agent.cost.model_copy(update=charged)
    flows = term_rows(plant.cost.flows, own, layout, f"{place}.cost.flows")
    initial = (
        own.origin["states"]
        if plant.initial is None
        else own.vector("states", plant.initial, f"{place}.initial")
    )
    if (agent.schedule.steps or agent.schedule.series is not None) and not own.disturbances:
        raise InputError(f"{top}.schedule", own.why("disturbances"))
    schedule = dict(agent.schedule)
    if schedule["series"] is None:
        schedule["steps"] = {0: own.origin["disturbances"].tolist(), **schedule["steps"]}
    return Subsystem(
        name=own.agent,
        layout=layout,
        eras={
            step: Era(
                era.dynamics(columns),
                era.outputs(columns)[: len(own.outputs)],
                _equations(formulas, era, columns, f"{place}.equations"),
            )
            for step, era in eras.items()
        },
        initial=initial,
        noise=_noise(plant.noise, own, f"{place}.noise"),
        sensor_noise=_deviations(own, "outputs", plant.sensor_noise, f"{place}.sensor_noise"),
        schedule=build_schedule(
            schedule, len(own.disturbances), f"{top}.schedule", own.why("disturbances")
        ),
        profiles=columns.profiles,
        prices_at=columns.profile_at.get("cost.price"),
        cost=build_cost(given, columns, outputs, f"{place}.cost"),
        flows=flows * np.array([flow.weight for flow in plant.cost.flows])[:, None],
        soft=build_soft_limits(agent.limits, given, columns, outputs, place),
        inputs=problem.inputs,
        told_of=tuple(problem.layout.input_sources),
        hidden=own.hidden,
        valid_readings=own.valid("outputs"),
        valid_disturbances=own.valid("disturbances"),
    )


def _eras(model: Description, plant: schema.Plant) -> Iterator[tuple[int, Description]]:
    """The truth from step 0 on, and from each change on."""
    place = f"agents.{model.own.agent}.plant"
    changes: list[tuple[int, str, schema.Plant | schema.Change]] = [(0, place, plant)]
    changes += [(c.step, f"{place}.changes[{i}]", c) for i, c in enumerate(plant.changes)]
    era = replace(
        model,
        physical={**model.physical, **plant.parameters} if plant.equations else model.physical,
    )
    for step, where, change in sorted(changes, key=lambda each: each[0]):
        for name in change.parameters.keys() - era.physical.keys():
            cause = "is not among the agent's parameters" + suggestion(name, list(era.physical))
            raise InputError(f"{where}.parameters.{name}", cause)
        for key in _MATRICES if plant.equations or model.paths else ():
            if getattr(change, key) not in (None, {}):
                kind = "`equations`" if plant.equations else "`responses`"
                raise InputError(f"{where}.{key}", f"has no effect on a plant of {kind}")
        if change.responses and not model.paths:
            raise InputError(f"{where}.responses", "need a model that is given as responses too")
        paths = {(path.output, path.delay[0]): path for path in era.paths}
        paths |= paths_of(change.responses, era.own, era.everyone, era.file.dt, where)
        shapes = [
            [(p.given.order, p.given.integrating) for p in each]
            for each in (era.paths, paths.values())
        ]
        if change is not plant and shapes[0] != shapes[1]:
            raise InputError(
                f"{where}.responses", "may change the plant's numbers, but add no response or lag"
            )
        physical = {**era.physical, **change.parameters}
        era = replace(
            era,
            given=overlaid(era.given, change),
            paths=[*paths.values()],
            physical=physical,
            place=where,
        )
        yield step, era


def _formulas(plant: schema.Plant, own: Signals, place: str) -> list[Expression]:
    if plant.equations and len(plant.equations) != len(own.states):
        raise InputError(place, f"has {len(plant.equations)}, but {own.why('states')}")
    return [Expression(text) for text in plant.equations]


def _named_in(
    formulas: list[Expression], everyone: Mapping[str, Signals], place: str
) -> list[Mention]:
    """A neighbour's state or input is written AGENT.SIGNAL."""
    found = []
    for index, formula in enumerate(formulas):
        where = f"{place}[{index}]"
        try:
            names = [name.partition(".") for name in formula.names if "." in name]
        except ExpressionError as error:
            raise InputError(where, str(error)) from None
        for agent, _, name in names:
            inputs = [signal.name for signal in everyone[agent].inputs] if agent in everyone else []
            found.append((where, agent, "inputs" if name in inputs else "states"))
    return found


def _equations(
    formulas: list[Expression], era: Description, columns: Columns, place: str
) -> Equations | None:
    if not formulas:
        return None
    own, layout, positions = columns.own, columns.layout, range(columns.layout.size)
    inputs = [columns.of(*delay) for delay in era.input_delays]
    groups = [
        ("", own.states, positions[layout.x]),
        ("", own.inputs, inputs),
        ("", own.disturbances, positions[layout.d]),
    ]
    for kind, places in (("states", layout.neighbours), ("inputs", layout.neighbour_inputs)):
        groups += [(f"{j}.", era.everyone[j].of(kind), positions[at]) for j, at in places.items()]
    names = {
        prefix + s.name: at
        for prefix, signals, ats in groups
        for s, at in zip(signals, ats, strict=True)
    }
    for name in names.keys() & era.physical.keys():
        raise InputError(place, f"{name!r} is both a signal and a parameter")
    for index, formula in enumerate(formulas):
        for name in formula.names - {*names, *era.physical}:
            cause = f"{name!r} is no signal or parameter" + suggestion(
                name, [*names, *era.physical]
            )
            raise InputError(f"{place}[{index}]", cause)
        if error := formula.fault():
            raise InputError(f"{place}[{index}]", error)
    return Equations(formulas, names, era.physical, place)


def _noise(given: schema.Noise, own: Signals, place: str) -> Array:
    """The rows of `Subsystem.noise`."""
    kind, n = f"{given.enters}s", len(own.states)
    if not getattr(own, kind) and given != schema.Noise():
        raise InputError(f"{place}.enters", own.why(kind))
    sides = {side: own.vector(kind, getattr(given, side), f"{place}.{side}") for side in _SIDES}
    result = np.zeros((3, n + len(own.disturbances)))
    part = slice(n) if given.enters == "state" else slice(n, None)
    result[:2, part] = own.range(kind, schema.Range(**sides), place)
    result[2, part] = _deviations(own, kind, given.std, f"{place}.std")
    return result


def _deviations(own: Signals, kind: str, value: object, place: str) -> Array:
    values = own.vector(kind, value, place)
    if (values < 0).any():
        raise InputError(place, "is a standard deviation, so it must not be negative")
    return values
