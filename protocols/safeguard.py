"""What to apply when there is no new plan. An agent and the plant's side use the same rule."""

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.problem import InputLimits


class Safeguard:
    """The rest of the last plan, then the safe input; always finite and within the hard limits."""

    def __init__(self, limits: InputLimits) -> None:
        self.limits = limits
        self._inputs: Array = np.zeros((0, len(limits.safe)))
        self._made_at = 0

    def remember(self, step: int, inputs: Array) -> bool:
        """Keep a plan with one row for each stage, unless it is not finite."""
        if sound := finite(inputs):
            self._inputs, self._made_at = inputs, step
        return sound

    def rest(self, step: int) -> Array:
        """The inputs that the last plan has for this step and later ones."""
        return self._inputs[step - self._made_at :] if step >= self._made_at else self._inputs[:0]

    def input(self, step: int, previous: Array) -> Array:
        rest = self.rest(step)
        return self.limits.clip(rest[0] if len(rest) else self.limits.safe, previous)
