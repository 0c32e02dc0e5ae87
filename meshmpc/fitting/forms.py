"""The search for one output's responses: which inputs move it, and in what form.

Each response starts as one lag with a dead time, from a search over a grid. It takes another form,
or is dropped, where that pays for its further numbers. The noise model is fitted in turn with the
responses, since a supple form would otherwise win by following the drift. The loads get their lag
only once the forms are roughly right: a lagged load can stand in for any smooth response.

To integrate is an output's nature, so one search has only integrators and the other has none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from meshmpc.fitting.regression import Regression
from meshmpc.fitting.shapes import INTEGRATOR, LAGS, SWINGING, Shape
from meshmpc.fitting.structure import Structure

THRIFT, LEAST_GAIN = 1.5, 0.004  # a number's price over Schwarz's; and as a share of the variance
MOST_SWEEPS = 3
AKAIKE = 2.0  # the price of a number that must be fitted, but says nothing of the form


def best_structures(regression: Regression, sources: Sequence[int]) -> tuple[Structure, Structure]:
    """The best under loads that have no lag, and the best of all."""
    score = partial(criterion, regression)
    found = [_refined(regression, simplest(regression, sources))]
    _, best = found[0]
    integrators = first_order(regression, replace(best, shapes={}), sources, INTEGRATOR)
    # Even if some of the integrators were dropped, they would save no more than their price.
    if deviance(regression, regression.with_noise(integrators)) < score(best):
        found.append(_refined(regression, regression.with_noise(integrators, lagged=False)))
    roughs, bests = zip(*found, strict=True)
    return min(roughs, key=score), min(bests, key=score)


def simplest(regression: Regression, sources: Sequence[int]) -> Structure:
    """One lag with a dead time for each source, under loads that have no lag."""
    start = regression.with_noise(first_order(regression, Structure(), sources), lagged=False)
    return regression.with_noise(first_order(regression, start, sources), lagged=False)


def first_order(
    regression: Regression, structure: Structure, sources: Sequence[int], form: str = LAGS
) -> Structure:
    """All responses start with one lag in common, and each then searches the grid by itself."""
    longest_dead_time, longest_lag = regression.limits
    dead_times = np.unique(np.geomspace(1, longest_dead_time + 1, 24).astype(int) - 1)
    grid = [Shape(form, 0, (lag,)) for lag in np.linspace(0, np.log(longest_lag / 2), 6)]

    def squares(structure: Structure) -> float:
        return float(np.sum(regression.solved(structure)[1] ** 2))

    alike = [replace(structure, shapes=dict.fromkeys(sources, shape)) for shape in grid]
    starts = [regression.tuned(min(alike, key=squares)), *[structure] * bool(structure.shapes)]
    structure = min(starts, key=squares)
    for source in sources:
        tried = [regression.best_dead_time(structure, source, shape, dead_times) for shape in grid]
        found = structure.with_shape(source, min(tried, key=lambda each: each[0])[1])
        structure = min(structure, regression.tuned(found, [source]), key=squares)
    return regression.tuned(structure)


def _refined(regression: Regression, start: Structure) -> tuple[Structure, Structure]:
    """After one sweep over the forms, and once they have settled under loads with a lag."""
    score = partial(criterion, regression)

    def with_own_noise(structure: Structure) -> Structure:
        return regression.tuned(regression.with_noise(structure))

    rough = swept = _swept(regression, start, start.shapes)
    structure = with_own_noise(rough)
    if len(rough.priors) != len(start.priors):  # its forms may only have followed a lagged load
        structure = min(structure, with_own_noise(start), key=score)
    for _ in range(MOST_SWEEPS):
        if score(structure) > score(swept) - AKAIKE:
            break  # the noise is as the last sweep took it to be
        swept = _swept(regression, structure, start.shapes)
        structure = with_own_noise(swept)
    return rough, structure


def _swept(regression: Regression, structure: Structure, first: Mapping[int, Shape]) -> Structure:
    """Each response tries the forms near its `first` shape, and the poles of the strongest."""
    missed = {s: deviance(regression, structure.with_shape(s, None)) for s in first}
    order = sorted(first, key=lambda source: -missed[source])

    def best(*tried: Structure) -> Structure:
        return min(tried, key=partial(criterion, regression))

    for source in order:
        shapes = [first[source], *first[source].others(regression.limits[1])]
        if source != order[0] and (strongest := structure.shapes.get(order[0])):
            shapes.append(strongest)
        tried = [regression.tuned(structure.with_shape(source, s), [source]) for s in shapes]
        rivals = dict.fromkeys([tried[0], best(*tried), structure.with_shape(source, None)])
        structure = best(structure, *map(regression.tuned, rivals))
    return structure


def price(regression: Regression) -> float:
    """Of a number. It is above Schwarz's, since no real plant has any of these forms."""
    return float(max(THRIFT * np.log(regression.count), LEAST_GAIN * regression.count))


def deviance(regression: Regression, structure: Structure) -> float:
    """-2 log likelihood, but for a constant."""
    errors = regression.solved(structure)[1]
    return float(regression.count * np.log(errors @ errors + regression.negligible))


def criterion(regression: Regression, structure: Structure) -> float:
    """Any response has a dead time and a lag, so those two have the lower price."""
    shapes = structure.shapes.values()
    further = sum(len(s.numbers) - 2 + s.gains + 2 * (s.form == SWINGING) for s in shapes)
    # An integrator has a point of balance. A lag that outlasts half of the log imitates one.
    further += any(s.form == INTEGRATOR or s.lag > regression.limits[1] / 2 for s in shapes)
    prices = price(regression) * further + 2 * AKAIKE * len(shapes)
    return deviance(regression, structure) + prices
