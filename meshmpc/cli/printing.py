"""Results as JSON, and as text for people."""

import dataclasses
import json
import math
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from meshmpc.driver.training import Training
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.numbers import counted
from meshmpc.scenario.signals import label
from meshmpc.verbs.check import Summary
from meshmpc.verbs.evaluate import Evaluation
from meshmpc.verbs.solve import Solution
from meshmpc.verbs.verdicts import of_run

MOST_AGENTS = 20  # shown one by one
MOST_STAGES = 12


def show(result: Any, lines: Iterable[str], as_json: bool, without: tuple[str, ...] = ()) -> None:
    if as_json:
        given = result if isinstance(result, dict) else vars(result)
        fields = {key: value for key, value in given.items() if key not in without}
        print(json.dumps(_plain(fields), allow_nan=False))
    else:
        print("\n".join(lines))


def _plain(value: Any) -> Any:
    """JSON has no infinity, so what is not finite becomes null."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def summary_lines(summary: Summary) -> Iterator[str]:
    count = len(summary.agents)
    size = f"{counted(count, 'agent')}, {counted(summary.links, 'link')}"
    yield f"{summary.name} is valid: {size}, horizon {summary.horizon}"
    for agent in summary.agents[:MOST_AGENTS]:
        counts = {"state": agent.states, "input": agent.inputs, "output": agent.outputs}
        signals = ", ".join(
            counted(len(n), kind) for kind, n in counts.items() if n or kind == "input"
        )
        signals += ", a Kalman filter" * agent.estimator
        yield (
            f"  {agent.name}: {signals}, talks to {', '.join(agent.neighbours) or 'no one'}; "
            f"learns {counted(agent.parameters, 'number')}; solver {agent.solver}"
        )
    if count > MOST_AGENTS:
        yield f"  and {count - MOST_AGENTS} more"
    yield from (f"  {note}" for note in summary.files[: 5 * MOST_AGENTS])
    if rounds := summary.rounds:
        yield (
            f"A step needs {'' if rounds.converged else 'at least '}{rounds.median} rounds in the "
            f"median and {rounds.most} at most, and the first needs {rounds.first}. "
            f"On this machine, allow a period of {rounds.period:.2g} s."
        )
    if summary.points:
        yield f"{sum(point.ok for point in summary.points)} of {len(summary.points)} points work."
    for point in (each for each in summary.points if not each.ok):
        yield f"  {point.point} ({point.role} of {point.agent}.{point.signal}): {point.cause}"
    yield from (f"warning: {warning}" for warning in summary.warnings)


def solution_lines(scenario: Scenario, solution: Solution, name: str) -> Iterator[str]:
    ending = "converged" if solution.converged else "did NOT converge"
    yield f"{name} = {solution.value:.8g} ({ending} in {counted(solution.iterations, 'iteration')})"
    yield (
        f"Primal residual {solution.primal_residual:.2g}, dual residual "
        f"{solution.dual_residual:.2g}, estimated loss {solution.loss:.2g}"
    )
    if any(place.turns for place in scenario.places):
        gap = solution.relaxation_gap
        known = f"{gap:.3g}" if np.isfinite(gap) else "not known"
        yield f"Inputs switch, so this is a heuristic optimum. Its gap to the relaxation is {known}"
    for agent, signals in list(scenario.signals.items())[:MOST_AGENTS]:
        action = solution.action.get(agent)
        yield f"\n{agent}" + ("" if action is None else f": action {_numbers(action, 0)}")
        states = [] if signals.hidden else signals.states
        names = [label(signal) for signal in (*states, *signals.outputs, *signals.inputs)]
        outputs = solution.outputs[agent].T[: len(signals.outputs)]
        rows = [*solution.states[agent].T, *outputs, *solution.inputs[agent].T]
        names += scenario.agents[agent].meters
        rows += [solution.plan[agent][meter] for meter in scenario.agents[agent].meters]
        width = max(map(len, ["stage", *names]))
        yield f"  {'stage':{width}} {_numbers(np.arange(0.0, len(rows[0]))[:MOST_STAGES])}"
        for signal, values in zip(names, rows, strict=True):
            yield f"  {signal:{width}} {_numbers(values[:MOST_STAGES])}"
        for limit in (limit for limit in solution.limits if limit.agent == agent):
            for word, stages in (("active", limit.active), ("VIOLATED", limit.violated)):
                if stages:
                    what = f"{limit.side} limit {limit.limit:.4g} of {limit.signal}"
                    yield f"  {what}: {word} at stage {', '.join(map(str, stages))}"
    for meter in list(scenario.file.meters)[:MOST_AGENTS]:
        yield f"\nmeter {meter}: {_numbers(solution.plan[meter][:MOST_STAGES])}"
    if len(scenario.names) > MOST_AGENTS:
        yield "\n--json gives every agent"


def _numbers(values: Array, width: int = 9) -> str:
    shown = np.where(np.abs(values) < 1e-9 * np.abs(values).max(), 0, values) if width else values
    return " ".join(f"{value:{width or ''}.{3 if width else 6}g}" for value in shown)


def training_lines(training: Training, episode_steps: int) -> Iterator[str]:
    yield f"Trained {training.steps} steps at {1000 * training.seconds_per_step:.1f} ms a step."
    if training.before and training.after:
        yield f"On the plant, for {episode_steps} steps, with one standard error:"
        learned = training.rejected or training.after
        for word, score in (("before", training.before), ("after", learned)):
            cost, cost_error = episode_steps * score.cost, episode_steps * score.cost_error
            count, error = episode_steps * score.violations, episode_steps * score.violations_error
            yield (
                f"  {word:6}  cost {cost:.4g} ± {cost_error:.2g}, violations {count:.1f} ± "
                f"{error:.1f}  (seen over {score.steps} steps)"
            )
    verdict = of_run(vars(training))
    yield from (verdict.headline, *verdict.lines)
    yield f"Policy: {training.policy}"


def evaluation_lines(evaluation: Evaluation) -> Iterator[str]:
    yield f"Over {counted(len(evaluation.costs), 'episode')}:"
    for word, values in (("cost", evaluation.costs), ("violations", evaluation.violations)):
        yield (
            f"  {word:10}  mean {np.mean(values):.5g}, median {np.median(values):.5g}, "
            f"from {min(values):.5g} to {max(values):.5g}"
        )
    rounds = np.concatenate(evaluation.rounds)
    yield f"  {'rounds':10}  median {np.median(rounds):.0f} in a step, at most {rounds.max()}"
    for name in list(evaluation.meters[0])[:MOST_AGENTS]:
        accounts = [episode[name] for episode in evaluation.meters]
        peaks = [each.peak for each in accounts if each.peak is not None]
        peak = f", mean peak {np.mean(peaks):.4g}" if peaks else ""
        yield f"  meter {name}: mean bill {np.mean([each.bill for each in accounts]):.5g}{peak}"
    yield from (f"warning: {warning}" for warning in evaluation.warnings)
