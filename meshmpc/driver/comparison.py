"""The pairs of episodes that end a training run, for the acceptance test.

The start and the candidate run from the same state, on noise that neither has met, so all that
differs between the two of a pair is the policy. Pairs are added until the result is clear.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from meshmpc.actors.fleet import Fleet, Roles
from meshmpc.driver.stretch import Stretch, run_episode
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.stages import transition
from meshmpc.mpc.stepping import remainders_at
from meshmpc.plant.world import end_to_end
from meshmpc.protocols.learning.acceptance import MOST_PAIRS, Judgement, cost_share, harms
from meshmpc.protocols.learning.experience import stages_taken
from meshmpc.protocols.learning.score import Score
from meshmpc.protocols.learning.screening import Screen
from meshmpc.protocols.learning.trial import Trial
from meshmpc.protocols.step import FAULTS
from meshmpc.scenario.loading import Scenario

FIRST_EPISODE = 1_000_000  # no training run reaches it, so a seeded plant gives fresh noise


@dataclass(frozen=True)
class Comparison:
    start: Score
    candidate: Score
    judgement: Judgement


async def compare(
    fleet: Fleet,
    network: Scenario,
    roles: Callable[[list[Parameters]], Roles],
    policies: Sequence[list[Parameters]],
) -> Comparison:
    """`policies` are the start and the candidate, and `roles` runs one without learning."""
    episodes: list[list[Trial]] = [[] for _ in policies]
    shares, rises = [], []
    for pair in range(1, MOST_PAIRS + 1):
        both = []
        for policy, done in zip(policies, episodes, strict=True):
            await fleet.begin(roles(policy))
            length = network.file.simulation.episode_steps
            episode = await run_episode(fleet, network, FIRST_EPISODE + pair, length)
            both.append(_trials(network, policy, episode))
            done.append(both[-1][0])
        with np.errstate(all="ignore"):
            shares.append(cost_share(*(done[-1] for done in episodes)))
            rises.append(np.concatenate([*map(harms, network.problems, *both)]))
            found = Judgement.of(np.array(shares), np.array(rises))
        if found.worse or (found.passed and found.high <= 0):
            break
    start, candidate = map(_score, episodes)
    return Comparison(start, candidate, found)


def _trials(network: Scenario, policy: list[Parameters], episode: Stretch) -> list[Trial]:
    """The episode as each agent saw it. Its steps are screened as they are in learning."""
    places = end_to_end([problem.layout.size for problem in network.problems])
    following = np.arange(1, len(episode.costs) + 1).clip(max=len(episode.costs) - 1)
    missing = np.asarray(episode.faults[..., FAULTS.index("measurement")].any(axis=1))
    stages, flaws = [], np.zeros((len(missing), 2))
    for problem, own, place, sensors in zip(
        network.problems, policy, places, network.world.readings, strict=True
    ):
        known, readings = episode.known[:, place], episode.readings[:, sensors]
        taken, remainders = (
            stages_taken(problem.layout, known, known[following]),
            remainders_at(problem, own),
        )
        stages.append(remainders.completed(taken) if remainders else taken)
        both = np.stack([readings, readings[following]], axis=1)
        both[-1, 1] = np.nan  # what the last step led to is not recorded
        flaws += Screen(problem).flaws(
            transition(problem, own), stages[-1], both, missing, remainders
        )
    with np.errstate(all="ignore"):
        costs, violated = episode.costs.sum(axis=1), episode.violated.sum(axis=1)
    return [Trial.of(costs, violated, flaws, own) for own in stages]


def _score(episodes: Sequence[Trial]) -> Score:
    with np.errstate(all="ignore"):
        means = [(each.costs.mean(), each.violated.mean()) for each in episodes]
        (cost, violations), errors = np.mean(means, 0), np.std(means, 0, ddof=1) / sqrt(len(means))
    steps = sum(len(each.costs) for each in episodes)
    return Score(steps, float(cost), float(errors[0]), float(violations), float(errors[1]))
