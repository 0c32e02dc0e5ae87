"""How far the inputs can move each tag, by the agents' own models."""

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.service.trends.gauges import Gauges, row_of
from meshmpc.service.trends.tags import READINGS

STEPS = 10  # of the step response, as for a Kalman filter's default noise


class Reach:
    """`effects` has each tag's response to a step of each input, where that response is largest.

    `size` is how far the whole ranges of the inputs move each tag, and is infinite if unknown.
    """

    def __init__(self, gauges: Gauges) -> None:
        scenario, world = gauges.scenario, gauges.scenario.world
        tags, inputs, effects = [], [], []
        for agent, problem in enumerate(scenario.problems):
            own = gauges.of_agent[agent]
            rows = [
                problem.outputs[tag.number]
                if tag.kind in READINGS
                else row_of(scenario, tag, problem)
                for tag in (gauges.tags[index] for index in own)
            ]
            responses = _step_responses(problem, np.array(rows))
            tag_numbers, input_numbers = np.nonzero(responses * (world.told_inputs[agent] >= 0))
            tags.append(np.array(own)[tag_numbers])
            inputs.append(world.told_inputs[agent][input_numbers])
            effects.append(responses[tag_numbers, input_numbers])
        places = np.concatenate(tags), np.concatenate(inputs)
        shape = len(gauges.tags), len(gauges.inputs)
        self.effects = sparse.csr_matrix((np.concatenate(effects), places), shape)
        size = abs(self.effects) @ world.input_limits.ranges
        for index in gauges.where("meter"):  # it may have parts that its agent does not model
            tag = gauges.tags[index]
            size[index] = scenario.problems[tag.agent].meters.sizes[tag.number]
        self.size: Array = np.where(size > 0, size, np.inf)


def _step_responses(problem: Problem, rows: Array) -> Array:
    """Dead times are left out, and an unstable model is scaled until it only integrates."""
    layout = problem.layout
    transition, rows = layout.folded(problem.model.discrete()), layout.folded(rows)
    A, B = transition[:, layout.x], transition[:, layout.all_inputs]
    A = A / max(1, np.abs(np.linalg.eigvals(A)).max())
    states = [B]
    for _ in range(max(layout.states, STEPS) - 1):
        states.append(A @ states[-1] + B)
    responses = rows[:, layout.x] @ np.array(states) + rows[:, layout.all_inputs]
    return np.take_along_axis(responses, np.abs(responses).argmax(axis=0)[None], 0)[0]  # type: ignore[no-any-return]
