"""All the rows of one agent's stage. Its plans and the plant's charge are written in the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.rows.hinges import Hinges
from meshmpc.mpc.rows.inputs import InputLimits, SharedLimits
from meshmpc.mpc.rows.maxima import Maxima
from meshmpc.mpc.rows.meters import Meters
from meshmpc.mpc.rows.parametric import Parametric, Values
from meshmpc.mpc.rows.products import Products
from meshmpc.mpc.rows.remainders import Remainders
from meshmpc.mpc.rows.squares import Squares
from meshmpc.mpc.schedules import Schedule

PARAMETRIC = ("cost", "products", "kinks", "soft", "meters", "maxima")


@dataclass(frozen=True, kw_only=True)
class StageRows:
    """What an agent's terms compile to. Every row is on the stage vector of `layout`."""

    layout: Layout
    cost: Squares
    products: Products
    kinks: Hinges  # those of the cost
    soft: Hinges  # the limits on all but inputs. The first rows are the own states
    inputs: InputLimits
    shared: SharedLimits  # the sums of inputs that it plans for, and its input limits that vary
    meters: Meters
    maxima: Maxima
    profiles: Sequence[Schedule]  # of the set-points, limits and prices that vary
    remainders: Remainders | None = None  # if any formula is not affine

    @cached_property
    def hinges(self) -> Hinges:
        """The limits, and then the cost's kinks."""
        return self.soft + self.kinks if len(self.kinks) else self.soft

    @cached_property
    def parameters_named(self) -> set[str]:
        """The parameters that stand in a cost, a limit, a meter or a nonlinear model."""
        parts: list[Parametric] = [getattr(self, name) for name in PARAMETRIC]
        names = {name for part in parts for each in part.formulas.values() for name in each.names}
        return names | {*(self.remainders.values if self.remainders else ())}

    @cached_property
    def accounts(self) -> dict[tuple[str, str], int]:
        """What results show, by meter and entry: its position in (meters, bills, variables)."""
        found, count = dict[tuple[str, str], int](), len(self.meters)
        for number, title in enumerate(self.meters.titles):
            if title is not None:
                found |= {(title, "reading"): number, (title, "bill"): count + number}
                for variable in np.flatnonzero(self.maxima.meters == number).tolist():
                    found[title, self.maxima.names[variable]] = 2 * count + variable
        return found

    @property
    def variable_titles(self) -> list[str]:
        pairs = zip(self.maxima.meters, self.maxima.names, strict=True)
        return [f"{self.meters.titles[meter]}.{name}" for meter, name in pairs]

    def at(self, values: Values) -> Self:
        """With other values of the parameters. Raises `ExpressionError` if they make no sense."""
        changed: dict[str, Any] = {name: getattr(self, name).at(values) for name in PARAMETRIC}
        rows = replace(self, **changed, remainders=self.remainders and self.remainders.at(values))
        weights = np.append(rows.cost.weight.diagonal(), rows.hinges.penalty)
        if (weights < 0).any() or (rows.soft.lower > rows.soft.upper).any():
            raise ExpressionError("these parameters make a weight negative, or limits cross")
        return rows

    def completed(self, z: Array) -> Array:
        """Some stage vectors, with any remainders worked out."""
        return self.remainders.completed(z) if self.remainders else z

    def scheduled(self, step: int, stages: int) -> Array:
        """The block s of the stage vectors, as the agent's own schedules give it at a step."""
        now: Indices = np.array([step])
        windows = [each.windows(now, stages)[0] for each in self.profiles]
        return np.hstack([np.zeros((stages, 0)), *windows])

    def charge(self, z: Array) -> Array:
        """The cost of each of some stages, with what its violations cost."""
        linear = self.products.items(z).sum(axis=-1) + self.hinges.items(z).sum(axis=-1)
        return np.asarray(self.cost.value(z) + linear)

    def bills(self, z: Array) -> Array:
        """What one stage adds to the bill of each meter."""
        meters = np.append(self.products.meters, self.kinks.meters)
        items = np.append(self.products.items(z), self.kinks.items(z))
        return np.asarray(np.bincount(1 + meters, items, 1 + len(self.meters))[1:], float)
