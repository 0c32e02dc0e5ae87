"""Closed-loop episodes, without learning."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from meshmpc.actors.fleet import Fleet
from meshmpc.driver.arguments import at_least, deployment_for
from meshmpc.driver.baselines import Baseline
from meshmpc.driver.faults import MESSAGES
from meshmpc.driver.meters import Account, accounts_after
from meshmpc.driver.progress import progress_bar
from meshmpc.driver.roles import agent_roles, plant_role, specs
from meshmpc.driver.runtime import RuntimeLike, with_fleet
from meshmpc.driver.stretch import Stretch, run_episode
from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.plant.noise import EVALUATION, DrawnNoise, Noise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import OVERRIDES, Plant
from meshmpc.protocols.step import FAULTS, PLANNED
from meshmpc.scenario.graph import places_of
from meshmpc.scenario.loading import Scenario, ScenarioLike, load
from meshmpc.scenario.noise_files import read_noise
from meshmpc.storage.policy import PolicyLike, parameters_for

EPISODES = 10


@dataclass(frozen=True)
class Evaluation:
    """Every list has one entry for each episode."""

    costs: list[float]
    violations: list[int]  # steps at which any agent was outside a limit
    unconverged_steps: int  # over all episodes: a solve failed, or missed its tolerance
    states: list[Array]  # one row for each step, with the agents' states end to end
    inputs: list[Array]
    fallback_steps: int = 0  # over all episodes: something was missing, or an input was overridden
    rounds: list[Indices] = field(default_factory=list)  # of messages, at each step
    warnings: list[str] = field(default_factory=list)  # in words; not by episode
    outputs: list[Array] = field(default_factory=list)  # what sensors without noise would give
    meters: list[dict[str, Account]] = field(default_factory=list)  # by name, at the episode's end


def evaluate(
    scenario: ScenarioLike,
    policy: PolicyLike = None,
    *,
    baseline: Baseline | Literal["nominal", "scenario"] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    noise: str | os.PathLike[str] | None = None,
    mode: Literal["training", "deployment"] = "training",
    period: float | None = None,
    changes: bool = False,
    plant: Callable[[], Plant] | None = None,
    runtime: RuntimeLike = "ray",
    progress: bool = False,
) -> Evaluation:
    """Run a policy, a baseline, or with neither the untrained controller.

    The noise is fresh: no seed gives that of a training run. `noise` replays a CSV file instead.
    Training mode runs ADMM to convergence. Deployment mode stops it as `serve` does, by the
    deadline that `period` gives. With `changes`, each episode meets the plant's `changes`.
    """
    network = load(scenario)
    at_least(1, episodes=episodes)
    at_least(0, seed=seed)
    if baseline is not None and policy is not None:
        raise InputError("baseline", "cannot be evaluated together with a policy; give one of them")
    rival = Baseline(baseline) if isinstance(baseline, str) else baseline
    network = rival.network(network) if rival else network
    parameters = parameters_for(network, policy)
    solving = {"admm": network.file.solver, "deployment": deployment_for(network, mode, period)}
    source, lengths = _episodes(network, episodes, seed, noise)
    stage = plant_role(
        network.world,
        plant or partial(Simulator, network.world, source, changing=changes, by_episode=True),
    )

    async def begin(fleet: Fleet, episode: int) -> None:
        problems, places, values = network.problems, network.places, parameters
        if rival and rival.kind == "scenario":
            problems = rival.problems(network, seed, episode)
            places, values = places_of(problems), list(map(initial_parameters, problems))
        elif episode:
            return
        await fleet.begin({**agent_roles(specs(problems, places, values, **solving)), **stage})

    async def work(fleet: Fleet) -> list[Stretch]:
        done = []
        with progress_bar(sum(lengths), progress) as bar:
            for episode, length in enumerate(lengths):
                await begin(fleet, episode)
                done.append(await run_episode(fleet, network, episode, length, bar.update))
                bar.set_postfix(episode=episode + 1, cost=done[-1].costs.sum(), refresh=False)
        return done

    done = with_fleet(network, runtime, work)
    whole, causes = Stretch.joined(done), FAULTS + OVERRIDES
    faults = np.asarray(np.concatenate([whole.faults, whole.overrides], 2).any(axis=1))
    counts = zip(causes, faults.sum(axis=0).tolist(), strict=True)
    warnings = [f"at {n} of {len(faults)} steps, {MESSAGES[fault]}" for fault, n in counts if n]
    if not (changes or plant) and any(agent.plant.changes for agent in network.agents.values()):
        warnings.append("the plant's `changes` were left out; give --changes to apply them")
    for warning in warnings:
        logging.getLogger("meshmpc").warning("%s", warning)
    unconverged, failed = (faults[:, FAULTS.index(fault)] for fault in ("unconverged", "solver"))
    return Evaluation(
        costs=[float(np.nan_to_num(each.costs.sum(), nan=np.inf, posinf=np.inf)) for each in done],
        violations=[int(each.violated.any(axis=1).sum()) for each in done],
        unconverged_steps=int((unconverged | failed).sum()),
        states=[each.truth[:, network.world.shown] for each in done],
        inputs=[each.inputs for each in done],
        fallback_steps=int(faults[:, ~np.isin(causes, PLANNED)].any(axis=1).sum()),
        rounds=[network.world.nesting + each.iterations.astype(int) for each in done],
        warnings=warnings,
        outputs=[each.truth[:, network.world.measured] for each in done],
        meters=[accounts_after(network.world.accounts, each.metered) for each in done],
    )


def _episodes(
    network: Scenario, episodes: int | None, seed: int, file: str | os.PathLike[str] | None
) -> tuple[Noise, list[int]]:
    """The noise, and the length of each episode."""
    if file is None:
        if (episodes or 0) > 10**6:
            raise InputError("episodes", "is past the limit of 1,000,000")
        steps = network.file.simulation.episode_steps
        return DrawnNoise(network.world, seed, EVALUATION), [steps] * (episodes or EPISODES)
    recorded = read_noise(Path(file), network, seed)
    if (episodes or 0) > len(recorded.episodes):
        raise InputError(
            file, f"holds {len(recorded.episodes)} episodes, not the {episodes} asked for"
        )
    return recorded, [len(rows) for rows in recorded.episodes[:episodes]]
