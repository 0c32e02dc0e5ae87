"""How each peer stands, and for how long one that was dropped is kept out."""

import logging
from dataclasses import dataclass, field
from typing import NamedTuple

from meshmpc.protocols.border.edges import Outcome, Traded
from meshmpc.protocols.border.session import Session, Skew

IN_STEP = "in_step"
# Late steps in a row, after which a peer is dropped. One that holds others up goes sooner, before
# they drop us for being late in our turn; and one that was dropped lately goes at once.
STRIKES, STRIKES_AMONG_OTHERS = 4, 2
LONGEST_BAN, FORGIVEN = 8, 5  # periods; and the steps in step after which a ban is short again
log = logging.getLogger("meshmpc")


class PeerReport(NamedTuple):
    """One peer, at the last step that has ended."""

    state: str
    cause: str | None
    skew: Skew | None
    drops: int
    traded: list[Traded]


@dataclass
class Standing:
    """`state` is `in_step`, `silent`, `late`, `unreachable`, `mismatch`, `dropped` or `refused`."""

    name: str
    session: Session | None = None
    state: str = "unreachable"
    cause: str | None = "it has not been reached yet"
    banned_until: int = 0  # a slot
    drops: int = 0
    traded: list[Traded] = field(default_factory=list)
    _strikes: int = 0
    _ban: int = 1
    _good: int = 0

    def report(self) -> PeerReport:
        skew = self.session.skew if self.session else None
        return PeerReport(self.state, self.cause, skew, self.drops, self.traded)

    def become(self, state: str, cause: str | None) -> None:
        if state != self.state and state == IN_STEP:
            log.info("%s is in step", self.name)
        elif state != self.state:
            log.warning("%s is not in step: %s", self.name, cause)
        self.state, self.cause = state, cause

    def ban(self, slot: int) -> None:
        """Each time for twice as long, so that one peer cannot spoil step after step."""
        self.banned_until, self._ban = slot + 1 + self._ban, min(2 * self._ban, LONGEST_BAN)
        self.drops, self._good, self._strikes = self.drops + 1, 0, 0

    def judge(self, outcomes: list[Outcome], has_others: bool) -> None:
        """At the end of a step. It `has_others` if some other peer is connected."""
        self.traded = [each for outcome in outcomes for each in outcome.traded]
        if not self.session:
            return
        is_late = any(each.is_late for each in outcomes)
        self._strikes = is_late * (self._strikes + 1)
        if is_late:
            skew = self.session.skew
            clocks = skew and (
                f"; a round trip takes {skew.round_trip:.3g} s, "
                f"and its clock is {skew.ahead:+.3g} s from ours"
            )
            cause = f"its messages come too late{clocks or ''}"
            if self._ban > 1 or self._strikes >= (STRIKES_AMONG_OTHERS if has_others else STRIKES):
                return self.session.end("dropped", cause)
            self.become("late", cause)
        elif all(each.traded for each in outcomes):
            self._good += 1
            self._ban = 1 if self._good >= FORGIVEN else self._ban
            self.become(IN_STEP, None)
        else:
            own = next((each.cause for each in outcomes if each.cause), None)
            self.become("silent", own or "an agent at one end took no part in the last step")
