"""From the last trial to the next parameters to try."""

import asyncio
from functools import partial

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.noises import NOISES
from meshmpc.mpc.parameters import Parameters, ParameterSpace, flatten
from meshmpc.mpc.stepping import has_nonlinear_model
from meshmpc.protocols.learning.candidates import MARGINS, Moves
from meshmpc.protocols.learning.charge import ChargeModel
from meshmpc.protocols.learning.experience import BLOCK, Sample, Transitions
from meshmpc.protocols.learning.hidden import HiddenIdentifier
from meshmpc.protocols.learning.identification import Identifier
from meshmpc.protocols.learning.logbook import Logbook
from meshmpc.protocols.learning.margins import curved_errors, margins
from meshmpc.protocols.learning.matching import matched
from meshmpc.protocols.learning.noise_fit import without_sensor_noise
from meshmpc.protocols.learning.nonlinear import NonlinearIdentifier
from meshmpc.protocols.learning.recipe import LearningAgent
from meshmpc.protocols.learning.rollout import Rollout
from meshmpc.protocols.learning.search import Move, Pace, search
from meshmpc.protocols.learning.second_order import MOST_SAMPLES, gauss_newton, typical_sizes
from meshmpc.protocols.learning.terminal import CAUTION
from meshmpc.protocols.learning.trial import held_errors
from meshmpc.protocols.settings import RobustSettings

DIFFERENT = 0.1  # of the cost's spread: a charge that differs by less is not worth matching


