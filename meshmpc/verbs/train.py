"""Training mode: learning with long ADMM runs."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from meshmpc.actors.fleet import Roles
from meshmpc.driver.arguments import at_least, check_is_convex
from meshmpc.driver.faults import ONLY_IDENTIFIES
from meshmpc.driver.metrics import exporting
from meshmpc.driver.recipes import SERVED, RecipeLike, for_agents, name_of
from meshmpc.driver.roles import agent_roles, plant_role, specs
from meshmpc.driver.runtime import RuntimeLike, with_fleet
from meshmpc.driver.training import Training, TrainingRun
from meshmpc.errors import InputError
from meshmpc.mpc.parameters import Parameters
from meshmpc.plant.noise import COMPARISON, TRAINING, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import Plant
from meshmpc.protocols.learning.recipe import Recipe
from meshmpc.protocols.learning.trial import LEAST_TRIAL, trial_length
from meshmpc.protocols.settings import RecipeSettings
from meshmpc.scenario.equivalence import are_equivalent
from meshmpc.scenario.learnable import unlearned_models
from meshmpc.scenario.loading import SOLVING, Scenario, ScenarioLike, load
from meshmpc.scenario.warnings import islands_in_words
from meshmpc.storage.atomic import owning
from meshmpc.storage.policy import PolicyLike, parameters_for
from meshmpc.storage.run import RunFolder, read_summary, unused_folder
from meshmpc.verbs.seeds import with_seeds

TRIALS = 20, 30  # by default: in an unbroken run, and in an episodic one
LEAST_TRIALS = 3  # of the start, of exploring, and of the first candidate
TRYING_TOLERANCE = 1e-3


@with_seeds
def train(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    steps: int | None = None,
    episodes: int | None = None,
    seed: int | None = None,
    recipe: RecipeLike | None = None,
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
    the run, also on resuming. `policy` is one to start from. `recipe` is the name of one of ours,
    or a `Recipe` of your own, which has to be given again on resuming.

    With `seeds`, a count or a list, each seed has a run in ``out/seed-N``, in an `Experiment`.
    """
    network = load(scenario)
    if len(network.islands) > 1:
        remedy = "learning needs sums over all agents, so couple them, or train each on its own"
        raise InputError("agents", f"{islands_in_words(network)}; {remedy}").within(network.source)
    at_least(1, steps=steps, episodes=episodes)
    at_least(0, seed=seed, metrics_port=metrics_port)
    if steps and episodes:
        raise InputError("steps", "cannot be given together with episodes; give one of them")
    if resume and out is None:
        raise InputError("resume", "needs the folder of the run (--out)")
    start, simulation = parameters_for(network, policy), network.file.simulation
    steps = steps or (episodes and episodes * simulation.episode_steps)
    given = {
        "recipe": None if recipe is None else name_of(recipe),
        "seed": seed,
        "centralised": centralised or None,
    }
    summary: dict[str, Any] = {"recipe": "robust", "seed": 0, "centralised": False, "steps": 0}
    summary["target_steps"] = TRIALS[simulation.episodic] * trial_length(simulation.episode_steps)
    path = Path(out) if out is not None else unused_folder(network)
    if resume:
        summary, network = _resumable(path, given), _as_stored(path, network)
    folder = RunFolder(path, network)
    summary |= {k: v for k, v in (given | {"target_steps": steps}).items() if v is not None}

    learning = for_agents(recipe or summary["recipe"], network)
    _check_recipe(network, summary)
    _warn_if_too_short(network, summary)
    for warning in unlearned_models(network.problems):
        logging.getLogger("meshmpc").warning(warning)

    with owning(folder.path):
        saved = folder.reopen() if resume else None
        if not resume:
            folder.check_empty()
        run = TrainingRun(network, folder, summary, start, saved)
        if not run.is_done:
            roles = _roles(network, summary, learning, start, plant)
            with exporting(network, metrics_port) as metrics:
                trying = partial(_roles_for_trying, network, summary, plant)
                work = partial(
                    run.go, roles=roles, trying=trying, progress=progress, metrics=metrics
                )
                with_fleet(network, "local" if summary["centralised"] else runtime, work)
        else:
            run.save("finished")
        return run.result()


