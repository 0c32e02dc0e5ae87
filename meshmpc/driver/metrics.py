"""Prometheus metrics, in a registry of their own. docs/metrics.md lists them."""

import contextlib
import time
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, start_http_server
from prometheus_client.core import Metric

from meshmpc.actors.ticks import Tick
from meshmpc.driver.stretch import Stretch
from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array, Mask
from meshmpc.plant.world import OVERRIDES
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.deployment import Report
from meshmpc.protocols.step import FAULTS
from meshmpc.scenario.loading import Scenario

SECONDS = [digit * 10.0**power for power in range(-4, 2) for digit in (1, 2, 5)]
ITERATIONS = [1, 2, 5, 10, 15, 20, 30, 50, 100, 200, 500, 1000]
CAUSES = ("measurement", "neighbour", "solver", "silent_agent", "safe_input", *OVERRIDES)


class _Registry(CollectorRegistry):
    """A registry without `_created` series. The client's own switch would affect the user's too."""

    def collect(self) -> Iterable[Metric]:
        for family in super().collect():
            created = f"{family.name}_created"
            family.samples = [sample for sample in family.samples if sample.name != created]
            yield family


class Metrics:
    """The metrics that `serve` and `train` have in common."""

    def __init__(self, scenario: Scenario) -> None:
        self.registry, self._names = _Registry(), list[str]()
        self.stepped_at = time.monotonic()  # when a step was last reported, or else the start
        self._of_agents: list[tuple[Counter, list[Counter]]] = []
        self.steps = self._counter("steps", "Plant steps.")
        self.late_steps = self._counter(
            "late_steps", "Steps at which any agent missed the deadline."
        )
        self.misses = self._by_agent("deadline_misses", "Inputs that did not come by the deadline.")
        self.restarts = self._by_agent("agent_restarts", "Times that the agent was restarted.")
        self.plant_restarts = self._counter(
            "plant_restarts", "Times that the plant's side was restarted."
        )
        self.cost = self._by_agent("cost", "Cost charged.")
        self.violations = self._by_agent("violations", "Steps outside a limit.")
        self.traffic = self._by_agent("sent_bytes", "Payload sent to neighbours and the plant.")
        self.fallbacks = self._counter(
            "fallbacks", "Steps that fell back, by cause.", "agent", "cause"
        )
        self.unconverged = self._by_agent(
            "unconverged_steps", "Steps at which ADMM did not converge."
        )
        self.breaches = self._by_agent("breach_steps", "Steps whose plan broke a hard limit.")
        self.dropped = self._counter("dropped_transitions", "Steps that were not learned from.")
        self.save_failures = self._counter(
            "state_save_failures", "Failed writes of the state folder."
        )
        self.step_time = self._histogram("step_seconds", "From measurement to input.", SECONDS)
        self.solve_time = self._histogram("solve_seconds", "An agent's ADMM run.", SECONDS)
        self.iterations = self._histogram(
            "admm_iterations", "Iterations of an ADMM run.", ITERATIONS
        )
        self._evidence = {
            field: self._gauge(f"admm_{field}", text, "agent")
            for field, text in (
                ("primal_residual", "How far the last ADMM run's values are from agreement."),
                ("dual_residual", "How far the last ADMM run's prices are from agreement."),
                ("residual", "The larger of the last ADMM run's two residuals."),
                ("loss", "The agent's share of what the last plan may cost above the best."),
            )
        }
        self.td_error = self._gauge("td_error", "Mean size of the latest TD errors.")
        self.version = self._gauge(
            "policy_version", "Rises with each change of policy or settings."
        )
        self.up = self._gauge("agent_up", "1 if the agent is running.", "agent")
        self.period = self._gauge("period_seconds", "The control period.")
        self.paused = self._gauge("paused", "1 while the safe input is held.")
        self.learning = self._gauge("learning", "1 while learning.")
        self.learning_stopped = self._gauge(
            "learning_stopped", "1 once learning has given up, until the mode is set again."
        )
        self._gauges = {
            kind: self._gauge(kind, text, "agent", "signal", "unit")
            for kind, text in (
                ("state", "The last measured state."),
                ("output", "The last measured output."),
                ("input", "The last applied input."),
            )
        }
        self.label(scenario)

    def label(self, scenario: Scenario) -> None:
        """The counters of agents that stay go on, and those of the others are dropped."""
        gone, self._names = {*self._names} - {*scenario.names}, scenario.names
        counters = (counter for counter, _ in self._of_agents)
        for metric in (self.fallbacks, self.up, *self._evidence.values(), *counters):
            for name in gone:
                metric.remove_by_labels({"agent": name})
        for counter, children in self._of_agents:
            children[:] = [counter.labels(name) for name in self._names]
        for gauge in self._gauges.values():
            gauge.clear()
        self._signals = [
            self._gauges[kind].labels(name, s.name, s.unit) for kind, name, s in scenario.recorded
        ]
        for name in self._names:  # so that a rate exists before the first event
            for cause in CAUSES:
                self.fallbacks.labels(name, cause)

    def ticks(self, ticks: Sequence[Tick], shadow: bool = False) -> None:
        missed = np.array([tick.missed for tick in ticks])
        self.late_steps.inc(missed.any(axis=1).sum())
        self._add(self.misses, missed)
        self._add(self.violations, np.array([tick.violated for tick in ticks]))
        for tick in ticks:
            for cause, flags in tick.fallbacks.items():
                for agent in np.flatnonzero(flags):
                    self.fallbacks.labels(self._names[agent], cause).inc()
            self.step_time.observe(tick.seconds)
        inputs = ticks[-1].proposed if shadow else ticks[-1].inputs
        self._steps(np.array([tick.costs for tick in ticks]), ticks[-1].readings, inputs)

    def report(self, agent: int, report: Report) -> None:
        name = self._names[agent]
        self.traffic[agent].inc(report.bytes_sent)
        self.unconverged[agent].inc(report.faults["unconverged"])
        self.breaches[agent].inc(report.faults["breach"])
        for cause in report.faults.keys() & CAUSES:
            self.fallbacks.labels(name, cause).inc(report.faults[cause])
        for seconds, iterations, _ in report.solves:
            self.solve_time.observe(seconds)
            self.iterations.observe(iterations)
        if report.solves:
            self._show(name, report.solves[-1][2])

    def learned(self, td_errors: Array) -> None:
        known = td_errors[np.isfinite(td_errors)]
        self.dropped.inc(len(td_errors) - len(known))
        if known.size:
            self.td_error.set(np.abs(known).mean())

    def trained(self, stretch: Stretch, seconds: float) -> None:
        self.learning.set(1)
        self.learned(stretch.td_errors)
        self._add(self.violations, stretch.violated)
        self._add(self.unconverged, stretch.faults[..., FAULTS.index("unconverged")])
        self._add(self.breaches, stretch.faults[..., FAULTS.index("breach")])
        self._steps(stretch.costs, stretch.readings[-1], stretch.inputs[-1])
        for iterations in stretch.iterations:
            self.iterations.observe(iterations)
            self.step_time.observe(seconds / len(stretch.iterations))
        for name, evidence in zip(self._names, stretch.evidence[-1], strict=True):
            self._show(name, Evidence(*evidence))
        for _, agent, cause in np.argwhere(stretch.overrides):
            self.fallbacks.labels(self._names[agent], OVERRIDES[cause]).inc()

    def _show(self, agent: str, evidence: Evidence) -> None:
        for field, gauge in self._evidence.items():
            gauge.labels(agent).set(getattr(evidence, field))

    def _steps(self, costs: Array, states: Array, inputs: Array) -> None:
        self.steps.inc(len(costs))
        self.stepped_at = time.monotonic()
        self._add(self.cost, np.where(np.isfinite(costs), costs, 0).clip(0))
        for gauge, value in zip(self._signals, [*states, *inputs], strict=True):
            gauge.set(value)

    def _add(self, counters: list[Counter], rows: Array | Mask) -> None:
        for counter, amount in zip(counters, rows.sum(axis=0).tolist(), strict=True):
            if amount:
                counter.inc(amount)

    def _by_agent(self, name: str, text: str) -> list[Counter]:
        """The list has each agent's, once they are labelled."""
        self._of_agents.append((self._counter(name, text, "agent"), []))
        return self._of_agents[-1][1]

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"meshmpc_{name}", text, labels, registry=self.registry)

    def _gauge(self, name: str, text: str, *labels: str) -> Gauge:
        return Gauge(f"meshmpc_{name}", text, labels, registry=self.registry)

    def _histogram(self, name: str, text: str, buckets: Sequence[float]) -> Histogram:
        return Histogram(f"meshmpc_{name}", text, buckets=buckets, registry=self.registry)


@contextlib.contextmanager
def exporting(scenario: Scenario, port: int | None) -> Iterator[Metrics | None]:
    """Serve metrics on loopback for a block, if a port is given."""
    if port is None:
        yield None
        return
    metrics = Metrics(scenario)
    try:
        server, _ = start_http_server(port, "127.0.0.1", metrics.registry)
    except (OSError, OverflowError) as error:
        raise InputError("metrics_port", f"cannot listen on port {port}: {error}") from None
    with server:
        try:
            yield metrics
        finally:
            server.shutdown()
