"""Trying parameters out without touching the plant.

Each agent replays a trial on its own identified model, adding the errors that the model made at
the time. Two candidates thus meet the same noise, and a difference of a percent shows, which on
the plant would take hundreds of trials. Only recorded measurements and charges enter.
"""

import asyncio

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.parameters import PHYSICAL, Parameters
from meshmpc.mpc.stages import transition
from meshmpc.mpc.stepping import next_states, remainders_at, with_model
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.learning.charge import ChargeModel, Steps
from meshmpc.protocols.learning.experience import Transitions
from meshmpc.protocols.learning.recipe import LearningAgent
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.step import Control

STOP = Stop(np.inf, 10)  # only the first input is used


def scenes(steps: Transitions) -> Array:
    """What is kept of each step: z, the next state, and the disturbances that the agent foresaw."""
    foreseen = steps.disturbances.reshape(len(steps.stages), -1)
    return np.concatenate([steps.stages, steps.next_states, foreseen], 1)


class Rollout:
    """A replay of one trial, which can be run under any parameters."""

    def __init__(
        self, agent: LearningAgent, scenes: Array, model: Parameters, charge: ChargeModel
    ) -> None:
        self._agent, self._charge, planner = agent, charge, agent.planner
        problem, layout = planner.problem, planner.problem.layout
        stages, following, foreseen = np.split(
            scenes, [layout.size, layout.size + layout.states], 1
        )
        self._model = transition(problem, model)
        self._errors = np.nan_to_num(following - next_states(problem, model, stages))
        # The charge's model is in the cost as it was given, whatever has been learned of it.
        given = {
            PHYSICAL + name: np.array(problem.model.physical[name])
            for name in problem.only_in_terms
        }
        self._remainders = remainders_at(problem, model | given)
        self._foreseen = np.nan_to_num(foreseen).reshape(len(scenes), problem.horizon + 1, -1)
        self._states, self._first_input = (
            stages[:, layout.x],
            np.nan_to_num(stages[0, layout.all_inputs]),
        )
        # Where the record jumps, as it does when an episode starts, the replay jumps with it.
        moved = np.append(True, (self._states[1:] != following[:-1]).any(axis=1))
        self._jumps = moved & np.isfinite(self._states).all(axis=1)

    async def cost(self, parameters: Parameters) -> float:
        """The network's cost of the replay under these parameters; NaN if a solve failed."""
        planner, layout = self._agent.planner, self._agent.problem.layout
        planner.use(parameters)
        planner.reset()
        control, state, applied, replay = (
            Control(planner, filtered=False),
            np.zeros(layout.states),
            self._first_input,
            [],
        )
        for step, (recorded, jumps, foreseen, error) in enumerate(
            zip(self._states, self._jumps, self._foreseen, self._errors, strict=True)
        ):
            seen = Observation(0, 0, False, applied, recorded if jumps else state, foreseen)
            answer = (await control.step(step, seen, STOP)).answer
            if self._agent.online:  # control shares the event loop, and gets its turn
                await asyncio.sleep(0)
            # The neighbours' inputs, and how their states change, are taken as they were planned.
            found = answer.solution if finite(seen.readings) else None
            stage = found.trajectory[0] if found else np.full(layout.size, np.nan)
            state = self._model.dot(with_model(self._remainders, stage)) + error
            replay.append((stage, state, applied[len(applied) - layout.inputs :]))
            applied = stage[layout.all_inputs]
        stages, following, before = map(np.array, zip(*replay, strict=True))
        if self._remainders:
            stages = self._remainders.completed(stages)
        total = self._charge.of(Steps(stages, following, before)).sum()
        return float((await self._agent.total(np.array([total])))[0])
