"""Typical sizes of an agent's quantities, so that tolerances and steps are free of units."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import Stages


@dataclass(frozen=True)
class Scales:
    state: Array
    input: Array
    cost: float


def typical_scales(problem: Problem) -> Scales:
    """Sizes from the limits where there are any, else the size that costs as much as those do.

    The cost is the least that any limited quantity costs at its limit, so a limit of 1e9 that
    stands for none does no harm.
    """
    layout, n = problem.layout, problem.layout.states
    lower = np.concatenate([problem.soft.lower[:n], problem.inputs.lower])
    upper = np.concatenate([problem.soft.upper[:n], problem.inputs.upper])
    setpoint = -problem.cost.errors[: len(lower), -1]
    weight = np.concatenate([np.diag(problem.cost.Q), np.diag(problem.cost.R)])
    one_sided = np.minimum(np.abs(lower - setpoint), np.abs(upper - setpoint))
    # Without a weight or with a moving set-point, that distance would depend on the origin.
    one_sided[(weight == 0) | problem.cost.errors[: len(lower), layout.d].any(axis=1)] = np.inf
    size = np.where(np.isfinite(upper - lower), (upper - lower) / 2, one_sided)
    size[size == 0] = np.inf
    priced = np.isfinite(size) & (weight > 0)
    cost = float(np.min(weight[priced] * size[priced] ** 2)) if priced.any() else 1.0
    with np.errstate(divide="ignore"):
        by_cost = np.sqrt(cost / weight)
    size = np.where(np.isfinite(size), np.minimum(size, 100 * by_cost), by_cost)
    moves = np.abs(problem.model.discrete()[:, layout.own])
    for _ in range(n):  # a state with neither limit nor cost is as large as what drives it
        driven = moves @ np.where(np.isfinite(size), size, 0)
        size[:n] = np.where(np.isinf(size[:n]) & (driven > 0), driven, size[:n])
        if np.isfinite(size).all():
            break
    size[np.isinf(size)] = 1
    return Scales(size[:n], size[n:], cost)


def curvatures(stages: Stages) -> Array:
    """How sharply the agent's least cost bends in each entry of z(k), limits aside.

    This is the diagonal of the Riccati recursion's stage Hessian, with the input minimised out.
    """
    layout, F = stages.problem.layout, stages.transition
    u, x = layout.u, layout.x
    hessian = stages.weights[-1]
    diagonals = [np.diag(hessian)]
    for weight in stages.weights[-2::-1]:
        hessian = weight + F.T @ hessian[x, x] @ F
        if layout.inputs:
            hessian = hessian - hessian[:, u] @ dgesv(hessian[u, u], hessian[u])[2]
        diagonals.append(np.diag(hessian))
    return np.asarray(2 * np.maximum(0, diagonals[::-1]))
