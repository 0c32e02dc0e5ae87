"""Training mode. The driver starts, watches, checkpoints and stops; the agents do the rest."""

import logging
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from meshmpc.actors.fleet import Fleet, HostLostError, Roles
from meshmpc.errors import DivergedError, InputError
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.scales import typical_scales
from meshmpc.plant.noise import TRAINING, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import Plant
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.learning.robust import trial_length
from meshmpc.protocols.learning.score import Score
from meshmpc.runtime import RuntimeLike, with_fleet
from meshmpc.scenario.loading import Scenario, ScenarioLike, load
from meshmpc.service.metrics import Metrics, exporting
from meshmpc.storage.atomic import owning
from meshmpc.storage.policy import Policy, PolicyLike, parameters_for
from meshmpc.storage.run import RunFolder, read_summary
from meshmpc.verbs.casting import agent_roles, at_least, briefs, plant_role
from meshmpc.verbs.progress import progress_bar
from meshmpc.verbs.stretch import Stretch, run_stretch, stretch_steps
from meshmpc.verbs.watch import Watch

TRIALS = 20, 30  # by default: in an unbroken run, and in an episodic one
SAVE_SECONDS = 2.0
RECOVERIES = 5  # in a row, without a stretch being finished
log = logging.getLogger("meshmpc")
Recipe = Literal["robust", "paper"]


@dataclass(frozen=True)
class Training:
    steps: int
    seconds_per_step: float  # start-up left out
    policy: Path
    folder: Path
    before: Score | None  # as seen on the plant; None if the run was too short to tell
    after: Score | None
    dropped: int  # transitions that were not learned from
    recoveries: int  # from the loss of a process


def train(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    steps: int | None = None,
    episodes: int | None = None,
    seed: int | None = None,
    recipe: Recipe | None = None,
    resume: bool = False,
    policy: PolicyLike = None,
    centralised: bool = False,
    plant: Callable[[], Plant] | None = None,
    runtime: RuntimeLike = "ray",
    progress: bool = False,
    metrics_port: int | None = None,
) -> Training:
    """Learn, and keep the run in the folder `out`; by default a new one under ``runs/``.

    The seed is 0 and the recipe robust, unless given or resumed. `steps` counts from the start of
    the run, also on resuming. `policy` is one to start from.
    """
    network = load(scenario)
    at_least(1, steps=steps, episodes=episodes)
    at_least(0, seed=seed, metrics_port=metrics_port)
    if steps and episodes:
        raise InputError("steps", "cannot be given together with episodes; give one of them")
    if recipe not in ("robust", "paper", None):
        raise InputError("recipe", f"must be robust or paper, not {recipe!r}")
    if resume and out is None:
        raise InputError("resume", "needs the folder of the run (--out)")
    start, simulation = parameters_for(network, policy), network.file.simulation
    steps = steps or (episodes and episodes * simulation.episode_steps)
    given = {"recipe": recipe, "seed": seed, "centralised": centralised or None}
    summary: dict[str, Any] = {"recipe": "robust", "seed": 0, "centralised": False, "steps": 0}
    summary["target_steps"] = TRIALS[simulation.episodic] * trial_length(simulation.episode_steps)
    folder = RunFolder(Path(out) if out is not None else _unused_folder(network), network)
    if resume:
        summary = _resumable(folder.path, network, given)
    summary |= {k: v for k, v in (given | {"target_steps": steps}).items() if v is not None}

    with owning(folder.path):
        saved = folder.reopen() if resume else None
        if not resume:
            folder.check_empty()
        run = _Run(network, folder, summary, start, saved)
        if run.state["step"] < summary["target_steps"]:
            roles = _roles(network, summary, start, plant)
            with exporting(network, metrics_port) as metrics:
                work = partial(run.go, roles=roles, progress=progress, metrics=metrics)
                with_fleet(network, "local" if summary["centralised"] else runtime, work)
        else:
            run.save("finished")
        return run.result()


def _unused_folder(network: Scenario) -> Path:
    stem = "".join(letter if letter.isalnum() else "-" for letter in network.file.name)[:40]
    return next(p for n in range(1, 10**6) if not (p := Path("runs", f"{stem}-{n}")).exists())


def _resumable(path: Path, network: Scenario, given: dict[str, Any]) -> dict[str, Any]:
    summary = read_summary(path)
    if load(path / "scenario.yaml").to_dict() != network.to_dict():
        cause = f"is not the scenario of the run; resume with {path / 'scenario.yaml'}"
        raise InputError(network.source, cause)
    if summary.get("status") == "diverged":
        raise InputError(path, "this run diverged; start a new one from its policy with --policy")
    for key, value in given.items():
        if value is not None and value != summary.get(key):
            raise InputError(key, f"is {value}, but the run in {path} has {summary.get(key)}")
    return summary


def _roles(
    network: Scenario,
    summary: dict[str, Any],
    start: list[Parameters],
    plant: Callable[[], Plant] | None,
) -> Roles:
    file, seed = network.file, summary["seed"]
    admm, paper = file.solver, file.learning.paper
    if summary["recipe"] == "paper":
        iterations, penalty = paper.iterations or admm.iterations, paper.penalty or admm.penalty
        admm = replace(admm, iterations=iterations, penalty=penalty)
    everyone = briefs(
        network.problems,
        network.places,
        start,
        admm=admm,
        recipe=getattr(file.learning, summary["recipe"]),
        seed=seed,
        episode_steps=file.simulation.episode_steps,
    )
    simulator = partial(Simulator, network.world, DrawnNoise(network.world, seed, TRAINING))
    agents = agent_roles(everyone, centralised=summary["centralised"])
    return {**agents, **plant_role(network.world, plant or simulator)}


