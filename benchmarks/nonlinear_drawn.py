"""The picture and the figures of docs/reactors.md: the built-in, beside IPOPT and a linear model.

python benchmarks/nonlinear_drawn.py [FOLDER]
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from common import row
from nonlinear import stirred_reactors

import meshmpc
from meshmpc.figures.drawing import LIMIT, grid, styled

DEPLOYED: dict[str, Any] = {"episodes": 1, "mode": "deployment", "runtime": "local"}


def linearised() -> dict[str, Any]:
    """Each reaction rate is its tangent at the first state, and a filter takes up the rest."""
    data = meshmpc.load("reactors").to_dict()
    for agent in data["agents"].values():
        (c, T), equations = agent["plant"]["initial"], agent["model"]["equations"]
        factor = float(np.exp(-8750 / T))
        tangent = f"({factor} * c + {factor * c * 8750 / T**2} * (T - {T}))"
        agent["plant"]["equations"], agent["estimator"] = equations, {"sensor_noise": [1e-3, 0.1]}
        linear = {
            key: each.replace("exp(-8750 / T) * c", tangent) for key, each in equations.items()
        }
        agent["model"] = {"equations": linear}
    return data


if __name__ == "__main__":
    plant, ours = stirred_reactors(), meshmpc.evaluate("reactors", **DEPLOYED)
    row("", "cost", "steps above the limit", "unconverged", "median rounds")
    row("IPOPT", plant.central(60)[0])
    for name, found in {
        "meshmpc": ours,
        "linear": meshmpc.evaluate(linearised(), **DEPLOYED),
    }.items():
        rounds = float(np.median(found.rounds[0]))
        row(name, found.costs[0], found.violations[0], found.unconverged_steps, rounds)
    with styled():
        figure, ((left, right),) = grid(1, 2, height=2.8, sharex=True)
        minutes, central = 0.2 * np.arange(60), np.array(plant.states)
        for index, name in enumerate(plant.scenario["agents"]):
            for axes, column in ((left, 2 * index), (right, 2 * index + 1)):
                axes.plot(minutes, ours.states[0][:, column], color=f"C{index}", label=name)
                axes.plot(minutes, central[:, column], color="black", linestyle=":", linewidth=1)
        right.axhline(345, **LIMIT)
        left.set(xlabel="minute", ylabel="concentration [mol/l]")
        right.set(xlabel="minute", ylabel="temperature [K]")
        left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        figure.savefig(Path(*sys.argv[1:], "reactors.png"), dpi=80, metadata={"Software": None})
