"""A step test, a fit and MPC on the tclab simulator, against the best pair of PI loops.

python benchmarks/fitted_against_pi.py
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import row
from rig import STEP_SECONDS, WANTED, rig_without_models, simulator
from scipy.optimize import differential_evolution

import meshmpc

STEPS, MOVE_WEIGHT, SEEDS, TUNING_SEED = 120, 0.05, range(5), 100
Law = Callable[[Any], Any]


class Lab:
    """The simulator as a plant for the step test."""

    def __init__(self, seed: int) -> None:
        self._lab, self.step = simulator(seed), 0

    def measure(self) -> tuple[Any, Any]:
        return np.array([self._lab.T1, self._lab.T2]), np.zeros((31, 0))

    def apply(self, inputs: Any) -> None:
        self._lab.Q1(inputs[0])
        self._lab.Q2(inputs[1])
        self._lab.update(self._lab.tlast + STEP_SECONDS)
        self.step += 1

    def close(self) -> None:
        pass


def episode(law: Law, seed: int) -> tuple[float, ...]:
    """The MPC's own cost, the integral of the absolute error, and the overshoot."""
    lab, errors, inputs = Lab(seed), [], [np.zeros(2)]
    for _ in range(STEPS):
        readings = lab.measure()[0]
        errors.append(readings - WANTED)
        inputs.append(law(readings))
        lab.apply(inputs[-1])
    cost = np.square(errors).sum() + MOVE_WEIGHT * np.square(np.diff(inputs, axis=0)).sum()
    return float(cost), float(np.abs(errors).sum() * STEP_SECONDS), float(np.max(errors))


def pi_loops(tuning: Any) -> Law:
    """Gains, then integral times. The integrals stop while a heater is at its limit."""
    summed = np.zeros(2)

    def law(readings: Any) -> Any:
        error = WANTED - readings
        wanted = tuning[:2] * (error + (summed + error * STEP_SECONDS) / tuning[2:])
        summed[:] += error * STEP_SECONDS * (wanted == wanted.clip(0, 100))
        return wanted.clip(0, 100)

    return law


def by_mpc(scenario: Path, seed: int) -> tuple[float, ...]:
    with meshmpc.Controller(scenario) as controller:
        act = controller.act
        return episode(
            lambda t: np.concatenate([*act({"left": t[0], "right": t[1]}).values()]), seed
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        draft, log = rig_without_models(), Path(folder, "log.csv")
        meshmpc.step_test(draft, 60, log, steps=200, plant=lambda: Lab(TUNING_SEED))
        fit = meshmpc.fit(draft, log, Path(folder, "lab.yaml"))
        found = {"MPC": [by_mpc(fit.scenario, seed) for seed in SEEDS]}
    best = differential_evolution(
        lambda tuning: episode(pi_loops(tuning), TUNING_SEED)[0],
        [(1, 30), (1, 30), (20, 400), (20, 400)],
        rng=0,
        tol=1e-3,
        maxiter=25,
        polish=False,
    ).x
    found[f"PI {best.round(1)}"] = [episode(pi_loops(best), seed) for seed in SEEDS]
    row("", "cost", "integral of the absolute error", "overshoot")
    for name, results in found.items():
        row(name, *np.mean(results, axis=0).tolist())