class Proposer:
    """It fits the model, sets the margins, and rehearses moves of the other blocks."""

    def __init__(self, agent: LearningAgent, settings: RobustSettings) -> None:
        problem = self._problem = agent.problem
        self._agent, self._settings, start = agent, settings, agent.start
        self.charge = ChargeModel(problem)
        self._space = ParameterSpace(problem)
        self.moves, self.pace = Moves(self._space, self.latest_stages), Pace()
        linear = Identifier if problem.measures_states else HiddenIdentifier
        kind = NonlinearIdentifier if has_nonlinear_model(problem) else linear
        self.identifier: Identifier | HiddenIdentifier | NonlinearIdentifier = kind(
            self._space, start
        )
        self.identified = self.identifier.names if settings.identification else []
        # A linear cost moves the steady state, which would undo what an estimated bias is for.
        left_out = [
            *self.identified,
            "offset",
            *NOISES,
            *["f"] * bool(len(held_errors(problem)[0])),
        ]
        self._stepped = [name for name in problem.learned if name not in left_out]
        self._size = flatten(start, self._stepped).size

    def latest_stages(self) -> Array:
        """Those about which a nonlinear model is linearised, where one matrix is needed."""
        return self.identifier.rows[:, : self._problem.layout.size]

    def add(self, sample: Sample, costs: Array) -> None:
        self.identifier.add(sample)
        self.charge.add(sample.rows, costs)

    def note(self, log: Logbook, steps: Transitions, seen: int, trial: int) -> None:
        """Keep some of the gradients, if the trial will end in a Q-learning step."""
        if self._settings.q_learning and self.pace.due:
            stride = -(-trial // MOST_SAMPLES)
            log.note_gradients(
                steps, self._stepped, self._size, slice(-seen % stride, None, stride)
            )

    def refitted(self, parameters: Parameters, log: Logbook) -> Parameters:
        """With the best model, and the margins that its errors need."""
        proposal = parameters | (self.identifier.refit() if self.identified else {})
        if not self._settings.margins or len(self.identifier.rows) < BLOCK:
            return proposal
        needed = self._margins(proposal, log.pressure / len(log.scenes))
        if not proposal[MARGINS].any():  # shifts that the run started with hold a margin already
            proposal[MARGINS] = needed
        return self.moves.with_margins(proposal, needed)

    def cautious(self, parameters: Parameters, log: Logbook) -> Parameters:
        """Refitted, and with a terminal weight that holds an unstable mode."""
        proposal = self.refitted(parameters, log)
        return self.moves.with_terminal(proposal, CAUTION) if self._settings.terminal else proposal

    def backed_off(self, parameters: Parameters) -> Parameters:
        """For exploring: it keeps from every limit by the largest of the model's usual errors."""
        if not len(self.identifier.rows):
            return parameters
        return self.moves.at_least(parameters, self._margins(parameters, 0 * parameters[MARGINS]))

    async def propose(self, parameters: Parameters, log: Logbook) -> Parameters:
        """The refitted model, and of the other moves those that do better in rehearsal."""
        filtered = await self._with_noises(parameters)
        proposal, settings, moves = self.refitted(filtered, log), self._settings, self.moves
        if not self.pace.due:
            self.pace.waited += 1
            return proposal
        axes = moves.axes(settings, log.pressure > 0, first=not self.pace.searches)
        if settings.q_learning:
            step, offset = await self._q_step(parameters, log)
            if "offset" in self._problem.learned:
                proposal = self._space.moved(proposal, ["offset"], np.array([offset]))
            axes.append([Move(partial(moves.stepped, names=self._stepped, step=step))])
        if not settings.rehearsal:
            return axes[-1][0].make(proposal) if settings.q_learning else proposal
        model = proposal | self.identifier.refit()
        await self.charge.refit(self._agent, self._agent.agents)
        axes[:0] = await self._toward_the_charge(proposal)
        rehearsal = Rollout(self._agent, log.good_scenes(), model, self.charge)
        found, gain = await search(proposal, axes, self._agent, rehearsal.cost)
        self.pace.searched(gain)
        return moves.between(proposal, found, self.pace.share)

    async def _toward_the_charge(self, parameters: Parameters) -> list[list[Move]]:
        """In the charge's own unit, and in that of the agents' costs, which a reward may lack."""
        steps = self.charge.steps
        charges, timings = self.charge.of(steps), (steps.stages, steps.reached)
        costs = np.array([charges, *map(self._problem.charge, timings)])
        charged, own, own_if_reached = (await self._agent.total(costs.ravel())).reshape(3, -1)
        if not (len(own) and own.std() > 0):
            return []
        if min((charged - own).std(), (charged - own_if_reached).std()) <= DIFFERENT * own.std():
            return []
        units = dict.fromkeys(
            [1.0, 4.0 ** np.round(np.log2(charged.std() / own.std() + 1e-300) / 2)]
        )
        found = [matched(self._space, parameters, timings, charges / unit) for unit in units]
        return [[Move(partial(self.moves.with_costs_of, other=each))] for each in found]

    async def _with_noises(self, parameters: Parameters) -> Parameters:
        """Without a list of what is learned, only for an agent that has found its sensors noisy."""
        problem, identifier = self._problem, self.identifier
        if isinstance(identifier, NonlinearIdentifier) or not self._settings.identification:
            return parameters
        found_noisy = identifier.needs_instruments and not problem.lists_learned
        names = [name for name in NOISES if name in problem.learned or found_noisy]
        if not (names and (found_noisy or self.pace.due)):
            return parameters
        found = (
            await asyncio.to_thread(identifier.refine)
            if self._agent.online
            else identifier.refine()
        )
        if found is None:
            return parameters
        step = flatten(found, names) - flatten(parameters, names)
        return self._space.moved(parameters, names, step)

    def _margins(self, parameters: Parameters, pressures: Array) -> Array:
        residuals = self.identifier.residuals(parameters)
        if isinstance(self.identifier, Identifier):
            residuals = without_sensor_noise(self._problem, parameters, residuals)
        curved = curved_errors(self._problem, parameters, self.identifier.rows, residuals)
        return margins(self._problem, residuals, pressures, curved)

    async def _q_step(self, parameters: Parameters, log: Logbook) -> tuple[Array, float]:
        """The step for the other blocks, and the one that lets the offset take up the mean δ."""
        problem, agents = self._problem, self._agent.agents
        samples = np.reshape(log.samples, (-1, 1 + self._size))
        stages = np.nan_to_num(log.good_scenes()[:, : problem.layout.size])
        sizes = flatten(typical_sizes(problem, parameters, stages), self._stepped)
        step, mean_error = await gauss_newton(
            self._agent, samples[:, 0], samples[:, 1:] * sizes, agents
        )
        effect = (1 - problem.discount) * agents  # of every agent's offset on -δ
        return step * sizes, mean_error / effect if effect else 0.0
