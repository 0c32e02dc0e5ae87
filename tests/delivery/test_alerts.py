"""Every alert rule at periods of 1, 60 and 1,800 s, in promtool's logical time.

Each case is one service, which is healthy, then has a fault, and then is healthy again. The
alerts that it names must each begin once, in time, and end. No other alert may ever fire.
"""

import re
import subprocess
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pytest
import yaml
from processes import ROOT, program

FOLDER = ROOT / "deploy/prometheus"
RULES = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"][0]["rules"]
ALERTS = [rule["alert"] for rule in RULES if "alert" in rule]
MINUTE, HOUR = 60, 3600


class Clock(NamedTuple):
    """The times of a run, in seconds."""

    period: int
    scrape: int
    evaluation: int
    window: int  # over which the rules take a share of steps
    begins: int  # the fault
    ends: int
    last: int

    @property
    def times(self):
        return np.arange(0, self.last + 1, self.scrape)

    @property
    def steps(self):
        return self.times // self.period


CLOCKS = [
    Clock(1, 15, 30, 10 * MINUTE, 12 * MINUTE, 77 * MINUTE, 95 * MINUTE),
    Clock(60, 30, 60, 2 * HOUR, 2 * HOUR, 7 * HOUR, 9 * HOUR + 10 * MINUTE),
    Clock(1800, 120, 240, 24 * HOUR, 24 * HOUR, 74 * HOUR, 100 * HOUR),
]


def during(clock, steps=None):
    """For the whole fault, or for its first `steps`."""
    ends = clock.ends if steps is None else clock.begins + steps * clock.period
    return 1 * ((clock.begins <= clock.times) & (clock.times < ends))


def high(steps=None):
    return lambda clock: during(clock, steps)


def low(steps=None):
    return lambda clock: 1 - during(clock, steps)


def every(count, most=None):
    """A counter that rises at one step in `count` during the fault."""

    def values(clock):
        first, last = clock.begins // clock.period, clock.ends // clock.period
        return np.ceil((clock.steps.clip(first, last) - first) / count).clip(0, most)

    return values


def near(threshold):
    """Events at twice the threshold for one window, and then at just about the threshold."""

    def values(clock):
        times = clock.times.clip(clock.begins, clock.ends) - clock.begins
        steps = times // clock.period + times.clip(0, clock.window) // clock.period
        return np.floor(steps * threshold * 0.95)

    return values


def stalled(clock):
    return np.where(during(clock), clock.times - clock.begins, clock.times % clock.period)


def at_the_start(steps):
    return lambda clock: 1 * (clock.steps < steps)


class Case(NamedTuple):
    """`alerts` has, for each alert that must fire, the time within which it must."""

    series: dict[str, Callable]
    alerts: dict[str, Callable] = {}  # noqa: RUF012


def within(minutes, periods=0, windows=0):
    return lambda clock: minutes * MINUTE + periods * clock.period + windows * clock.window


AGENT, INPUT = '{agent="a"}', '{agent="a",signal="valve"}'
SAFE, SOLVER = (f'fallbacks_total{{agent="a",cause="{c}"}}' for c in ("safe_input", "solver"))
SHARES = {
    "DeadlineMisses": ("late_steps_total", 0.01),
    "FallingBack": (SOLVER, 0.05),
    "NotConverging": (f"unconverged_steps_total{AGENT}", 0.05),
    "Violations": (f"violations_total{AGENT}", 0.05),
}


def point(agent, cause, failing=during, role="reading"):
    labels = f'agent="{agent}",signal="flow",role="{role}",point="{agent}/flow"'
    return {
        f"point_ok{{{labels}}}": lambda clock: 1 - failing(clock),
        f'point_failure{{{labels},cause="{cause}"}}': failing,
    }


def links(**sites):
    return {f'link_up{{site="{name}"}}': values for name, values in sites.items()}


