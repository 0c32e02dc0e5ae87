"""An output without a model gets a response to each input that can be seen to move it.

Each starts as one lag with a dead time, from a search over a grid. It takes another form, or is
dropped, where that pays for its further numbers. Forms are judged by errors that have passed a
fitted filter, which takes out slow drift: else a supple form would win by following the drift.
The numbers are then tuned on the free run. In a closed loop that would teach the model to undo the
controller, so there the filter stays. It also stays on a long log whose free run would gain little,
since slow errors are then unmeasured loads, which would bend the gains.

A log that opens quietly may be at rest, or at a turning point. It is fitted both ways, and rest is
kept unless the log shows otherwise. The uncertainty never counts on it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from meshmpc.fitting import trust
from meshmpc.fitting.regression import Regression, Structure
from meshmpc.fitting.shapes import INTEGRATOR, LAGS, SWINGING, Shape
from meshmpc.fitting.stretches import Segment, outliers
from meshmpc.mpc.arrays import Array

FILTERS = [(0.1, 0.1), (1, 0.1), *((7, c) for c in (0.1, 0.5, 1, 2, 3, 4))]  # to start from
THRIFT, LEAST_GAIN = 1.5, 0.004  # a number's price over Schwarz's; and as a share of the variance
LITTLE = 1.5  # the factor by which the free run's error may exceed its least
WIDE = 2.0  # a time's logarithm is known to about this, even where the log says nothing of it


class Responses(NamedTuple):
    """Of one output, by input. Times count grid steps."""

    shapes: dict[int, Shape]
    gains: dict[int, Array]
    offset: float  # the output at rest under `inputs`
    slope: float  # of an integrating output there
    inputs: Array
    closed_loop: bool
    too_late: list[int]  # the inputs whose dead times are the longest that were tried
    fit: trust.OutputFit


def fit_responses(
    segments: Sequence[Segment],
    output: int,
    names: Sequence[str],
    horizon: int,
    fine: int,
) -> Responses:
    """`names` are the inputs'. There are `fine` grid steps to a step."""
    still, groups = trust.excitation(segments)
    tied = {source for group in groups for source in group}
    # One of each group stays in the fit, so that the group's effect is not laid on other inputs.
    sources = [i for i in range(len(names)) if i not in {*still, *tied} - {g[0] for g in groups}]
    regression = partial(Regression, output=output, longest_dead_time=1.5 * horizon * fine)
    whole = regression(segments)
    structure = _first_order(whole, Structure(), sources)
    segments = _without_outliers(segments, output, whole, structure)
    whole = regression(segments)
    unsure = regression(segments, restless=whole.questionable)
    refined = partial(_refined, segments, structure, sources, horizon * fine)
    structure, closed_loop = refined(whole)
    if whole.questionable:
        rival, in_a_loop = refined(unsure)
        if _shows_unrest(whole, structure, unsure, rival):
            regression = partial(regression, restless=whole.questionable)
            whole, structure, closed_loop = unsure, rival, in_a_loop

    judge, judged = whole, structure
    if held_out := _has_enough(segments, structure, horizon * fine):
        judge = regression(segments, share=trust.FITTED_SHARE)
        judged = judge.tuned(structure)
    predicted = judge.free_run(*_without(tied, judged, judge.solved(judged)[0]))
    all_gains = whole.solved(structure)[0]
    kept, gains = _without(tied, structure, all_gains)
    responses = _step_responses(unsure, structure, all_gains, horizon * fine)
    steps = [
        trust.StepResponse(names[source], np.arange(len(values)) / fine, values, spread)
        for source, (values, spread) in responses.items()
        if source not in tied
    ]
    times: list[Array] = [each / fine for each in whole.times]
    fit = trust.OutputFit(times, whole.readings, predicted, held_out, steps)
    too_late = [i for i, shape in kept.shapes.items() if shape.dead_time > 0.98 * whole.limits[0]]
    rest = *whole.rest(kept, gains), whole.origins[-1]
    return Responses(dict(kept.shapes), _by_input(kept, gains), *rest, closed_loop, too_late, fit)


