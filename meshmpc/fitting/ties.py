"""Inputs of which one follows another through a lag, as a heating curve follows the weather.

Their responses can stand in for each other, although their columns are far from proportional.
"""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from meshmpc.fitting import forms, trust
from meshmpc.fitting.readings import LEAST_ROWS
from meshmpc.fitting.regression import Regression
from meshmpc.fitting.stretches import Segment
from meshmpc.fitting.structure import Structure

OWN_MOTION = 0.1  # a follower has less than this share of its motion to itself


def followers(segments: Sequence[Segment], longest_dead_time: float) -> list[tuple[int, int]]:
    """Pairs of a follower and its leader. Inputs that were still or proportional are left out."""
    still, groups = trust.excitation(segments)
    named = {*still, *(source for group in groups for source in group)}
    sources = [source for source in range(segments[0].inputs.shape[1]) if source not in named]
    as_outputs = [
        Segment(each.start, each.inputs, np.arange(1.0, len(each.inputs) + 1), each.inputs)
        for each in segments
        if len(each.inputs) >= LEAST_ROWS
    ]
    found: list[tuple[int, int]] = []
    for follower, leader in permutations(sources if as_outputs else [], 2):
        if (leader, follower) not in found:
            regression = Regression(as_outputs, follower, longest_dead_time)
            structure = regression.without_drift(Structure())
            alone = np.linalg.norm(regression.errors(structure))
            left = regression.errors(forms.first_order(regression, Structure(), [leader]))
            if np.linalg.norm(left) < OWN_MOTION * alone:
                found.append((follower, leader))
    return found
