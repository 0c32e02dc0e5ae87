"""The allowances alone, against a network that loses, repeats, delays and reorders any message."""

import heapq
from itertools import count
from math import inf
from random import Random

import pytest

from meshmpc.protocols.border.allowances import Allowance, Claim, Keeper, Member, Spans

SHARES, TOTAL, WATCHDOG = {"a": 2.0, "b": 3.0, "c": 4.0, "d": 1.0}, 10.0, 2
RESTS = {"a": 0.0, "b": 1.0, "c": 0.0, "d": -1.0}
SPANS = Spans.of(1.0, WATCHDOG)


class Trial:
    """Each member has a clock of its own, and equipment that holds its last write for a while."""

    def __init__(self, seed, trouble=1.0, holds=WATCHDOG):
        self.random, self.trouble, self.holds = Random(seed), trouble, holds
        self.now, self._events, self._order, self._lives = 0.0, [], count(), count(1)
        self.written = {name: (rest, -inf) for name, rest in RESTS.items()}
        self.members = {name: self._member(name) for name in SHARES}
        self.keeper, self.is_last_call, self.cut = self._keeper(), False, set()
        self.highest, self.got, self._open = -inf, {name: [] for name in SHARES}, {}
        self.wants = lambda name: self.random.choice([0, 1, 9 * self.random.random(), 9])

    def run(self, steps):
        phases = {name: self.trouble * self.random.uniform(0, 0.3) for name in SHARES}
        for step in range(steps):
            self._at(step, self._change)
            self._at(step + 0.85, self._last_call)
            for name, phase in phases.items():
                self._at(step + phase + 0.3 * self.random.random(), self._ask, name, step)
                self._at(step + phase + 0.9, self._write, name)
        while self._events:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        return self

    def _at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def _chance(self, share):
        return self.random.random() < share * self.trouble

    def _member(self, name):
        return Member(SHARES[name], RESTS[name], SPANS, next(self._lives), self.now)

    def _keeper(self):
        return Keeper(TOTAL, SHARES, SPANS, next(self._lives), self.now)

    def _change(self):
        self.is_last_call = False
        for name in SHARES:
            if self._chance(0.03):
                self.cut ^= {name}
            elif self._chance(0.1):
                self.cut -= {name}
            if self._chance(0.02):
                self._at(self.now + self.random.random(), self._kill, name)
        if self._chance(0.02):
            self._at(self.now + self.random.random(), self._restart_keeper)

    def _kill(self, name):
        self.members[name] = None
        self._open.pop(name, None)
        self._at(
            self.now + self.random.choice([0.01, 1, 8]) * self.random.random(), self._start, name
        )

    def _start(self, name):
        self.members[name] = self.members[name] or self._member(name)

    def _restart_keeper(self):
        self.keeper = self._keeper()

    def _send(self, name, deliver, payload):
        for _ in range(name not in self.cut and 1 - self._chance(0.05) + self._chance(0.05)):
            delay = self.random.choice([0.3, 6]) * self.random.random() if self._chance(0.1) else 0
            self._at(self.now + 0.001 + delay, deliver, name, payload)

    def _ask(self, name, step):
        if member := self.members[name]:
            self._open[name] = wants = max(self.wants(name), RESTS[name])
            self._send(name, self._claimed, member.ask(step, wants, self.now).encode())
            self._write_unless_waiting(name)

    def _claimed(self, name, payload):
        self.keeper.hear(name, Claim.decode(payload), self.now)
        self._deal()

    def _last_call(self):
        self.is_last_call = True
        self._deal()

    def _deal(self):
        awaited = SHARES.keys() - self.cut
        for name, answer in list(
            self.keeper.answers(int(self.now), self.now, awaited, self.is_last_call)
        ):
            self._send(name, self._answered, answer.encode())

    def _answered(self, name, payload):
        if member := self.members[name]:
            member.hear(Allowance.decode(payload), self.now)
            self._write_unless_waiting(name)

    def _write_unless_waiting(self, name):
        if not self.members[name].is_waiting(self.now):
            self._write(name)

    def _write(self, name):
        if name not in self._open:
            return
        member = self.members[name]
        uses = min(self._open.pop(name), member.cap(self.now))
        self.written[name] = uses, self.now
        self.got[name].append(uses)
        held = (u if self.now < t + self.holds else RESTS[n] for n, (u, t) in self.written.items())
        self.highest = max(self.highest, sum(held))
        self._send(name, self._claimed, member.report(uses, self.now).encode())


@pytest.mark.parametrize(("seed", "trouble"), [(0, 0.2), (1, 1), (2, 3)])
def test_no_fault_breaks_the_limit(seed, trouble):
    trial = Trial(seed, trouble).run(10_000)
    assert trial.highest == pytest.approx(TOTAL, abs=1e-12)
    assert all(max(trial.got[name]) > share for name, share in SHARES.items())


def test_equipment_that_holds_longer_than_it_was_said_to_does_break_it():
    assert Trial(1, holds=4 * WATCHDOG).run(2000).highest > TOTAL + 1e-6


def test_without_faults_each_gets_what_it_wants_within_the_step():
    trial, plans = Trial(0, trouble=0), [[9, 1, 0, 0], [0, 1, 0, 9], [3, 4, 3, 0], [0, 9, 1, 0]]
    trial.wants = lambda name: plans[int(trial.now) % 4]["abcd".index(name)]
    got = [*zip(*trial.run(40).got.values(), strict=True)]
    assert [list(each) for each in got[4:]] == 9 * plans


@pytest.mark.parametrize("is_cut_off", [False, True])
def test_a_member_gets_its_share_back_from_greedy_peers(is_cut_off):
    trial = Trial(0, trouble=0)

    def wants(name):
        trial.cut = {"c"} if is_cut_off and trial.now > 20 else set()
        return 9 * (name != "c" or trial.now > 20)

    trial.wants = wants
    got = trial.run(40).got
    assert got["a"][19] > SHARES["a"] and trial.highest <= TOTAL + 1e-12
    assert got["c"][20 + int(SPANS.waiver) * is_cut_off :] == [SHARES["c"]] * (20 - 5 * is_cut_off)


def test_a_keeper_that_allows_nothing_cannot_keep_a_member_from_its_share():
    member, caps = Member(4, 0, SPANS, life=7, now=0), []
    for step in range(12):
        claim = member.ask(step, 9, step)
        member.hear(Allowance(1, step + 1, claim.life, claim.number, 0), step + 0.1)
        caps.append(member.cap(step + 0.2))
        member.report(caps[-1], step + 0.2)
    assert caps == [0] * 5 + [4] * 7