def _refined(
    segments: Sequence[Segment],
    simplest: Structure,
    sources: list[int],
    horizon: int,
    whole: Regression,
) -> tuple[Structure, bool]:
    """The best forms and numbers, and whether the log is of a closed loop."""
    filtered = [replace(simplest, noise=each) for each in FILTERS]
    drifting = whole.sized(min(filtered, key=partial(_criterion, whole)))
    structure = _best_forms(whole, _first_order(whole, whole.tuned(drifting), sources))
    if _in_closed_loop(whole, structure):
        return structure, True
    free = whole.tuned(whole.sized(replace(structure, noise=())))
    little = _free_error(whole, structure) < LITTLE * _free_error(whole, free)
    return structure if little and _has_enough(segments, structure, horizon) else free, False


def _shows_unrest(
    resting: Regression, structure: Structure, unsure: Regression, rival: Structure
) -> bool:
    """Whether free first states pay for their numbers, by the statistic n R².

    They can take the place of a slow response, and so lower the error of any real log. Its errors
    resemble each other, though, and n counts only the independent ones.
    """
    at_rest, free = resting.errors(structure), unsure.errors(rival)
    explained = 1 - (free @ free) / (at_rest @ at_rest + 1e-300)
    numbers = len(rival.ramps) * len(resting.questionable)
    return bool(trust.independent(free) * explained > THRIFT * np.log(unsure.count) * numbers)


def _free_error(regression: Regression, structure: Structure) -> float:
    predicted = regression.free_run(structure, regression.solved(structure)[0])
    return trust.rms([np.concatenate(regression.readings) - np.concatenate(predicted)])


def _first_order(regression: Regression, structure: Structure, sources: list[int]) -> Structure:
    longest_dead_time, longest_lag = regression.limits
    dead_times = np.geomspace(1, longest_dead_time + 1, 14) - 1
    lags = np.linspace(0, np.log(longest_lag / 2), 6)
    grid = [Shape(LAGS, late, (lag,)) for late, lag in product(dead_times, lags)]
    for source in sources * min(2, len(sources)):
        tried = [structure.with_shape(source, shape) for shape in grid]
        if source in structure.shapes:
            tried.append(structure)
        best = min(tried, key=lambda each: np.linalg.norm(regression.solved(each)[1]))
        structure = regression.tuned(best)
    return structure


def _best_forms(regression: Regression, structure: Structure) -> Structure:
    """The strongest response goes first. The others often share its poles."""
    simplest = structure.shapes
    missed = {
        s: np.linalg.norm(regression.solved(structure.with_shape(s, None))[1]) for s in simplest
    }
    order = sorted(simplest, key=lambda source: -missed[source])

    def best(*tried: Structure) -> Structure:
        return min(tried, key=partial(_criterion, regression))

    for _ in range(2):
        before = structure
        for source in order:
            shapes = [simplest[source], *simplest[source].others(regression.limits[1])]
            if source != order[0] and (strongest := structure.shapes.get(order[0])):
                integrates = strongest.form == INTEGRATOR  # that is the output's nature
                shapes = [s for s in (*shapes, strongest) if integrates or s.form != INTEGRATOR]
            tried = [regression.tuned(structure.with_shape(source, s), [source]) for s in shapes]
            rivals = tried[0], best(*tried), structure.with_shape(source, None)
            structure = best(structure, *map(regression.tuned, rivals))
        if _criterion(regression, structure) > _criterion(regression, before) - 1:
            break
    return structure


