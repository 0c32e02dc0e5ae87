"""The entry points that need the `gymnasium` extra. They import it only when called."""

from collections.abc import Callable
from functools import partial
from typing import Any

from meshmpc.plant.world import Plant
from meshmpc.scenario.loading import ScenarioLike, load


def as_environment(scenario: ScenarioLike) -> Any:
    """The scenario's simulator as a Gymnasium environment."""
    from meshmpc.ecosystem.environments import ScenarioEnv

    network = load(scenario)
    return ScenarioEnv(network.world, network.file.simulation.episode_steps)


def environment_plant(
    scenario: ScenarioLike,
    make: Callable[[], Any],
    *,
    seed: int = 0,
    observe: Callable[[Any], Any] | None = None,
    reward: bool = False,
) -> Callable[[], Plant]:
    """What to pass as `plant` to `train`, `evaluate` or `serve`, to control an environment.

    `make` makes the environment. `observe` turns an observation into the scenario's states.
    With `reward`, a step's cost is the environment's reward, negated, and not the scenario's cost.
    """
    from meshmpc.ecosystem.environments import EnvPlant, RewardingEnvPlant

    network = load(scenario)
    signals = [(agent, signal.name) for kind, agent, signal in network.recorded if kind != "input"]
    signals += [
        (n, signal.name) for n, own in network.signals.items() for signal in own.disturbances
    ]
    plant = partial(
        RewardingEnvPlant if reward else EnvPlant, network.world, make, seed, observe, signals
    )
    plant().close()  # so that one that does not fit is refused before Ray starts
    return plant
