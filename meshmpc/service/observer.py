"""What the service has seen: metrics, the latest steps for its page, and a shadow run's record."""

import logging
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from meshmpc.actors.clocked import Tick
from meshmpc.driver.faults import FaultLog
from meshmpc.driver.metrics import Metrics
from meshmpc.protocols.deployment import Report
from meshmpc.protocols.frames import PLANT
from meshmpc.scenario.loading import Scenario
from meshmpc.storage.record import Record

RECENT = 300  # steps


class Observer:
    def __init__(self, scenario: Scenario, record: Path | None) -> None:
        self.metrics = Metrics(scenario)
        self._record = Record(record, scenario) if record else None
        self.recent: deque[Tick] = deque(maxlen=RECENT)
        self.versions = [0] * len(scenario.names)
        self.faults: list[tuple[str, ...]] = [()] * len(scenario.names)  # at each agent's last step
        self.unconverged_steps = [0] * len(scenario.names)
        self._names, self._log = scenario.names, FaultLog()
        self.missing: list[str] = []  # the readings without a value at the last step
        self._signals = [f"{agent}.{signal.name}" for _, agent, signal in scenario.recorded]
        self.steps, self.late_steps, self.cost = 0, 0, 0.0

    def ticks(self, ticks: Sequence[Tick]) -> None:
        self.metrics.ticks(ticks)
        self.recent.extend(ticks)
        self._note_missing(ticks[-1])
        for tick in ticks:
            for fault, flags in tick.fallbacks.items():
                for agent in np.flatnonzero(flags)[:1]:
                    self._log.note(tick.step, self._names[agent], [fault])
        self.steps += len(ticks)
        self.late_steps += sum(bool(tick.missed.any()) for tick in ticks)
        self.cost += float(np.nansum([tick.costs for tick in ticks]))
        if self._record:
            rows = [
                [
                    t.step,
                    t.costs.sum(),
                    t.missed.sum(),
                    t.seconds,
                    *t.readings,
                    *t.inputs,
                    *t.disturbances,
                ]
                for t in ticks
            ]
            try:
                self._record.add(rows)
            except OSError as error:
                self.metrics.save_failures.inc()
                logging.getLogger("meshmpc").error("the record could not be written: %s", error)

    def report(self, agent: int, report: Report) -> None:
        self.metrics.report(agent, report)
        self.versions[agent] = report.version
        self.faults[agent] = report.latest
        self.unconverged_steps[agent] += report.faults["unconverged"]
        self._log.note(report.step, self._names[agent], report.faults)

    def fallbacks(self, agent: int) -> list[str]:
        """Why this agent's last input was a fallback, if it was."""
        causes = [fault for fault in self.faults[agent] if fault != "unconverged"]
        at_plant = self.recent[-1].fallbacks if self.recent else {}
        return causes + [fault for fault, flags in at_plant.items() if flags[agent]]

    def restarted(self, member: int) -> None:
        (self.metrics.plant_restarts if member == PLANT else self.metrics.restarts[member]).inc()

    def _note_missing(self, tick: Tick) -> None:
        missing = [self._signals[index] for index in np.flatnonzero(np.isnan(tick.readings))]
        log = logging.getLogger("meshmpc")
        if missing and missing != self.missing:
            log.warning(
                "measurements are missing", extra={"signals": missing[:20], "step": tick.step}
            )
        elif self.missing and not missing:
            log.info("all measurements are arriving", extra={"step": tick.step})
        self.missing = missing
