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
from meshmpc.fitting.readings import outliers, spikes
from meshmpc.fitting.regression import Regression
from meshmpc.fitting.shapes import INTEGRATOR, LAGS, Shape
from meshmpc.fitting.stretches import Segment
from meshmpc.fitting.structure import Structure
from meshmpc.mpc.arrays import Array

NEXT_TO_NOTHING = 0.05  # a free run's error over the output's spread
TAKEN_OVER = 3.0  # the factor by which the likeliest model's free run may exceed such an error


class Responses(NamedTuple):
    """Of one output, by input. Times count grid steps."""

    shapes: dict[int, Shape]
    gains: dict[int, Array]
    offset: float  # the output at rest under `inputs`
    slope: float  # of an integrating output there
    inputs: Array
    closed_loop: bool
    unseen: list[trust.StepResponse]  # what the log leaves room for, where it showed no response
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
    found = _fitted(whole, sources)
    if whole.questionable and _may_be_restless(whole, unsure, found.structure):
        rival = _fitted(unsure, sources)
        if _shows_unrest(whole, found, unsure, rival):
            regression = partial(regression, restless=whole.questionable)
            whole, found = unsure, rival
    structure = found.structure

    judge, judged = whole, structure
    if held_out := _has_enough(segments, structure, horizon * fine):
        judge = regression(segments, share=trust.FITTED_SHARE)
        judged = judge.tuned(structure)
    predicted = judge.free_run(*_without(tied, judged, judge.solved(judged)[0]))
    all_gains = whole.solved(structure)[0]
    kept, gains = _without(tied, structure, all_gains)

    def with_bands(structure: Structure, gains: Array) -> dict[int, trust.StepResponse]:
        noisy = unsure.with_noise(structure) if structure.drift else unsure.without_drift(structure)
        found = step_responses(unsure, noisy, gains, horizon * fine)
        return {
            source: trust.StepResponse(names[source], np.arange(len(values)) / fine, values, spread)
            for source, (values, spread) in found.items()
            if source not in tied
        }

    steps, unseen = with_bands(structure, all_gains), []
    if missing := [i for i in sources if i not in structure.shapes and i not in tied]:
        supposed = _with_usual_shapes(structure, missing, horizon * fine)
        room = with_bands(supposed, whole.solved(supposed)[0])
        unseen = [room[source] for source in missing]
    times: list[Array] = [each / fine for each in whole.times]
    offset, slope = whole.rest(kept, gains)
    return Responses(
        shapes=dict(kept.shapes),
        gains=kept.by_input(gains),
        offset=offset,
        slope=slope,
        inputs=whole.origins[-1],
        closed_loop=_in_closed_loop(whole, structure),
        unseen=unseen,
        too_late=[i for i, s in kept.shapes.items() if s.dead_time > 0.98 * whole.limits[0]],
        fit=trust.OutputFit(times, whole.readings, predicted, held_out, [*steps.values()]),
    )


def _with_usual_shapes(structure: Structure, sources: list[int], horizon: int) -> Structure:
    """These inputs get the shape of the slowest response, to see how large theirs may be."""
    plain = Shape(LAGS, 0, (float(np.log(horizon / 4)),))
    usual = max(structure.shapes.values(), key=lambda shape: shape.slowness, default=plain)
    return replace(structure, shapes={**structure.shapes, **dict.fromkeys(sources, usual)})


class _Search(NamedTuple):
    structure: Structure
    criterion: float  # the least that any structure reached


def _fitted(regression: Regression, sources: list[int]) -> _Search:
    """The likeliest structure, unless its loads take over what the inputs alone explain.

    On a short log of a real plant, what the forms cannot follow looks like drift, and a load can
    then take the place of a slow response. If a free run leaves next to nothing, it is preferred.
    A free run is no test in a closed loop, nor of an integrator, which adds up every load.
    """
    rough, likeliest = forms.best_structures(regression, sources)
    criterion = forms.criterion(regression, likeliest)
    if likeliest.ramps.any() or _in_closed_loop(regression, likeliest):
        return _Search(likeliest, criterion)
    free = regression.tuned(regression.without_drift(rough))
    least = trust.rms([_free_errors(regression, free)])
    spread = trust.rms([each - each.mean() for each in regression.readings])
    taken_over = trust.rms([_free_errors(regression, likeliest)]) > TAKEN_OVER * least
    prefer_free = taken_over and least < NEXT_TO_NOTHING * spread
    return _Search(free if prefer_free else likeliest, criterion)


def _may_be_restless(resting: Regression, unsure: Regression, structure: Structure) -> bool:
    """Whether free first states gain enough to be worth a second search."""
    gained = forms.deviance(resting, structure) - forms.deviance(unsure, unsure.tuned(structure))
    return gained > forms.AKAIKE * len(structure.ramps) or not structure.shapes


def _shows_unrest(resting: Regression, found: _Search, unsure: Regression, rival: _Search) -> bool:
    """Whether free first states pay for their numbers, both in likelihood and in a free run.

    They can take the place of a slow response, and so lower the error of any real log. The free
    run's statistic is n R², where n counts only the independent errors.
    """
    at_rest, free = _free_errors(resting, found.structure), _free_errors(unsure, rival.structure)
    explained = 1 - (free @ free) / (at_rest @ at_rest + 1e-300)
    gained = min(found.criterion - rival.criterion, trust.independent(free) * explained)
    numbers = len(rival.structure.ramps) * len(resting.questionable)
    return bool(gained > forms.THRIFT * np.log(unsure.count) * numbers)


def _free_errors(regression: Regression, structure: Structure) -> Array:
    predicted = regression.free_run(structure, regression.solved(structure)[0])
    return np.asarray(np.concatenate(regression.readings) - np.concatenate(predicted))


def _without_outliers(
    segments: Sequence[Segment], output: int, regression: Regression, sources: list[int]
) -> list[Segment]:
    structure = forms.first_order(regression, Structure(), sources)
    errors = _free_errors(regression, structure)
    bad = outliers(errors) | spikes(errors)  # under drift, a spike may lie within the errors' range
    flags = np.split(bad, np.cumsum([*map(len, regression.times)])[:-1])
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
