"""One agent's side of one negotiation: its plan, what it has heard, and what it answers."""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.strict import stake
from meshmpc.mpc.switching.milp import GAP
from meshmpc.mpc.switching.model import LocalModel
from meshmpc.mpc.switching.program import Choice, best_choice
from meshmpc.mpc.switching.terms import Kind, Terms
from meshmpc.protocols.admm.profile import Profile
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.negotiation.tolls import Tolls
from meshmpc.protocols.negotiation.turns import Phase

UNBOUNDED = 1e100  # a range above this stands for none
HASTE = 2.0  # stakes for each step by which a least time is cut short, so that no cost is worth it


class Position(NamedTuple):
    """A plan that an agent can return to, together with its neighbours."""

    choice: Choice | None
    own: Array
    copies: Array
    cost: float  # to the agent, without tolls and but for a constant


class Party:
    """It holds the plan that the neighbours have been told, and changes it only in its turn."""

    def __init__(
        self,
        model: LocalModel,
        sharing: Sharing,
        profile: Profile,
        expected: Array,
        earlier: Array,
        waits: Array,
    ) -> None:
        """`expected` has each shared entry's last agreed value, or NaN. `earlier` has what is left
        of the last plan's inputs. Each input must stay on or off, as it is, for its `waits`.
        """
        self.model, self._waits, is_copy = model, waits, sharing.is_copy
        numbers = np.cumsum(is_copy) - 1
        self._copied = [numbers[edge][is_copy[edge]] for edge in sharing.edges]
        self._owned = [sharing.entries[edge][~is_copy[edge]] for edge in sharing.edges]
        self._stake = stake(model.stages, model.relaxed, model.structure.sizes)
        sizes = np.where(profile.ranges < UNBOUNDED, profile.ranges, profile.yields)
        self.tolls = Tolls(model, profile.curvatures[is_copy], sizes[is_copy], self._stake)
        self._copies = np.where(
            np.isnan(expected[is_copy]), model.at(model.copies), expected[is_copy]
        )
        self._quotes: dict[int, Terms] = {}
        self._answered: Array = np.zeros(0)  # the `_question` of the last solve
        self._own = self._opening(earlier)
        self.choice: Choice | None = None  # until the agent has solved its own problem
        self.trajectory = model.trajectory(self._own, self._copies)

    @property
    def has_plan(self) -> bool:
        """Without inputs that switch, the relaxed plan is one."""
        return self.choice is not None or not self.model.problem.inputs.switching

    @property
    def position(self) -> Position:
        model = self.model
        cost = Terms.total([model.smooth, model.limits]).cost(self.trajectory)
        cost += model.start_cost(model.by_stage(self._own))
        return Position(self.choice, self._own, self._copies.copy(), cost)

    def return_to(self, position: Position) -> None:
        self.choice, self._own, self._copies, _ = position
        self.trajectory = self.model.trajectory(self._own, self._copies)

    def signals(self, peer: int) -> bytes:
        return self.trajectory[self._owned[peer]].tobytes()

    def hear_signals(self, peer: int, payload: bytes) -> None:
        places = self._copied[peer]
        if len(payload) != 8 * len(places) or not finite(values := np.frombuffer(payload)):
            return
        if not np.array_equal(values, self._copies[places]):
            self._copies[places] = values
            self.trajectory = self.model.trajectory(self._own, self._copies)

    def quote(self, peer: int) -> bytes:
        """What it costs here and above if that neighbour alone changes its signals."""
        model, places = self.model, self._copied[peer]
        terms = self._terms().substituted(
            model.directly[:, places], self.trajectory, self._copies[places]
        )
        return terms._replace(slope=terms.slope + model.through_states[places]).encode()

    def hear_quote(self, peer: int, payload: bytes) -> None:
        if (terms := Terms.decode(payload, len(self._owned[peer]))) is not None:
            self._quotes[peer] = terms.placed(self._owned[peer], len(self.trajectory))

    def replan(self, phase: Phase, seconds: float) -> None:
        """An agent solves its problem only if something has changed that it could gain by."""
        model = self.model
        if not len(model.own):
            return
        terms = self._terms().substituted(model.by_own, self.trajectory, self._own)
        terms = terms.within(model.box)
        pays, haste = self._paid(terms).any(), np.inf
        switches = bool(model.problem.inputs.switching) or (terms.prices < 0).any()
        may_gain = pays or (switches and phase not in (Phase.RISING, Phase.FORCING))
        if phase is Phase.OPENING and (terms.kinds == Kind.TOLL).any():
            self._answered = np.zeros(0)  # the tolls have fallen since
        if phase is Phase.FORCING and pays and self._waits.any():
            haste = HASTE * self._stake
        elif self.has_plan and (not may_gain or self._has_answered(terms)):
            return
        found = best_choice(model, terms, self._waits, haste, seconds)
        if found is None and np.isinf(haste) and self._waits.any():  # its own limits are at odds
            found = best_choice(model, terms, self._waits, HASTE * self._stake, seconds)
        if found and (self.choice is None or self._is_better(terms, found.own)):
            self.choice, self._own = found, found.own
            self.trajectory = model.trajectory(self._own, self._copies)
        self._answered = self._question(terms)

    def _terms(self) -> Terms:
        return Terms.total([self.model.smooth, self.tolls.terms, *self._quotes.values()])

    def _paid(self, terms: Terms) -> Array:
        """The toll of each row that the present plan exceeds, and else zero."""
        is_due = terms.exceeded(self._own, self.model.box) & (terms.kinds == Kind.TOLL)
        return np.where(is_due, terms.prices, 0)

    def _question(self, terms: Terms) -> Array:
        """All that a better plan could come from. A rise in a toll that is not paid is not."""
        return np.concatenate([terms.slope, terms.lower, terms.upper, self._paid(terms)])

    def _has_answered(self, terms: Terms) -> bool:
        now, last = self._question(terms), self._answered
        return now.shape == last.shape and np.allclose(now, last, rtol=1e-9, atol=0)

    def _is_better(self, terms: Terms, own: Array) -> bool:
        """By the exact cost, since the solver saw the squares only roughly. A tie is not."""
        model = self.model
        new, old = (terms.cost(x) + model.start_cost(model.by_stage(x)) for x in (own, self._own))
        return new < old - GAP**2 * sum(model.stages.magnitude(model.relaxed))

    def _opening(self, earlier: Array) -> Array:
        """What the others are told until the agent's first turn.

        The relaxed plan says little of an input that has only single values. That one opens with
        what is left of its last plan, and then with its safe value.
        """
        model, limits = self.model, self.model.problem.inputs
        own = model.at(model.own)
        inputs = model.by_stage(own)
        for switch in limits.switching.switches:
            if any(least < most for least, most in switch.levels):
                continue
            inputs[:, switch.index] = limits.safe[switch.index]
            inputs[: len(earlier), switch.index] = earlier[: len(inputs), switch.index]
        return own.clip(*model.box)
