"""The limits that inputs keep whatever happens, since the plant's side enforces them too."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.switching.rules import Switching


@dataclass(frozen=True)
class InputLimits:
    """Hard limits on the input and on its change over one step, and the input of last resort."""

    lower: Array
    upper: Array
    rate_lower: Array
    rate_upper: Array
    safe: Array
    initial: Array  # before the first step; the rate limit counts from here
    switching: Switching = field(default_factory=Switching)

    @cached_property
    def rated(self) -> bool:
        return bool(np.isfinite([self.rate_lower, self.rate_upper]).any())

    @cached_property
    def ranges(self) -> Array:
        return self.upper - self.lower

    def clip(self, wanted: Array, previous: Array) -> Array:
        """The nearest allowed input. Where the two kinds of limit conflict, the rate yields."""
        if self.rated:
            lowest, highest = previous + self.rate_lower, previous + self.rate_upper
            wanted = np.minimum(np.maximum(wanted, lowest), highest)
        return np.minimum(np.maximum(wanted, self.lower), self.upper)


@dataclass(frozen=True)
class SharedLimits:
    """``lower <= rows @ inputs <= upper``: limits on sums of inputs."""

    rows: Array
    lower: Array
    upper: Array
    names: tuple[str, ...] = ()

    def keep(self, inputs: Array, safe: Array) -> Array:
        """The inputs, with those that push a sum past its limit scaled toward the safe ones.

        Where that breaks another limit, all members are scaled alike. That keeps every limit that
        the safe inputs keep.
        """
        for row, lower, upper in zip(self.rows, self.lower, self.upper, strict=True):
            total, pushes = row.dot(inputs), row * (inputs - safe)
            excess = total - min(max(total, lower), upper)
            if (pushing := pushes * excess > 0).any():
                share = max(0, 1 - excess / pushes[pushing].sum() - 1e-12)
                inputs = np.where(pushing, safe + share * (inputs - safe), inputs)
        totals, at_rest = self.rows.dot(inputs), self.rows.dot(safe)
        allowed = totals.clip(self.lower, self.upper)
        can_be_kept = at_rest == at_rest.clip(self.lower, self.upper)
        if (broken := (totals != allowed) & can_be_kept).any():
            shares = (allowed - at_rest)[broken] / (totals - at_rest)[broken]
            members = self.rows[can_be_kept].any(axis=0)
            inputs = np.where(
                members, safe + max(0, shares.min() - 1e-12) * (inputs - safe), inputs
            )
        return inputs
