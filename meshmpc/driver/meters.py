"""What results say of each meter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array


@dataclass(frozen=True)
class Account:
    """One meter, over the steps so far."""

    reading: float | None  # at the last step, if it is known
    bill: float  # all that its terms have charged
    peak: float | None = None  # of the present billing period, if it is charged

    @classmethod
    def of(cls, entries: Mapping[str, float]) -> "Account":
        known: dict[str, Any] = {k: v if isfinite(v) else None for k, v in entries.items()}
        return cls(**known)


def accounts_after(keys: Sequence[tuple[str, str]], metered: Array) -> dict[str, Account]:
    """From `World.accounts`, and `StageCost.metered` at each of some steps."""
    entries: dict[str, dict[str, float]] = {}
    for (meter, entry), values in zip(keys, metered.T, strict=True):
        total = np.nansum(values) if entry == "bill" else values[-1]
        entries.setdefault(meter, {})[entry] = float(total)
    return {meter: Account.of(own) for meter, own in entries.items()}
