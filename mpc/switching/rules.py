"""The rules of inputs that switch. An agent plans by them, and the plant's side enforces them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array, Mask


@dataclass(frozen=True)
class Switch:
    """One input that takes only some values. It is off at zero, and on at any other value."""

    index: int  # among the inputs
    levels: tuple[tuple[float, float], ...]  # rising, each with its two ends, which may be equal
    min_on: int = 1  # steps
    min_off: int = 1
    start_cost: float = 0.0

    @property
    def running(self) -> tuple[tuple[float, float], ...]:
        """The levels at which the input is on."""
        return tuple(level for level in self.levels if level != (0, 0))

    def level_of(self, value: float) -> tuple[float, float]:
        """The nearest level."""
        return min(self.levels, key=lambda level: max(level[0] - value, value - level[1]))

    def nearest(self, value: float) -> float:
        lowest, highest = self.level_of(value)
        return min(max(value, lowest), highest)

    def is_on(self, value: float) -> bool:
        """The nearest level decides, so a read-back's noise starts nothing."""
        return self.level_of(value) != (0, 0)

    def __str__(self) -> str:
        return ", ".join(f"{a:g}" if a == b else f"{a:g} to {b:g}" for a, b in self.levels)


@dataclass(frozen=True)
class Switching:
    """The rules of one agent's inputs, or of the whole network's. It is false if there are none."""

    switches: tuple[Switch, ...] = ()
    exclusive: tuple[tuple[int, ...], ...] = ()  # of each group, at most one input is not zero

    def __bool__(self) -> bool:
        return bool(self.switches or self.exclusive)

    @classmethod
    def joined(cls, parts: Sequence["Switching"], starts: Sequence[int]) -> "Switching":
        """For inputs that stand end to end. Each part's first input is at its start."""
        placed = list(zip(parts, starts, strict=True))
        return cls(
            tuple(replace(s, index=at + s.index) for each, at in placed for s in each.switches),
            tuple(tuple(at + i for i in group) for each, at in placed for group in each.exclusive),
        )

    @property
    def timed(self) -> list[int]:
        """The inputs that have a least time on or off."""
        return [each.index for each in self.switches if max(each.min_on, each.min_off) > 1]

    def nearest(self, inputs: Array) -> Array:
        """Each input at the nearest of its values."""
        found = np.array(inputs, float)
        for switch in self.switches:
            found[switch.index] = switch.nearest(found[switch.index])
        return found

    def are_on(self, inputs: Array) -> Mask:
        found: Mask = np.abs(inputs) > 0
        for switch in self.switches:
            found[switch.index] = switch.is_on(inputs[switch.index])
        return found

    def one_at_a_time(self, inputs: Array, claims: Any) -> Array:
        """Of the inputs in a group that are on, only the one with the highest claim stays on."""
        found, on = inputs.copy(), self.are_on(inputs)
        for group in self.exclusive:
            for index in sorted((i for i in group if on[i]), key=lambda i: -claims[i])[1:]:
                found[index], on[index] = 0, False
        return found

    def start_costs(self, inputs: Array, previous: Array) -> Array:
        """What each input is charged for a step. One whose last value is not known pays nothing."""
        costs = np.zeros(len(inputs))
        for switch in self.switches:
            now, before = inputs[switch.index], previous[switch.index]
            if switch.start_cost and np.isfinite(now + before):
                starts = switch.is_on(now) and not switch.is_on(before)
                costs[switch.index] = switch.start_cost * starts
        return costs
