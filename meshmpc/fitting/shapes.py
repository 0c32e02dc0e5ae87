"""The shapes that a fitted response may have, and their exact sampled motion.

A response is ``(gain + lead · s) / denominator(s) · e^(-dead_time s)``. It is linear in its gain
and its lead, so a search need only move the rest. Times count grid steps.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.signal import lfilter

from meshmpc.mpc.arrays import Array

LAGS, INTEGRATOR = "one lag or two", "an integrator and a lag"
LEAD, SWINGING = "two lags and a zero", "two complex poles and a zero"
SHORTEST, LEAST_DAMPING = 0.05, 0.03  # a time constant, and ζ
STILL = 1e9  # an integrator's time constant


@dataclass(frozen=True)
class Shape:
    form: str
    dead_time: float
    logarithms: tuple[float, ...]  # of the time constants; or of 1/ω and ζ

    @property
    def numbers(self) -> list[float]:
        return [self.dead_time, *self.logarithms]

    @property
    def gains(self) -> int:
        return 2 if self.form in (LEAD, SWINGING) else 1

    @cached_property
    def poles(self) -> Any:
        times = np.exp(self.logarithms)
        if self.form == SWINGING:
            return (np.array([1j, -1j]) * np.sqrt(1 - times[1] ** 2) - times[1]) / times[0]
        if len(times) == 2 and abs(times[0] / times[1] - 1) < 1e-4:
            times = times.mean() * np.array([1 - 5e-5, 1 + 5e-5])  # so that each has a residue
        return -1 / (np.append(times, STILL) if self.form == INTEGRATOR else times)

    @cached_property
    def ramps(self) -> Any:
        """Which poles are integrators."""
        return self.poles.real > -2 / STILL

    @cached_property
    def lag(self) -> float:
        """The sum of its time constants."""
        return float((-1 / self.poles.real[~self.ramps]).sum())

    @property
    def slowness(self) -> float:
        """About how long it takes to act."""
        return self.dead_time + self.lag

    def with_numbers(self, numbers: Any) -> "Shape":
        return Shape(self.form, float(numbers[0]), tuple(map(float, numbers[1:])))

    def bounds(self, longest_dead_time: float, longest_lag: float) -> Array:
        lags = [(np.log(SHORTEST), np.log(longest_lag))] * len(self.logarithms)
        if self.form == SWINGING:
            lags[1] = np.log(LEAST_DAMPING), np.log(0.99)
        return np.array([(0, longest_dead_time), *lags])

    def others(self, longest_lag: float) -> list["Shape"]:
        """Other forms to try, each begun close to this one, which has one lag."""
        if self.form == INTEGRATOR:
            return []
        (lag,), late = self.logarithms, self.dead_time
        second = np.log(max(late / 2, np.exp(lag) / 10))
        return [
            Shape(LAGS, late / 2, (lag, second)),
            Shape(LEAD, late, (lag + 0.5, lag - 1)),
            Shape(LEAD, 0, (np.log(longest_lag / 3), -1)),
            Shape(SWINGING, late / 2, (lag, np.log(0.5))),
        ]

    def motion(self, inputs: Array) -> Array:
        """From rest, under inputs that are held over each step: a column for each gain."""
        whole, early = int(self.dead_time), self.dead_time % 1
        late, poles = np.append(np.zeros(whole), inputs)[: len(inputs)], self.poles
        modes = []
        for pole in poles:  # of 1 / (s - pole), whose input changes within the step
            newer, both = np.expm1(pole * np.array([1 - early, 1])) / pole
            modes.append(lfilter([0, newer, both - newer], [1, -np.exp(pole)], late))
        scale = np.prod(-poles) * (STILL if self.form == INTEGRATOR else 1)
        residues = scale / (poles - poles[::-1] if len(poles) == 2 else np.ones(1))
        by_gain = residues[:, None] * np.vander(poles, self.gains, increasing=True)
        return np.asarray((np.transpose(modes) @ by_gain).real)

    def transients(self, times: Array, late: float) -> Array:
        """What an unknown state at the start adds: a column for each pole."""
        poles, since = self.poles, (times - late).clip(0)
        decays = np.exp(np.outer(since, poles))
        decays[:, self.ramps] = (since / (times[-1] or 1))[:, None]
        return np.asarray(np.where(poles.imag < 0, decays.imag, decays.real))

    def steady(self, gains: Array) -> float:
        """The gain at rest. An integrator is taken to be in balance wherever it rests."""
        return 0.0 if self.form == INTEGRATOR else float(gains[0])

    def keys(self, gains: Array, unit: float) -> dict[str, Any]:
        """As a scenario gives a response. `unit` is the length of a grid step."""
        found: dict[str, Any] = {}
        if self.gains == 2:
            denominator = np.poly(self.poles / unit).real
            found["numerator"] = (gains[::-1] * [unit, 1]).tolist()
            found["denominator"] = (denominator / denominator[-1]).tolist()
        else:
            found["gain"] = float(gains[0]) / (unit if self.form == INTEGRATOR else 1)
            found["time_constants"] = sorted(unit * np.exp(self.logarithms), reverse=True)
            found["integrating"] = self.form == INTEGRATOR
        return found | {"dead_time": round(self.dead_time, 1) * unit}
