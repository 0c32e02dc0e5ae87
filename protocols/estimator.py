"""What an agent takes the present to be, from its measurements, its past and its last plan."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.kalman import Belief, Filter
from meshmpc.mpc.sensitivity import Plan
from meshmpc.mpc.sequential import HALVINGS
from meshmpc.mpc.solution import LocalSolution
from meshmpc.mpc.stages import Stages, without_remainders
from meshmpc.mpc.stepping import with_model
from meshmpc.protocols.accounts import Accounts
from meshmpc.protocols.gate import Gate
from meshmpc.protocols.messages import UNKNOWN, Observation

STARTING_ITERATIONS = 10  # of Gauss and Newton, for a nonlinear model's first estimate


class Estimate(NamedTuple):
    """What an agent takes to be given at one step."""

    step: int
    known: Array  # as in `InitialCondition`; the neighbours' states are the expected ones, or NaN
    previous_input: Array
    measured: bool  # no prediction has had to stand in for a measurement, or not for long
    # A first estimate depends on what the neighbours have yet to tell. This writes it anew.
    restart: Callable[[Array], None] | None = None
    wild: tuple[int, ...] = ()  # the sensors whose readings the filter has set aside
    book: Callable[[Array], None] | None = None  # writes the meters, from the neighbours' sums


class Estimator:
    """Without a Kalman filter, every state is measured, and the last plan stands in for any that
    is missing. A step may be corrected again, and then starts from the same prediction.
    """

    def __init__(self, stages: Callable[[], Stages], filtered: bool = True) -> None:
        """`stages` gives those in use. Unless `filtered`, the states are given in any case."""
        problem = self._problem = stages().problem
        layout = self._layout = problem.layout
        self._stages, self._filtered_at_all = stages, filtered
        self._accounts = Accounts(lambda: stages().problem) if layout.meters else None
        self._clock = 0  # how far the step of the schedules is ahead of the agent's
        self._blank = np.zeros((problem.horizon + 1, layout.size))
        self._blank[:, -1] = 1
        self._blank[0, : layout.u.start] = np.where(problem.used, np.nan, 0)[: layout.u.start]
        self._blank[0, layout.x], self._blank[:, layout.scheduled] = np.nan, np.nan
        self._blank[0, layout.ramps[1]], self._blank[0, layout.copied_meters] = 0, np.nan
        self._applied = problem.inputs.initial
        self._plan: tuple[int, Array] | None = None  # its step and its trajectory
        self._step: int | None = None
        self._stage = self._blank[0]  # z at that step, as far as it was known then
        self._past = np.full((1 + layout.longest_lag, layout.d.stop), np.nan)  # the newest first
        self._prior: Belief | None = None
        self._belief: Belief | None = None
        self._read_at = np.full(len(problem.outputs), -np.inf)  # the step, for each sensor
        self._prior_gate = self._gate = Gate.new(len(problem.outputs))  # before and after the step
        self._since = 0  # as last observed

    @property
    def _filter(self) -> Filter | None:
        """It may come and go with the parameters."""
        return self._stages().problem.filter if self._filtered_at_all else None

    def correct(self, step: int, seen: Observation | None) -> Estimate:
        estimate = self._estimated(step, seen)
        self._clock = self._clock if seen is None else seen.step - step
        if not self._accounts:
            return estimate
        self._accounts.open(step)
        return estimate._replace(book=partial(self._accounts.book, clock=self._clock))

    def scratch(self) -> "Estimator":
        """A copy to `correct`, so that this one does not take the readings for real ones."""
        found = copy(self)  # no array is ever changed in place
        found._accounts = copy(self._accounts)
        return found

    def _estimated(self, step: int, seen: Observation | None) -> Estimate:
        if seen is not None and seen.since not in (UNKNOWN, self._since):
            self._since = seen.since  # nobody knows what the plant went through before
            self._forget()
        layout, known = self._layout, self._expected(step)
        if seen is not None and seen.since == UNKNOWN and not self._plan:
            known[0, layout.u] = np.nan  # so that no neighbour builds on a guess
            return Estimate(step, known, self._applied, False)
        measured = seen is not None and finite(seen.disturbances)
        if seen is not None:
            told = known.copy()
            told[0, layout.all_inputs] = seen.applied
            if layout.profiles:
                told[:, layout.s] = self._problem.scheduled(seen.step, len(told))
                for position, values in seen.told.items():
                    told[:, layout.s.start + position] = values
            told[:, layout.d.start : layout.d.start + seen.disturbances.shape[1]] = (
                seen.disturbances
            )
            if not self._filter:
                told[0, layout.x], measured = seen.readings, measured and finite(seen.readings)
            known = told if finite(told) else np.where(np.isfinite(told), told, known)
        if not self._filter:
            self._prior = self._belief = None
        if layout.lags or self._filter:
            self._move_to(step, known[0])
            self._complete(known)
        untold = self._complete if layout.lags and not finite(self._past) else None
        estimate = Estimate(step, known, known[0, layout.u], measured, untold)
        return self._filtered(self._filter, estimate, seen) if self._filter else estimate

    def predict(
        self, known: Array, step: int, solution: LocalSolution | Plan | None, applied: Array
    ) -> None:
        """Note the step's outcome. The filter moves on when it hears what was really applied."""
        self._applied, self._stage = applied, known[0].copy()
        if solution is not None and finite(trajectory := solution.trajectory):
            self._plan, changes = (step, trajectory), self._layout.ramps[1]
            self._stage[changes] = trajectory[0, changes]
        if self._accounts:
            taken = (self._plan[1] if self._plan and self._plan[0] == step else known)[0].copy()
            taken[self._layout.u] = applied
            self._accounts.note(taken)

    def snapshot(self) -> dict[str, Any] | None:
        """It fits another problem with the same model, whatever its set-points and limits."""
        accounts = {"accounts": self._accounts.snapshot()} if self._accounts else {}
        if self._step is None:
            return accounts or None
        stage = self._stage[: self._layout.d.stop]
        beliefs = [belief and list(belief) for belief in (self._prior, self._belief)]
        return accounts | {
            "step": self._step,
            "stage": stage,
            "past": self._past,
            "beliefs": beliefs,
            "gates": [list(self._prior_gate), list(self._gate)],
            "read_at": self._read_at,
            "since": self._since,
        }

    def restore(self, saved: dict[str, Any] | None) -> None:
        if saved and self._accounts:
            self._accounts.restore(saved.get("accounts", {}))
        if saved and "step" in saved:
            self._step, self._past, self._read_at = saved["step"], saved["past"], saved["read_at"]
            self._stage = np.append(saved["stage"], self._blank[0, self._layout.d.stop :])
            self._prior, self._belief = (each and Belief(*each) for each in saved["beliefs"])
            self._since = saved.get("since", 0)
            if "gates" in saved:  # formats 1 and 2 have none
                self._prior_gate, self._gate = (Gate(*each) for each in saved["gates"])

    def take_over(self, other: "Estimator", saved: dict[str, Any] | None) -> None:
        """From the same agent's last snapshot, though its neighbours or schedules have changed."""
        layout, old = self._layout, other._layout
        self._since, self._plan = other._since, other._plan if old == layout else None
        if old.inputs == layout.inputs:
            self._applied = other._applied
        C, before = (e._problem.outputs[:, e._layout.x] for e in (self, other))
        alike = (old.states, old.biases) == (layout.states, layout.biases)
        self.restore({"accounts": (saved or {}).get("accounts", {})})
        if saved and "step" in saved and alike and np.array_equal(C, before):
            columns = layout.found_in(old)
            stage = np.append(saved["stage"], np.nan)[columns]
            past = saved["past"].take(range(len(self._past)), 0, mode="clip")
            past = np.where(columns < 0, np.nan, past[:, columns])
            self.restore(saved | {"stage": stage, "past": past})

    def _forget(self) -> None:
        self._past, self._prior, self._belief = np.nan * self._past, None, None

    def _complete(self, known: Array) -> None:
        """Signals whose past is not known are taken to have been at rest."""
        layout = self._layout
        self._past = np.where(np.isnan(self._past), known[0, : layout.d.stop], self._past)
        layout.fill_lags(known, self._past)

    def _move_to(self, step: int, now: Array) -> None:
        """Over the steps since the last, under the inputs that `now` says were applied."""
        layout, z = self._layout, self._stage.copy()
        z[layout.all_inputs], z[layout.s] = now[layout.all_inputs], 0
        gap = 0 if self._step is None else step - self._step
        if not 0 <= gap <= len(self._blank) + layout.longest_lag:  # too long ago to tell
            self._forget()
            gap = 0
        for _ in range(gap):
            self._past = np.vstack([z[: layout.d.stop], self._past[:-1]])
            z[layout.lagged] = [self._past[steps, source] for source, steps in layout.lags]
            if self._filter and self._belief:
                kalman, F = _linearised(self._filter, self._stages(), z, self._belief.mean)
                predicted = kalman.predicted(self._belief, F, z)
                self._belief = self._defined(kalman, z, self._belief.mean, predicted)
            self._prior = self._belief if self._belief and finite(self._belief.mean) else None
            self._prior_gate = self._gate
        self._step = step

    def _filtered(self, kalman: Filter, estimate: Estimate, seen: Observation | None) -> Estimate:
        """A sensor may be slow, so a silent one counts as missing only after a whole horizon."""
        known, readings = estimate.known, seen.readings if seen else np.nan * kalman.sensor
        if self._prior:
            kalman, _ = _linearised(kalman, self._stages(), known[0], self._prior.mean)
            expected, deviations = kalman.expected(self._prior, known[0])
            self._gate, wild = self._prior_gate.judged(readings, expected, 2 * deviations)
            if wild.any():
                readings = np.where(wild, np.nan, readings)
                sensors = tuple(np.flatnonzero(wild).tolist())
                estimate = estimate._replace(measured=False, wild=sensors)
        self._read_at = np.where(np.isfinite(readings), estimate.step, self._read_at)
        recent = estimate.step - self._read_at.min() < len(known)
        estimate = estimate._replace(measured=estimate.measured and bool(recent))
        if self._prior:
            corrected = kalman.corrected(self._prior, known[0], readings)
            self._take(self._defined(kalman, known[0], self._prior.mean, corrected), known)
        elif np.isfinite(readings).any():
            restart = partial(self._start, kalman, readings)
            restart(known)
            return estimate._replace(restart=restart)
        return estimate

    def _start(self, kalman: Filter, readings: Array, known: Array) -> None:
        self._complete(known)
        z, sources = known[0].copy(), [source for source, _ in self._layout.lags]
        z[self._layout.lagged] = self._past[0, sources]
        mean = kalman.rest[kalman.columns]
        for _ in range(STARTING_ITERATIONS if self._problem.remainders else 1):
            local, F = _linearised(kalman, self._stages(), z, mean)
            belief = self._defined(kalman, z, mean, local.started(F, z, readings))
            mean = belief.mean
        self._take(belief, known)

    def _defined(self, kalman: Filter, z: Array, before: Array, belief: Belief) -> Belief:
        """The move from the mean `before` is halved until the model has a value at its end."""
        remainders = self._stages().problem.remainders
        for share in 0.5 ** np.arange(HALVINGS) if remainders else ():
            mean = before + share * (belief.mean - before)
            if finite(with_model(remainders, kalman.with_mean(z, mean))):
                return belief._replace(mean=mean)
        return belief

    def _take(self, belief: Belief, known: Array) -> None:
        self._belief, layout = belief, self._layout
        known[0, layout.x], known[:, layout.bias] = np.split(belief.mean, [layout.states])

    def _expected(self, step: int) -> Array:
        layout, known = self._layout, self._blank.copy()
        if self._plan:
            made_at, trajectory = self._plan
            age, last = step - made_at, len(trajectory) - 1
            # A neighbour's signals need not be planned at the last stage, and inputs lag by one.
            states, decided = layout.copied_states, layout.decided
            known[0, layout.x] = trajectory[min(age, last), layout.x]
            known[0, states] = trajectory[min(age, last - 1), states]
            known[0, decided] = trajectory[min(max(age, 1), last) - 1, decided]
            if layout.disturbances or layout.profiles:
                later = np.arange(last + 1) + min(age, last)
                known[:, layout.scheduled] = trajectory[:, layout.scheduled].take(
                    later, 0, mode="clip"
                )
        known[0, layout.u] = self._applied
        return known


def shifted(snapshot: dict[str, Any], steps: int) -> dict[str, Any]:
    """An estimator's snapshot, as if it had been taken so many steps later."""
    return snapshot | {"step": snapshot["step"] + steps, "read_at": snapshot["read_at"] + steps}


def _linearised(kalman: Filter, stages: Stages, z: Array, mean: Array) -> tuple[Filter, Array]:
    """The filter and F at an estimate, which makes it an extended Kalman filter.

    Where a formula has no value there, its tangent at the typical point stands in.
    """
    if (remainders := stages.problem.remainders) is None:
        return kalman, stages.transition
    (slopes,) = remainders.linearised(kalman.with_mean(z, mean)[None])[1]
    slopes[~np.isfinite(slopes).all(axis=1)] = 0
    columns = stages.problem.layout.g
    outputs, F = (
        without_remainders(m, slopes, columns) for m in (kalman.outputs, stages.transition)
    )
    return replace(kalman, outputs=outputs), F
