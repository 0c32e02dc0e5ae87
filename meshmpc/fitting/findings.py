"""What the logs could not show of an agent, in words, and what to do about it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from meshmpc.fitting import readings, trust
from meshmpc.fitting.physical import PhysicalFit
from meshmpc.fitting.stretches import Segment
from meshmpc.mpc.arrays import Array

POOR = 0.7  # the share of an output's variance that a model should explain
VAGUE = 0.1  # a response's deviation over its size: three such deviations make it 30% wrong
DOUBTFUL = 0.25  # the same share, from which the band reaches down to half of the response
MINOR = 0.3  # of the largest effect on an output: an effect that is surely below it is minor
FEW = 0.02  # of the readings, which may be left out without a word

A_LOAD = "as from a load that is not in the log"
MOVE_APART = "Run a step test in which each input moves at times of its own."
MOVE_MORE = "Take a longer log with larger moves, if possible while the loads are steady."
FIND_THE_LOAD = "Look for a load that the log lacks, or a neighbour that `depends_on` lacks."
MOVE_SETPOINTS = "Move the loop's set-points while you log, or give formulas for an unstable plant."
LOG_THE_SIGNALS = "Give a log that has a column for each of an agent's signals."
LOOK_FURTHER = "Give a longer horizon, or a longer log."


class Finding(NamedTuple):
    """A warning. One with a remedy is a reason not to trust the model, and any other is a note."""

    text: str
    remedy: str | None = None
    uncertainty: float = 0.0  # of the response that it is about, as a share of its size


def of_moves(segments: Sequence[Segment], names: Sequence[str], result: str) -> Iterator[Finding]:
    """Inputs that never moved, or only together. `result` says what that does to the model."""
    still, groups = trust.excitation(segments)
    for source in still:
        yield Finding(f"{names[source]} never moved, so {result} it", MOVE_APART)
    for group in groups:
        cause = f"{' and '.join(names[source] for source in group)} always moved together"
        yield Finding(f"{cause}, so {result} either; move them apart in a step test", MOVE_APART)


def of_follower(follower: str, leader: str) -> Finding:
    cause = f"{follower} and {leader} moved together, as {follower} follows {leader} through a lag"
    return Finding(f"{cause}, so the log can hardly tell their effects apart", MOVE_APART)


def of_input(name: str, given: Sequence[Array], used: Sequence[Array]) -> Iterator[Finding]:
    """The arguments have the input's column of each log, before and after its wild values went."""
    if count := _count(given) - _count(used):
        cause = "they are far from its others, and no output responds to them"
        yield Finding(f"{count} values of {name} were left out: {cause}")


def of_disturbance(name: str, columns: Sequence[Array], rows_a_step: float) -> Iterator[Finding]:
    """An input is truly held between its moves, but a disturbance may not be."""
    if (period := max(map(readings.period_of, columns))) > rows_a_step:
        result = "if a historian has held it, it acts sooner than the log shows"
        yield Finding(f"{name} changes only every {period} rows; {result}")


def of_readings(name: str, given: Sequence[Array], used: int) -> Iterator[Finding]:
    """`given` has the output's column of each log, and `used` counts the readings in the fit."""
    count = _count([readings.fresh(each) for each in given])
    if hold := max(map(readings.hold_of, given)):
        cause = f"the column of {name} is held: a value is repeated for about {hold} rows"
        yield Finding(f"{cause}, so only its {count} new values were fitted")
    if used < (1 - FEW) * count:
        cause = "they are wild or frozen, or the inputs at their time are not known"
        yield Finding(f"{count - used} of {count} readings of {name} were left out: {cause}")


def of_errors(name: str, fit: trust.OutputFit, in_a_loop: bool, horizon: int) -> Iterator[Finding]:
    """Slow drift is no fault of a model, since the estimator's bias takes it up."""
    explained = f"the model explains only {max(0, fit.explained):.0%} of how {name} varies"
    if fit.explained >= POOR:
        if fit.drifts:
            yield Finding(f"{name} drifts in a way that no input explains, {A_LOAD}")
    elif fit.changes_explained(horizon) >= POOR:
        yield Finding(f"{explained}; the rest is slow drift, {A_LOAD}")
    elif in_a_loop:
        advice = "so move its set-points, or give formulas if it is unstable"
        yield Finding(f"{explained}; the log is of a closed loop, {advice}", MOVE_SETPOINTS)
    else:
        yield Finding(explained, FIND_THE_LOAD)


def of_responses(
    output: str,
    steps: Sequence[trust.StepResponse],
    unseen: Sequence[trust.StepResponse],
    moves: Mapping[str, float],
    own: Sequence[str],
    horizon: int,
) -> Iterator[Finding]:
    """`moves` has each source's standard deviation, and `own` names the agent's own inputs."""
    effects = {step.source: moves[step.source] * step.size(horizon) for step in steps}

    def is_minor(step: trust.StepResponse) -> bool:
        """An agent controls by its own inputs, so one of them is minor only beside another."""
        rivals = [effects.get(name, 0) for name in (own if step.source in own else effects)]
        most = moves[step.source] * (step.size(horizon) + 2 * step.deviation(horizon))
        return bool(most < MINOR * max(rivals, default=0))

    for step in steps:
        if (share := step.uncertainty(horizon)) > VAGUE:
            text = f"the response of {output} to {step.source} is uncertain by {share:.0%}"
            doubtful = share > DOUBTFUL and not is_minor(step)
            yield Finding(text, MOVE_MORE if doubtful else None, share)
    for step in unseen:
        text = f"{step.source} moved, but no response to it could be seen in {output}"
        if is_minor(step):
            yield Finding(f"{text}; any that there is must be small")
        else:
            yield Finding(f"{text}; the log cannot rule out a large one", MOVE_MORE, 1.0)


def of_dead_time(source: str, output: str) -> Finding:
    cause = f"the dead time from {source} to {output} may be longer"
    return Finding(f"{cause}; give a longer horizon, or a longer log", LOOK_FURTHER)


def of_parameters(fit: PhysicalFit) -> Iterator[Finding]:
    if fit.undetermined:
        cause = f"the logs do not determine {', '.join(fit.undetermined)}"
        yield Finding(f"{cause}; the guesses stand in")
    if fit.drifts:
        yield Finding("the logs drift in a way that the formulas lack, so only changes were fitted")
    elif fit.offsets:
        yield Finding("the formulas miss the logs' levels, so each log has an offset of its own")
    if fit.is_unstable:
        cause = "the model is unstable and cannot run free"
        yield Finding(f"{cause}, so its errors are those one step ahead")


def _count(columns: Sequence[Array]) -> int:
    return sum(int(np.isfinite(each).sum()) for each in columns)
