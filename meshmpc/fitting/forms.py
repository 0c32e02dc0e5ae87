"""The search for one output's responses: which inputs move it, and in what form.

Each response starts as one lag with a dead time, from a search over a grid. It takes another form,
or is dropped, where that pays for its further numbers. The noise model is fitted in turn with the
responses, since a supple form would otherwise win by following the drift.

To integrate is an output's nature, so one search has only integrators and the other has none.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from meshmpc.fitting.regression import Regression
from meshmpc.fitting.shapes import INTEGRATOR, LAGS, SWINGING, Shape
from meshmpc.fitting.structure import Structure

THRIFT, LEAST_GAIN = 1.5, 0.004  # a number's price over Schwarz's; and as a share of the variance
AKAIKE = 2.0  # the price of a number that must be fitted, but says nothing of the form


def simplest(regression: Regression, sources: Sequence[int]) -> Structure:
    """One lag with a dead time for every source, and the noise that they leave."""
    found = regression.with_noise(first_order(regression, Structure(), sources))
    return regression.with_noise(first_order(regression, found, sources)) if found.drift else found


def best_structure(regression: Regression, start: Structure) -> Structure:
    """`start` has one lag for each source."""
    lags = _best_forms(regression, start)
    integrators = first_order(regression, replace(lags, shapes={}), [*start.shapes], INTEGRATOR)
    integrators = regression.with_noise(integrators)
    if deviance(regression, integrators) > criterion(regression, lags):
        return lags  # to drop some of the integrators could not make up for that
    return min(lags, _best_forms(regression, integrators), key=partial(criterion, regression))


def first_order(
    regression: Regression, structure: Structure, sources: Sequence[int], form: str = LAGS
) -> Structure:
    longest_dead_time, longest_lag = regression.limits
    dead_times = np.unique(np.geomspace(1, longest_dead_time + 1, 24).astype(int) - 1)
    grid = [Shape(form, 0, (lag,)) for lag in np.linspace(0, np.log(longest_lag / 2), 6)]
    for _ in range(1 if structure.shapes else min(2, len(sources))):
        for source in sources:
            tried = [regression.best_dead_time(structure, source, s, dead_times) for s in grid]
            if source in structure.shapes:
                tried.append((np.sum(regression.solved(structure)[1] ** 2), structure.shapes[source]))
            shape = min(tried, key=lambda each: each[0])[1]
            structure = regression.tuned(structure.with_shape(source, shape), [source])
        structure = regression.tuned(structure)
    return structure


def _best_forms(regression: Regression, structure: Structure) -> Structure:
    """The strongest response goes first. The others often share its poles."""
    first = structure.shapes
    missed = {s: np.linalg.norm(regression.solved(structure.with_shape(s, None))[1]) for s in first}
    order = sorted(first, key=lambda source: -missed[source])

    def best(*tried: Structure) -> Structure:
        return min(tried, key=partial(criterion, regression))

    def forms_of(structure: Structure) -> dict[int, tuple[str, int]]:
        return {source: (s.form, len(s.numbers)) for source, s in structure.shapes.items()}

    for _ in range(3):
        before = structure
        for source in order:
            shapes = [first[source], *first[source].others(regression.limits[1])]
            if source != order[0] and (strongest := structure.shapes.get(order[0])):
                shapes.append(strongest)
            tried = [regression.tuned(structure.with_shape(source, s), [source]) for s in shapes]
            rivals = dict.fromkeys([tried[0], best(*tried), structure.with_shape(source, None)])
            structure = best(structure, *map(regression.tuned, rivals))
        structure = regression.tuned(regression.with_noise(structure))
        if forms_of(structure) == forms_of(before):
            break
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
    prices = price(regression) * further + 2 * AKAIKE * len(shapes)
    return deviance(regression, structure) + prices
