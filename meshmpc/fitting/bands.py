"""An output's step responses, each with its standard deviation.

The deviations come from the likelihood's curvature at its peak. They depend on how strongly the
loads drift, and a log holds only a few slow swings by which to tell that. So the covariance is a
mean over the noise models that the log allows, each weighed by its likelihood.

A band does not count on the prior that an output's lags are alike. What that prior has moved a
response by is added to its deviation, as a bias would be.
"""

from functools import partial

import numpy as np

from meshmpc.fitting import trust
from meshmpc.fitting.regression import Regression
from meshmpc.fitting.structure import SMALL, Structure
from meshmpc.mpc.arrays import Array


def step_responses(
    regression: Regression, structure: Structure, gains: Array, horizon: int
) -> dict[int, tuple[Array, Array]]:
    """By input: the values at each grid step, and their deviations."""
    sources = list(structure.shapes)
    if not sources:
        return {}
    times = structure.numbers(sources)
    at, steps = np.append(times, gains), np.append(SMALL + 0 * times, 1e-3 * np.abs(gains) + 1e-12)

    def response(source: int, length: int, numbers: Array) -> Array:
        moved = structure.with_numbers(sources, numbers[: len(times)])
        own_gains = moved.by_input(numbers[len(times) :])[source]
        return moved.shapes[source].motion(np.ones(length)) @ own_gains

    unbiased = regression.tuned(structure, alike=False)
    by_the_log = np.append(unbiased.numbers(sources), regression.solved(unbiased)[0])
    covariance, found = regression.covariance(structure), {}
    for source, shape in structure.shapes.items():
        own = partial(response, source, int(np.clip(4 * shape.slowness, horizon, 10 * horizon)) + 1)
        spread = trust.spread_of(trust.slopes(own, at, steps), covariance)
        found[source] = own(at), np.hypot(spread, own(at) - own(by_the_log))
    return found
