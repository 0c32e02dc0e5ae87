"""An agent's dynamics and outputs, from formulas, matrices or responses. The truth is alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import LARGEST, Array
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.expressions import Expression
from meshmpc.scenario import numbers, responses, schema
from meshmpc.scenario.affine import Affine
from meshmpc.scenario.columns import Columns, Delay, in_steps
from meshmpc.scenario.equations import Vocabulary, by_signal, output_formulas
from meshmpc.scenario.nonlinear import Curve, Curves
from meshmpc.scenario.responses import Path
from meshmpc.scenario.signals import Signals, Source, neighbour


@dataclass(frozen=True)
class Description:
    """The agent's model, or the truth in one era, with its names looked up."""

    file: schema.Common
    given: schema.Model
    paths: list[Path]
    physical: Mapping[str, float]
    own: Signals
    everyone: Mapping[str, Signals]
    place: str
    curves: Curves | None = None  # of an agent's plans. The truth works out its formulas itself

    @property
    def sources(self) -> list[Source]:
        """The signals that it names, with at least one of each neighbour's states or inputs."""
        found = [path.delay[0] for path in self.paths]
        for key, kind in (("coupling", "states"), ("input_coupling", "inputs")):
            for name in getattr(self.given, key):
                neighbour(self.everyone, self.own.agent, name, kind, f"{self.place}.{key}.{name}")
                found.append(Source(name, kind, 0))
        return found + [source for each in self._equations for source in each.tangent.coefficients]

    @property
    def input_delays(self) -> list[Delay]:
        """Of each own input, in a model of matrices."""
        place = f"{self.place}.dead_time"
        times = self.own.vector("inputs", self.given.dead_time, place).tolist()
        return [
            (Source(self.own.agent, "inputs", number), in_steps(time, self.file.dt, place))
            for number, time in enumerate(times)
        ]

    @property
    def delays(self) -> list[Delay]:
        if self.paths:
            return [path.delay for path in self.paths]
        return self.input_delays + self.direct_delays * self._acts_directly

    def dynamics(self, columns: Columns) -> Dynamics:
        layout, place, physical = columns.layout, self.place, self.physical
        entries = (
            responses.entries(self.paths, columns, physical)[0]
            if self.paths
            else self._entries(columns)
        )
        formulas = {
            (int(row), int(column)): Expression(entry) if isinstance(entry, str) else entry
            for (row, column), entry in np.ndenumerate(entries)
            if isinstance(entry, str | Expression)
        }
        hold = self.file.dt if self.file.time == "continuous" else None
        in_deviations = self.paths or (self.given.operating_point and not self.given.equations)
        origin = columns.origin(self.everyone) if in_deviations else None
        matrix = numbers.evaluated(entries, place, physical)
        dynamics = Dynamics(
            matrix, formulas, dict(physical), hold, layout.ramps, columns.splits, origin
        )
        with np.errstate(all="ignore"):
            if not (np.abs(dynamics.discrete()) <= LARGEST).all():
                raise InputError(place, f"overflows when it is held for dt = {hold}")
        return dynamics

    def outputs(self, columns: Columns) -> Array:
        """Rows on z. An agent without C or responses has its states as outputs."""
        layout, own, given = columns.layout, self.own, self.given
        if self._outputs:
            formulas = [each.at(self.physical) for each in self._output_rows]
            return np.array(self._placed(formulas, columns, self.direct_delays), float)
        rows: Array = np.eye(len(own.of("outputs")), layout.size)
        if self.paths:
            rows = responses.entries(self.paths, columns, self.physical)[1]
        elif given.C is not None:
            rows[:, layout.x] = numbers.matrix(
                given.C, len(rows), layout.states, f"{self.place}.C", own.why("states")
            )
        if given.D is not None:
            direct = [columns.of(*delay) for delay in self.direct_delays]
            rows[:, direct] = numbers.matrix(given.D, len(rows), layout.inputs, f"{self.place}.D")
        rows[:, -1] = own.origin["outputs"] - rows @ columns.origin(self.everyone)
        return rows

    @property
    def has_nonlinear_equations(self) -> bool:
        return any(each.arguments for each in self._equations)

    @property
    def has_nonlinear_outputs(self) -> bool:
        return any(each.arguments for each in self._outputs)

    def add_remainders(self) -> None:
        """One for each state if any equation is not affine, and one for each output that is not."""
        assert self.curves
        self.curves.found += self._equations * self.has_nonlinear_equations
        _ = self._output_rows

    def rows(self, curve: Curve, signals: list[Affine], columns: Columns) -> Array:
        """For one of its formulas. Where a dead time is no whole step, its two values are mixed."""
        is_equation = any(curve is each for each in self._equations)
        delays = self.input_delays if is_equation else self.direct_delays
        rows = np.array(self._placed(signals, columns, delays), float)
        for column, early in columns.splits if is_equation else ():
            rows[:, column + 1], rows[:, column] = (
                early * rows[:, column],
                (1 - early) * rows[:, column],
            )
        return rows

    @cached_property
    def _equations(self) -> list[Curve]:
        place = f"agents.{self.own.agent}.model.equations"
        texts = by_signal(self.given.equations, self.own, "states", place)
        words = Vocabulary(self.own, self.everyone, self.physical)
        found = [words.curve(*each) for each in texts]
        return [*map(words.whole, found)] if any(each.arguments for each in found) else found

    @cached_property
    def _outputs(self) -> list[Curve]:
        place = f"agents.{self.own.agent}.model.outputs"
        return output_formulas(self.given.outputs, self.own, self.physical, place)

    @cached_property
    def _output_rows(self) -> list[Affine]:
        curves = self.curves
        return [curves.added(e) if curves and e.arguments else e.tangent for e in self._outputs]

    @property
    def _acts_directly(self) -> bool:
        """Whether an output depends on an input."""
        kinds = {source.kind for each in self._outputs for source in each.tangent.coefficients}
        return self.given.D is not None or "inputs" in kinds

    def _placed(self, formulas: list[Affine], columns: Columns, delays: list[Delay]) -> Any:
        """As rows on z, in which the own inputs are so late."""
        rows, steps = np.zeros((len(formulas), columns.layout.size), object), dict(delays)
        for row, formula in zip(rows, formulas, strict=True):
            for source, coefficient in formula.coefficients.items():
                row[columns.of(source, steps.get(source, 0))] += coefficient
        return rows

    @property
    def direct_delays(self) -> list[Delay]:
        return [(source, responses.sampled(steps)) for source, steps in self.input_delays]

    def _entries(self, columns: Columns) -> Any:
        layout, given = columns.layout, self.given
        n, why, positions = layout.states, self.own.why("states"), np.arange(layout.size)
        entries = np.zeros((n, layout.size), dtype=object)
        if self._equations:  # the plant may still give a matrix of its own
            entries = self._placed(
                [each.tangent for each in self._equations], columns, self.input_delays
            )
        inputs = [columns.of(*delay) for delay in self.input_delays]
        parts: list[tuple[str, Any, Any]] = [
            ("A", given.A, layout.x),
            ("B", given.B, inputs),
            ("E", given.E, layout.d),
        ]
        for kind, at in (
            ("coupling", layout.neighbours),
            ("input_coupling", layout.neighbour_inputs),
        ):
            parts += [(f"{kind}.{j}", value, at[j]) for j, value in getattr(given, kind).items()]
        for key, value, place in [*parts, ("b", given.b, [-1])]:
            if value is None or not np.size(value):
                continue
            if key == "b":
                value = (
                    np.ravel(np.array(value, object)).tolist() if np.ndim(value) else [value] * n
                )
            width, where = len(positions[place]), f"{self.place}.{key}"
            block = numbers.table(
                value, n, 1 if width == 1 and np.ndim(value) < 2 else None, where, why
            )
            kind, _, source = key.partition(".")
            reason = "must be square" if key == "A" else f"needs {width}"
            if source:
                noun = "state" if kind == "coupling" else "input"
                reason = f"{source} has {numbers.counted(width, noun)}"
            entries[:, place] = numbers.table(block, n, width, where, reason)
            numbers.evaluated(block, where, self.physical)
        return entries
