"""An output without a model gets a response to each input that can be seen to move it.

The responses are fitted together with a model of the noise and the drifting loads. That is the
prediction error method, and it also holds in a closed loop, where the error of a free run would
teach the model to undo the controller.

A log that opens quietly may be at rest, or at a turning point. It is fitted both ways, and rest is
kept unless the log shows otherwise. The uncertainty never counts on it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from meshmpc.fitting import forms, trust
from meshmpc.fitting.bands import step_responses
from meshmpc.fitting.regression import Regression
from meshmpc.fitting.shapes import INTEGRATOR, Shape
from meshmpc.fitting.stretches import Segment, outliers
from meshmpc.fitting.structure import Structure
from meshmpc.mpc.arrays import Array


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
    segments = _without_outliers(segments, output, regression(segments), sources)
    whole = regression(segments)
    unsure = regression(segments, restless=whole.questionable)
    structure = forms.best_structure(whole, forms.simplest(whole, sources))
    if whole.questionable:
        rival = forms.best_structure(unsure, forms.simplest(unsure, sources))
        if _shows_unrest(whole, structure, unsure, rival):
            regression = partial(regression, restless=whole.questionable)
            whole, structure = unsure, rival
    closed_loop = _in_closed_loop(whole, structure)

    judge, judged = whole, structure
    if held_out := _has_enough(segments, structure, horizon * fine):
        judge = regression(segments, share=trust.FITTED_SHARE)
        judged = judge.tuned(structure)
    predicted = judge.free_run(*_without(tied, judged, judge.solved(judged)[0]))
    all_gains = whole.solved(structure)[0]
    kept, gains = _without(tied, structure, all_gains)
    responses = step_responses(unsure, structure, all_gains, horizon * fine)
    steps = [
        trust.StepResponse(names[source], np.arange(len(values)) / fine, values, spread)
        for source, (values, spread) in responses.items()
        if source not in tied
    ]
    times: list[Array] = [each / fine for each in whole.times]
    fit = trust.OutputFit(times, whole.readings, predicted, held_out, steps)
    too_late = [i for i, shape in kept.shapes.items() if shape.dead_time > 0.98 * whole.limits[0]]
    rest = *whole.rest(kept, gains), whole.origins[-1]
    return Responses(dict(kept.shapes), kept.by_input(gains), *rest, closed_loop, too_late, fit)


def _shows_unrest(
    resting: Regression, structure: Structure, unsure: Regression, rival: Structure
) -> bool:
    """Whether free first states pay for their numbers."""
    gained = forms.criterion(resting, structure) - forms.criterion(unsure, rival)
    return gained > forms.price(unsure) * len(rival.ramps) * len(resting.questionable)


def _without_outliers(
    segments: Sequence[Segment], output: int, regression: Regression, sources: list[int]
) -> list[Segment]:
    structure = forms.first_order(regression, Structure(), sources)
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


def _without(sources: set[int], structure: Structure, gains: Array) -> tuple[Structure, Array]:
    kept = {
        source: own for source, own in structure.by_input(gains).items() if source not in sources
    }
    shapes = {source: structure.shapes[source] for source in kept}
    return replace(structure, shapes=shapes), np.concatenate([np.zeros(0), *kept.values()])