def _criterion(regression: Regression, structure: Structure) -> float:
    """Schwarz's, with a higher price for a number, since no real plant has any of these forms."""
    errors, shapes = regression.solved(structure)[1], structure.shapes.values()
    floor = 1e-9 * sum(each.var() * len(each) for each in regression.readings) + 1e-300
    numbers = sum(len(s.numbers) + s.gains + 2 * (s.form == SWINGING) for s in shapes)
    price = max(THRIFT * np.log(regression.count), LEAST_GAIN * regression.count)
    return float(regression.count * np.log(errors @ errors + floor) + price * numbers)


def _without_outliers(
    segments: Sequence[Segment], output: int, regression: Regression, structure: Structure
) -> list[Segment]:
    predicted = regression.free_run(structure, regression.solved(structure)[0])
    bad = outliers(np.concatenate(regression.readings) - np.concatenate(predicted))
    flags = np.split(bad, np.cumsum([*map(len, predicted)])[:-1])
    cleaned = [each._replace(readings=each.readings.copy()) for each in segments]
    for (segment, rows), own in zip(regression.rows.items(), flags, strict=True):
        cleaned[segment].readings[rows[own], output] = np.nan
    return cleaned


def _in_closed_loop(regression: Regression, structure: Structure) -> bool:
    pairs = zip(regression.inputs, regression.times, strict=True)
    inputs = np.vstack([own[np.minimum(t.round().astype(int), len(own) - 1)] for own, t in pairs])
    return trust.in_closed_loop(regression.errors(structure), inputs)


def _has_enough(segments: Sequence[Segment], structure: Structure, horizon: int) -> bool:
    """To hold some out, the rest must show each input's effect many times over."""
    shapes = structure.shapes.values()
    slowest = max((s.slowness + horizon * (s.form == INTEGRATOR) for s in shapes), default=0)
    as_good = trust.excitation(segments, trust.FITTED_SHARE) == trust.excitation(segments)
    return as_good and sum(len(each.inputs) for each in segments) > trust.ENOUGH * slowest


def _by_input(structure: Structure, gains: Array) -> dict[int, Array]:
    ends = np.cumsum([shape.gains for shape in structure.shapes.values()], dtype=int)
    return dict(zip(structure.shapes, np.split(gains, ends), strict=False))


def _without(sources: set[int], structure: Structure, gains: Array) -> tuple[Structure, Array]:
    kept = {
        source: own for source, own in _by_input(structure, gains).items() if source not in sources
    }
    shapes = {source: structure.shapes[source] for source in kept}
    return replace(structure, shapes=shapes), np.concatenate([np.zeros(0), *kept.values()])


def _step_responses(
    regression: Regression, structure: Structure, gains: Array, horizon: int
) -> dict[int, tuple[Array, Array]]:
    """Each with its standard deviation, from the curvature of the errors at their least."""
    sources, errors = list(structure.shapes), regression.solved(structure, gains)[1]
    if not sources:
        return {}
    times = structure.numbers(sources)
    at, steps = np.append(times, gains), np.append(1e-5 + 0 * times, 1e-3 * np.abs(gains) + 1e-12)

    def model(numbers: Array) -> tuple[Structure, Array]:
        return structure.with_numbers(sources, numbers[: len(times)]), numbers[len(times) :]

    def response(source: int, length: int, numbers: Array) -> Array:
        moved, own = model(numbers)
        return moved.shapes[source].motion(np.ones(length)) @ _by_input(moved, own)[source]

    jacobian = trust.slopes(lambda numbers: regression.solved(*model(numbers))[1], at, steps)
    variance = errors @ errors / trust.independent(errors) + 1e-300
    information = jacobian.T @ jacobian / variance + np.diag(
        np.append(0 * times + WIDE**-2, 0 * gains)
    )
    units = 1 / np.sqrt(information.diagonal() + 1e-300)
    covariance = np.linalg.pinv(information * units * units[:, None]) * units * units[:, None]
    found = {}
    for source, shape in structure.shapes.items():
        own = partial(response, source, int(np.clip(4 * shape.slowness, horizon, 10 * horizon)) + 1)
        found[source] = own(at), trust.spread_of(trust.slopes(own, at, steps), covariance)
    return found
