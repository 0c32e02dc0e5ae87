"""A training step beside the authors' library and a centralised MPC, in one run.

python benchmarks/speed.py [--pairs N] [--steps N] [--peers DIR] [--releases ...] [--examples ...]

The peer is installed from PyPI into DIR, once. Each of its releases and solvers is tried, and the
fastest whose first action agrees with ours is the one that is compared with.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from central import centralised
from common import machine, row

import meshmpc
from meshmpc.mpc.parameters import initial_parameters

OLD = "casadi==3.6.3 numpy==1.25.2 scipy==1.11.2 gymnasium==0.29.1"
PEERS = {
    "1.0.0": f"dmpcrl==1.0.0 {OLD}",
    # It asks for mpcrl 1.1.7 and fails on 1.1.8. Unless it is pinned, pip may fall back to 1.0.0.
    "1.0.2": f"dmpcrl==1.0.2 mpcrl==1.1.7 csnlp==1.5.7 {OLD}",
    "newest": "dmpcrl",
}
SOLVERS = ("qrqp", "osqp", "ipopt")


def peer_python(folder: Path, name: str) -> Path:
    python = folder / name / "bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder / name], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PEERS[name].split()], check=False)
    return python


def start_of(scenario: meshmpc.Scenario) -> dict[str, Any]:
    return {
        name: p.initial + 0.02 * (i + 1) * (np.arange(len(p.initial)) == 0)
        for i, (name, p) in enumerate(zip(scenario.names, scenario.world.truths, strict=True))
    }


def for_the_peer(scenario: meshmpc.Scenario) -> str:
    agents, count, paper = [], len(scenario.names), scenario.file.learning.paper
    n, m = scenario.problems[0].layout.states, scenario.problems[0].layout.inputs
    A, B = np.zeros((count, n, count, n)), np.zeros((count, n, count, m))
    for i, problem in enumerate(scenario.problems):
        own, soft = initial_parameters(problem), problem.soft
        limited = np.flatnonzero(np.isfinite(soft.lower))
        couplings = {scenario.names.index(j): own[f"coupling.{j}"] for j in problem.layout.sources}
        for j, block in {i: own["A"], **couplings}.items():
            A[i, :, j] = block
        B[i, :, i] = own["B"]
        zeros = {"b": n, "f": n + m, "offset": 1, "low": len(limited), "high": len(limited)}
        blocks = {"A": own["A"], "B": own["B"], **{f"A{j}": c for j, c in couplings.items()}}
        agents.append(
            {
                "blocks": blocks | {name: np.zeros((size, 1)) for name, size in zeros.items()},
                "neighbours": list(couplings),
                "input": [problem.inputs.lower[0], problem.inputs.upper[0]],
                "limited": limited,
                **{"lower": soft.lower[limited], "upper": soft.upper[limited]},
                **{"price": soft.penalty[limited], "Q": own["Q"], "R": own["R"]},
            }
        )
    whole = {"A": A.reshape(count * n, -1), "B": B.reshape(count * n, -1), "agents": agents}
    whole |= {"horizon": scenario.file.horizon, "discount": scenario.file.discount}
    whole |= {"penalty": paper.penalty, "rate": paper.rate, "update_every": paper.update_every}
    whole["state"] = np.concatenate([*start_of(scenario).values()])
    return json.dumps(whole, default=lambda array: array.tolist())


def time_peer(python: Path, problem: Path, solver: str, steps: int, action: Any) -> float | str:
    """Seconds for a step, or what went wrong."""
    command = [python, Path(__file__).with_name("peer.py"), problem, solver, str(steps)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        return "fails: " + done.stderr.strip().splitlines()[-1][:70]
    found = json.loads(done.stdout.splitlines()[-1])
    agrees = np.allclose(found["action"], action, atol=0.02)  # 50 cold iterations do not converge
    return found["seconds"] if agrees else "gives another action"


def time_ours(name: str, recipe: str, seed: int, steps: int) -> dict[str, float]:
    """Seconds for a step, and ADMM iterations for a solve."""
    with tempfile.TemporaryDirectory() as folder:
        run = meshmpc.train(name, folder, steps=steps, recipe=recipe, seed=seed)
        iterations = pd.read_csv(f"{folder}/history.csv").iterations.mean()
    return {"seconds": run.seconds_per_step, "iterations": iterations}


def problem_for(name: str, folder: Path) -> tuple[Path, Any]:
    """The file that the peer reads, and the first action that it must find."""
    scenario, problem = meshmpc.load(name), folder / f"{name}.json"
    problem.write_text(for_the_peer(scenario))
    exact = meshmpc.solve(scenario, start_of(scenario), centralised=True).action
    return problem, np.concatenate([*exact.values()])


def fastest(name: str, peers: Path, folder: Path, candidates: list[str]) -> tuple[str, str]:
    (problem, action), working = problem_for(name, folder), {}
    for peer, solver in ((peer, solver) for peer in candidates for solver in SOLVERS):
        found = time_peer(peer_python(peers, peer), problem, solver, 1, action)
        row(name, f"dmpcrl {peer}, {solver}", found)
        working |= {(peer, solver): found} if isinstance(found, float) else {}
    return min(working, key=working.get)


def compare(
    name: str, peers: Path, pairs: int, steps: int, folder: Path, peer: str, solver: str
) -> None:
    scenario, (problem, action) = meshmpc.load(name), problem_for(name, folder)
    results = []
    with meshmpc.cluster():
        for pair in range(pairs):
            timed = partial(time_peer, peer_python(peers, peer), problem, action=action)
            # The machine's pace drifts, so the peer is timed before and after each of our runs.
            ipopt, first = timed("ipopt", 2), timed(solver, 4)
            fixed = time_ours(name, "paper", pair, steps)
            second, default = timed(solver, 4), time_ours(name, "robust", pair, steps)
            theirs, around = (first + second) / 2, (second + timed(solver, 4)) / 2
            results.append(
                {
                    f"peer ({peer}, {solver}), s": theirs,
                    "peer (ipopt), s": ipopt,
                    **{f"fixed counts, {key}": value for key, value in fixed.items()},
                    **{f"default, {key}": value for key, value in default.items()},
                    "fastest peer / fixed counts": theirs / fixed["seconds"],
                    "fastest peer / default": around / default["seconds"],
                    "ipopt peer / fixed counts": ipopt / fixed["seconds"],
                    "ipopt peer / default": ipopt / default["seconds"],
                    "centralised Clarabel step, s": centralised(scenario),
                }
            )
    for what, values in pd.DataFrame(results).items():
        row(name, what, float(values.median()), f"{values.min():.3g} to {values.max():.3g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--peers", type=Path, default=Path(tempfile.gettempdir(), "meshmpc-peers"))
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--releases", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--examples", nargs="+", default=["academic", "power"])
    given = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        candidates = given.releases
        for example in given.examples:
            best = fastest(example, given.peers, Path(scratch), candidates)
            candidates = [best[0]]  # the release is chosen once, the solver for each example
            compare(example, given.peers, given.pairs, given.steps, Path(scratch), *best)
