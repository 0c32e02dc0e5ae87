"""The figures and pictures of docs/plants.md: one episode of each built-in, on the true plant.

python benchmarks/plants_drawn.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from common import row
from plants import episode

import meshmpc
from meshmpc.figures.drawing import LIMIT, grid, styled
from meshmpc.mpc.schedules import at_step
from meshmpc.scenario.signals import label


def drawn(name: str, found: meshmpc.Evaluation, file: Path) -> None:
    scenario, steps = meshmpc.load(name), range(len(found.inputs[0]))
    figure, ((left, right),) = grid(1, 2, height=2.6)
    signals = [*found.outputs[0].T, *found.inputs[0].T]
    for (kind, agent, signal), values in zip(scenario.recorded, signals, strict=True):
        axes = right if kind == "input" else left
        style = "steps-post" if kind == "input" else "default"
        axes.plot(values, label=f"{agent}: {signal.name}", drawstyle=style)
        axes.set(xlabel="step", ylabel=signal.unit if kind == "input" else label(signal))
    for agent, own in scenario.signals.items():
        values, kind = (
            scenario.values[agent],
            "output" if own.outputs else "state",
        )
        keys = [f"limits.{kind}.lower"] if scenario.agents[agent].cost.output is None else []
        for key in keys or ["cost.setpoint.output"]:
            line = [at_step(values[key], step)[0] for step in steps]
            left.plot(line, **LIMIT | ({} if keys else {"color": "grey"}), drawstyle="steps-post")
    for each in scenario.file.shared_limits:
        right.plot(found.inputs[0].sum(axis=1), color="black", label="sum", drawstyle="steps-post")
        right.axhline(each.upper, **LIMIT)
    right.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(file, dpi=80, metadata={"Software": None})


if __name__ == "__main__":
    row("", "deployment", "converged", "median rounds", "most")
    for name in ("tanks", "column", "rooms", "chargers"):
        short, converged = episode(name), episode(name, "training")
        rounds = short.rounds[0][1:]
        row(name, short.costs[0], converged.costs[0], round(np.median(rounds)), rounds.max())
        with styled():
            drawn(name, short, Path(*sys.argv[1:], f"{name}.png"))
