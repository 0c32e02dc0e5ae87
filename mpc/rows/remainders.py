"""What is not linear in an agent's model, costs and limits.

A formula f that is not affine is written as its tangent at a typical point, plus a remainder that
has an entry of its own in the stage vector::

    f(z) = tangent @ z + g,    g = f(z) - tangent @ z

So every row stays linear in z, and whatever only needs sizes and patterns can ignore g. A plan
replaces g by its linearisation at each stage, and the plant works it out. The equations of a model
have one remainder for each state, which is that of the whole step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.expressions import Expression

if TYPE_CHECKING:
    from meshmpc.mpc.symbolic import Compiled

NEARBY = 1e-3  # of the way to the typical point


class Formula(NamedTuple):
    """One formula that is not affine, or any equation of a model that has such a one."""

    expression: Expression
    place: str
    arguments: Mapping[str, Array]  # a row on z for each signal that it names
    tangent: Array
    is_model: bool  # an equation or an output, as against a cost, a limit or a meter


@dataclass(frozen=True, eq=False)
class Formulas:
    """The first `equations` give the next states, or with a `hold` the states' derivatives."""

    each: Sequence[Formula]
    equations: int
    columns: slice  # of the remainders in z
    typical: Array  # z
    hold: float | None = None
    ramps: tuple[Indices, Indices] = (np.zeros(0, int), np.zeros(0, int))  # as in `Dynamics`

    @cached_property
    def patterns(self) -> Array:
        """For each formula, the entries of z that it names."""
        rows = (np.any([*each.arguments.values(), each.tangent], axis=0) for each in self.each)
        return np.array(list(rows))

    @cached_property
    def involved(self) -> Indices:
        """The entries of z that the remainders are functions of, with the closing 1."""
        found = np.asarray(self.patterns.any(axis=0))
        found[: self.equations], found[self.columns], found[-1] = True, False, True
        found[self.ramps[1]] |= found[self.ramps[0]]
        return np.flatnonzero(found)


_COMPILED: "WeakKeyDictionary[Formulas, Compiled]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Remainders:
    """The formulas at some `values` of the agent's parameters. Each method takes rows of z."""

    formulas: Formulas
    values: Mapping[str, float]

    def at(self, values: Mapping[str, float]) -> "Remainders":
        return replace(self, values={name: values[name] for name in self.values})

    def named(self, in_model: bool) -> set[str]:
        """The parameters that stand in the model, or else in the terms."""
        chosen = (each for each in self.formulas.each if each.is_model == in_model)
        return {name for each in chosen for name in each.expression.names} & self.values.keys()

    def of(self, z: Array) -> Array:
        """The remainders. One is NaN if it has no value, or rests on an entry that is NaN."""
        return self._compiled.remainders(*self._arguments(z)).reshape(*z.shape[:-1], -1)

    def completed(self, z: Array) -> Array:
        """The same stage vectors, with their remainders worked out."""
        z = z.copy()
        z[..., self.formulas.columns] = self.of(z)
        return z

    def linearised(self, z: Array) -> tuple[Array, Array]:
        """The remainders, and for each stage the rows on z that give them to the first order."""
        involved = self.formulas.involved
        values, slopes = self._compiled.slopes(*self._arguments(z))
        if not np.isfinite(slopes).all():  # as of a root at zero, where a slope nearby must do
            nearby = z + NEARBY * (self.formulas.typical - z)
            others = self._compiled.slopes(*self._arguments(nearby))[1]
            slopes = np.where(np.isfinite(slopes), slopes, others)
        rows = np.zeros((*values.shape, z.shape[-1]))
        rows[..., involved[:-1]] = slopes[..., :-1]
        rows[..., -1] = values - np.vecdot(slopes[..., :-1], z[:, None, involved[:-1]])
        return values, rows

    def curvatures(self, z: Array, duals: Array, exact: bool = False) -> Array:
        """For each stage, the Hessian of ``duals @ g`` in the entries that are `involved`.

        Unless `exact`, that of an integrated step is estimated, and one without a value is zero.
        """
        if exact:
            return self._compiled.exact_curvatures(*self._arguments(z), duals)
        found = self._compiled.curvatures(*self._arguments(z), duals)
        return np.where(np.isfinite(found), found, 0)

    def parameter_slopes(self, z: Array) -> dict[str, Array]:
        """The derivative of each remainder, by parameter."""
        found = self._compiled.parameter_slopes(*self._arguments(z))
        found = found.reshape(*z.shape[:-1], *found.shape[1:])
        return {name: found[..., index] for index, name in enumerate(self.values)}

    def in_words(self, is_bad: Mask) -> str:
        """The first of the formulas that are marked."""
        formula = self.formulas.each[int(is_bad.reshape(-1, is_bad.shape[-1]).any(axis=0).argmax())]
        return f"{formula.place}: {formula.expression.text!r}"

    def _arguments(self, z: Array) -> tuple[Array, Array]:
        rows = z.reshape(-1, z.shape[-1])[:, self.formulas.involved]
        return rows, np.array([*self.values.values()], float)

    @property
    def _compiled(self) -> "Compiled":
        """It is made where it is first needed, so a linear agent never imports CasADi."""
        if self.formulas not in _COMPILED:
            from meshmpc.mpc.symbolic import Compiled

            _COMPILED[self.formulas] = Compiled(self.formulas, list(self.values))
        return _COMPILED[self.formulas]
