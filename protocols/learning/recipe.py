"""The interface of a learning recipe. Ours and users' own have the same."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters, ParameterSpace, flatten
from meshmpc.mpc.sensitivity import gradient_rows
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning.experience import BLOCK, Transitions
from meshmpc.protocols.learning.policy_gradient import policy_gradient
from meshmpc.protocols.learning.second_order import typical_sizes
from meshmpc.protocols.links import Links
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.spec import AgentSpec

ADJOINT_TOLERANCE = 1e-3  # far below the noise of any estimate that a policy's gradient enters


class LearningAgent:
    """One agent, as its recipe sees it. A vector has the `learned` blocks end to end."""

    def __init__(self, spec: AgentSpec, links: Links, adder: Adder, online: bool) -> None:
        problem, place = spec.problem, spec.place
        self.name, self.index, self.agents = problem.name, place.index, place.agents
        self.inputs, self.discount = problem.layout.inputs, problem.discount
        self.start, self.learned, self.seed = spec.parameters, problem.learned, spec.seed
        self.episode_steps, self.episodic, self.online = spec.episode_steps, spec.episodic, online
        # Some input of its island switches, so plans have no gradient.
        self.switches = bool(place.turns)
        self.problem, self._adder, self._space = problem, adder, ParameterSpace(problem)
        # It plans with the neighbours beside control, which it does not disturb.
        self.planner = Planner(problem, place, links, spec.admm)
        self._stop = Stop(ADJOINT_TOLERANCE, spec.admm.max_iterations, place.depth)

    async def total(self, own: Array) -> Array:
        """The sum of every agent's vector. All must ask together, for the same length."""
        return await self._adder.total(own)

    def vector(self, parameters: Parameters) -> Array:
        return flatten(parameters, self.learned)

    def moved(self, parameters: Parameters, step: Array) -> Parameters:
        """With a vector added, within their bounds, and with weights that stay positive."""
        return self._space.moved(parameters, self.learned, step)

    def sizes(self, parameters: Parameters, stages: Array) -> Array:
        """A vector of the changes that would matter, at the sizes that some stages' signals had."""
        return self.vector(typical_sizes(self.problem, parameters, np.nan_to_num(stages)))

    def gradients(self, steps: Transitions) -> Array:
        """For each step, a vector: the gradient of the network's Q(s, a). NaN if not known."""
        if steps.plans is None:
            return np.full((len(steps), len(self.vector(self.start))), np.nan)
        return gradient_rows(steps.plans, self.learned)

    async def policy_gradients(
        self, steps: Transitions, directions: Array | Sequence[Array]
    ) -> Array:
        """For each step, a vector: the gradient of the network's sum of direction · u.

        All agents must ask together, each with a direction over its own inputs for each step.
        """
        self.planner.use(steps.plans.stages.parameters if steps.plans else self.start)
        found = [
            await policy_gradient(self.planner, answer, np.asarray(direction, float), self._stop)
            for answer, direction in zip(steps.answers, directions, strict=True)
        ]
        return np.array([self.vector(each) for each in found])


class Recipe:
    """A way to learn. Each agent gets a copy, and all call `learn` together for the same steps."""

    every = BLOCK  # steps between updates
    agent: LearningAgent
    parameters: Parameters  # those in use
    memory: dict[str, Any]  # numbers and arrays that a checkpoint keeps

    def begin(self, agent: LearningAgent) -> None:
        """It is called inside the agent before the first step, and again before any `restore`."""
        self.agent, self.parameters, self.memory = agent, agent.start, {}

    def exploration(self, step: int) -> Array | None:
        """A linear cost on the first input, under which the plan still keeps its limits."""
        return None

    def perturbation(self, step: int) -> Array | None:
        """What to add to the planned input. It is cut to the input's limits and to hard ones."""
        return None

    async def learn(self, steps: Transitions) -> Parameters | None:
        """Take in some steps, none past `next_update`. Returns new parameters, if there are any."""
        raise NotImplementedError("a recipe needs a method `learn`")

    def next_update(self, step: int) -> int:
        """The first step, from this one on, whose update may change how the agent acts."""
        return step + -(step + 1) % self.every

    @property
    def policy(self) -> Parameters:
        """What would be handed over now."""
        return self.parameters

    @property
    def candidate(self) -> Parameters:
        """The best that has been learned, even if it has yet to prove better than the start."""
        return self.policy

    @property
    def stopped(self) -> str | None:
        """Why it has given up and gone back to `policy`, if it has."""
        return None

    def verdict(self) -> dict[str, Any] | None:
        """The scores of the first policy and of `policy`, if the recipe keeps any."""
        return None

    def snapshot(self) -> dict[str, Any]:
        return {"parameters": self.parameters, "memory": deepcopy(self.memory)}

    def restore(self, saved: dict[str, Any]) -> None:
        self.parameters, self.memory = saved["parameters"], deepcopy(saved["memory"])
