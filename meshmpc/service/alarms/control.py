"""Alarms on control itself, step by step: plans, fallbacks, sensors and actuators."""

from collections.abc import Iterator

import numpy as np

from meshmpc.actors.ticks import Tick
from meshmpc.plant.io import Flag
from meshmpc.protocols.deployment import Report
from meshmpc.protocols.step import PLANNED
from meshmpc.service.alarms.alarm import Alarm
from meshmpc.service.alarms.latch import ON_DELAY, Latch
from meshmpc.service.trends.gauges import Gauges

LASTING = 10  # steps in a row without convergence; a surprise may well take a few
# Each kind has its on-delay, and what is said of it.
OF_AGENTS = {
    "safe_input": (1, "has no plan left to follow, and is on its safe input"),
    "breach": (1, "has no plan that can keep the limit of {}"),
    "fallback": (ON_DELAY, "is on a fallback, because {}"),
    "convergence": (LASTING, "has not agreed with its neighbours: ADMM does not converge"),
}
OF_INPUTS = {
    "not_delivered": (1, Flag.REFUSED, "is not delivered to the equipment"),
    "stuck": (1, Flag.STUCK, "does not follow its command"),
    "waiting": (
        ON_DELAY,
        Flag.WAITING,
        "is not written, because its agent lacks a value or a plan",
    ),
}
CAUSES = {
    "measurement": "a measurement is missing",
    "neighbour": "a neighbour is silent",
    "solver": "its solver failed",
    "silent_agent": "it does not answer in time",
    "shared_limit": "its input was cut to keep a shared limit",
    "rate_limit": "its rate limit had to be broken",
    "least_time": "an input had to switch before its least time was over",
}


class ControlAlarms:
    """It is given each tick, and each agent's reports."""

    def __init__(self, gauges: Gauges) -> None:
        self._gauges, scenario = gauges, gauges.scenario
        self._reported = np.zeros((len(OF_AGENTS), len(scenario.names)), bool)
        self._wild = np.zeros(len(gauges.readings), bool)
        self._reports: dict[int, Report] = {}
        self._details: dict[tuple[str, int], str] = {}  # by kind and agent
        self._agents = Latch.quiet(*self._reported.shape)
        self._inputs = Latch.quiet(len(OF_INPUTS), len(gauges.inputs))
        self._readings = Latch.quiet(len(gauges.readings))
        # A Kalman filter allows for a slow sensor, which it misses only after a whole horizon.
        patience = [p.horizon + 1 if p.filter else ON_DELAY for p in scenario.problems]
        self._patience = np.array([patience[gauges.tags[i].agent] for i in gauges.readings])

    def note(self, agent: int, report: Report) -> None:
        self._reports[agent] = report
        fell_back = any(fault not in PLANNED for fault in report.latest)
        unconverged = "unconverged" in report.latest
        self._reported[:, agent] = False, bool(report.breaches), fell_back, unconverged
        wild = self._wild[self._gauges.scenario.world.readings[agent]]
        wild[:] = False
        if report.latest_wild:
            wild[list(report.latest_wild)] = True
        if report.breaches:
            self._details["breach", agent] = ", ".join(report.breaches)

    def add(self, tick: Tick) -> None:
        causes = self._reported & ~tick.missed  # a silent agent's last report is out of date
        safe_input, _, fallback, _ = causes
        safe_input |= tick.on_safe_input
        fallback |= tick.missed | tick.overrides.any(axis=1)
        fallback &= ~safe_input
        at_plant = tick.fallbacks
        for agent in np.flatnonzero(fallback).tolist():
            faults = [] if tick.missed[agent] else [*self._reports.get(agent, Report()).latest]
            faults += [fault for fault, flags in at_plant.items() if flags[agent]]
            self._details["fallback", agent] = " and ".join(
                CAUSES[f] for f in faults if f in CAUSES
            )
        self._agents = self._agents.after(tick.time, causes, _AGENT_DELAYS)
        self._inputs = self._inputs.after(tick.time, tick.flags & _FLAGS > 0, _INPUT_DELAYS)
        missing, delay = np.isnan(tick.readings), np.where(self._wild, ON_DELAY, self._patience)
        self._readings = self._readings.after(tick.time, missing | self._wild, delay)

    def alarms(self) -> Iterator[Alarm]:
        gauges = self._gauges
        for (row, agent), facts in self._agents.standing():
            kind, name = [*OF_AGENTS][row], gauges.scenario.names[agent]
            words = OF_AGENTS[kind][1].format(self._details.get((kind, agent)))
            yield Alarm(kind=kind, text=f"{name} {words}.", agent=name, **facts)
        found = [
            (kind := [*OF_INPUTS][row], OF_INPUTS[kind][2], gauges.inputs[number], facts)
            for (row, number), facts in self._inputs.standing()
        ] + [
            ("missing", "has no reading that can be true", gauges.readings[number], facts)
            for (number,), facts in self._readings.standing()
        ]
        for kind, words, index, facts in found:
            tag = gauges.tags[index]
            text = f"{tag.title} {words}."
            yield Alarm(kind=kind, text=text, agent=tag.owner, signal=tag.name, tag=index, **facts)


_AGENT_DELAYS = np.array([[delay] for delay, _ in OF_AGENTS.values()])
_INPUT_DELAYS = np.array([[delay] for delay, _, _ in OF_INPUTS.values()])
_FLAGS = np.array([[flag] for _, flag, _ in OF_INPUTS.values()])
