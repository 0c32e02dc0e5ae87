"""What the service has seen: metrics, the latest steps for its page, its log and its record."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from meshmpc.actors.ticks import SideReport, Tick
from meshmpc.driver.faults import FaultLog, log_wild
from meshmpc.driver.metrics import Metrics
from meshmpc.plant.io import Flag
from meshmpc.protocols.border.gateway import BorderReport
from meshmpc.protocols.deployment import Report
from meshmpc.protocols.frames import BORDER
from meshmpc.scenario.loading import Scenario
from meshmpc.service.alarms.control import ControlAlarms
from meshmpc.service.alarms.process import ProcessAlarms
from meshmpc.service.alarms.timed import FaultAlarms
from meshmpc.service.commands import Commands, as_shown
from meshmpc.service.recorder import Recorder
from meshmpc.service.trends.history import RECENT, History

LOOK_SECONDS = 1.0
MOST_EXPECTED = 16  # versions that no step has had yet
FLAGS = {  # what is logged when each begins, and when it ends
    Flag.STUCK: ("an actuator does not follow its command", "an actuator follows again"),
    Flag.SWITCHED: ("an input's switch is at manual, or unread", "an input's switch is at auto"),
    Flag.WAITING: (
        "an input waits for its agent to know the plant and have a plan",
        "an input no longer waits",
    ),
}
log = logging.getLogger("meshmpc")


@dataclass
class Seen:
    """Of one network. The HTTP thread takes it whole, so a change never mixes two."""

    scenario: Scenario
    recent: deque[Tick] = field(default_factory=lambda: deque(maxlen=RECENT))
    reports: dict[int, Report] = field(default_factory=dict)  # each agent's latest
    sides: dict[int, SideReport] = field(default_factory=dict)
    border: BorderReport | None = None
    versions: dict[int, Scenario] = field(default_factory=dict)  # with the operators' overrides
    missing: list[str] = field(
        default_factory=list
    )  # the readings without a value at the last step

    def __post_init__(self) -> None:
        self.history = History(self.scenario)
        self.failure: str | None = None  # why the last step could not be judged
        self.process_alarms = ProcessAlarms(self.history)
        self.control_alarms = ControlAlarms(self.history.gauges)

    def add(self, tick: Tick) -> None:
        self.recent.append(tick)
        with self._contained(), np.errstate(all="ignore"):
            self.process_alarms.add(self.history.add(tick, self._in_force(tick.version)))
            self.control_alarms.add(tick)
            self.failure = None

    def note(self, agent: int, report: Report) -> None:
        self.reports[agent] = report
        with self._contained():
            self.history.note(agent, report)
            self.control_alarms.note(agent, report)

    @contextmanager
    def _contained(self) -> Iterator[None]:
        """The watcher would restart a sound actor for an error here, so it becomes an alarm."""
        try:
            yield
        except Exception as error:
            if not self.failure:
                log.exception("the alarms could not be worked out")
            self.failure = repr(error)

    def _in_force(self, version: int) -> Scenario:
        """The first entry is in force, until a tick names a later one.

        A version that learning made has no entry, and one that was refused is never named.
        """
        if version in self.versions:
            for earlier in [each for each in self.versions if each < version]:
                del self.versions[earlier]
        return self.versions[min(self.versions)] if self.versions else self.scenario


class Observer:
    """The service's `Monitor`."""

    def __init__(self, scenario: Scenario, recorder: Recorder, shadow: bool) -> None:
        self.metrics, self._shadow, self.recorder = Metrics(scenario), shadow, recorder
        self.unconverged_steps: Counter[str] = Counter()
        self.steps, self.late_steps, self.cost, self._log = 0, 0, 0.0, FaultLog()
        self._stale: set[str] = set()
        self.fault_alarms = FaultAlarms()
        self.look_for_faults: Callable[[], object] = lambda: None  # so that none needs a reader
        self._next_look = 0.0
        self._begin(scenario)

    def follow(self, scenario: Scenario) -> None:
        """The network has changed. If its signals have, the record goes on in a new file."""
        before = self.seen
        self._begin(scenario)
        if scenario.recorded == before.scenario.recorded:
            self.seen.recent.extend(before.recent)
        if self.seen.history.tags == before.history.tags:
            self.seen.history.go_on_from(before.history)
            self.seen.process_alarms.now = before.process_alarms.now
        self.metrics.label(scenario)
        self.recorder.follow(scenario)

    def expect(self, version: int, scenario: Scenario) -> None:
        """The steps of this version will have these set-points and limits."""
        versions = self.seen.versions
        versions[version] = scenario
        for unused in sorted(versions)[1:-MOST_EXPECTED]:
            del versions[unused]

    def ticks(self, ticks: Sequence[Tick]) -> None:
        self.metrics.ticks(ticks, self._shadow)
        for tick in ticks:
            self._note_flags(tick)
            self.seen.add(tick)
            for fault, flags in tick.fallbacks.items():
                for agent in np.flatnonzero(flags)[:1]:
                    self._log.note(tick.step, self.seen.scenario.names[agent], [fault])
        self._note_missing(ticks[-1])
        self.steps += len(ticks)
        self.late_steps += sum(bool(tick.missed.any()) for tick in ticks)
        self.cost += float(np.nansum([tick.costs for tick in ticks]))
        if not self.recorder.add(ticks):
            self.metrics.save_failures.inc()

    def report(self, agent: int, report: Report) -> None:
        name = self.seen.scenario.names[agent]
        self.seen.note(agent, report)
        self.metrics.report(agent, report)
        self.unconverged_steps[name] += report.faults["unconverged"]
        self._log.note(report.step, name, report.faults)
        if report.wild:
            log_wild(report.step, self.seen.scenario.sensors(agent, sorted(report.wild)))

    def forecasts(self, commands: Commands) -> None:
        """Log those that have run out since the last call."""
        entries = commands.entries("forecasts")
        stale = {
            f"{agent}.{as_shown(name)}"
            for agent, name, own in entries
            if time.time() > own["until"]
        }
        if new := sorted(stale - self._stale):
            log.warning(
                "a forecast has run out, so the schedule stands in", extra={"signals": new[:20]}
            )
        self._stale = stale

    def side(self, side: int, report: SideReport) -> None:
        self.seen.sides[side] = report
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + LOOK_SECONDS
            self.look_for_faults()

    def border(self, report: BorderReport) -> None:
        self.seen.border = report
        if not self.recorder.settle(report.settled):
            self.metrics.save_failures.inc()

    def restarted(self, member: int) -> None:
        is_agent = member < len(self.seen.scenario.names)
        if member != BORDER:  # whose restart shows in each peer's state
            (self.metrics.restarts[member] if is_agent else self.metrics.plant_restarts).inc()
        self.look_for_faults()

    def _begin(self, scenario: Scenario) -> None:
        self.seen = Seen(scenario)
        self._signals = [f"{agent}.{signal.name}" for _, agent, signal in scenario.recorded]

    def _note_flags(self, tick: Tick) -> None:
        changed = tick.flags ^ (self.seen.recent[-1].flags if self.seen.recent else 0)
        for flag, (begins, ends) in FLAGS.items() if changed.any() else ():
            for level, message, now in ((logging.WARNING, begins, flag), (logging.INFO, ends, 0)):
                if len(inputs := np.flatnonzero((changed & flag > 0) & (tick.flags & flag == now))):
                    names = [self._signals[len(tick.readings) + index] for index in inputs[:20]]
                    log.log(level, message, extra={"signals": names, "step": tick.step})

    def _note_missing(self, tick: Tick) -> None:
        missing = [self._signals[index] for index in np.flatnonzero(np.isnan(tick.readings))]
        if missing and missing != self.seen.missing:
            log.warning(
                "measurements are missing", extra={"signals": missing[:20], "step": tick.step}
            )
        elif self.seen.missing and not missing:
            log.info("all measurements are arriving", extra={"step": tick.step})
        self.seen.missing = missing
