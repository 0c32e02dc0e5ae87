"""One agent's side of evaluating V and Q: the paper's Algorithm 1, with warm starts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Mask, finite
from meshmpc.mpc.local import InitialCondition, LocalQp
from meshmpc.mpc.parameters import Parameters, without_tracking
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import Plan
from meshmpc.mpc.sequential import Guess, SequentialQp, shifted
from meshmpc.mpc.solution import LocalSolution, plans
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.strict import breaches
from meshmpc.mpc.structure import Structure
from meshmpc.mpc.ties import CHEAPEST, range_prices, usual_swing
from meshmpc.protocols.admm import penalty
from meshmpc.protocols.admm.iteration import Consensus
from meshmpc.protocols.admm.profile import UNHEARD, Offer, Profile
from meshmpc.protocols.admm.run import Result, WarmStart, run
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.admm.stopping import Outcome, Stop
from meshmpc.protocols.border.bounds import Bounds
from meshmpc.protocols.estimator import Estimate
from meshmpc.protocols.links import Links
from meshmpc.protocols.negotiation.negotiator import Negotiator
from meshmpc.protocols.settings import AdmmSettings
from meshmpc.protocols.topology import Place

STORED = ("values", "prices", "factors")  # the keys of a `Consensus` in a checkpoint


class StepSolution(NamedTuple):
    """`Planner.plans` works out the whole plan, when there is time."""

    known: Array  # as in `InitialCondition`, with what the neighbours have told
    outcome: Outcome
    solution: LocalSolution | Plan | None = None  # None if the local solve failed
    lost: bool = False  # a neighbour's messages had to be made up for
    breaches: tuple[str, ...] = ()  # the hard limits that the plan could not keep
    start_cost: float = 0.0  # of the plan's inputs that switch on, which its value leaves out
    profile: Profile | None = None  # of the shared entries, as the greeting settled it
    let_go: bool = False  # all inputs were held, so the plan gave up its set-points

    @property
    def inputs(self) -> Array | None:
        return None if self.solution is None else self.solution.inputs


class Planner:
    """It solves the network's MPC problem with the neighbours, and keeps the warm start."""

    def __init__(
        self, problem: Problem, place: Place, links: Links, settings: AdmmSettings
    ) -> None:
        self.problem, self.place, self.links, self.settings = problem, place, links, settings
        self.sharing = Sharing(problem, place)
        self.structure = Structure(problem, self.sharing.entries)
        is_at_border = any(each.edge for each in place.neighbours)
        self._bounds = Bounds(place, self.sharing) if is_at_border else None
        self.held: Mask | None = None
        self._parameters: Parameters = {}
        self.reset()

    def reset(self) -> None:
        """Forget the warm start."""
        self.consensus = Consensus.unknown(len(self.sharing.entries))
        self.step = 0  # that the consensus is of
        self._guess: Guess | None = None  # a nonlinear agent's last plan
        parts = self.problem, self.place, self.links, self.sharing
        self.negotiator = Negotiator(*parts) if self.place.turns else None

    def use(self, parameters: Parameters) -> None:
        """Plan with these from now on. The solver starts afresh."""
        self._parameters = parameters
        if self._lets_go:
            parameters = without_tracking(self.problem, parameters)
        stages = Stages(self.problem, parameters)
        if self.problem.parameters_named:
            self.structure = Structure(stages.problem, self.sharing.entries)
        kind = SequentialQp if self.problem.remainders else LocalQp
        self.qp = kind(self.structure, stages, self.settings.backend)
        self._offer = Offer.of(
            self.qp, usual_swing(self.problem)
        )  # now, since a step has no time to spare
        self._their_rows = np.where(self._offer.rows > 0, self._offer.rows, UNHEARD)
        self._profile: Profile | None = None  # until either end's offer changes

    def hold(self, held: Mask | None) -> None:
        """Plan with these inputs as they are.

        An agent that has none left gives up its set-points, or its neighbours would leave their
        own to serve them.
        """
        before, self.held = self._lets_go, held if held is not None and held.any() else None
        if self._lets_go != before:
            self.use(self._parameters)

    @property
    def _lets_go(self) -> bool:
        return self.held is not None and bool(self.held.all())

    async def solve(
        self,
        estimate: Estimate,
        stop: Stop,
        exploration: Array | None = None,
        action: Array | None = None,
    ) -> StepSolution:
        """V, or Q if an action is given."""
        for _ in range(min(estimate.step - self.step, self.problem.horizon)):
            self.consensus = self.consensus.shifted(
                self.sharing.later, self.problem.discount, penalty.KEPT
            )
            if self.negotiator:
                self.negotiator.shift()
        if self._guess:
            unplanned = np.union1d(self.problem.layout.decided, self.problem.layout.copies)
            self._guess = shifted(self._guess, unplanned, estimate.step - self.step)
        self.step = estimate.step
        known = estimate.known
        for _ in range(self.place.greetings):  # a sum of sums needs a round for each level
            if estimate.book:
                estimate.book(known)
            known, start = await self._greet(known, stop)
        for complete in filter(None, (estimate.restart, estimate.book)):
            complete(known)
        condition = InitialCondition(known, action, exploration, self.held)
        answer = await self._answer(condition, start, stop)
        return answer._replace(profile=start.profile, let_go=self._lets_go)

    def plans(self, answers: Sequence[StepSolution]) -> Plan:
        """A stack of them, for answers under the present parameters."""
        return plans(self.qp.stages, [answer.solution for answer in answers])

    def snapshot(self) -> dict[str, Any]:
        saved: dict[str, Any] = {
            "consensus": dict(zip(STORED, self.consensus, strict=True)),
            "step": self.step,
        }
        saved |= {"guess": list(self._guess)} if self._guess else {}
        return saved | ({"negotiated": self.negotiator.snapshot()} if self.negotiator else {})

    def restore(self, saved: dict[str, Any]) -> None:
        """A checkpoint of format 1 has a warm start in other terms, and its run starts cold."""
        if "consensus" in saved:
            self.consensus = Consensus(*(saved["consensus"][key] for key in STORED))
            self.step = saved["step"]
        self._guess = Guess(*saved["guess"]) if "guess" in saved else None
        if self.negotiator and "negotiated" in saved:
            self.negotiator.restore(saved["negotiated"])

    def take_over(self, other: "Planner") -> None:
        """The same agent's warm start, on each edge that still shares the same entries."""
        theirs, self.step = other._edges(), other.step
        shapes = [(each.problem.layout, each.problem.horizon) for each in (self, other)]
        self._guess = other._guess if shapes[0] == shapes[1] else None
        if self.negotiator and other.negotiator:
            self.negotiator.take_over(other.negotiator)
        for key, edge in self._edges().items():
            for ours, old in zip(self.consensus, other.consensus, strict=True):
                ours[edge] = old[theirs[key]] if key in theirs else ours[edge]

    def _edges(self) -> dict[tuple[Any, ...], slice]:
        return {
            (each.name, self.place.index < each.index, self.sharing.is_copy[edge].tobytes()): edge
            for each, edge in zip(self.place.neighbours, self.sharing.edges, strict=True)
        }

    async def _answer(
        self, condition: InitialCondition, start: WarmStart, stop: Stop
    ) -> StepSolution:
        if self.negotiator:
            solution, self.consensus, outcome, lost, start_cost = await self.negotiator.solve(
                self._run, condition, start, stop
            )
            broken = self._breaches(solution)
            return StepSolution(condition.known, outcome, solution, lost, broken, start_cost)
        found = await self._run(condition, start, stop)
        self.consensus = found.consensus
        broken = self._breaches(found.solution)
        return StepSolution(condition.known, found.outcome, found.solution, found.lost, broken)

    async def _run(self, condition: InitialCondition, start: WarmStart, stop: Stop) -> Result:
        if isinstance(self.qp, SequentialQp):
            self.qp.begin(self._guess)
        found = await run(self.qp, condition, self.sharing, self.links, start, stop)
        if isinstance(self.qp, SequentialQp):
            self._guess = found.solution and self.qp.guess_from(found.solution)
        return found

    def _breaches(self, solution: LocalSolution | Plan | None) -> tuple[str, ...]:
        if solution is None or not len(self.structure.levers):
            return ()
        return breaches(self.qp.stages, solution.trajectory, self.structure.levers)

    async def _greet(self, expected: Array, stop: Stop) -> tuple[Array, WarmStart]:
        """The first round: the present value of each shared signal, and our offer for the penalty.

        What a neighbour does not tell stays as it was `expected`.
        """
        links, sharing, known = self.links, self.sharing, expected.copy()
        offer = self._offer_for(known)
        for peer, (columns, edge) in enumerate(zip(sharing.owned, sharing.edges, strict=True)):
            links.post(peer, known[0].take(columns).tobytes() + offer.rows[edge].tobytes())
        heard, absent = await links.listen_until(stop.greeting), []
        for peer, (columns, edge) in enumerate(zip(sharing.copied, sharing.edges, strict=True)):
            payload, count, rows = heard[peer], len(columns), self._their_rows[edge]
            whole = payload is not None and len(payload) == 8 * (count + rows.size)
            if whole and finite(numbers := np.frombuffer(payload or b"")):
                known[0, columns] = numbers[:count]
                if numbers[count:].tobytes() != rows.tobytes():
                    rows[:], self._profile = numbers[count:].reshape(rows.shape), None
            else:
                absent.append(peer)
        self._profile = self._profile or Profile.agreed(offer, self._their_rows, sharing)
        profile, bounds = self._profile, self._bounds
        if bounds:
            bounds.stand_in(absent, known, self.consensus)
            profile = bounds.profile(profile)
        return known, WarmStart(self.consensus, profile, self.settings.penalty, absent, bounds)

    def _offer_for(self, known: Array) -> Offer:
        """It changes with the parameters, and with the prices on the horizon."""
        if self.problem.input_prices and len(self._offer.rows):
            swing = float(range_prices(self.problem, np.nan_to_num(known)).mean(axis=0).max())
            swing = swing or CHEAPEST * usual_swing(self.problem)  # where all of it is free
            if swing != self._offer.swing:
                self._offer, self._profile = Offer.of(self.qp, swing), None
        return self._offer
