"""Telling an input's rare pulses from its wild values, which look alike in its own column.

A pulse moves an output, and the -9999 of a broken meter does not. So the remote values of an input
are believed if the outputs are fitted better with them than without.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from meshmpc.fitting import forms
from meshmpc.fitting.readings import LEAST_ROWS, WILD, remoteness
from meshmpc.fitting.regression import Regression
from meshmpc.fitting.stretches import Segment, Stretch, segments
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.prediction import held
from meshmpc.scenario.signals import Source

MOST_LEVELS = 3  # of an input's remote values, that are tried


def without_wild_inputs(
    stretches: Sequence[Stretch], outputs: Sequence[Source], inputs: Sequence[Source], horizon: int
) -> list[Stretch]:
    """The stretches, with NaN for each remote value of an input that no output responds to."""
    remote = {source: [remoteness(each.values[source]) for each in stretches] for source in inputs}
    believed = dict.fromkeys(inputs, 1.0)  # by input, the greatest remoteness of a true value

    def up_to(limits: Mapping[Source, float], filled: bool = False) -> list[Stretch]:
        found = [each._replace(values=dict(each.values)) for each in stretches]
        for source, limit in limits.items():
            for stretch, own in zip(found, remote[source], strict=True):
                values = np.where(own > limit, np.nan, stretch.values[source])
                if filled:
                    values = np.where(own > limit, held(values[:, None])[:, 0], values)
                stretch.values[source] = values  # type: ignore[index]
        return found

    for source in inputs:
        if levels := _levels(np.concatenate(remote[source])):
            # Every trial has the same readings and segments, so that their likelihoods compare.
            shown = [*segments(up_to(believed | {source: levels[-1]}, True), outputs, inputs)]
            misfits = {}
            for level in (1.0, *levels):
                trial = segments(up_to(believed | {source: level}, True), outputs, inputs)
                both = zip(trial, shown, strict=True)
                same = [each._replace(readings=other.readings) for each, other in both]
                misfits[level] = _misfit(same, len(outputs), horizon, level > 1)
            believed[source] = min(misfits, key=misfits.__getitem__)
    return up_to(believed)


def _levels(remote: Array) -> list[float]:
    """The top of each group of remote values that are of one order of magnitude."""
    sizes = [*np.unique(remote[remote > 1]), np.inf]
    return [float(low) for low, high in pairwise(sizes) if high > np.sqrt(WILD) * low][:MOST_LEVELS]


def _misfit(found: Sequence[Segment], outputs: int, horizon: int, priced: bool) -> float:
    """-2 log likelihood of the simplest responses. To believe remote values has a price."""
    total = 0.0
    for output in range(outputs):
        if any(np.isfinite(each.readings[:, output]).sum() >= LEAST_ROWS for each in found):
            regression = Regression(found, output, 1.5 * horizon)
            structure = forms.simplest(regression, range(found[0].inputs.shape[1]))
            total += forms.deviance(regression, structure) + priced * forms.price(regression)
    return total
