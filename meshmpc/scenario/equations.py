"""Formulas in an agent's signals: which names they may use, and which signal each is for."""

from collections.abc import Mapping, Sequence
from functools import partial

from meshmpc.errors import InputError
from meshmpc.mpc.expressions import Expression
from meshmpc.scenario.affine import Affine, NotAffineError, read_affine
from meshmpc.scenario.nonlinear import Curve, Curves, tangent_of, typical_value
from meshmpc.scenario.numbers import counted
from meshmpc.scenario.signals import Signals, Source, neighbour
from meshmpc.scenario.validation import suggestion

Equations = Sequence[str] | Mapping[str, str]
IN_A_MODEL = ("states", "inputs", "disturbances")
OF_A_NEIGHBOUR = ("states", "inputs")
SHARE = "\0"  # starts the name of an agent's share in a meter of the network, which no formula has


def named(own: Signals, kinds: Sequence[str]) -> dict[str, Source]:
    """An agent's signals of these kinds. Of two with one name, that of the later kind counts."""
    found: dict[str, Source] = {}
    for kind in kinds:
        signals = (
            [] if kind == "meters" or (kind == "states" and own.hidden) else getattr(own, kind)
        )
        names = list(own.meters) if kind == "meters" else [signal.name for signal in signals]
        found |= {name: Source(own.agent, kind, number) for number, name in enumerate(names)}
    return {name: source for name, source in found.items() if not name.startswith(SHARE)}


class Vocabulary:
    """The names that some of an agent's formulas may use."""

    def __init__(
        self,
        own: Signals,
        everyone: Mapping[str, Signals],
        parameters: Mapping[str, float],
        kinds: Sequence[str] = IN_A_MODEL,
        neighbours_kinds: Sequence[str] = OF_A_NEIGHBOUR,
    ) -> None:
        self._own, self._everyone, self._parameters = own, everyone, parameters
        self._signals, self._neighbours_kinds = named(own, kinds), neighbours_kinds

    def source(self, name: str, place: str) -> Source:
        """One of a neighbour is written AGENT.SIGNAL."""
        if name in self._signals:
            return self._signals[name]
        own, choices = self._own, [*self._signals, *self._parameters]
        agent, dot, signal = name.partition(".")
        if dot and agent == own.agent and signal in self._signals:
            raise InputError(place, f"an agent is not its own neighbour; write {signal}")
        if dot and self._neighbours_kinds:
            if agent not in self._everyone:
                neighbour(self._everyone, own.agent, agent, "states", place)
            theirs = named(self._everyone[agent], self._neighbours_kinds)
            if signal in theirs and agent != own.agent:
                return theirs[signal]
            choices = [f"{agent}.{each}" for each in theirs]
        for kind in (*IN_A_MODEL, "outputs", "meters"):
            owner = self._everyone.get(agent, own) if dot else own
            if (signal or name) in named(owner, [kind]):
                cause = f"{name!r} is one of {owner.agent}'s {kind}, which cannot stand here"
                if dot and self._neighbours_kinds:
                    raise InputError(place, f"{cause}; add it up in a meter at the top level")
                raise InputError(place, f"{cause}; choose from {', '.join(choices[:30])}")
        raise InputError(place, f"{name!r} is no signal or parameter" + suggestion(name, choices))

    def check_distinct(self, place: str) -> None:
        for name in self._signals.keys() & self._parameters.keys():
            raise InputError(place, f"{name!r} is both a signal and a parameter; rename one")

    def read(self, text: str, place: str, curves: Curves) -> Affine:
        """A term's formula. If it is not affine, its remainder is added to the `curves`."""
        found = self.curve(text, place, is_model=False)
        return curves.added(found) if found.arguments else found.tangent

    def curve(self, text: str, place: str, is_model: bool = True) -> Curve:
        """One that is affine is its own tangent, and has no arguments."""
        self.check_distinct(place)
        formula = Expression(text)
        try:
            found = read_affine(text, partial(self._signal, place=place), self._parameters, place)
        except NotAffineError as error:
            typical = partial(typical_value, own=self._own, everyone=self._everyone)
            tangent = tangent_of(formula, error.signals, self._parameters, typical, place)
            return Curve(formula, place, error.signals, tangent, is_model)
        return Curve(formula, place, {}, found, is_model)

    def whole(self, curve: Curve) -> Curve:
        """With its arguments even if it is affine, for a model that is nonlinear as a whole."""
        names = sorted(curve.expression.names - self._parameters.keys())
        arguments = {name: self._signal(name, curve.place) for name in names}
        return curve._replace(arguments=arguments, tangent=curve.tangent.at(self._parameters))

    def _signal(self, name: str, place: str) -> Affine:
        return Affine.of(self.source(name, place))


def by_signal(given: Equations, own: Signals, kind: str, place: str) -> list[tuple[str, str]]:
    """The text and the place of each signal's formula, in the signals' order."""
    names = [signal.name for signal in own.of(kind)]
    if not given:
        return []
    if not isinstance(given, Mapping):
        if len(given) != len(names):
            why = f"{own.agent} has {counted(len(names), kind[:-1])}"
            raise InputError(
                place, f"has {len(given)}, but {why if own.in_words else own.why(kind)}"
            )
        return [(text, f"{place}[{index}]") for index, text in enumerate(given)]
    for name in sorted(given.keys() - {*names}):
        raise InputError(f"{place}.{name}", f"is none of its {kind}" + suggestion(name, names))
    for name in sorted({*names} - given.keys()):
        raise InputError(f"{place}.{name}", f"is missing: each of its {kind} needs a formula")
    return [(given[name], f"{place}.{name}") for name in names]


def output_formulas(
    given: Equations, own: Signals, parameters: Mapping[str, float], place: str
) -> list[Curve]:
    """As with C and D, they are in the own states and inputs."""
    words = Vocabulary(own, {}, parameters, ("states", "inputs"), ())
    return [words.curve(*each) for each in by_signal(given, own, "outputs", place)]
