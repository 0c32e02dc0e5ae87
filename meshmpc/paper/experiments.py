"""The runs behind the paper's figures. Each is a job for one process, on the local runtime."""

import contextlib
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meshmpc.driver.baselines import Baseline
from meshmpc.errors import DivergedError
from meshmpc.protocols.settings import AdmmSettings
from meshmpc.scenario.loading import load
from meshmpc.verbs.evaluate import evaluate
from meshmpc.verbs.solve import solve
from meshmpc.verbs.train import train

Outcome = tuple[list[float], list[int]]  # the cost and the violations of each episode


@dataclass(frozen=True)
class Effort:
    marks: tuple[int, ...] = (1000, 5000, 20_000)  # steps at which the academic policy is scored
    academic_episodes: int = 8
    training_episodes: int = 100
    power_episodes: int = 100
    samples: int = 25

    def marks_for(self, centralised: bool) -> tuple[int, ...]:
        """The centralised learner sets its QP up anew at each solve, so it stops a mark early."""
        return self.marks[:-1] if centralised else self.marks


QUICK = Effort((20, 60, 100), 1, 2, 2, 2)


def dual_errors(penalty: float | None = None, iterations: int = 50) -> list[float]:
    """Σ ‖λ - λ*‖ + ‖μ - μ*‖ over the agents after each iteration, from a cold start."""
    scenario = load("academic")
    state = {
        n: truth.initial for n, truth in zip(scenario.names, scenario.world.truths, strict=True)
    }
    exact = solve(scenario, state, centralised=True)
    errors = []
    for count in range(1, iterations + 1):
        found = solve(
            scenario, state, admm=AdmmSettings(iterations=count, penalty=penalty), runtime="local"
        )
        pairs = (found.costates, exact.costates), (found.multipliers, exact.multipliers)
        errors.append(sum(float(np.linalg.norm(a[n] - b[n])) for a, b in pairs for n in state))
    return errors


def scored(name: str, episodes: int, noise: Path | None, seed: int, **controller: Any) -> Outcome:
    found = evaluate(name, episodes=episodes, noise=noise, seed=seed, runtime="local", **controller)
    return found.costs, found.violations


def baseline(name: str, rival: Baseline, episodes: int, noise: Path | None, seed: int) -> Outcome:
    return scored(name, episodes, noise, seed, baseline=rival)


def academic_learning(
    folder: Path, effort: Effort, seed: int, centralised: bool
) -> dict[int, Outcome]:
    """Train, and score the policy at each mark. The marks after a divergence are left out."""
    scores = {} if centralised else {0: scored("academic", effort.academic_episodes, None, seed)}
    with contextlib.suppress(DivergedError):
        for mark in effort.marks_for(centralised):
            resume = mark != effort.marks[0]
            options: dict[str, Any] = {
                "centralised": centralised,
                "resume": resume,
                "runtime": "local",
            }
            run = train("academic", folder, steps=mark, seed=seed, recipe="paper", **options)
            shutil.copy(run.policy, folder / f"policy-{mark}.json")
            scores[mark] = scored("academic", effort.academic_episodes, None, seed, policy=folder)
    return scores


def power_learning(folder: Path, effort: Effort, noise: Path | None, seed: int) -> Outcome:
    with contextlib.suppress(DivergedError):
        train(
            "power",
            folder,
            episodes=effort.training_episodes,
            seed=seed,
            recipe="paper",
            runtime="local",
        )
    return scored("power", effort.power_episodes, noise, seed, policy=folder)