def _check_recipe(network: Scenario, summary: dict[str, Any]) -> None:
    if summary["centralised"]:
        check_is_convex(network, "centralised", "leave it out")
        if summary["recipe"] == "gradient":
            raise InputError(
                "centralised", "cannot go with the gradient recipe, whose gradients come from ADMM"
            )
    if summary["recipe"] == "robust" and any(place.turns for place in network.places):
        logging.getLogger("meshmpc").warning(ONLY_IDENTIFIES)


def _warn_if_too_short(network: Scenario, summary: dict[str, Any]) -> None:
    trial, steps = trial_length(network.file.simulation.episode_steps), summary["target_steps"]
    if summary["recipe"] in SERVED and steps < LEAST_TRIALS * trial:
        logging.getLogger("meshmpc").warning(
            "%d steps are too short to hand over a new policy. That takes %d trials of %d steps, "
            "as a trial is a whole number of episodes. Give --steps %d or more%s",
            *(steps, LEAST_TRIALS, trial, LEAST_TRIALS * trial),
            ", or shorten simulation.episode_steps" * (trial > 2 * LEAST_TRIAL),
        )


def _as_stored(path: Path, network: Scenario) -> Scenario:
    """The run's own scenario. It keeps the solver's defaults of the release that began it."""
    stored, given = load(path / "scenario.yaml"), network.to_dict()
    then = stored.to_dict()
    for section in SOLVING:
        if section in then:
            given[section] = then[section] | given.get(section, {})
    if not are_equivalent(given, then):
        cause = f"is not the scenario of the run; resume with {path / 'scenario.yaml'}"
        raise InputError(network.source, cause)
    return stored


def _resumable(path: Path, given: dict[str, Any]) -> dict[str, Any]:
    summary = read_summary(path)
    if summary.get("status") == "diverged":
        raise InputError(path, "this run diverged; start a new one from its policy with --policy")
    for key, value in given.items():
        if value is not None and value != summary.get(key):
            raise InputError(key, f"is {value}, but the run in {path} has {summary.get(key)}")
    return summary


def _roles(
    network: Scenario,
    summary: dict[str, Any],
    recipe: RecipeSettings | Recipe,
    start: list[Parameters],
    plant: Callable[[], Plant] | None,
) -> Roles:
    file, seed = network.file, summary["seed"]
    admm, paper = file.solver, file.learning.paper
    if summary["recipe"] == "paper":
        iterations, penalty = paper.iterations or admm.iterations, paper.penalty or admm.penalty
        admm = replace(admm, iterations=iterations, penalty=penalty)
    everyone = specs(
        network.problems,
        network.places,
        start,
        admm=admm,
        recipe=recipe,
        seed=seed,
        episode_steps=file.simulation.episode_steps,
        episodic=file.simulation.episodic,
    )
    simulator = partial(Simulator, network.world, DrawnNoise(network.world, seed, TRAINING))
    agents = agent_roles(everyone, centralised=summary["centralised"])
    return {**agents, **plant_role(network.world, plant or simulator)}


def _roles_for_trying(
    network: Scenario,
    summary: dict[str, Any],
    plant: Callable[[], Plant] | None,
    policy: list[Parameters],
) -> Roles:
    """On the plant as it is at the run's end. No gradient is needed, so ADMM can stop sooner."""
    admm, world = network.file.solver, network.world
    admm = replace(admm, tolerance=max(admm.tolerance, TRYING_TOLERANCE))
    everyone = specs(network.problems, network.places, policy, admm=admm)
    noise, age = DrawnNoise(world, summary["seed"], COMPARISON), summary["steps"] - 1
    simulator = partial(Simulator, world, noise, changing=False, age=age)
    agents = agent_roles(everyone, centralised=summary["centralised"])
    return {**agents, **plant_role(world, plant or simulator)}
