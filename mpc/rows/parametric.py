"""Arrays in which some entries are formulas in an agent's named parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.expressions import Expression

Values = Mapping[str, float]  # of the named parameters


@dataclass(frozen=True, kw_only=True)
class Parametric:
    """A record of arrays. `formulas` has the entries that parameters move, by field and index."""

    formulas: Mapping[tuple[str, tuple[int, ...]], Expression] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Values, **fields: Any) -> Self:
        """From arrays that may hold expressions among their numbers."""
        formulas = {}
        for name, given in fields.items():
            if isinstance(given, np.ndarray) and given.dtype == object:
                fields[name] = np.zeros(given.shape)
                for index in zip(*given.nonzero(), strict=True):
                    if isinstance(entry := given[index], Expression):
                        formulas[name, index], entry = entry, entry.value(values)
                    fields[name][index] = entry
        return cls(formulas=formulas, **fields)

    def at(self, values: Values) -> Self:
        """With other values of the parameters."""
        changed: dict[str, Any] = {name: getattr(self, name).copy() for name, _ in self.formulas}
        for (name, index), formula in self.formulas.items():
            changed[name][index] = formula.value(values)
        return replace(self, **changed) if changed else self

    def slope(self, name: str, values: Values, parameter: str) -> Array:
        """The derivative of one field in one parameter."""
        slope = np.zeros(getattr(self, name).shape)
        for (other, index), formula in self.formulas.items():
            if other == name:
                slope[index] = formula.derivative(values, parameter)
        return slope

    def pattern(self, name: str) -> Mask:
        """The entries of a field that are not zero, or may not stay so."""
        found: Mask = getattr(self, name) != 0
        for other, index in self.formulas:
            if other == name:
                found[index] = True
        return found
