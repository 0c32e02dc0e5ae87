"""How often `fit` is wrong on step tests under drifting loads, and whether it says so.

python benchmarks/drifting_loads.py [FIRST_SEED [LOGS]]

The plants are the Shell heavy oil fractionator and random ones of its size, simulated here with no
code of meshmpc. Two loads that are not logged drift as random walks. Each response is judged by the
scenario that `fit` writes, at 160 minutes after a step.
"""

import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml
from common import in_parallel, row
from scipy import signal

import meshmpc

INPUTS, OUTPUTS = ["u1", "u2", "u3"], ["y1", "y2", "y7"]
# A row for each output: the gain, lag and dead time in minutes, of three inputs and two loads.
FRACTIONATOR = [
    [(4.05, 50, 27), (1.77, 60, 28), (5.88, 50, 27), (1.20, 45, 27), (1.44, 40, 27)],
    [(5.39, 50, 18), (5.72, 60, 14), (6.90, 40, 15), (1.52, 25, 15), (1.83, 20, 15)],
    [(4.38, 33, 20), (4.42, 44, 22), (7.20, 19, 0), (1.14, 27, 0), (1.26, 32, 0)],
]
MINUTES, ROWS, HORIZON = 4, 300, 40
MOVE, HOLD = 0.05, 24  # an input switches between -MOVE and MOVE, after HOLD rows on average
NOISE, DRIFT = 0.01, 0.017  # standard deviations: of a reading, and of a load's change in a row
WRONG = 0.3
DRAFT = {
    "horizon": HORIZON,
    "dt": MINUTES,
    "time": "continuous",
    "agents": {"column": {"inputs": INPUTS, "outputs": OUTPUTS}},
}


class Outcome(NamedTuple):
    """Of one response."""

    error: float  # as a share of the truth
    named: bool
    deviations: float  # the error over the standard deviation that `fit` gives, or NaN


def true_step(gain: float, lag: float, dead_time: float, minutes: Any) -> Any:
    return gain * -np.expm1(-np.clip(minutes - dead_time, 0, None) / lag)


def fractionator(_: int) -> Any:
    return FRACTIONATOR


def calmer_fractionator(_: int) -> Any:
    """Its loads act a quarter as strongly."""
    plant = np.array(FRACTIONATOR)
    plant[:, 3:, 0] /= 4
    return plant


def random_plant(seed: int) -> Any:
    """The fractionator's loads, with responses of either sign and lags up to 15 times apart."""
    random, plant = np.random.default_rng([seed, 1]), np.array(FRACTIONATOR)
    plant[:, :3, 0] = random.uniform(2, 7, (3, 3)) * random.choice([-1, 1], (3, 3))
    plant[:, :3, 1] = np.exp(random.uniform(np.log(8), np.log(120), (3, 3)))
    plant[:, :3, 2] = random.uniform(0, 30, (3, 3))
    return plant


def step_test(plant: Any, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    switches = np.cumsum(random.random((ROWS, 3)) < 1 / HOLD, axis=0) + random.integers(2, size=3)
    inputs = MOVE * (1 - 2 * (switches % 2))
    loads = random.normal(0, DRIFT, (ROWS, 2)).cumsum(axis=0)
    changes = np.diff(np.hstack([inputs, loads]), axis=0, prepend=0)
    outputs, minutes = random.normal(0, NOISE, (ROWS, 3)), MINUTES * np.arange(ROWS)
    for output, responses in zip(outputs.T, plant, strict=True):
        for moves, response in zip(changes.T, responses, strict=True):
            output += np.convolve(moves, true_step(*response, minutes))[:ROWS]
    return pd.DataFrame(np.hstack([inputs, outputs]), columns=INPUTS + OUTPUTS)


def written_step(response: dict[str, Any], minutes: float) -> float:
    """The step response of an entry of the scenario's `responses`."""
    numerator = response.get("numerator", [response.get("gain", 0)])
    denominator = response.get("denominator", [1, 0] if response.get("integrating") else [1])
    for lag in response.get("time_constants", []):
        denominator = np.polymul(denominator, [lag, 1])
    since = minutes - response.get("dead_time", 0)
    if since <= 0 or not any(numerator):
        return 0.0
    return float(signal.step((numerator, denominator), T=[0, since])[1][-1])


def outcomes(plant: Any, log: pd.DataFrame) -> list[Outcome]:
    with tempfile.TemporaryDirectory() as folder:
        fit = meshmpc.fit(DRAFT, log, Path(folder, "fitted.yaml"))
        model = yaml.safe_load(fit.scenario.read_text())["agents"]["column"]["model"]
    written = {(each["output"], each["input"]): each for each in model["responses"]}
    deviations = {(each.output, each.input): each.deviation for each in fit.responses}
    found, end = [], MINUTES * HORIZON
    for output, responses in zip(OUTPUTS, plant, strict=True):
        for source, response in zip(INPUTS, responses, strict=False):
            truth = true_step(*response, end)
            error = abs(written_step(written.get((output, source), {}), end) - truth)
            named = any({output, source} <= {*re.findall(r"\w+", each)} for each in fit.warnings)
            spread = deviations.get((output, source), np.nan)
            found.append(Outcome(error / abs(truth), named, error / spread))
    return found


def judged(kind: Callable[[int], Any], seed: int) -> list[Outcome]:
    return outcomes(kind(seed), step_test(kind(seed), seed))


def report(found: list[Outcome]) -> None:
    errors, named, deviations = map(np.array, zip(*found, strict=True))
    wrong, banded = errors > WRONG, deviations[np.isfinite(deviations)]
    row("responses", len(found))
    row("median error", f"{np.median(errors):.1%}")
    row("over 30% wrong", wrong.sum(), f"{wrong.mean():.1%}")
    row("over 30% wrong, and not named", (wrong & ~named).sum())
    row("within 30%, and named", (named & ~wrong).sum(), f"{named[~wrong].mean():.1%}")
    for width, claim in ((1, "68%"), (2, "95%")):
        covered = f"{(banded <= width).sum()} of {len(banded)}", f"{np.mean(banded <= width):.1%}"
        row(f"truth within {width} standard deviations, which claim {claim}", *covered)


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 1000
    count = int(sys.argv[2]) if sys.argv[2:] else 20
    for kind in (fractionator, calmer_fractionator, random_plant):
        print(f"\n{kind.__name__}")
        cases = [(kind, seed) for seed in range(first, first + count)]
        report([each for log in in_parallel(judged, cases) for each in log])