class _Run:
    """`state` is what a checkpoint holds. It is replaced whole after each stretch."""

    def __init__(
        self,
        network: Scenario,
        folder: RunFolder,
        summary: dict[str, Any],
        start: list[Parameters],
        saved: dict[str, Any] | None,
    ) -> None:
        self._network, self._folder, self._summary = network, folder, summary
        self._episode_steps = network.file.simulation.episode_steps
        usual = sum(typical_scales(problem).cost for problem in network.problems)
        self._watch = Watch(**saved["watch"]) if saved else Watch(self._episode_steps, usual, start)
        fresh = {"step": 0, "members": {}, "policy": start, "verdict": None, "dropped": 0}
        self.state: dict[str, Any] = saved or fresh
        if not saved:
            folder.add_parameters(0, start)
        self._recoveries, self._seconds_per_step = 0, 0.0

    async def go(self, fleet: Fleet, roles: Roles, progress: bool, metrics: Metrics | None) -> None:
        target, first = self._summary["target_steps"], self.state["step"]
        self._folder.describe(self._summary)
        self.save("running")
        await self._begin(fleet, roles)
        started = time.perf_counter()
        save_at, status = started + SAVE_SECONDS, "interrupted"
        try:
            with progress_bar(target, progress, first) as bar:
                while self.state["step"] < target:
                    began = time.perf_counter()
                    stretch, members = await self._advance(fleet, roles)
                    self._take(stretch, members)
                    now = time.perf_counter()
                    self._seconds_per_step = (now - started) / (self.state["step"] - first)
                    errors = np.abs(stretch.td_errors[np.isfinite(stretch.td_errors)])
                    td = errors.mean() if errors.size else np.nan
                    bar.set_postfix(cost=stretch.costs.sum(axis=1).mean(), td=td, refresh=False)
                    bar.update(len(stretch.costs))
                    if metrics:
                        metrics.trained(stretch, now - began)
                    if now > save_at:
                        self.save("running")
                        save_at = now + max(SAVE_SECONDS, 20 * (time.perf_counter() - now))
            status = "finished"
        except DivergedError:
            status = "diverged"
            raise
        finally:
            self.save(status)

    def save(self, status: str) -> None:
        state = self.state
        policy = Policy.of(self._network, state["policy"], state["step"])
        news = {"status": status, "steps": state["step"], "dropped": state["dropped"]}
        self._summary |= news | {"verdict": state["verdict"]}
        self._folder.save(state | {"watch": vars(self._watch)}, policy, self._summary)

    def result(self) -> Training:
        verdict, folder = self.state["verdict"], self._folder
        before, after = (Score(**verdict[key]) if verdict else None for key in ("before", "after"))
        return Training(
            self.state["step"],
            self._seconds_per_step,
            folder.policy_path,
            folder.path,
            before,
            after,
            self.state["dropped"],
            self._recoveries,
        )

    async def _begin(self, fleet: Fleet, roles: Roles) -> None:
        await fleet.begin(roles)
        await fleet.each("restore", {m: (saved,) for m, saved in self.state["members"].items()})

    async def _advance(self, fleet: Fleet, roles: Roles) -> tuple[Stretch, dict[int, Any]]:
        """The next stretch. If a process is lost, all go back to where the stretch began."""
        step, episodic = self.state["step"], self._network.file.simulation.episodic
        episode, within = divmod(step, self._episode_steps) if episodic else (0, step)
        most = stretch_steps(self._network)
        steps = min(most - within % most, self._summary["target_steps"] - step)
        steps = min(steps, self._episode_steps - within) if episodic else steps
        failures = 0
        while True:
            try:
                if failures:
                    await fleet.repair()
                    await fleet.watched(self._begin(fleet, roles))
                stretch = await run_stretch(fleet, step, steps, None if within else episode)
                return stretch, await fleet.watched(
                    fleet.each("snapshot", dict.fromkeys(roles, ()))
                )
            except HostLostError as error:
                failures += 1
                self._recoveries += 1
                if failures > RECOVERIES:
                    raise
                log.warning("%s; going back to step %d", error, step)

    def _take(self, stretch: Stretch, members: dict[int, Any]) -> None:
        first, last = self.state["step"], self.state["step"] + len(stretch.costs)
        steps = np.arange(first, last)
        episodes = steps // self._episode_steps * self._network.file.simulation.episodic
        with np.errstate(all="ignore"):
            summary = [
                steps,
                episodes,
                stretch.costs.sum(axis=1),
                stretch.violated.any(axis=1),
                stretch.td_errors,
            ]
        details = [
            stretch.iterations,
            stretch.residuals.max(axis=1),
            stretch.states,
            stretch.inputs,
            stretch.costs,
        ]
        self._folder.add_steps(np.column_stack([*summary, *details]))
        if fault := self._watch.fault(stretch, self.state["policy"]):
            self.state = self.state | {"step": last, "policy": self._watch.good, "verdict": None}
            raise DivergedError(
                f"training diverged by step {last}: {fault}. "
                f"The last good policy is in {self._folder.policy_path}"
            )
        agents = [members[index] for index in sorted(members) if index != PLANT]
        self._folder.add_parameters(last, [agent["learner"]["parameters"] for agent in agents])
        self.state = {
            "step": last,
            "members": members,
            "policy": [agent.pop("policy") for agent in agents],
            "verdict": agents[0]["verdict"] or self._watch.verdict(),
            "dropped": self.state["dropped"] + int((~np.isfinite(stretch.td_errors)).sum()),
        }
