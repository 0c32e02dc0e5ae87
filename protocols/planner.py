"""One agent's side of evaluating V and Q: the paper's Algorithm 1, with warm starts."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import Plan, chosen_multipliers, settled_by_action
from meshmpc.mpc.solution import Solution, plans
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure
from meshmpc.protocols import penalty
from meshmpc.protocols.admm import Outcome, Run
from meshmpc.protocols.iterate import Iterate
from meshmpc.protocols.links import Links
from meshmpc.protocols.settings import AdmmSettings, ShortRuns
from meshmpc.protocols.short import ShortRun
from meshmpc.protocols.topology import Place, Sharing
from meshmpc.protocols.turns import RUNS
from meshmpc.protocols.two_sided import Outlook, TwoSided


class Answer(NamedTuple):
    """The inputs are wanted at once. `Planner.plans` works out the rest when there is time."""

    outcome: Outcome
    inputs: Array | None = None  # None, like the solution, if the local solve failed
    solution: Solution | Plan | None = None


class Planner:
    def __init__(
        self, problem: Problem, place: Place, links: Links, settings: AdmmSettings
    ) -> None:
        self.problem, self.place, self.links, self.settings = problem, place, links, settings
        self.sharing = Sharing(problem, place)
        self.structure = Structure(problem, self.sharing.entries)
        self.targets: Array = np.zeros(len(self.sharing.entries))  # the warm start
        self._penalty = self._agreed = np.full(len(self.targets), settings.penalty or 1.0)
        self._factors: Array = np.ones(len(self.targets))  # on the penalty, from rebalancing
        self._offers = [b""] * len(place.neighbours)
        self._their_offers = list(self._offers)
        self._iterate, self._outlook = Iterate(self.sharing), Outlook()
        self._two_sided: TwoSided | None = None
        self._settled = settled_by_action(problem)
        self._blank = np.zeros((problem.horizon + 1, problem.layout.size))
        self._blank[:, -1] = 1

    def use(self, parameters: Parameters) -> None:
        """Plan with these from now on. The solver starts afresh."""
        self.qp = LocalQp(self.structure, Stages(self.problem, parameters), self.settings.backend)
        if self.settings.penalty is None:
            self._offer, self._offer_is_new = penalty.offer(self.qp), True
            self._offers = [self._offer[edge].tobytes() for edge in self.sharing.edges]

    def shift(self) -> None:
        """Move the warm start on by one step."""
        self.targets = self.targets.take(self.sharing.later)
        if not finite(self.targets):
            self.targets = np.zeros(len(self.targets))

    async def observe(self, state: Array, disturbances: Array) -> Array:
        """The step's first round. Returns what is known of each stage vector."""
        known = self.known(state, disturbances)
        self.hear(known, await self.links.exchange(self.greetings(state)))
        return known

    def known(self, state: Array, disturbances: Array) -> Array:
        known, layout = self._blank.copy(), self.problem.layout
        known[0, layout.x] = state
        if layout.disturbances:
            known[:, layout.d] = disturbances
        return known

    def greetings(self, state: Array) -> list[bytes]:
        """For each neighbour, the states that it needs and our offer for the penalty."""
        return [
            state.take(neighbour.lent.states).tobytes() + offer
            for neighbour, offer in zip(self.place.neighbours, self._offers, strict=True)
        ]

    def hear(self, known: Array, greetings: Sequence[bytes | None]) -> list[int]:
        """Write the neighbours' states into `known`. Returns who sent no proper greeting."""
        absent, before = [], list(self._their_offers)
        for peer, (columns, message) in enumerate(
            zip(self.sharing.borrowed, greetings, strict=True)
        ):
            if message is None or len(message) != 8 * len(columns) + len(self._offers[peer]):
                absent.append(peer)
            else:
                known.put(columns, np.frombuffer(message, float, len(columns)))
                self._their_offers[peer] = message[8 * len(columns) :]
        if self.settings.penalty is None and (self._offer_is_new or self._their_offers != before):
            theirs = np.where(self._offer > 0, self._offer, 1.0)  # for those not heard from yet
            for edge, offer in zip(self.sharing.edges, self._their_offers, strict=True):
                if offer:
                    theirs[edge] = np.frombuffer(offer)
            self._agreed = penalty.agreed(self._offer, theirs, self.sharing.is_copy)
            self._penalty = self._agreed * self._factors
            if self.settings.iterations is None:
                sides = penalty.two_sided(self._offer, theirs, self.sharing.is_copy)
                self._two_sided = TwoSided(*sides, self.sharing)
            self._offer_is_new = False
        return absent

    def start(self, question: Question) -> ShortRun:
        self._iterate.start(self.targets)
        return ShortRun(self.qp, question, self.sharing, self._penalty, self._iterate)

    def prepare(self, guess: Question) -> None:
        """A dry run, so that the solver knows the likely limits and all code is in the cache."""
        if self.qp.solver_name == "daqp" and finite(guess.known):  # other solvers take too long
            self.greetings(self.known(guess.known[0, self.problem.layout.x], np.zeros(1))[0])
            self.start(guess).alone()
            if self.links.has_process:  # the pieces of several would not stay in the cache
                self.qp.settle()
                self.start(guess).alone()
            self.qp.inputs()

    async def solve(self, question: Question) -> Answer:
        """V, or Q if the question has an action. Only V moves the warm start."""
        count = self.settings.iterations
        if count is None:
            targets, outcome = await self._converge(question)
        else:
            run = self.start(question)
            if isinstance(self.settings, ShortRuns):
                await run.until(self.links, self.place.turn, count)
            else:
                await run.for_count(self.links, count)
            targets, outcome = run.targets, run.outcome(count)
        if question.action is None:
            self.targets = targets
        found = self.qp.solution()
        return Answer(outcome, found.inputs(), found) if found else Answer(outcome)

    async def first_input(self, question: Question, iterations: int) -> Array | None:
        """After a short run, whose residual no one asks for."""
        run = self.start(question)
        await run.for_count(self.links, iterations)
        self.targets = run.targets
        found = self.qp.solution()
        return found.inputs()[0] if found else None

    def plans(self, answers: Sequence[Answer]) -> Plan:
        """A stack of them, for answers under the present parameters."""
        return plans(self.qp.stages, [answer.solution for answer in answers])

    async def as_action_values(self, found: Plan, until: float = np.inf) -> Plan:
        """The same stack of plans as solutions of Q(s, a), each for its own first input.

        Only multipliers differ: those of the rows that the action settles become the chosen ones.
        The first costates make up for that, a neighbour's too where a limit involves its states.
        """
        problem, neighbours = self.problem, self.place.neighbours
        chosen = chosen_multipliers(found.stages, found.trajectory, self.structure.scales.state)
        multipliers = np.where(self._settled, chosen, found.multipliers)
        pull = (multipliers - found.multipliers)[:, 1] @ problem.soft.rows
        lenders = [i for i, n in enumerate(neighbours) if n.lent.last_stage == problem.horizon]
        for peer, neighbour in enumerate(neighbours):
            if neighbour.borrowed.last_stage == problem.horizon:
                self.links.post(peer, pull[:, self.sharing.borrowed[peer]].tobytes())
        heard = await self.links.gather(lenders, until)
        for peer in lenders:
            states, message = neighbours[peer].lent.states, heard[peer] or b""
            if len(message) == 8 * len(pull) * len(states):
                pull[:, states] += np.frombuffer(message).reshape(len(pull), -1)
            else:  # in deployment it may be lost, or be from a neighbour that is still iterating
                pull[:, states] = np.nan
        costates = found.costates.copy()
        costates[:, 0] += pull[:, problem.layout.x]
        return Plan(found.stages, found.trajectory, costates, multipliers)

    def snapshot(self) -> dict[str, Any]:
        return {
            "targets": self.targets,
            "factors": self._factors,
            "outlook": astuple(self._outlook),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.targets, self._factors = saved["targets"], saved["factors"]
        self._outlook = Outlook(*saved.get("outlook", ()))

    async def _converge(self, question: Question) -> tuple[Array, Outcome]:
        """With two-sided penalties while they work, else by plain ADMM. Returns the targets."""
        tolerance, most = self.settings.tolerance, self.settings.max_iterations
        depth, tried, targets = self.place.depth, 0, self.targets
        if self._two_sided and self._outlook.is_due():
            self._two_sided.iterate.start(targets)
            quick = RUNS[self.place.turn](self.qp, question, self.sharing, self._two_sided)
            stands, outcome = await quick.attempt(self.links, tolerance, most, depth, self._outlook)
            if stands:
                return quick.targets, outcome
            tried, targets = outcome.iterations, np.zeros(len(targets))
        self._iterate.start(targets)
        run = Run(self.qp, question, self.sharing, self._penalty, self._iterate)
        edges = self.sharing.edges
        rebalancer = None if self.settings.penalty else penalty.Rebalancer(self._agreed, edges)
        outcome = await run.to_tolerance(self.links, tolerance, most - tried, depth, rebalancer)
        targets = run.targets
        if run.penalty is not self._penalty and question.action is None:
            if outcome.solved:
                self._factors = self._factors * (run.penalty / self._penalty) ** penalty.KEPT
                self._penalty = self._agreed * self._factors
            targets = run.restated(targets, self._penalty)
        return targets, outcome._replace(iterations=tried + outcome.iterations)
