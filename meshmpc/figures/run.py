"""The pictures of one training run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from meshmpc.errors import InputError
from meshmpc.figures.drawing import LIMIT, Picture, grid, trace, trace_with_mean
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.scenario.graph import drawing
from meshmpc.scenario.loading import Scenario, load
from meshmpc.scenario.signals import label
from meshmpc.storage.run import SUMMARY, parameter_columns

MOST_AGENTS = 6  # drawn one by one
MOST_SIGNALS = 8  # of one agent


@dataclass(frozen=True)
class Run:
    """A run's folder, read back. Columns go by position, as names may look alike."""

    scenario: Scenario
    summary: dict[str, Array]
    readings: Array
    inputs: Array
    parameters: Array  # the step, then every learned number
    metered: Array  # for each of `World.accounts`

    @classmethod
    def read(cls, folder: Path) -> "Run":
        scenario = load(folder / "scenario.yaml")
        ends = np.cumsum(
            [len(SUMMARY), scenario.world.readings[-1].stop, scenario.world.inputs[-1].stop]
        )
        width = int(ends[-1]) + len(scenario.names)
        history = _table(folder / "history.csv", width + len(scenario.world.accounts))
        if not len(history):
            raise InputError(folder, "the run has no steps yet")
        summary, *signals, _ = np.split(history, ends, axis=1)
        parameters = _table(folder / "parameters.csv", 1 + len(parameter_columns(scenario)))
        return cls(
            scenario,
            dict(zip(SUMMARY, summary.T, strict=True)),
            signals[0],
            signals[1],
            parameters,
            history[:, width:],
        )

    def blocks(self, agent: str) -> dict[str, Array]:
        """An agent's learned blocks over time, with one column for each number."""
        found, start = {}, 1
        for problem in self.scenario.problems[: self.scenario.names.index(agent) + 1]:
            initial = initial_parameters(problem)
            for name in problem.learned:
                if problem.name == agent:
                    found[name] = self.parameters[:, start : start + initial[name].size]
                start += initial[name].size
        return found


def _table(path: Path, width: int) -> Array:
    try:
        values = pd.read_csv(path).to_numpy(dtype=float)
    except (OSError, ValueError) as error:
        raise InputError(path, f"cannot be read: {error}") from None
    if values.shape[1] != width:
        raise InputError(
            path, f"has {values.shape[1]} columns, but the run's scenario gives {width}"
        )
    return np.asarray(values)


def pictures(run: Run) -> list[Picture]:
    shown = run.scenario.names[:MOST_AGENTS]
    note = f" The first {len(shown)} agents are shown." * (len(shown) < len(run.scenario.names))
    return [
        _graph(run.scenario),
        _learning(run),
        _signals(run, shown, note),
        *_meters(run),
        _parameters(run, shown, note),
        _admm(run),
    ]


def mark_limits(axes: Axes, *limits: float) -> None:
    for limit in filter(np.isfinite, limits):
        axes.axhline(limit, **LIMIT)


def _graph(scenario: Scenario) -> Picture:
    points, edges = drawing(scenario.problems)
    figure, ((axes,),) = grid(1, height=1.2 + 2 * float(np.ptp(points[:, 1])))
    axes.set(xlim=(-1.2, 1.2), ylim=(points[:, 1].min() - 0.2, points[:, 1].max() + 0.2))
    axes.axis("off")
    if len(points) > 40:
        axes.add_collection(
            LineCollection([points[list(edge)] for edge in edges], colors="#9aa5b1")
        )
        axes.scatter(*points.T, s=8, zorder=2)
        return Picture.of("The network", "A line joins agents that talk to each other.", figure)
    box = {"boxstyle": "round,pad=0.6", "facecolor": "#dbe7f5", "edgecolor": "#1f5fa8"}
    at = dict(zip(scenario.names, points, strict=True))
    nodes = {name: axes.annotate(name, at[name], ha="center", va="center", bbox=box) for name in at}
    for problem in scenario.problems:
        for source in problem.layout.depends_on:
            ends = {
                "patchA": nodes[source].get_bbox_patch(),
                "patchB": nodes[problem.name].get_bbox_patch(),
            }
            arrow = {
                "arrowstyle": "-|>",
                "color": "#52606d",
                "connectionstyle": "arc3,rad=0.06",
                **ends,
            }
            axes.annotate("", at[problem.name], at[source], arrowprops=arrow)
    return Picture.of(
        "The network", "An arrow points from an agent to one that depends on its signals.", figure
    )


