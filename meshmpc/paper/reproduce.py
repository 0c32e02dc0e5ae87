"""Every figure of the paper, and our results beside the published ones."""

import os
import signal
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from meshmpc.driver.arguments import at_least
from meshmpc.driver.baselines import Baseline
from meshmpc.driver.progress import progress_bar
from meshmpc.errors import InputError
from meshmpc.paper import experiments
from meshmpc.scenario.loading import load
from meshmpc.scenario.noise_files import read_noise
from meshmpc.storage.atomic import owning, replacing, write_text

PUBLISHED_DUAL_ERRORS = {1: 0.43, 10: 1.4e-4, 20: 8e-8, 40: 7e-13}
PENALTIES = {"automatic penalty": None, "ρ = 0.5": 0.5}
PUBLISHED_POLICIES = {0: 312.4, 1000: 22.2, 5000: 11.5, 20_000: 10.09}
ACADEMIC_RIVALS = {  # with the published cost
    "scenario MPC": (Baseline("scenario"), 23.97),
    "scenario MPC, true model": (Baseline("scenario", "true"), 7.67),
    "nominal MPC": (Baseline("nominal"), 360.2),
}
POWER_RIVALS = {
    "scenario MPC": Baseline("scenario", "true"),
    "nominal MPC": Baseline("nominal", "true"),
}
PUBLISHED_POWER = {
    "learned": "272.0, 0",
    "scenario MPC": "317.6, 2 to 3",
    "nominal MPC": "346.7, 10",
}


@dataclass(frozen=True)
class Reproduction:
    page: Path
    figures: list[Path]
    results: list[tuple[str, str, str]]  # what, ours, published
    table: str


def reproduce(
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    reference: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Reproduction:
    """`reference` is a folder with the authors' ``power/noise.csv``; without it noise is fresh."""
    at_least(0, seed=seed)
    folder, effort = Path(out), experiments.QUICK if quick else experiments.Effort()
    noise = None if reference is None else Path(reference, "power", "noise.csv")
    if noise and len(read_noise(noise, load("power")).episodes) < effort.power_episodes:
        raise InputError(noise, f"holds fewer than {effort.power_episodes} episodes")
    with owning(folder):
        if any(folder.iterdir()):
            raise InputError(folder, "is not empty; choose another folder with --out")
        found = _side_by_side(_jobs(folder, effort, noise, seed), progress)
        return _written(folder, found, effort)


def _jobs(
    folder: Path, effort: experiments.Effort, noise: Path | None, seed: int
) -> dict[str, Callable[[], Any]]:
    """The longest come first."""
    jobs: dict[str, Callable[[], Any]] = {
        kind: partial(
            experiments.academic_learning, folder / kind, effort, seed, kind == "centralised"
        )
        for kind in ("centralised", "distributed")
    }
    rivals = [
        ("power", name, rival, effort.power_episodes, noise) for name, rival in POWER_RIVALS.items()
    ]
    rivals += [
        ("academic", n, r, effort.academic_episodes, None) for n, (r, _) in ACADEMIC_RIVALS.items()
    ]
    for network, name, rival, episodes, replayed in rivals:
        sized = Baseline(rival.kind, rival.model, effort.samples)
        jobs[f"{network} {name}"] = partial(
            experiments.baseline, network, sized, episodes, replayed, seed
        )
    jobs["power learned"] = partial(
        experiments.power_learning, folder / "power", effort, noise, seed
    )
    return jobs | {
        name: partial(experiments.dual_errors, penalty) for name, penalty in PENALTIES.items()
    }


def _side_by_side(jobs: Mapping[str, Callable[[], Any]], progress: bool) -> dict[str, Any]:
    processes, quiet = min(len(jobs), os.cpu_count() or 1), (signal.SIGINT, signal.SIG_IGN)
    with (
        get_context("spawn").Pool(processes, signal.signal, quiet) as pool,
        progress_bar(len(jobs), progress, unit="experiment") as bar,
    ):
        waiting = {
            name: pool.apply_async(job, callback=lambda _: bar.update())
            for name, job in jobs.items()
        }
        return {name: result.get() for name, result in waiting.items()}


def _written(folder: Path, found: dict[str, Any], effort: experiments.Effort) -> Reproduction:
    from meshmpc.figures import drawing, run  # matplotlib and pandas are slow to import
    from meshmpc.paper import figures

    runs = {kind: run.Run.read(folder / kind) for kind in ("centralised", "distributed")}
    power = run.Run.read(folder / "power")
    with drawing.styled():
        pictures = {
            "dual-error": figures.duals({name: found[name] for name in PENALTIES}),
            "training-signals": figures.training_signals(runs),
            "training-cost": figures.training_costs(runs),
            "training-parameters": figures.training_parameters(runs),
            "baselines": figures.against_baselines(
                found["distributed"], {name: found[f"academic {name}"] for name in ACADEMIC_RIVALS}
            ),
            "power-learning": figures.power_curves(power),
            "power-episodes": figures.first_and_last(power),
            "power-baselines": figures.box_plots({n: found[f"power {n}"] for n in PUBLISHED_POWER}),
        }
    for name, picture in pictures.items():
        with replacing(folder / f"{name}.png") as file:
            file.write(picture.png)
    results = _results(found, effort)
    rows = [("Result", "Ours", "Published"), *results]
    table = "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], ("---",) * 3, *results])
    lines = ["After Mallick, Airaldi, Dabiri and De Schutter, Automatica 167 (2024)."]
    lines += ["These are quick runs, far too short to compare with the paper."] * (
        effort == experiments.QUICK
    )
    content = {"lines": lines, "summary": rows, "pictures": pictures.values(), "learned": None}
    write_text(
        folder / "index.html", drawing.page("page.html", title="The paper, reproduced", **content)
    )
    write_text(folder / "results.md", table + "\n")
    return Reproduction(
        folder / "index.html", [folder / f"{n}.png" for n in pictures], results, table
    )


def _results(found: dict[str, Any], effort: experiments.Effort) -> list[tuple[str, str, str]]:
    rows = [
        (f"dual error, {name}, iteration {count}", f"{found[name][count - 1]:.2g}", f"{error:.2g}")
        for name in PENALTIES
        for count, error in PUBLISHED_DUAL_ERRORS.items()
    ]
    for kind in ("distributed", "centralised"):
        for steps, (costs, _) in found[kind].items():
            published = PUBLISHED_POLICIES.get(steps, "") if kind == "distributed" else ""
            rows.append(
                (f"academic, {kind}, {steps:,} steps", f"{np.mean(costs):.4g}", str(published))
            )
        if effort.marks_for(kind == "centralised")[-1] not in found[kind]:
            rows.append((f"academic, {kind}, later", "diverged", ""))
    for name, (_, cost) in ACADEMIC_RIVALS.items():
        rows.append(
            (f"academic, {name}", f"{np.mean(found[f'academic {name}'][0]):.4g}", str(cost))
        )
    for name, text in PUBLISHED_POWER.items():
        cost, violations = np.median(found[f"power {name}"], axis=1)
        rows.append(
            (f"power, {name}: median cost, violations", f"{cost:.1f}, {violations:g}", text)
        )
    return rows
