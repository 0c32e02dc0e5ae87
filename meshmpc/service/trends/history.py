"""The latest steps of every tag, each with the set-point and the limits that it had then."""

from collections import deque
from typing import NamedTuple

import numpy as np

from meshmpc.actors.ticks import Tick
from meshmpc.mpc.arrays import Array, Mask
from meshmpc.protocols.deployment import Report
from meshmpc.scenario.loading import Scenario
from meshmpc.service.trends.gauges import Gauges
from meshmpc.service.trends.reach import Reach
from meshmpc.service.trends.tags import READINGS, Tag, soft_row
from meshmpc.service.trends.targets import LOWER, PRICE, SETPOINT, UPPER, Targets

RECENT = 300  # steps


class Sample(NamedTuple):
    """All tags at one step."""

    step: int
    time: float
    values: Array
    targets: Array  # a row for each of `targets.WORDS`
    changing: Mask  # the set-point is not the same over the whole horizon
    cost: float  # of the network


class History:
    """Of one network. `spent` is what each priced input has cost since the time `began`."""

    def __init__(self, scenario: Scenario) -> None:
        self.gauges = gauges = Gauges(scenario)
        self.tags, self.reach = gauges.tags, Reach(gauges)
        self.samples: deque[Sample] = deque(maxlen=RECENT)
        self.began: float | None = None
        self.spent = np.zeros(len(gauges.inputs))
        self.planned = np.full((2, len(self.tags)), np.nan)  # each reading's least and most
        self._targets = Targets(scenario, self.tags)
        self._estimates = np.full(len(self.tags), np.nan)
        self._estimated = [[i for i in own if gauges.estimated[i]] for own in gauges.of_agent]
        self._prices = gauges.where("price")
        of_inputs = [self.tags[i].keys["price"] == ("cost.price",) for i in self._prices]
        self.input_prices = self._prices[np.array(of_inputs, bool)]

    def go_on_from(self, before: "History") -> None:
        """Of a network that has the same tags."""
        self.samples, self.began, self.spent = before.samples, before.began, before.spent

    def note(self, agent: int, report: Report) -> None:
        """Take from an agent's plan what no sensor gives, and how far each reading is to go."""
        first, readings = self.gauges.of_agent[agent][0], self.gauges.scenario.world.readings[agent]
        place = slice(first, first + readings.stop - readings.start)
        outputs = report.plan[0] if report.plan else np.full((1, 1), np.nan)
        self.planned[0, place], self.planned[1, place] = outputs.min(axis=0), outputs.max(axis=0)
        for index in self._estimated[agent]:
            plan = plan_of(self._targets.scenario, self.tags[index], report)
            self._estimates[index] = plan[0] if len(plan) else np.nan

    def add(self, tick: Tick, scenario: Scenario) -> Sample:
        """`scenario` has the overrides that were in force at this tick."""
        if scenario is not self._targets.scenario:
            self._targets = Targets(scenario, self.tags)
        gauges = self.gauges
        targets, changing = self._targets.at(tick.step, tick.told)
        if gauges.setpoint_gains.nnz:
            targets[SETPOINT] += gauges.setpoint_gains @ tick.disturbances
            changing |= gauges.setpoint_gains.getnnz(axis=1) > 0
        if self.samples and np.array_equal(targets, self.samples[-1].targets, equal_nan=True):
            targets = self.samples[-1].targets  # steps share what has not changed, to save memory
        values = np.where(gauges.estimated, self._estimates, gauges.read(tick))
        values[self._prices] = targets[PRICE, self._prices]
        charged = values[self.input_prices] * tick.inputs
        self.spent = self.spent + np.where(np.isfinite(charged), charged, 0)
        self.began = self.began or tick.time
        sample = Sample(tick.step, tick.time, values, targets, changing, float(tick.costs.sum()))
        self.samples.append(sample)
        return sample

    def spans(self, targets: Array) -> Array:
        """The scale of each tag: the gap between its limits, and never more than its reach.

        Without two limits it is the size of its set-point or its one limit. That size depends on
        where the unit has its zero, so it counts as at least a tenth of the reach.
        """
        gaps, reach = targets[UPPER] - targets[LOWER], self.reach.size
        sizes = np.where(np.isfinite(targets), np.abs(targets), 0).max(axis=0)
        sizes = np.maximum(sizes, np.where(np.isfinite(reach), reach / 10, 0))
        spans = np.minimum(np.where((gaps > 0) & np.isfinite(gaps), gaps, sizes), reach)
        return np.where(spans > 0, spans, 1)


def plan_of(scenario: Scenario, tag: Tag, report: Report | None) -> Array:
    """By stage, as far as one agent's report has the tag."""
    if not (report and report.plan):
        return np.zeros(0)
    if tag.kind in (*READINGS, "input"):
        return report.plan[tag.kind == "input"][:, tag.number]
    if not report.outlook or tag.kind in ("shared", "price"):
        return np.zeros(0)
    if tag.kind == "disturbance":
        return report.outlook.disturbances[:, tag.number]
    if tag.kind == "meter":
        return report.outlook.meters[:-1, tag.number]
    problem = scenario.problems[tag.agent]
    row = soft_row(scenario, tag, problem.layout.states)
    if report.outlook.limited.shape[1] != len(problem.soft):  # the plan is of another version
        return report.outlook.limited[:, row] if tag.kind == "estimate" else np.zeros(0)
    return report.outlook.limited[: -1 if problem.soft.early[row] else None, row]
