"""An agent's signals: how many there are, what they are called."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.frames import by_label, is_frame
from meshmpc.mpc.arrays import Array
from meshmpc.scenario import numbers
from meshmpc.scenario.sections import Range, Signal
from meshmpc.scenario.validation import suggestion

MAX_SIGNALS = 200  # of each kind, for one agent
MAX_PREDICTED = 100_000  # (horizon + 1) × the length of the stage vector
MAX_WEIGHTS = 50_000_000  # (horizon + 1) × its square


class Source(NamedTuple):
    """One signal of one agent. `kind` is a field of `Signals`, or one that a `Scope` adds."""

    agent: str
    kind: str
    number: int


def label(signal: Signal) -> str:
    return f"{signal.name} [{signal.unit}]" if signal.unit else signal.name


@dataclass(frozen=True)
class Signals:
    """An agent's ports. They are all that another agent's compilation may read of it."""

    agent: str
    states: list[Signal]
    inputs: list[Signal]
    disturbances: list[Signal]
    outputs: list[Signal]  # empty if the agent speaks of states alone
    origin: Mapping[str, Array]  # the operating point, by kind
    hidden: bool  # the states only stand for responses, so the user never sees them
    meters: Mapping[str, float] = field(default_factory=dict)  # how far the inputs can move each
    in_words: bool = False  # its model is written in formulas
    typical: Callable[[], Mapping[str, Array]] = dict  # by kind; only nonlinear formulas ask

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
            if source and not (self.hidden or self.in_words)
            else f"{self.agent} has {count}"
        )

    def vector(self, kind: str, value: Any, place: str, default: float = 0.0) -> Array:
        if kind == "states" and self.hidden and value is not None:
            raise InputError(place, f"is about states, but {self.agent} is given as responses")
        return numbers.vector(value, len(self.of(kind)), place, self.why(kind), default)

    def valid(self, kind: str) -> Array:
        """Two rows: the lowest and the highest valid reading of each signal of a kind."""
        return np.reshape([valid_range(signal, self.agent) for signal in self.of(kind)], (-1, 2)).T

    def range(self, kind: str, given: Range, place: str) -> tuple[Array, Array]:
        names = [label(signal) for signal in self.of(kind)]
        return ordered(given, names, place, self.why(kind))


def valid_range(signal: Signal, place: str) -> Array:
    if signal.range is None:
        return np.array([-np.inf, np.inf])
    if np.size(signal.range) != 2:
        raise InputError(place, "must be the lowest and the highest valid reading, as in [0, 100]")
    ends = numbers.vector(signal.range, 2, place, open=True)
    if not ends[0] < ends[1]:
        raise InputError(place, f"its lowest reading, {ends[0]:g}, is not below {ends[1]:g}")
    return ends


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
        if isinstance(value, Mapping):
            value = _in_order(value, [signal.name for signal in own.of(wanted)], where)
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


def _in_order(given: Mapping[Any, Any], names: list[str], place: str) -> list[Any]:
    for name in sorted(map(str, given.keys() - {*names})):
        raise InputError(f"{place}.{name}", "is not wanted here" + suggestion(name, names))
    for name in sorted({*names} - given.keys()):
        raise InputError(f"{place}.{name}", "is missing")
    return [given[name] for name in names]


def of_agents(everyone: Mapping[str, Signals], given: Any, place: str) -> dict[str, Any]:
    given = dict(given.items()) if is_frame(given) else given
    if not isinstance(given, Mapping):
        raise InputError(place, 'must map each agent\'s name to its values, as in {"a": [0, 1]}')
    named = {str(name): value for name, value in given.items()}
    for name in sorted(named.keys() - everyone.keys()):
        raise InputError(f"{place}.{name}", "is not an agent" + suggestion(name, list(everyone)))
    return named


def neighbour(everyone: Mapping[str, Signals], own: str, name: str, kind: str, place: str) -> int:
    """How many states or inputs another agent has. It must have some."""
    if name == own:
        raise InputError(place, "an agent is not its own neighbour")
    if name not in everyone:
        raise InputError(place, f"there is no agent {name!r}" + suggestion(name, list(everyone)))
    if not everyone[name].of(kind) or (kind == "states" and everyone[name].hidden):
        raise InputError(place, f"{name} has no {kind}")
    return len(everyone[name].of(kind))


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
