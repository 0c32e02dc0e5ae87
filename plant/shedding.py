"""Keeping limits on sums where some inputs switch: whole loads are shed, and never scaled."""

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.rows.inputs import InputLimits, SharedLimits
from meshmpc.mpc.switching.rules import Switch

ROUNDING = 1e-9  # of the sizes in a sum: an excess that sheds nothing


def shed(
    sums: SharedLimits, inputs: Array, rest: Array, limits: InputLimits, ranks: Array
) -> Array:
    """The inputs, moved toward `rest` until they keep every limit that `rest` keeps.

    Whatever can be scaled without leaving its level is scaled first. While that is not enough, one
    input that pushes the sum goes down a level. That is one which then stays on, if there is any,
    and else the one of the lowest rank.
    """
    inputs, switches = inputs.copy(), limits.switching.switches
    while True:
        floor = rest.copy()
        for switch in switches:
            if inputs[switch.index] != rest[switch.index]:
                floor[switch.index] = np.clip(
                    rest[switch.index], *switch.level_of(inputs[switch.index])
                )
        kept = sums.keep(inputs, floor)
        excess = _excess(sums, kept)
        for row in np.flatnonzero(excess):
            pushes = sums.rows[row] * (floor - rest) * excess[row] > 0
            if lowered := {
                s.index: _next_level(s, inputs, rest) for s in switches if pushes[s.index]
            }:
                index = min(lowered, key=lambda i: (lowered[i] == 0, ranks[i], -i))
                inputs[index] = lowered[index]
                break
        else:
            break
    can_be_kept = _excess(sums, rest) == 0
    if excess[can_be_kept].any():  # shedding for one limit has broken another
        return np.where(sums.rows[can_be_kept].any(axis=0), rest, kept)
    return kept


def trimmed(
    sums: SharedLimits, inputs: Array, limits: InputLimits, free: Mask, tolerance: float
) -> Array:
    """With an excess of ADMM's own error taken up by the `free` inputs that already relieve a sum.

    Otherwise a battery that discharges a thousandth too little would have a whole load shed.
    """
    lower, upper = limits.lower.copy(), limits.upper.copy()
    for switch in limits.switching.switches:
        lower[switch.index], upper[switch.index] = switch.level_of(inputs[switch.index])
    free = free & (inputs != 0) & np.isinf(limits.rate_lower) & np.isinf(limits.rate_upper)
    most = tolerance * np.where(np.isfinite(limits.ranges), limits.ranges, np.abs(inputs))
    for row in np.flatnonzero(_excess(sums, inputs)):
        excess, weights = _excess(sums, inputs)[row], sums.rows[row]
        relieves = free & (weights * (inputs - limits.safe) * excess < 0)
        further = (inputs + most * np.sign(inputs - limits.safe)).clip(lower, upper)
        moves = np.where(relieves, further - inputs, 0)
        if 0 < abs(excess) <= abs(weights @ moves):
            inputs = inputs + moves * abs(excess / (weights @ moves))
    return inputs


def _excess(sums: SharedLimits, inputs: Array) -> Array:
    totals = sums.rows @ inputs
    excess = totals - totals.clip(sums.lower, sums.upper)
    return np.where(np.abs(excess) > ROUNDING * (np.abs(sums.rows) @ np.abs(inputs)), excess, 0)


def _next_level(switch: Switch, inputs: Array, rest: Array) -> float:
    """The nearest value of the next level on the way to rest."""
    value = inputs[switch.index]
    step = 1 if rest[switch.index] > value else -1
    return float(np.clip(value, *switch.levels[switch.levels.index(switch.level_of(value)) + step]))
