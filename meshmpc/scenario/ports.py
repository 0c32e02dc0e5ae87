"""What an agent publishes, read from its section: its signals' names and its operating point."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.scenario import numbers
from meshmpc.scenario.equations import by_signal, output_formulas
from meshmpc.scenario.schema import Agent, Model, OperatingPoint, Response
from meshmpc.scenario.sections import Signal
from meshmpc.scenario.signals import MAX_SIGNALS, Signals, valid_range
from meshmpc.scenario.typical import outputs_at, typical_values


def signals_of(name: str, agent: Agent) -> Signals:
    place, model = f"agents.{name}", agent.model
    for kind, formulas in (("states", model.equations), ("outputs", model.outputs)):
        if isinstance(formulas, dict) and formulas and getattr(agent, kind) is None:
            agent = agent.model_copy(update={kind: [Signal(name=key) for key in formulas]})
    sizes = _listed_sizes(agent, place) if model.responses else _state_sizes(name, agent, place)
    named: dict[str, Any] = {}
    for (kind, size), letter in zip(sizes.items(), "xudy", strict=True):
        if size > MAX_SIGNALS:
            raise InputError(place, f"has {size} {kind}; the limit is {MAX_SIGNALS}")
        given = getattr(agent, kind)
        named[kind] = given or [Signal(name=f"{letter}{i + 1}") for i in range(size)]
        if given is not None and len(given) != size:
            cause = f"has {numbers.counted(len(given), 'name')}, but the model has {size} {kind}"
            raise InputError(f"{place}.{kind}", cause)
    for measured in ("states", "outputs"):  # an output may have the name of the state that it is
        names = [s.name for kind in (measured, "inputs", "disturbances") for s in named[kind]]
        if repeated := next((each for each in names if names.count(each) > 1), None):
            raise InputError(place, f"has two signals called {repeated!r}")
    _check_ranges(named, place)
    own = Signals(
        name, **named, origin={}, hidden=bool(model.responses), in_words=bool(model.equations)
    )
    by_signal(model.equations, own, "states", f"{place}.model.equations")
    point, where = model.operating_point or OperatingPoint(), f"{place}.model.operating_point"
    origin = {f"{key}s": own.vector(f"{key}s", value, f"{where}.{key}") for key, value in point}
    if model.outputs:
        if point.output is not None:
            raise InputError(f"{where}.output", "follows from `model.outputs`; leave it out")
        own = replace(own, origin=origin, typical=cache(partial(typical_values, agent, own)))
        output_formulas(model.outputs, own, agent.parameters, f"{place}.model.outputs")
        origin["outputs"] = np.nan_to_num(outputs_at(agent, own, origin))
    elif point.output is None and not model.responses:
        shape = len(own.of("outputs")), len(own.states)
        C = (
            np.eye(*shape)
            if model.C is None
            else numbers.matrix(model.C, *shape, f"{place}.model.C", own.why("states"))
        )
        D = numbers.matrix(model.D, len(C), len(own.inputs), f"{place}.model.D")
        origin["outputs"] = C @ origin["states"] + D @ origin["inputs"]
    elif model.C is None and not model.responses:
        raise InputError(f"{where}.output", "needs C; without it the outputs are the states")
    own = replace(own, origin=origin, meters=dict.fromkeys(agent.meters, 1.0))
    own = with_hidden_states(own, model.responses) if model.responses else own
    return replace(own, typical=cache(partial(typical_values, agent, own)))


def with_hidden_states(own: Signals, responses: Sequence[Response]) -> Signals:
    """One for each output that integrates, and one for each other pole."""
    outputs = [*dict.fromkeys(each.output for each in responses if each.integrating)]
    outputs += [each.output for each in responses for _ in range(each.order)]
    if not 0 < len(outputs) <= MAX_SIGNALS:
        cause = f"need from 1 to {MAX_SIGNALS} time constants and integrators in all"
        raise InputError(f"agents.{own.agent}.model.responses", cause)
    states = [Signal(name=name) for name in outputs]
    return replace(own, states=states, origin={**own.origin, "states": np.zeros(len(states))})


def _listed_sizes(agent: Agent, place: str) -> dict[str, int]:
    """A model of responses has the signals that the agent lists."""
    about_states = {
        **{
            f"model.{key}": value
            for key, value in agent.model
            if key not in ("responses", "operating_point")
        },
        "states": agent.states,
        "cost.Q": agent.cost.Q,
        "cost.terminal": agent.cost.terminal,
        "cost.linear": agent.cost.linear,
        "cost.setpoint.state": agent.cost.setpoint.state,
        "limits.state": agent.limits.state.model_dump(exclude_defaults=True),
        "plant.equations": agent.plant.equations or None,
        "plant.dead_time": agent.plant.dead_time,
    }
    for key, value in about_states.items():
        if value not in (None, {}, []):
            raise InputError(f"{place}.{key}", "does not go with a model of `responses`")
    if not agent.outputs:
        raise InputError(f"{place}.outputs", "is missing: `responses` need the outputs' names")
    return {
        kind: len(getattr(agent, kind) or [])
        for kind in ("states", "inputs", "disturbances", "outputs")
    }


def _state_sizes(name: str, agent: Agent, top: str) -> dict[str, int]:
    model, place = agent.model, f"{top}.model"
    if model == Model():
        raise InputError(place, "is missing; give one, or make one from a log with `meshmpc fit`")
    if model.equations:
        sizes = {"states": len(agent.states or model.equations)}
        sizes |= {kind: len(getattr(agent, kind) or []) for kind in ("inputs", "disturbances")}
    else:
        sizes = _matrix_sizes(name, agent, place)
    states = sizes["states"]
    if model.outputs:
        return sizes | {"outputs": len(agent.outputs or model.outputs)}
    if model.C is None:
        if model.D is not None:
            raise InputError(f"{place}.D", "needs C")
        return sizes | {"outputs": states if agent.outputs else 0}
    why = f"{'it has' if model.equations else f'A gives {name}'} {numbers.counted(states, 'state')}"
    return sizes | {"outputs": len(numbers.table(model.C, None, states, f"{place}.C", why))}


def _matrix_sizes(name: str, agent: Agent, place: str) -> dict[str, int]:
    model = agent.model
    if model.A is None:
        raise InputError(f"{place}.A", "is missing; give A, `equations` or `responses`")
    states = len(numbers.table(model.A, None, None, f"{place}.A"))
    if not states:
        raise InputError(f"{place}.A", "is empty")
    why, sizes = f"A gives {name} {numbers.counted(states, 'state')}", {"states": states}
    for kind, key in (("inputs", "B"), ("disturbances", "E")):
        value = getattr(model, key)
        absent = value is None or not np.size(value)
        sizes[kind] = (
            0 if absent else numbers.table(value, states, None, f"{place}.{key}", why).shape[1]
        )
    if model.E is None and agent.disturbances:  # they may move only set-points or limits
        sizes["disturbances"] = len(agent.disturbances)
    return sizes


def _check_ranges(named: Mapping[str, list[Signal]], top: str) -> None:
    unread = {"inputs": "an input is not measured; give `limits.input`"}
    if named["outputs"]:
        unread["states"] = "this agent's sensors give its outputs; put the range on those"
    for kind, signals in named.items():
        for index, signal in enumerate(signals):
            place = f"{top}.{kind}[{index}].range"
            if signal.range is not None and kind in unread:
                raise InputError(place, f"is for readings, but {unread[kind]}")
            valid_range(signal, place)
