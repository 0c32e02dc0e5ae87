"""What is applied, whatever was planned. An agent and the plant's side use the same rule."""

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.rows.inputs import InputLimits


class Safeguard:
    """The newest plan while it lasts, then the safe input; always within the hard limits."""

    def __init__(self, limits: InputLimits) -> None:
        self.limits = limits
        self._inputs: Array = np.zeros((0, len(limits.safe)))
        self._made_at = 0

    def input(self, step: int, planned: Array | None, previous: Array) -> Array:
        """`planned` has one row for each stage, if there is a new plan."""
        self.remember(step, planned)
        rest = self.rest(step)
        inputs = self.limits.clip(rest[0] if len(rest) else self.limits.safe, previous)
        return self.limits.switching.nearest(inputs) if self.limits.switching else inputs

    def remember(self, step: int, planned: Array | None) -> None:
        if planned is not None and finite(planned):
            self._inputs, self._made_at = planned, step

    def rest(self, step: int) -> Array:
        """The inputs that the newest plan has for this step and later ones."""
        return self._inputs[step - self._made_at :] if step >= self._made_at else self._inputs[:0]