CASES = {
    "down": Case({"up": low()}, {"Down": within(1)}),
    "stalled": Case({"step_age_seconds": stalled}, {"Stalled": within(2, periods=2)}),
    "agent down": Case({f"agent_up{AGENT}": low()}, {"AgentDown": within(1)}),
    "safe input": Case(
        {f"on_safe_input{AGENT}": high(), SAFE: every(1)}, {"OnSafeInput": within(2)}
    ),
    **{
        f"{name}, often": Case({series: every(3)}, {name: within(5, windows=0.25)})
        for name, (series, _) in SHARES.items()
    },
    **{
        f"{name}, near 5%": Case({series: near(0.05)}, {name: within(5, windows=1)})
        for name, (series, _) in SHARES.items()
    },
    "rare events": Case(
        {series: every(round(3 / threshold)) for series, threshold in SHARES.values()}
    ),
    "two events in a young service": Case(
        {series: lambda clock: clock.steps.clip(0, 2) for series, _ in SHARES.values()}
    ),
    "agent restarts": Case(
        {f"agent_restarts_total{AGENT}": every(1)}, {"Restarting": within(1, periods=4)}
    ),
    "plant restarts": Case(
        {"plant_restarts_total": every(1)}, {"Restarting": within(1, periods=4)}
    ),
    "two restarts": Case({f"agent_restarts_total{AGENT}": every(1, most=2)}),
    "breach": Case(
        {
            f"breach_steps_total{AGENT}": lambda clock: every(1)(
                clock._replace(ends=clock.last // 3)
            )
        },
        {"HardLimitOutOfReach": within(0, periods=1)},
    ),
    "full disk": Case(
        {"state_save_failures_total": every(1)}, {"StateNotSaved": within(0, periods=1)}
    ),
    "lost link": Case(links(east=low()) | point("a", "no link"), {"LinkLost": within(1)}),
    "lost link, and a bad point at another site": Case(
        links(east=low(), west=low(0)) | point("a", "no link") | point("b", "it is not a number"),
        {"LinkLost": within(1), "PointFailing": within(5)},
    ),
    "silent point": Case(
        point("a", "no value has arrived"), {"PointFailing": within(5, periods=2)}
    ),
    "a slow start": Case(
        {f"input_waiting{INPUT}": at_the_start(3)}
        | point("a", "no value has arrived", at_the_start(2))
    ),
    "not delivered": Case({f"input_delivered{INPUT}": low()}, {"InputNotDelivered": within(1)}),
    "waiting": Case({f"input_waiting{INPUT}": high()}, {"InputWaiting": within(2, periods=3)}),
    "waiting after a reconnection": Case({f"input_waiting{INPUT}": high(2)}),
    "stuck": Case({f"input_following{INPUT}": low()}, {"ActuatorStuck": within(0)}),
    "manual": Case({f"input_manual{INPUT}": high()}, {"InputInManual": within(60)}),
    "fixed": Case({f"input_fixed{INPUT}": high()}, {"InputInManual": within(60)}),
    "briefly in manual": Case({f"input_manual{INPUT}": high(1)}),
    "stale": Case({f"forecast_stale{INPUT}": high()}, {"ForecastStale": within(5)}),
    "peer away": Case({'peer_in_step{peer="a"}': low()}, {"PeerOutOfStep": within(2, periods=3)}),
    "peer restarts": Case({'peer_in_step{peer="a"}': low(2)}),
    "learning": Case({"learning_stopped": high()}, {"LearningStopped": within(0)}),
}
HEALTHY = {
    "period_seconds": lambda clock: np.full(len(clock.times), clock.period),
    "steps_total": lambda clock: clock.steps + 1,
    "step_age_seconds": lambda clock: clock.times % clock.period,
}


def input_series(clock):
    for case, (series, _) in CASES.items():
        for selector, values in (HEALTHY | series).items():
            name, _, labels = selector.rstrip("}").partition("{")
            name = name if name == "up" else f"meshmpc_{name}"
            runs = ((value, len(list(run))) for value, run in groupby(values(clock)))
            yield {
                "series": f'{name}{{job="meshmpc",instance="{case}",{labels}}}',
                "values": " ".join(f"{v}+0x{n - 1}" if n > 1 else f"{v}" for v, n in runs),
            }


def expectation(time, query, alerts):
    """The query gives 1 for each of these pairs of a case and an alert, and gives nothing else."""
    labels = (f'{{instance="{case}",alertname="Meshmpc{name}"}}' for case, name in alerts)
    return {
        "expr": f"sum by (instance, alertname) ({query})",
        "eval_time": f"{int(time)}s",
        "exp_samples": [{"labels": each, "value": 1} for each in labels],
    }


def expectations(clock):
    firing, step = 'ALERTS{alertstate="firing"}', clock.evaluation
    due = {(c, name): limit for c, case in CASES.items() for name, limit in case.alerts.items()}
    yield expectation(clock.last, f"max_over_time({firing}[{clock.last}s])", due)
    yield expectation(clock.begins - 1, f"max_over_time({firing}[{clock.begins}s])", [])
    yield expectation(clock.last, firing, [])
    for (case, name), limit in due.items():
        own = f'ALERTS{{alertstate="firing",instance="{case}",alertname="Meshmpc{name}"}}'
        beginnings = f"({own} unless {own} offset {step}s)[{clock.last}s:{step}s]"
        yield expectation(clock.last, f"count_over_time({beginnings})", [(case, name)])
        yield expectation(clock.begins + limit(clock) + 2 * step, own, [(case, name)])
        if case != "breach":
            yield expectation(clock.ends - 1, own, [(case, name)])


@pytest.mark.parametrize("clock", CLOCKS, ids=lambda clock: f"{clock.period} s")
def test_each_fault_fires_its_alerts_once_and_in_time_and_nothing_else_fires(clock, tmp_path):
    test = {
        "interval": f"{clock.scrape}s",
        "input_series": list(input_series(clock)),
        "promql_expr_test": list(expectations(clock)),
    }
    file = {
        "rule_files": [str(FOLDER / "alerts.yml")],
        "evaluation_interval": f"{clock.evaluation}s",
        "tests": [test],
    }
    (tmp_path / "test.yml").write_text(yaml.dump(file))
    command = program("promtool"), "test", "rules", tmp_path / "test.yml"
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_has_a_case_and_an_entry_in_the_runbook():
    assert {f"Meshmpc{name}" for case in CASES.values() for name in case.alerts} == {*ALERTS}
    assert re.findall(r"^## (\w+)", (ROOT / "deploy/runbook.md").read_text(), re.M) == ALERTS
