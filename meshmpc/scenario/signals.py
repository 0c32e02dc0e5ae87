"""An agent's signals: how many there are, what they are called, and rows written in them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.frames import by_label, is_frame
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.scenario import numbers
from meshmpc.scenario.schema import (
    Agent,
    Combination,
    Matrices,
    Model,
    OperatingPoint,
    Range,
    Response,
    Signal,
)
from meshmpc.scenario.validation import suggestion

MAX_SIGNALS = 200  # of each kind, for one agent
MAX_PREDICTED = 100_000  # (horizon + 1) × the length of the stage vector
MAX_WEIGHTS = 50_000_000  # (horizon + 1) × its square

Mention = tuple[str, str, str]  # a place in the file, the neighbour that it names, states or inputs


def label(signal: Signal) -> str:
    return f"{signal.name} [{signal.unit}]" if signal.unit else signal.name


@dataclass(frozen=True)
class Signals:
    agent: str
    states: list[Signal]
    inputs: list[Signal]
    disturbances: list[Signal]
    outputs: list[Signal]  # empty if the agent speaks of states alone
    origin: Mapping[str, Array]  # the operating point, by kind
    hidden: bool  # the states only stand for responses, so the user never sees them

    def of(self, kind: str) -> list[Signal]:
        """An agent without outputs has its states in their place."""
        return self.outputs or self.states if kind == "outputs" else list(getattr(self, kind))

    def why(self, kind: str) -> str:
        """The reason that something must have one entry for each signal of a kind."""
        kind = "states" if kind == "outputs" and not self.outputs else kind
        count = numbers.counted(len(self.of(kind)), kind[:-1])
        source = {"states": "A", "inputs": "B", "disturbances": "E"}.get(kind)
        return (
            f"{source} gives {self.agent} {count}"
            if source and not self.hidden
            else f"{self.agent} has {count}"
        )

    def vector(self, kind: str, value: Any, place: str, default: float = 0.0) -> Array:
        if kind == "states" and self.hidden and value is not None:
            raise InputError(place, f"is about states, but {self.agent} is given as responses")
        return numbers.vector(value, len(self.of(kind)), place, self.why(kind), default)

    def valid(self, kind: str) -> Array:
        """Two rows: the lowest and the highest valid reading of each signal of a kind."""
        return np.reshape([_valid(signal, self.agent) for signal in self.of(kind)], (-1, 2)).T

    def range(self, kind: str, given: Range, place: str) -> tuple[Array, Array]:
        names = [label(signal) for signal in self.of(kind)]
        return ordered(given, names, place, self.why(kind))


def _valid(signal: Signal, place: str) -> Array:
    if signal.range is None:
        return np.array([-np.inf, np.inf])
    if np.size(signal.range) != 2:
        raise InputError(place, "must be the lowest and the highest valid reading, as in [0, 100]")
    ends = numbers.vector(signal.range, 2, place, open=True)
    if not ends[0] < ends[1]:
        raise InputError(place, f"its lowest reading, {ends[0]:g}, is not below {ends[1]:g}")
    return ends


def _check_ranges(named: Mapping[str, list[Signal]], top: str) -> None:
    unread = {"inputs": "an input is not measured; give `limits.input`"}
    if named["outputs"]:
        unread["states"] = "this agent's sensors give its outputs; put the range on those"
    for kind, signals in named.items():
        for index, signal in enumerate(signals):
            place = f"{top}.{kind}[{index}].range"
            if signal.range is not None and kind in unread:
                raise InputError(place, f"is for readings, but {unread[kind]}")
            _valid(signal, place)


def by_agent(
    everyone: Mapping[str, Signals],
    kind: str | Mapping[str, str],
    given: Any,
    place: str,
    gaps: Collection[str] = (),
) -> list[Array]:
    """One vector for each agent, from a mapping by name. An agent with none may be left out.

    `kind` may differ by agent. Those in `gaps` may have None or NaN for what was not measured.
    """
    named, vectors = of_agents(everyone, given, place), []
    for name, own in everyone.items():
        wanted, where, value = (
            kind if isinstance(kind, str) else kind[name],
            f"{place}.{name}",
            named.get(name, []),
        )
        if name not in named and own.of(wanted):
            raise InputError(where, f"is missing, but {own.why(wanted)}")
        value = by_label(value, [signal.name for signal in own.of(wanted)], where)
        missing: Any = False
        if name in gaps:
            value = np.array(value, dtype=object).ravel()
            missing = np.array([entry is None or entry != entry for entry in value], bool)
            value[missing] = 0
        entries = numbers.entries_of(value, where)
        vector = own.vector(wanted, entries if np.ndim(entries) else [entries], where)
        vectors.append(np.where(missing, np.nan, vector))
    return vectors


def of_agents(everyone: Mapping[str, Signals], given: Any, place: str) -> dict[str, Any]:
    given = dict(given.items()) if is_frame(given) else given
    if not isinstance(given, Mapping):
        raise InputError(place, 'must map each agent\'s name to its values, as in {"a": [0, 1]}')
    named = {str(name): value for name, value in given.items()}
    for name in sorted(named.keys() - everyone.keys()):
        raise InputError(f"{place}.{name}", "is not an agent" + suggestion(name, list(everyone)))
    return named


def ordered(given: Range, names: Sequence[str], place: str, why: str = "") -> tuple[Array, Array]:
    lower = numbers.vector(given.lower, len(names), f"{place}.lower", why, -np.inf, open=True)
    upper = numbers.vector(given.upper, len(names), f"{place}.upper", why, np.inf, open=True)
    for name, low, high in zip(names, lower, upper, strict=True):
        if low > high:
            raise InputError(
                place, f"the lower limit of {name}, {low:g}, is above its upper, {high:g}"
            )
        if low == np.inf or high == -np.inf:
            raise InputError(place, f"the limits of {name} allow no finite value")
    return lower, upper


def signals_of(name: str, agent: Agent) -> Signals:
    place, model = f"agents.{name}", agent.model
    sizes = _listed_sizes(agent, place) if model.responses else _matrix_sizes(name, agent, place)
    named = {}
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
    own = Signals(name, **named, origin={}, hidden=bool(model.responses))
    point, where = model.operating_point or OperatingPoint(), f"{place}.model.operating_point"
    origin = {f"{key}s": own.vector(f"{key}s", value, f"{where}.{key}") for key, value in point}
    if point.output is None and not model.responses:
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
    own = replace(own, origin=origin)
    return with_hidden_states(own, model.responses) if model.responses else own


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
        "limits.state": agent.limits.state.model_dump(exclude_none=True),
        "plant.equations": agent.plant.equations or None,
        "plant.dead_time": agent.plant.dead_time,
    }
    for key, value in about_states.items():
        if value not in (None, {}):
            raise InputError(f"{place}.{key}", "does not go with a model of `responses`")
    if not agent.outputs:
        raise InputError(f"{place}.outputs", "is missing: `responses` need the outputs' names")
    return {
        kind: len(getattr(agent, kind) or [])
        for kind in ("states", "inputs", "disturbances", "outputs")
    }


def _matrix_sizes(name: str, agent: Agent, top: str) -> dict[str, int]:
    model, place = agent.model, f"{top}.model"
    if model == Model():
        raise InputError(place, "is missing; give one, or make one from a log with `meshmpc fit`")
    if model.A is None:
        raise InputError(f"{place}.A", "is missing; give A, or `responses`")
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
    if model.C is None:
        if model.D is not None:
            raise InputError(f"{place}.D", "needs C")
        return sizes | {"outputs": states if agent.outputs else 0}
    return sizes | {"outputs": len(numbers.table(model.C, None, states, f"{place}.C", why))}


def mentions_in(place: str, section: Matrices | Combination) -> list[Mention]:
    keys = ("coupling", "input_coupling")
    if isinstance(section, Combination):
        keys = ("neighbours", "neighbour_inputs")
    return [
        (f"{place}.{key}.{name}", name, kind)
        for key, kind in zip(keys, ("states", "inputs"), strict=True)
        for name in getattr(section, key)
    ]


def layout_of(
    own: Signals, mentions: Iterable[Mention], everyone: Mapping[str, Signals], ramp: bool = False
) -> Layout:
    sizes: dict[str, dict[str, int]] = {"states": {}, "inputs": {}}
    for place, name, kind in mentions:
        if name == own.agent:
            raise InputError(place, "an agent is not its own neighbour")
        if name not in everyone:
            cause = f"there is no agent {name!r}" + suggestion(name, list(everyone))
            raise InputError(place, cause)
        sizes[kind][name] = len(getattr(everyone[name], kind))
        if not sizes[kind][name] or (kind == "states" and everyone[name].hidden):
            raise InputError(place, f"{name} has no {kind}")
    states, inputs = (dict(sorted(each.items())) for each in sizes.values())
    return Layout(len(own.states), states, len(own.inputs), len(own.disturbances), inputs, ramp)


def row_of(given: Combination, own: Signals, layout: Layout, place: str) -> Array:
    row = np.zeros(layout.size)
    row[layout.x] = own.vector("states", given.state, f"{place}.state")
    row[layout.u] = own.vector("inputs", given.input, f"{place}.input")
    row[layout.d] = own.vector("disturbances", given.disturbance, f"{place}.disturbance")
    for key, noun in (("neighbours", "state"), ("neighbour_inputs", "input")):
        for name, value in getattr(given, key).items():
            columns = getattr(layout, key)[name]
            size = columns.stop - columns.start
            why = f"{name} has {numbers.counted(size, noun)}"
            row[columns] = numbers.vector(value, size, f"{place}.{key}.{name}", why)
    if not row[: layout.u.stop].any():
        raise InputError(place, "involves no state and no input")
    return row
