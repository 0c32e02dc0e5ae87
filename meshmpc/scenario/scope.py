"""What a term is written in: an agent's named signals and values, and the rows that it may add.

A term never sees a position in the stage vector. `assembly.py` lays that out afterwards, from the
signals that the rows turn out to use.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.rows.inputs import InputLimits
from meshmpc.mpc.schedules import Schedule, Timed, all_values
from meshmpc.scenario import numbers
from meshmpc.scenario.affine import ONE, Affine, Coefficient
from meshmpc.scenario.clock import Clock
from meshmpc.scenario.equations import IN_A_MODEL, OF_A_NEIGHBOUR, Vocabulary
from meshmpc.scenario.nonlinear import Curves
from meshmpc.scenario.sections import Combination, Section
from meshmpc.scenario.signals import Signals, Source, neighbour
from meshmpc.scenario.varying import check_sides, timed

# The kinds of `Source` that a scope adds. A value's `agent` is its key.
VALUE, PREVIOUS_INPUT, VARIABLE, PREVIOUS_VARIABLE = "value", "u before", "v", "v before"
NO_METER = -1
Keys = TypeVar("Keys", bound=Section)
Value = TypeVar("Value", bound=Timed)


class Hinge(NamedTuple):
    """``lower <= signal <= upper``, at a `penalty` for each unit of excess."""

    signal: Affine
    lower: Affine = Affine.of(-np.inf)
    upper: Affine = Affine.of(np.inf)
    penalty: Affine = Affine.of(0.0)
    name: str = ""
    strictness: float = 0.0
    meter: int = NO_METER


class Maximum(NamedTuple):
    """An extra variable: the largest of zero and some signals, each where its gate is not zero."""

    name: str
    meter: int
    initial: float
    size: float
    candidates: list[tuple[Affine, Affine]]


class PricedSignal(NamedTuple):
    """A signal costs about this price. It sets the scale for inputs that have no weight."""

    signal: Affine
    price: Affine
    is_rough: bool = False  # so it counts only for an input that has no other price


class NamedValue(NamedTuple):
    """Where a value that can be told by name stands, and what it must stay within."""

    key: str
    number: int
    least: float = -np.inf
    most: float = np.inf
    not_below: str | None = None  # the key of another value
    not_above: str | None = None

    @property
    def keys(self) -> set[str]:
        return {key for key in (self.key, self.not_below, self.not_above) if key}


@dataclass
class Scope:
    """One agent's terms, as they are written for its own plans or `for_plant`'s charge."""

    own: Signals
    everyone: Mapping[str, Signals]
    parameters: Mapping[str, float]
    horizon: int
    clock: Clock
    place: str
    told: Collection[str] = ()  # the keys of constant values that get a column all the same
    at_rest: bool = False  # control starts from the operating point's input
    for_plant: bool = False
    overrides: Mapping[tuple[str, int], float] = field(default_factory=dict)  # by key and number

    sections: list[Section] = field(default_factory=list)
    values: dict[str, Timed] = field(default_factory=dict)  # by their place, such as cost.price
    columns: dict[str, Schedule] = field(default_factory=dict)  # those that stand in z
    names: dict[tuple[str, str], NamedValue] = field(default_factory=dict)  # by owner and name

    blocks: dict[str, Any] = field(default_factory=dict)  # of `Squares`, but for its rows
    errors: list[Affine] = field(default_factory=list)  # of the states, and then the inputs
    squares: list[tuple[Affine, Coefficient]] = field(default_factory=list)  # and their weights
    weighed_inputs: list[tuple[Affine, Coefficient]] = field(default_factory=list)  # beside R
    products: list[tuple[Affine, Affine, int]] = field(default_factory=list)  # price and meter
    kinks: list[Hinge] = field(default_factory=list)
    limits: list[Hinge] = field(default_factory=list)
    sums: list[Hinge] = field(default_factory=list)  # limits that the plant's side enforces
    inputs: InputLimits | None = None
    is_concave: bool = False  # as in `Problem`
    meters: list[Affine] = field(default_factory=list)  # in the order of `Signals.meters`
    titles: dict[int, str] = field(default_factory=dict)  # of the meters that results show
    maxima: list[Maximum] = field(default_factory=list)
    priced: list[PricedSignal] = field(default_factory=list)
    curves: Curves = field(default_factory=Curves)  # the formulas that are not affine

    def write(self, section: Section, *further: Any) -> None:
        """Add each term that the section's class has as a base, in that order."""
        self.sections.append(section)
        for term in type(section).__mro__:
            if "write" in vars(term):
                vars(term)["write"](section, self, *further)

    def keys(self, term: type[Keys]) -> Keys:
        """Of a term that has been written."""
        return next(each for each in self.sections if isinstance(each, term))

    def signals(self, kind: str) -> list[Affine]:
        count = len(self.own.of("inputs" if kind == PREVIOUS_INPUT else kind))
        return [Affine.of(Source(self.own.agent, kind, number)) for number in range(count)]

    def formula(self, text: str, place: str) -> Affine:
        kinds = (*IN_A_MODEL, "outputs", "meters"), (*OF_A_NEIGHBOUR, "meters")
        found = Vocabulary(self.own, self.everyone, self.parameters, *kinds).read(
            text, place, self.curves
        )
        if all(source == ONE for source in found.coefficients):
            raise InputError(place, f"{text!r} names no signal")
        return self.inlined(found)

    def inlined(self, signal: Affine) -> Affine:
        """With each own meter's parts in its place."""
        return Affine.total(
            self.meters[source.number] * factor
            if source[:2] == (self.own.agent, "meters")
            else Affine({source: factor})
            for source, factor in signal.coefficients.items()
        )

    def combination(self, given: Combination, place: str) -> Affine:
        parts = [
            self.weighted_sum(self.own.agent, f"{key}s", getattr(given, key), f"{place}.{key}")
            for key in ("state", "input", "disturbance")
        ]
        for key, kind in (("neighbours", "states"), ("neighbour_inputs", "inputs")):
            for name, value in getattr(given, key).items():
                size = neighbour(self.everyone, self.own.agent, name, kind, f"{place}.{key}.{name}")
                why = f"{name} has {numbers.counted(size, kind[:-1])}"
                factors = numbers.vector(value, size, f"{place}.{key}.{name}", why)
                parts.append(Affine({Source(name, kind, i): f for i, f in enumerate(factors)}))
        found = Affine.total(parts)
        if not any(f for source, f in found.coefficients.items() if source.kind != "disturbances"):
            raise InputError(place, "involves no state and no input")
        return found

    def weighted_sum(self, agent: str, kind: str, value: Any, place: str) -> Affine:
        ports = self.own if agent == self.own.agent else self.everyone[agent]
        factors = ports.vector(kind, value, place).tolist()
        return Affine({Source(agent, kind, i): factor for i, factor in enumerate(factors)})

    def vector(self, kind: str, value: Any, place: str) -> Any:
        """One coefficient for each signal of a kind."""
        found = self.own.vector(kind, numbers.substituted(value, self.parameters, place), place)
        return numbers.with_formulas(value, found)

    def weight(self, kind: str, value: Any, place: str, *, definite: bool = False) -> Any:
        """A symmetric matrix of coefficients."""
        plain, size = numbers.substituted(value, self.parameters, place), len(self.own.of(kind))
        found = numbers.weight(plain, size, place, self.own.why(kind), definite=definite)
        return numbers.with_formulas(value, found)

    def amount(self, value: Any, place: str, *, signed: bool = False) -> Coefficient:
        """One number, or a formula in the parameters."""
        found = numbers.vector(numbers.substituted(value, self.parameters, place), 1, place)
        if found[0] < 0 and not signed:
            raise InputError(place, f"must not be negative, but is {found[0]:g}")
        return numbers.with_formulas(value, found)[0]

    def value(
        self, key: str, given: Any, size: int, why: str = "", default: float = 0.0
    ) -> list[Affine]:
        """A set-point, a limit or a price, which may follow a schedule or be told at each step."""
        place = self.place_of(key)
        found = timed(
            numbers.substituted(given, self.parameters, place),
            size,
            place,
            why,
            self.clock,
            default,
        )
        found = self.overridden(key, found)
        if not isinstance(found, Schedule) and key not in self.told:
            entries = enumerate(numbers.with_formulas(given, found))
            return [Affine.of(self.overrides.get((key, i), entry)) for i, entry in entries]
        return self.scheduled(
            key, found if isinstance(found, Schedule) else Schedule.constant(found)
        )

    def overridden(self, key: str, value: Value) -> Value:
        """Enter a value under its key, with the operators' overrides in place of its entries."""
        if own := {number: new for (other, number), new in self.overrides.items() if other == key}:
            rows = all_values(value).copy()
            rows[:, list(own)] = list(own.values())
            value = replace(value, values=rows) if isinstance(value, Schedule) else rows[0]
        self.values[key] = value
        return value

    def scheduled(self, key: str, schedule: Schedule) -> list[Affine]:
        self.columns[key] = schedule
        return [Affine.of(Source(key, VALUE, i)) for i in range(schedule.values.shape[1])]

    def sides(
        self, key: str, given: Any, names: Sequence[str], why: str = ""
    ) -> tuple[list[Affine], list[Affine]]:
        """The `lower` and `upper` of a section, with one entry for each name."""
        lower = self.value(f"{key}.lower", given.lower, len(names), why, -np.inf)
        upper = self.value(f"{key}.upper", given.upper, len(names), why, np.inf)
        both = self.values[f"{key}.lower"], self.values[f"{key}.upper"]
        check_sides(*both, names, self.place_of(key), why)
        return lower, upper

    def name_sides(self, key: str, number: int, owner: str, prefix: str) -> None:
        lower, upper = f"{key}.lower", f"{key}.upper"
        self.names[owner, f"{prefix}lower"] = NamedValue(lower, number, not_above=upper)
        self.names[owner, f"{prefix}upper"] = NamedValue(upper, number, not_below=lower)

    def place_of(self, key: str) -> str:
        """A key that starts with a slash is at the file's top level."""
        return key[1:] if key.startswith("/") else f"agents.{self.own.agent}.{key}"

    def variable(self, maximum: Maximum) -> tuple[Affine, Affine]:
        """A new extra variable: its value at a stage, and at the one before."""
        self.maxima.append(maximum)
        now, before = (
            Affine.of(Source(self.own.agent, kind, len(self.maxima) - 1))
            for kind in (VARIABLE, PREVIOUS_VARIABLE)
        )
        return now, before

    def sources(self) -> Iterator[Source]:
        """Every signal that a row uses."""
        signals = [each[0] for each in self.squares] + [each[0] for each in self.products]
        signals += [each.signal for each in (*self.kinks, *self.limits, *self.sums)]
        for signal in (*signals, *self.meters):
            yield from signal.coefficients
