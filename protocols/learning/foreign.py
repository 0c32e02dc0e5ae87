"""Running a user's recipe, so that no fault of it reaches the plant or leaves an agent waiting.

Before each thing that agents must do together, and at the end of each update, they add up what they
are about to do. If one has failed, or they differ, all stop learning in that round.
"""

import logging
from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import LARGEST, Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.protocols.learning.experience import Transitions
from meshmpc.protocols.learning.recipe import LearningAgent, Recipe

ELSEWHERE = "the recipe failed in another agent"
_FAILED, _ENDING, _ADDING, _DIFFERENTIATING = range(4)


class _Abandoned(BaseException):
    """It passes through the recipe's own handlers of errors."""


class Foreign(Recipe):
    """It keeps the last parameters that every agent's recipe gave without a fault."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self.every = deepcopy(recipe), recipe.every
        self._explores = type(recipe).exploration is not Recipe.exploration
        self._fault: str | None = None  # of this agent's, which the others may have yet to hear of
        self._stopped: str | None = None
        self._saved: dict[str, Any] = {}  # the recipe's own snapshot

    def begin(self, agent: LearningAgent) -> None:
        super().begin(agent)
        watched = copy(agent)
        watched.start = deepcopy(agent.start)
        vars(watched).update(total=self._total, policy_gradients=self._policy_gradients)
        self._tried(self._recipe.begin, watched)

    @property
    def policy(self) -> Parameters:
        """`train` hands nothing over untested. A service has no test for a user's recipe."""
        return self.parameters if self.agent.online else self.agent.start

    @property
    def candidate(self) -> Parameters:
        return self.parameters

    @property
    def stopped(self) -> str | None:
        return self._stopped

    def exploration(self, step: int) -> Array | None:
        """Exploring takes a solve of its own, so all agents take that solve at every step."""
        if not self._explores or self._stopped:
            return None
        found = self._tried(self._for_inputs, self._recipe.exploration, step)
        return np.zeros(self.agent.inputs) if found is None else found

    def perturbation(self, step: int) -> Array | None:
        found: Array | None = self._tried(self._for_inputs, self._recipe.perturbation, step)
        return found

    async def learn(self, steps: Transitions) -> Parameters | None:
        if self._stopped:
            return None
        found, saved = self.parameters, self._saved
        try:
            if not self._fault:
                try:
                    found = self._checked(await self._recipe.learn(steps))
                    self._recipe.parameters = deepcopy(found)
                    _check_storable(saved := self._recipe.snapshot())
                except Exception as error:
                    self._note(error)
            changed = await self._agreed(_ENDING, changed=found is not self.parameters)
        except _Abandoned:
            return None
        self.parameters, self._saved = found, saved
        return found if changed else None

    def snapshot(self) -> dict[str, Any]:
        state = {"own": self._saved, "fault": self._fault, "stopped": self._stopped}
        return state | {"parameters": self.parameters}

    def restore(self, saved: dict[str, Any]) -> None:
        self.parameters, self._saved = saved["parameters"], saved["own"]
        self._fault, self._stopped = saved["fault"], saved["stopped"]
        if self._saved:
            self._tried(self._recipe.restore, deepcopy(self._saved))

    async def _total(self, own: Array) -> Array:
        numbers = np.asarray(own, float)
        await self._agreed(_ADDING, numbers.size)
        return (await self.agent.total(numbers.ravel())).reshape(numbers.shape)

    async def _policy_gradients(self, steps: Transitions, directions: Sequence[Array]) -> Array:
        rows = np.asarray(directions, float)
        if rows.shape != (shape := (len(steps), self.agent.inputs)):
            raise ValueError(f"the directions have the shape {rows.shape}, and need {shape}")
        await self._agreed(_DIFFERENTIATING, len(steps))
        return await self.agent.policy_gradients(steps, rows)

    async def _agreed(self, deed: int, size: int = 0, changed: bool = False) -> bool:
        """Raises `_Abandoned` unless all are about to do the same. Says if any has `changed`."""
        deeds = np.eye(4)[_FAILED if self._fault else deed]
        *counts, sizes, squares, changes = await self.agent.total(
            np.append(deeds, [size, size**2, changed])
        )
        if counts[_FAILED]:
            self._stopped = self._fault or ELSEWHERE
        elif counts[deed] < self.agent.agents or squares * self.agent.agents != sizes**2:
            self._stopped = "the recipe did not ask for the same sums in every agent"
        if self._stopped:
            raise _Abandoned
        return bool(changes)

    def _checked(self, given: Any) -> Parameters:
        if given is None:
            return self.parameters
        if not isinstance(given, dict) or given.keys() != self.parameters.keys():
            raise TypeError("`learn` must return None, or parameters with all of their blocks")
        blocks = {name: np.asarray(block, float) for name, block in given.items()}
        for name, block in blocks.items():
            if block.shape != self.parameters[name].shape:
                raise ValueError(f"it gave the block {name} the shape {block.shape}")
            if not (np.abs(block) <= LARGEST).all():
                raise ValueError(f"the block {name} is not finite")
            if name not in self.agent.learned and (block != self.parameters[name]).any():
                raise ValueError(f"it changed the block {name}, which `learn` does not list")
        step = self.agent.vector(blocks) - self.agent.vector(self.parameters)
        return self.agent.moved(self.parameters, step)

    def _for_inputs(self, method: Callable[[int], Any], step: int) -> Array | None:
        if (given := method(step)) is None:
            return None
        found = np.asarray(given, float)
        if found.shape != (self.agent.inputs,) or not np.isfinite(found).all():
            raise ValueError(f"`{method.__name__}` must give one finite number for each input")
        return found

    def _tried(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return None if self._fault or self._stopped else call(*arguments)
        except Exception as error:
            self._note(error)
        return None

    def _note(self, error: Exception) -> None:
        self._fault = f"the recipe failed in {self.agent.name}: {type(error).__name__}: {error}"
        logging.getLogger("meshmpc").warning("%s", self._fault, exc_info=error)


def cause_of_stop(causes: Sequence[str | None]) -> str | None:
    """From each agent's `stopped`: that of one which knows."""
    return next((cause for cause in causes if cause != ELSEWHERE), ELSEWHERE)


def _check_storable(value: Any) -> None:
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        value = [*value.values()]
    if isinstance(value, list | tuple):
        for each in value:
            _check_storable(each)
    elif not (
        isinstance(value, int | float | str | None)
        or (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf")
    ):
        kind = type(value).__name__
        raise TypeError(f"`memory` may hold numbers, arrays, lists and dicts, but has a {kind}")
