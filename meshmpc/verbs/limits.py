"""Which limits a plan reaches, in the scenario's own names."""

from dataclasses import dataclass

import numpy as np

from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.sensitivity import Plan, limit_width
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import label

ROUNDING = 1e-9  # of a signal's largest value: what a solver may leave beyond a limit


@dataclass(frozen=True)
class LimitReached:
    """A limit that the prediction touches or, if it is soft, goes past."""

    agent: str
    signal: str
    side: str  # lower or upper
    limit: float
    active: list[int]  # stages
    violated: list[int]


def limits_reached(network: Scenario, plan: Plan) -> list[LimitReached]:
    stages, problem = plan.stages, plan.stages.problem
    signals, scales = network.signals[problem.name], typical_scales(problem)
    count, z = len(problem.soft), plan.trajectory
    soft = np.where(problem.hinge_discounts[:, :count] > 0, z @ problem.soft.rows.T, np.nan)
    lowest, highest = (np.broadcast_to(side, plan.multipliers.shape) for side in stages.sides(z))
    inputs, limits = plan.trajectory[:-1, problem.layout.u], problem.inputs
    rates = np.diff(inputs, axis=0, prepend=np.nan)
    rows = [
        *zip(
            problem.soft.names,
            soft.T,
            lowest.T[:count],
            highest.T[:count],
            limit_width(problem, z, scales.state).max(axis=0)[:count],
            strict=True,
        ),
        *zip(
            map(label, signals.inputs),
            inputs.T,
            limits.lower,
            limits.upper,
            1e-6 * scales.input,
            strict=True,
        ),
        *zip(
            (f"rate of {label(s)}" for s in signals.inputs),
            rates.T,
            limits.rate_lower,
            limits.rate_upper,
            1e-6 * scales.input,
            strict=True,
        ),
    ]
    found = []
    for name, values, lower, upper, near in rows:
        width = near + ROUNDING * np.nan_to_num(np.abs(values)).max()
        for side, limit, excess in (
            ("lower", lower, lower - values),
            ("upper", upper, values - upper),
        ):
            active, violated = (
                np.flatnonzero(at).tolist() for at in (abs(excess) <= width, excess > width)
            )
            if active or violated:
                first = float(np.broadcast_to(limit, len(values))[min(active + violated)])
                found.append(LimitReached(problem.name, name, side, first, active, violated))
    return found
