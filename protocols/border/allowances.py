"""A limit on several owners' inputs, which each of them keeps alone.

Each member has a share, and the shares add up to no more than the limit. One member, the keeper,
has a book of who may be using how much. At each step a member asks, is answered, writes its inputs
and reports. What it writes is within the larger of two things:

- An **allowance** that answers this very step's question. It is a lease (Gray and Cheriton, SOSP
  1989). A period later it is void, and a member that has died is safe `watchdog` periods after its
  last write. So the keeper counts it for `Spans.allowance`, or until the member says it uses less.
- Its **share**, less what it has waived. A waiver lasts for `Spans.waiver` from when the member
  heard the answer that it names, and only an allowance lifts it sooner.

Invariant: the keeper gives an allowance only if it fits beside the most that every other member can
use at any time until it ends. Every message states something that stays true, so any may be lost,
repeated or late. Each end times only its own spans, so the clocks need not agree. An end that
starts anew assumes the worst of its former life: a member that it had waived everything, and a
keeper that it had allowed everything.
"""

import struct
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf, isfinite, isnan
from typing import NamedTuple

ROUNDING = 1e-9  # of a limit's shares
_CLAIM, _ALLOWANCE = struct.Struct("<QQQQq?ddd"), struct.Struct("<QQQQd")


class Spans(NamedTuple):
    """In seconds."""

    period: float
    allowance: float
    waiver: float

    @classmethod
    def of(cls, period: float, watchdog: float) -> "Spans":
        """A waiver names an answer of up to two periods ago, and must outlast a new allowance."""
        return cls(period, (1 + watchdog) * period, (3 + watchdog) * period)


class Claim(NamedTuple):
    """From a member. `life` is drawn at each start, and `number` rises within a life."""

    life: int
    number: int
    heard_life: int  # of the last answer that it has heard, and its number
    heard: int
    slot: int
    is_question: bool  # else it is the report, after the inputs were written
    wants: float
    keeps: float  # it waives its share above this
    uses: float  # at most, of all answers so far. It is infinite while that is not known

    def encode(self) -> bytes:
        return _CLAIM.pack(*self)

    @classmethod
    def decode(cls, payload: bytes) -> "Claim":
        """Raises ValueError."""
        if len(payload) != _CLAIM.size:
            raise ValueError(f"a claim of {len(payload)} bytes")
        found = cls(*_CLAIM.unpack(payload))
        if not (abs(found.wants) < 1e100 and abs(found.keeps) < 1e100 and found.uses > -1e100):
            raise ValueError("a claim that is not a number")
        return found


class Allowance(NamedTuple):
    """The keeper's answer to one question."""

    life: int
    number: int
    asker_life: int
    question: int
    amount: float

    def encode(self) -> bytes:
        return _ALLOWANCE.pack(*self)

    @classmethod
    def decode(cls, payload: bytes) -> "Allowance":
        """Raises ValueError."""
        if len(payload) != _ALLOWANCE.size:
            raise ValueError(f"an allowance of {len(payload)} bytes")
        found = cls(*_ALLOWANCE.unpack(payload))
        if isnan(found.amount) or found.amount == inf:
            raise ValueError("an allowance that is not a number")
        return found


@dataclass
class _Waiver:
    level: float
    until: float


class Member:
    """One owner's part in one limit. `rest` is what its safe inputs use, and is always allowed."""

    def __init__(self, share: float, rest: float, spans: Spans, life: int, now: float) -> None:
        self.share, self.rest, self._spans, self._life = share, rest, spans, life
        self.uses = inf
        self.is_answered = True  # its last question has been
        self._waivers = [_Waiver(rest, now + spans.waiver)]
        self._number = self._question = self._slot = 0
        self._heard, self._heard_at = Allowance(0, 0, life, 0, -inf), -inf
        self._wants, self._allowed, self._void_at = rest, -inf, -inf

    def cap(self, now: float) -> float:
        """The most that may be written at this moment."""
        kept = min([self.share, *(each.level for each in self._waivers if each.until > now)])
        return max(self.rest, kept, self._allowed if now < self._void_at else -inf)

    def is_waiting(self, now: float) -> bool:
        return not self.is_answered and self._wants > self.cap(now)

    def ask(self, slot: int, wants: float, now: float) -> Claim:
        self._slot, self._wants, self.is_answered = slot, max(wants, self.rest), False
        self._allowed, self._void_at = -inf, now + self._spans.period
        self._question = self._number + 1
        return self._claim(now, is_question=True)

    def hear(self, answer: Allowance, now: float) -> None:
        if (answer.asker_life, answer.question) != (self._life, self._question) or self.is_answered:
            return
        self._heard, self._heard_at, self.is_answered = answer, now, True
        if now < self._void_at:
            self._allowed = min(answer.amount, self._wants)
            for each in self._waivers:
                each.level = max(each.level, self._allowed)

    def report(self, uses: float, now: float) -> Claim:
        """After the inputs were written. No allowance so far is of any further use."""
        self.uses, self._void_at = max(uses, self.rest), -inf
        return self._claim(now, is_question=False)

    def _claim(self, now: float, is_question: bool) -> Claim:
        keeps = min(max(self._wants, self.uses), self.share)
        self._waivers.append(_Waiver(keeps, self._heard_at + self._spans.waiver))
        self._waivers = [each for each in self._waivers if each.until > now]
        self._number += 1
        stamps = self._life, self._number, self._heard.life, self._heard.number
        return Claim(*stamps, self._slot, is_question, self._wants, keeps, self.uses)


