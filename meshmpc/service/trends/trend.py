"""One tag's past and plan, as plain data for a chart."""

from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.deployment import Report
from meshmpc.scenario.loading import Scenario
from meshmpc.service.observer import Seen
from meshmpc.service.trends.gauges import shared_weights
from meshmpc.service.trends.history import plan_of
from meshmpc.service.trends.tags import SIDES, Tag
from meshmpc.service.trends.targets import LOWER, PRICE, SETPOINT, UPPER, WORDS, targets_ahead


class Trends:
    """What was seen up to one moment. `scenario` has the newest overrides."""

    def __init__(self, seen: Seen, scenario: Scenario) -> None:
        self._scenario, self._history, self._reports = scenario, seen.history, dict(seen.reports)
        self.samples, self.standing = seen.history.samples.copy(), seen.process_alarms.now
        self._told = seen.recent[-1].told if seen.recent else {}
        self.step = self.samples[-1].step if self.samples else 0
        self._spans = seen.history.spans(self.samples[-1].targets) if self.samples else None

    def of(self, index: int) -> dict[str, Any]:
        """`plan` and each list of `ahead` begin at the last step of `values`."""
        tag, standing = self._history.tags[index], self.standing
        past = np.reshape([each.targets[:, index] for each in self.samples], (-1, len(WORDS))).T
        ahead = targets_ahead(self._scenario, tag, self.step, self._told)
        ahead[SETPOINT] += self._setpoint_shift(index, ahead.shape[1])
        has_span = self._spans is not None and tag.kind not in ("price", "disturbance")
        binding = np.flatnonzero(standing.binding[:, index] if standing else [])
        return {
            "id": index,
            "name": f"{tag.name} [{tag.unit}]" if tag.unit else tag.name,
            "title": tag.title,
            "owner": tag.owner,
            "signal": tag.name,
            "unit": tag.unit,
            "kind": tag.kind,
            "names": dict(tag.names),
            "span": float(self._spans[index]) if has_span and self._spans is not None else None,
            "values": listed(np.array([each.values[index] for each in self.samples])),
            "limits": listed(ahead[LOWER : UPPER + 1, 0]),
            "violated": bool(standing and standing.limits.raised[:, index].any()),
            "binds": SIDES[binding[-1]] if len(binding) else None,
            "tracked": "setpoint" in tag.keys,
            "past": {word: listed(past[row]) for row, word in enumerate(WORDS) if row != PRICE},
            "ahead": {word: listed(ahead[row]) for row, word in enumerate(WORDS) if row != PRICE},
            "plan": listed(ahead[PRICE] if tag.kind == "price" else self._plan(tag)),
        }

    def _plan(self, tag: Tag) -> Array:
        if tag.kind != "shared":
            report = self._reports.get(tag.agent, Report())
            return self._from_now(plan_of(self._scenario, tag, report), report)
        parts = []
        for name, weights in shared_weights(self._scenario, tag).items():
            report = self._reports.get(self._scenario.names.index(name), Report())
            parts.append(self._from_now(report.plan[1] @ weights if report.plan else [], report))
        stages = min(map(len, parts))
        return np.asarray(np.sum([part[:stages] for part in parts], axis=0))

    def _from_now(self, plan: Any, report: Report) -> Array:
        """An agent's report may be some steps older or newer than the plant's."""
        lead = report.step - self.step
        if not self.samples or lead > len(plan):
            return np.asarray(plan, float)
        return np.append(np.full(max(lead, 0), np.nan), plan[max(-lead, 0) :])

    def _setpoint_shift(self, index: int, stages: int) -> Array | float:
        """What the disturbances add to a set-point, by stage."""
        gains, agent = self._history.gauges.setpoint_gains[index], self._history.tags[index].agent
        report = self._reports.get(agent, Report())
        if not (gains.nnz and report.outlook):
            return 0.0
        own = gains[:, self._scenario.world.disturbances[agent]].toarray()[0]
        rows = np.arange(stages) + self.step - report.step
        return np.asarray((report.outlook.disturbances @ own).take(rows, mode="clip"))


def listed(values: Array) -> list[float | None]:
    """JSON has no NaN and no infinity, so a missing value and an open limit are both null."""
    return [value if abs(value) < np.inf else None for value in values.tolist()]
