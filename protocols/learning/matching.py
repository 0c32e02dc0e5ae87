"""Setting an agent's weights, prices and set-points so that its cost is the plant's charge."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import LEAST_WEIGHT, PHYSICAL, Parameters, ParameterSpace, flatten
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import Stages

WEIGHTS = ("Q", "R", "weights", "violation")
FURTHEST = -np.log(LEAST_WEIGHT)  # of a coordinate, in one match
INERTIA = 1e-3  # what a coordinate's move costs, so that one which the data do not show stays
MOST_ROWS = 300


def matched_blocks(problem: Problem) -> list[str]:
    """Those that `learn` lists, and without a list the weights."""
    named = [PHYSICAL + name for name in sorted(problem.only_in_terms)]
    free = (*problem.learned, *(() if problem.lists_learned else WEIGHTS))
    return [name for name in (*WEIGHTS, "setpoint_shift", *named) if name in free]


def matched(
    space: ParameterSpace, parameters: Parameters, timings: Sequence[Array], charges: Array
) -> Parameters:
    """The least squares fit to the `charges` of some steps, but for a constant.

    A plant may charge a state when it is left or when it is reached. `timings` has the steps'
    stages in each way, and the one that fits best is taken.
    """
    fits = [_fitted(space, parameters, z, charges) for z in timings]
    return min(fits, key=lambda fit: fit[1])[0]


def _fitted(
    space: ParameterSpace, parameters: Parameters, z: Array, charges: Array
) -> tuple[Parameters, float]:
    """With the misfit that is left."""
    problem, names, stride = space.problem, matched_blocks(space.problem), 1 + len(z) // MOST_ROWS
    z, charges = z[::stride], charges[::stride]
    sizes = [len(np.atleast_1d(parameters[name])) for name in names]
    if not (sum(sizes) and len(z) and charges.std() > 0):
        return parameters, 0.0
    spreads = np.sqrt(np.mean((z @ problem.cost.errors.T) ** 2, axis=0))
    above = charges - charges.min()
    weights = 1 / (above + above.mean()) / np.sqrt(len(z))
    is_curved = any(name.startswith(PHYSICAL) for name in names)

    def at(coordinates: Array) -> Parameters:
        parts = np.split(coordinates, np.cumsum(sizes)[:-1])
        wanted = _moved(problem, parameters, names, parts, spreads)
        return space.moved(parameters, names, flatten(wanted, names) - flatten(parameters, names))

    def misfit(coordinates: Array) -> Array:
        stages = Stages(problem, at(coordinates))
        errors = np.nan_to_num(stages.charge(stages.problem.completed(z) if is_curved else z))
        errors -= charges
        errors -= np.average(errors, weights=weights**2)
        return np.append(weights * errors, INERTIA * coordinates)

    start = np.zeros(sum(sizes))
    found = least_squares(misfit, start, bounds=(-FURTHEST, FURTHEST), ftol=1e-3, max_nfev=30)
    return at(found.x), float(found.cost)


def _moved(
    problem: Problem,
    parameters: Parameters,
    names: Sequence[str],
    coordinates: Sequence[Array],
    spreads: Array,
) -> Parameters:
    """What keeps its sign moves by a logarithm, and a matrix keeps its correlations."""
    found: Parameters = {}
    for name, own in zip(names, coordinates, strict=True):
        block = parameters[name]
        if name == "setpoint_shift":
            found[name] = block + own * spreads
        elif block.ndim == 2:
            found[name] = block * np.exp(np.add.outer(own, own) / 2)
        elif name in (*WEIGHTS, *problem.signed):
            found[name] = block * np.exp(own)
        else:
            found[name] = block + own * (np.abs(block) or 1)
    return found