@dataclass
class _Given:
    number: int
    at: float
    amount: float
    in_use: float  # at most


@dataclass
class _Account:
    """What the keeper knows of one member."""

    share: float
    given: list[_Given]
    waivers: dict[int, _Waiver] = field(default_factory=dict)  # by the answer that each names
    stated: tuple[float, float] = (-inf, -inf)  # what it last said that it uses, and when
    question: Claim | None = None  # that is still to be answered

    def most(self, now: float, spans: Spans) -> float:
        """That it can use, at any time until an allowance that is given now has ended."""
        since, end = now - spans.allowance, now + spans.allowance
        kept = min([self.share, *(w.level for w in self.waivers.values() if w.until >= end)])
        allowed = (each.in_use for each in self.given if each.at > since)
        return max(kept, *allowed, self.stated[0] if self.stated[1] > since else -inf)


class Keeper:
    """The book of one limit. It sees each owner's sum, and no input passes through it."""

    def __init__(
        self, total: float, shares: Mapping[str, float], spans: Spans, life: int, now: float
    ) -> None:
        self._total, self._spans, self._life, self._number = total, spans, life, 0
        self._accounts = {
            name: _Account(share, [_Given(0, now, inf, inf)]) for name, share in shares.items()
        }
        self._rounding = ROUNDING * sum(map(abs, shares.values()))
        self._slot, self._targets = -1, dict[str, float]()

    def hear(self, name: str, claim: Claim, now: float) -> None:
        account, spans = self._accounts[name], self._spans
        account.given = [each for each in account.given if each.at > now - spans.waiver]
        account.waivers = {n: each for n, each in account.waivers.items() if each.until > now}
        if claim.is_question:
            account.question = claim
        named = (each for each in account.given if each.number == claim.heard)
        if claim.heard_life != self._life or not (heard := next(named, None)):
            return
        level = claim.keeps
        for each in account.given:
            if each.number <= heard.number:
                each.in_use = min(each.in_use, claim.uses)
            else:
                level = max(level, each.amount)
        waiver = account.waivers.setdefault(heard.number, _Waiver(level, heard.at + spans.waiver))
        waiver.level = min(waiver.level, level)
        if isfinite(claim.uses):  # an input in manual may be above any allowance
            account.stated = claim.uses, now

    def answers(
        self, slot: int, now: float, awaited: Collection[str], is_last_call: bool
    ) -> Iterator[tuple[str, Allowance]]:
        """Those that can be given in full. At the last call, all, with what room there is.

        The room is dealt out once in a step, when all who are `awaited` have asked.
        """
        accounts = self._accounts
        asked = {
            n: a.question for n, a in accounts.items() if a.question and a.question.slot <= slot
        }
        wants = {name: each.wants for name, each in asked.items() if each.slot == slot}
        is_due = is_last_call or all(name in wants for name in awaited if name in accounts)
        if not asked or (self._slot != slot and not is_due):
            return
        most = {name: account.most(now, self._spans) for name, account in accounts.items()}
        if self._slot != slot:
            self._slot, self._targets = slot, self._dealt(wants, most)
        for name, question in asked.items():
            account = accounts[name]
            room = self._total - sum(each for other, each in most.items() if other != name)
            target = self._targets.get(name, min(question.wants, account.share))
            if room >= target - self._rounding or is_last_call:
                amount = min(room, target)
                most[name] = max(most[name], amount)
                yield name, self._given(account, question, amount, now)

    def _dealt(self, wants: Mapping[str, float], most: Mapping[str, float]) -> dict[str, float]:
        """Each gets its share as far as it wants it. The rest goes by what each wants beyond."""
        own = {name: min(each, self._accounts[name].share) for name, each in wants.items()}
        unasked = sum(each for name, each in most.items() if name not in wants)
        spare = max(0, self._total - unasked - sum(own.values()))
        beyond = sum(wants.values()) - sum(own.values())
        part = min(1, spare / beyond) if beyond > 0 else 0
        return {name: each + part * (wants[name] - each) for name, each in own.items()}

    def _given(self, account: _Account, question: Claim, amount: float, now: float) -> Allowance:
        self._number += 1
        account.question = None
        account.given.append(_Given(self._number, now, amount, amount))
        for each in account.waivers.values():
            each.level = max(each.level, amount)
        return Allowance(self._life, self._number, question.life, question.number, amount)
