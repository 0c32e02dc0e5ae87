"""One agent's position in one negotiation: its plan, what it has heard, and what it answers."""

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

UNBOUNDED = 1e100  # a range above this stands for none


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
        self._answered: list[Array] = []  # the terms of the last solve, but for their prices
        self._own = self._opening(earlier)
        self.choice: Choice | None = None  # until the agent has solved its own problem
        self.trajectory = model.trajectory(self._own, self._copies)

    @property
    def has_plan(self) -> bool:
        """Without inputs that switch, the relaxed plan is one."""
        return self.choice is not None or not self.model.problem.inputs.switching

    def signals(self, peer: int) -> bytes:
        return self.trajectory[self._owned[peer]].tobytes()

    def hear_signals(self, peer: int, payload: bytes) -> None:
        places = self._copied[peer]
        if len(payload) == 8 * len(places) and finite(values := np.frombuffer(payload)):  # noqa: SIM102
            if not np.array_equal(values, self._copies[places]):
                self._copies[places] = values
                self.trajectory = self.model.trajectory(self._own, self._copies)

    def quote(self, peer: int, rises: float) -> bytes:
        """What it costs here and above if that neighbour alone changes its signals."""
        model, places = self.model, self._copied[peer]
        terms = self._terms(rises).substituted(
            model.directly[:, places], self.trajectory, self._copies[places]
        )
        return terms._replace(slope=terms.slope + model.through_states[places]).encode()

    def hear_quote(self, peer: int, payload: bytes) -> None:
        if (terms := Terms.decode(payload, len(self._owned[peer]))) is not None:
            self._quotes[peer] = terms.placed(self._owned[peer], len(self.trajectory))

    def replan(self, rises: float, is_open: bool, seconds: float) -> None:
        """An agent that pays no toll keeps its plan, unless the sweep `is_open` to all."""
        model = self.model
        if not len(model.own):
            return
        terms = self._terms(rises).substituted(model.by_own, self.trajectory, self._own)
        terms = terms.within(model.box)
        if self.has_plan and not self._pays(terms, self._own, Kind.TOLL):
            switches = bool(model.problem.inputs.switching) or (terms.prices < 0).any()
            if not (is_open and switches) or self._has_answered(terms):
                return
        self._answered = [terms.slope, terms.lower, terms.upper]
        found = best_choice(model, terms, self._waits, np.inf, seconds)
        if self._waits.any() and (found is None or self._pays(terms, found.own, Kind.LAST_TOLL)):
            # Nobody else has made room, so the limit goes before the least time.
            found = best_choice(model, terms, self._waits, 2 * self._stake, seconds) or found
        if found and (self.choice is None or self._is_better(terms, found.own)):
            self.choice, self._own = found, found.own
            self.trajectory = model.trajectory(self._own, self._copies)

    def _terms(self, rises: float) -> Terms:
        return Terms.total([self.model.smooth, self.tolls.terms(rises), *self._quotes.values()])

    def _pays(self, terms: Terms, own: Array, least: Kind) -> bool:
        return bool((terms.exceeded(own, self.model.box) & (terms.kinds >= least)).any())

    def _has_answered(self, terms: Terms) -> bool:
        """Whether nothing has changed since the last solve, but for tolls that it does not pay."""
        pairs = zip(self._answered, (terms.slope, terms.lower, terms.upper), strict=False)
        same = [a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0) for a, b in pairs]
        return bool(same) and all(same)

    def _is_better(self, terms: Terms, own: Array) -> bool:
        """By the exact cost, of which the solver saw the squares only roughly. A tie keeps the plan."""
        model = self.model
        new, old = (terms.cost(x) + model.start_cost(model.by_stage(x)) for x in (own, self._own))
        return new < old - GAP**2 * sum(model.stages.magnitude(model.relaxed))

    def _opening(self, earlier: Array) -> Array:
        """The relaxed plan, but for inputs with `values`: their last plan, and then the safe input."""
        model, limits = self.model, self.model.problem.inputs
        own = model.at(model.own)
        inputs = model.by_stage(own)
        for switch in limits.switching.switches:
            inputs[:, switch.index] = limits.safe[switch.index]
            inputs[: len(earlier), switch.index] = earlier[: len(inputs), switch.index]
        return own.clip(*model.box)
