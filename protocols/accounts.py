"""An agent's own account of its meters: each one's last reading, its bill, and what it remembers.

A step is booked at the start of the next, from the inputs that were really applied and the sums
that the neighbours tell in their greetings.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.rows.maxima import known_product

LONGEST_GAP = 10_000  # steps; of a longer one, only so many are looked at


class Ledger(NamedTuple):
    """The accounts at the start of a step."""

    step: int
    readings: Array  # at the step before
    bills: Array
    variables: Array


class Accounts:
    """A step may be opened again, and then the last time counts."""

    def __init__(self, problem: Callable[[], Problem]) -> None:
        """`problem` gives the one in use, at the present values of its parameters."""
        self._problem, rows = problem, problem()
        nothing = np.full(len(rows.meters), np.nan)
        self._now = Ledger(-1, nothing, np.zeros(len(nothing)), rows.maxima.initial)
        self._taken: Array | None = None  # z at that step, as it was planned
        self._after: Ledger | None = None  # what that would lead to, for a restart to go on from
        self._before: tuple[Ledger, Array | None] = self._now, None

    def open(self, step: int) -> None:
        if step != self._now.step:
            is_restored = self._taken is None and self._after is not None
            self._before = (
                (self._after or self._now, None) if is_restored else (self._now, self._taken)
            )
            self._now, self._taken, self._after = self._before[0]._replace(step=step), None, None

    def book(self, known: Array, clock: int) -> None:
        """Write the last step's meters and variables into `known`.

        `clock` is how far the schedules' step is ahead of the agent's.
        """
        problem, (ledger, z), step = self._problem(), self._before, self._now.step
        layout, now = problem.layout, known[0]
        if z is not None:
            z = z.copy()
            if ledger.step + 1 == step:  # else the plan is all that is known of that step
                z[layout.decided] = now[layout.decided]
            ledger = self._booked(ledger, z)
        for missed in range(max(ledger.step, step - LONGEST_GAP), step) if ledger.step >= 0 else ():
            unknown = np.append(np.full(layout.size - 1, np.nan), 1)
            unknown[layout.s] = problem.scheduled(missed + clock, 1)[0]
            ledger = self._booked(ledger, unknown)
        self._now = ledger._replace(step=step)
        at_present = known_product(problem.meters.rows, problem.completed(now))
        now[layout.m] = np.where(np.isnan(ledger.readings), at_present, ledger.readings)
        now[layout.v] = now[layout.v_before] = ledger.variables

    def note(self, taken: Array) -> None:
        """The stage vector of the open step, with the inputs that were sent."""
        self._taken, self._after = taken, self._booked(self._now, taken)

    def snapshot(self) -> dict[str, Any]:
        """By meter, so that it fits a changed network."""
        problem, found = self._problem(), dict[str, Any]()
        nothing = np.zeros(len(problem.meters))
        initial = Ledger(0, nothing, nothing, problem.maxima.initial)
        for word, ledger in (("initial", initial), ("now", self._now), ("after", self._after)):
            entries = np.concatenate((ledger or self._now)[1:]).tolist()
            for (title, entry), position in problem.accounts.items():
                account = found.setdefault(title, {"step": self._now.step})
                account.setdefault(word, {})[entry] = entries[position]
        return found

    def restore(self, saved: Mapping[str, Any]) -> None:
        """An entry that the scenario now starts at another value starts anew."""
        problem, meters = self._problem(), len(self._now.bills)
        initial, ledgers = np.append(np.zeros(2 * meters), problem.maxima.initial), []
        step = max(
            (saved[title]["step"] for title, _ in problem.accounts if title in saved), default=-1
        )
        for later, word in enumerate(("now", "after") if step >= 0 else ()):
            entries = np.concatenate(self._now[1:])
            for (title, entry), position in problem.accounts.items():
                if saved.get(title, {}).get("initial", {}).get(entry) == initial[position]:
                    entries[position] = saved[title][word][entry]
            ledgers.append(Ledger(step + later, *np.split(entries, [meters, 2 * meters])))
        if ledgers:
            (self._now, self._after), self._taken = ledgers, None
            self._before = self._now, None

    def _booked(self, ledger: Ledger, z: Array) -> Ledger:
        """A step of which something is not known adds nothing to the bills."""
        problem = self._problem()
        z = problem.completed(z.copy())
        z[problem.layout.v_before] = ledger.variables
        z[problem.layout.v] = variables = problem.maxima.of_stage(z)
        readings = known_product(problem.meters.rows, z)
        bills = np.where(np.isnan(readings), 0, problem.bills(np.nan_to_num(z)))
        return Ledger(ledger.step + 1, readings, ledger.bills + bills, variables)
