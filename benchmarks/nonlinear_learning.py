"""`fit` and `train` on nonlinear plants with noisy sensors, judged in deployment mode.

python benchmarks/nonlinear_learning.py [stirred] [tanks]
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import yaml
from common import mean_cost, row

import meshmpc

STEPS, LOGGED, EPISODES = 300, 300, 2
SIMULATION = {"episode_steps": 50, "episodic": True}


def stirred(rate: float = 1, energy: float = 8750, cooling: float = 2.09) -> dict[str, Any]:
    """Arrhenius' kinetics in continuous time. Only the temperature has a sensor."""
    made = "rate * exp(energy * (1 / 350 - 1 / T)) * c"
    agent = {
        "inputs": ["jacket"],
        "parameters": {"rate": rate, "energy": energy, "cooling": cooling},
        "model": {
            "equations": {
                "c": f"1 - c - {made}",
                "T": f"350 - T + 209 * {made} + cooling * (jacket - T)",
            },
            "outputs": {"temperature": "T"},
        },
        "estimator": {"sensor_noise": 0.2},
        "cost": {
            "Q": [1000, 0],
            "move": 0.01,
            "setpoint": {"state": {"steps": {0: [0.9, 0], 25: [0.8, 0]}}},
        },
        "limits": {"input": {"lower": 280, "upper": 315}, "initial_input": 297},
        "plant": {
            "initial": [0.91, 320],
            "parameters": {"rate": 1, "energy": 8750, "cooling": 2.09},
            "sensor_noise": 0.2,
        },
    }
    return {
        "horizon": 8,
        "time": "continuous",
        "dt": 0.2,
        "simulation": SIMULATION,
        "agents": {"reactor": agent},
    }


def tanks(upper: float = 0.3, lower: float = 0.25) -> dict[str, Any]:
    """Two pairs with outflow by a square root. Of each, only the lower tank's outflow is read."""
    agents = {}
    for name, inflow, wanted in (("north", "", 2.0), ("south", " + 0.1 * sqrt(north.low)", 3.0)):
        agents[name] = {
            "inputs": ["pump"],
            "parameters": {"upper": upper, "lower": lower},
            "model": {
                "equations": {
                    "high": "high + pump - upper * sqrt(high)",
                    "low": f"low + upper * sqrt(high) - lower * sqrt(low){inflow}",
                },
                "outputs": {"outflow": "0.25 * sqrt(low)"},
            },
            "estimator": {"sensor_noise": 0.003},
            "cost": {
                "Q": [0, 10],
                "move": 1,
                "setpoint": {"state": {"steps": {0: [0, wanted], 25: [0, 1.5 * wanted]}}},
            },
            "limits": {"input": {"lower": 0.1, "upper": 0.8}, "initial_input": 0.35},
            "plant": {
                "initial": [1.4, wanted],
                "parameters": {"upper": 0.3, "lower": 0.25},
                "sensor_noise": 0.003,
            },
        }
    return {"horizon": 10, "simulation": SIMULATION, "agents": agents}


# The scenario with wrong guesses, that with the truth, and the size of the step test.
CASES = {
    "stirred": (stirred(1.3, 8000, 1.7), stirred(), 5),
    "tanks": (tanks(0.36, 0.21), tanks(), 0.2),
}


def deployed(scenario: Any, policy: Any = None) -> float:
    return mean_cost(scenario, policy, EPISODES, mode="deployment", period=60)


def main(name: str, folder: Path) -> None:
    guessed, true, size = CASES[name]
    truth = {agent: own["parameters"] for agent, own in true["agents"].items()}

    def errors(found: dict[str, dict[str, Any]], prefix: str = "") -> str:
        shares = ((a, n, found[a][prefix + n] / v - 1) for a in truth for n, v in truth[a].items())
        return ", ".join(f"{agent}.{key} {share:+.1%}" for agent, key, share in shares)

    row(name, "guesses", deployed(guessed), "true parameters", deployed(true))
    log = meshmpc.step_test(guessed, size, folder / "log.csv", steps=LOGGED).record
    fit = meshmpc.fit(guessed, log, folder / "fitted.yaml")
    fitted = yaml.safe_load(fit.scenario.read_text())["agents"]
    found = {agent: own["parameters"] for agent, own in fitted.items()}
    row(name, "fit", deployed(fit.scenario), errors(found), fit.trusted, fit.warnings)
    run = meshmpc.train(guessed, folder / "run", steps=STEPS, runtime="local")
    policy = meshmpc.Policy.read(run.policy)
    learned = errors({agent: policy.blocks(agent) for agent in truth}, "physical.")
    row(name, "train", deployed(guessed, policy), learned, run.better)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as folder:
            main(name, Path(folder))