def _learning(run: Run) -> Picture:
    figure, axes = grid(2, sharex=True)
    trace_with_mean(axes[0, 0], run.summary["step"], run.summary["cost"], "cost of a step")
    trace_with_mean(axes[1, 0], run.summary["step"], np.abs(run.summary["td_error"]), "|TD error|")
    axes[1, 0].set_xlabel("step")
    return Picture.of("Cost and TD error", "For the whole network.", figure)


def _signals(run: Run, shown: list[str], note: str) -> Picture:
    columns = []
    for name in shown:
        traces = run.scenario.traces(name)
        readings, inputs = (
            [each for each in traces if each[1] == k] for k in ("readings", "inputs")
        )
        columns.append(readings[: MOST_SIGNALS - len(inputs[:2])] + inputs[:2])
    figure, axes = grid(max(map(len, columns)), len(shown), height=1.5)
    for name, column, cells in zip(shown, columns, axes.T, strict=True):
        for cell, (signal, kind, position, lower, upper) in zip(cells, column, strict=False):
            trace(cell, run.summary["step"], getattr(run, kind)[:, position], linewidth=0.5)
            mark_limits(cell, lower, upper)
            cell.set_title(f"{name}: {label(signal)}")
        for cell in cells[len(column) :]:
            cell.axis("off")
    return Picture.of(
        "Measurements and inputs", f"By step. The dashed lines are the limits.{note}", figure
    )


def _meters(run: Run) -> list[Picture]:
    keys = run.scenario.world.accounts
    meters = [meter for meter, entry in keys if entry == "reading"]
    meters = sorted(meters, key=lambda meter: meter not in run.scenario.file.meters)[:MOST_AGENTS]
    if not meters:
        return []
    figure, axes = grid(len(meters), height=1.4, sharex=True)
    for meter, (cell,) in zip(meters, axes, strict=True):
        for (other, entry), values in zip(keys, run.metered.T, strict=True):
            if other == meter and entry != "bill":
                trace(cell, run.summary["step"], values, linewidth=0.7)
        cell.set_title(meter)
    caption = "By step: each meter's reading, and its peak so far if that is charged."
    return [Picture.of("Meters", caption, figure)]


def _parameters(run: Run, shown: list[str], note: str) -> Picture:
    columns = [run.blocks(name) for name in shown]
    figure, axes = grid(max(1, min(16, max(map(len, columns)))), len(shown), height=1.2)
    for name, blocks, cells in zip(shown, columns, axes.T, strict=True):
        for cell, (block, values) in zip(cells, blocks.items(), strict=False):
            cell.plot(run.parameters[:, 0], values[:, :50])
            cell.set_title(f"{name}: {block}")
        for cell in cells[len(blocks) :]:
            cell.axis("off")
    return Picture.of(
        "Parameters", f"As they were in use, by step; one line for each number.{note}", figure
    )


def _admm(run: Run) -> Picture:
    figure, ((left, right),) = grid(1, 2)
    trace(left, run.summary["step"], run.summary["residual"], linewidth=0.5)
    trace(right, run.summary["step"], run.summary["iterations"], linewidth=0.5)
    left.set(yscale="log", xlabel="step", ylabel="relative residual")
    right.set(xlabel="step", ylabel="iterations", ylim=(0, None))
    return Picture.of(
        "ADMM", "The worst residual in the network at the end of each step's run.", figure
    )
