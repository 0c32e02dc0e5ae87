"""Alarms on the plant's own values: limits, set-points and saturated inputs.

An array with two rows has the lower side of each tag and then the upper side.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.problem import Problem
from meshmpc.scenario.loading import Scenario
from meshmpc.service.alarms.alarm import Alarm
from meshmpc.service.alarms.latch import ON_DELAY, Latch
from meshmpc.service.trends.history import History, Sample
from meshmpc.service.trends.tags import READINGS, SIDES, Tag
from meshmpc.service.trends.targets import LOWER, SETPOINT, UPPER

SIGMAS = 3  # of the sensor's noise, as on a Shewhart chart
AT_LIMIT = 0.005  # of the span: the dead band of a limit
SETTLED = 0.02  # of the span: the usual band of a settling time
TRADED = 0.25  # of the whole range: the band of a set-point that the cost trades against others
GROSS = 3  # dead bands, beyond which no on-delay is waited for
RELEASE = 0.5  # of the dead band, within which a raised alarm clears
OUTWARD = np.array([[-1], [1]])
BEYOND = ("below", "above")


class Standing(NamedTuple):
    """All that is known after one step."""

    sample: Sample
    limits: Latch
    setpoints: Latch
    saturated: Latch  # by input
    binding: Mask  # the value is at this limit, to within the dead band
    settling: Mask  # off its set-point, but within the time that it has to get there


class ProcessAlarms:
    """It is given each step's sample. `now` is None until the first."""

    def __init__(self, history: History) -> None:
        self._history, self._tags, gauges = history, history.tags, history.gauges
        scenario = gauges.scenario
        self._horizon = scenario.file.horizon
        self._tracked = np.array([tag.kind in (*READINGS, "estimate") for tag in self._tags])
        trading = [_trades_setpoints(scenario, problem) for problem in scenario.problems]
        self._traded = np.array([trading[tag.agent] for tag in self._tags])
        effects = history.reach.effects
        self._raises, self._lowers = (effects > 0).astype(float), (effects < 0).astype(float)
        self._raised_by, self._lowered_by = self._raises.T.tocsr(), self._lowers.T.tocsr()
        self._banded: Array | None = None
        self.now: Standing | None = None

    def add(self, sample: Sample) -> None:
        inputs, quiet = self._history.gauges.inputs, Latch.quiet
        limits, setpoints, saturated = (
            self.now[1:4] if self.now else (*[quiet(2, len(self._tags))] * 2, quiet(2, len(inputs)))
        )
        if sample.targets is not self._banded:
            self._set_bands(sample.targets)
        excess, band = _excess(sample), self._limit_band
        delay = np.where(excess > GROSS * band, 1, ON_DELAY)
        limits = limits.after(sample.time, _is_past(excess, band, limits), delay)

        at_limit = (excess >= -band)[:, inputs]
        # An input that is off, such as a heater or a battery that idles, rests at its lower limit.
        working = at_limit.copy()
        working[0] &= sample.targets[LOWER, inputs] < 0
        setpoints, settling = self._judge_setpoints(sample, setpoints, working)

        missed, violated = (each.raised & (each.absent == 0) for each in (setpoints, limits))
        violated[:, inputs] = False
        wanted = (at_limit & self._would_help(missed)) | (working & self._would_help(violated))
        saturated = saturated.after(sample.time, wanted)
        self.now = Standing(sample, limits, setpoints, saturated, np.abs(excess) <= band, settling)

    def alarms(self) -> Iterator[Alarm]:
        if not (now := self.now):
            return
        values, targets, inputs = now.sample.values, now.sample.targets, self._history.gauges.inputs
        for (side, index), facts in now.limits.standing():
            kind = "shared_limit" if self._tags[index].kind in ("meter", "shared") else "limit"
            bound, words = targets[LOWER + side, index], f"its {SIDES[side]} limit"
            yield self._passing(kind, index, side, values[index], bound, words, facts)
        for (side, index), facts in now.setpoints.standing():
            wanted = targets[SETPOINT, index]
            yield self._passing(
                "setpoint", index, side, values[index], wanted, "its set-point", facts
            )
        for (side, number), facts in now.saturated.standing():
            tag = self._tags[index := int(inputs[number])]
            limit = f"its {SIDES[side]} limit"
            if not facts["clearing"]:
                limit += f" of {_quantity(targets[LOWER + side, index], tag)}"
            text = f"{tag.title} {'was' if facts['clearing'] else 'is'} saturated at {limit}."
            yield Alarm(kind="saturated", text=text, **self._about(index, side), **facts)

    def settling(self) -> list[str]:
        return [self._tags[i].title for i in np.flatnonzero(self.now.settling)] if self.now else []

    def _set_bands(self, targets: Array) -> None:
        spans, noise = self._history.spans(targets), SIGMAS * self._history.gauges.noise
        self._banded, self._limit_band = targets, np.maximum(AT_LIMIT * spans, noise)
        self._settled_band = np.maximum(SETTLED * spans, noise)
        gaps = targets[UPPER] - targets[LOWER]
        ranges = np.minimum(np.where(gaps > 0, gaps, np.inf), self._history.reach.size)
        self._traded_band = np.maximum(TRADED * np.where(ranges < np.inf, ranges, spans), noise)

    def _judge_setpoints(self, sample: Sample, latch: Latch, working: Mask) -> tuple[Latch, Mask]:
        """A signal has one horizon to get there, unless its own plan gives no hope of that.

        That is so if the plan never gets there, or if a signal that is far off is to go further.
        """
        wanted = np.where(self._tracked, sample.targets[SETPOINT], np.nan)
        deviation = OUTWARD * (sample.values - wanted)
        # With an input flat out, the miss is no longer the cost's choice.
        is_chosen = self._traded & ~self._is_held_back(working)
        band = np.where(is_chosen, self._traded_band, self._settled_band)
        nearest = OUTWARD * (self._history.planned[::-1] - wanted)
        furthest = OUTWARD * (self._history.planned - wanted)
        runs_away = (deviation > self._traded_band) & (furthest > deviation + band)
        hopeless = ((nearest > band) | runs_away) & ~sample.changing
        delay = np.where(hopeless, ON_DELAY, max(self._horizon, ON_DELAY))
        latch = latch.after(sample.time, _is_past(deviation, band, latch), delay)
        is_off = (latch.present >= ON_DELAY) | (deviation > GROSS * band)
        return latch, (is_off & ~latch.raised).any(axis=0)

    def _would_help(self, missed: Mask) -> Mask:
        """For each side of each input: whether going past it would move a missed tag back."""
        if not missed.any():
            return np.zeros((2, self._raises.shape[1]), bool)
        return np.asarray((self._raised_by @ missed[::-1].T + self._lowered_by @ missed.T).T > 0)

    def _is_held_back(self, at_limit: Mask) -> Mask:
        """For each side of each tag: whether an input that would move it back is at its limit."""
        return np.asarray((self._raises @ at_limit[::-1].T + self._lowers @ at_limit.T).T > 0)

    def _passing(
        self,
        kind: str,
        index: int,
        side: int,
        value: float,
        bound: float,
        words: str,
        facts: dict[str, Any],
    ) -> Alarm:
        """The alarm of a value that is past a limit or a set-point."""
        tag, amount = self._tags[index], float(OUTWARD[side, 0] * (value - bound))
        if np.isnan(value):
            text = f"{tag.title} was {BEYOND[side]} {words}, and now has no value."
        elif facts["clearing"]:
            text = f"{tag.title} was {BEYOND[side]} {words}, and is now {_quantity(value, tag)}."
        else:
            text = (
                f"{tag.title} is {_quantity(value, tag)}, which is {_quantity(amount, tag, 3)} "
                f"{BEYOND[side]} {words} of {_quantity(bound, tag)}."
            )
        known = max(amount, 0) if amount < np.inf else None
        return Alarm(kind=kind, text=text, amount=known, **self._about(index, side), **facts)

    def _about(self, index: int, side: int) -> dict[str, Any]:
        tag = self._tags[index]
        agent = None if tag.of_network else tag.owner
        return {
            "agent": agent,
            "signal": tag.name,
            "tag": index,
            "side": SIDES[side],
            "unit": tag.unit,
        }


def _excess(sample: Sample) -> Array:
    return np.asarray(OUTWARD * (sample.values - sample.targets[LOWER : UPPER + 1]))


def _is_past(excess: Array, band: Array, latch: Latch) -> Mask:
    """A value that goes missing does not clear its alarm."""
    return np.where(latch.raised, ~(excess <= RELEASE * band), excess > band)


def _trades_setpoints(scenario: Scenario, problem: Problem) -> bool:
    """Whether the agent's best steady state may be off its set-points, even with a right model."""
    agent = problem.name
    own, cost = scenario.signals[agent], scenario.agents[agent].cost
    measured = {each.name for each in (*own.states, *own.outputs)}
    setpoints = sum((agent, f"{name}.setpoint") in scenario.value_names for name in measured)
    others = cost.R is not None or cost.price is not None or cost.terms or cost.formulas
    return bool(others or len(problem.meters) or setpoints > len(own.inputs))


def _quantity(value: float, tag: Tag, digits: int = 4) -> str:
    rounded = float(f"{round(value, 12):.{digits}g}") + 0.0
    return f"{rounded:.10g} {tag.unit}".strip()
