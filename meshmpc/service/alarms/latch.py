"""On-delays and off-delays for many alarms at once, counted in steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask

ON_DELAY = OFF_DELAY = 3  # steps in a row


class Latch(NamedTuple):
    """The state of an array of alarms. It is a value, so another thread can read it whole."""

    raised: Mask
    present: Indices  # for how many steps in a row the cause has been there
    absent: Indices  # and for how many it has been gone, while the alarm is raised
    since: Array  # when the cause began
    counts: Indices

    @classmethod
    def quiet(cls, *shape: int) -> "Latch":
        none = np.zeros(shape, int)
        return cls(np.zeros(shape, bool), none, none, np.zeros(shape), none)

    def after(self, time: float, cause: Mask, delay: Indices | int = ON_DELAY) -> "Latch":
        """One step later. An alarm is raised once its cause has been there for `delay` steps."""
        if not (cause.any() or self.raised.any() or self.present.any()):
            return self
        present = np.where(cause, self.present + 1, 0)
        absent = np.where(cause | ~self.raised, 0, self.absent + 1)
        raised = np.where(self.raised, absent < OFF_DELAY, present >= delay)
        since = np.where((present == 1) & ~self.raised, time, self.since)
        return Latch(raised, present, absent, since, self.counts + (raised & ~self.raised))

    def standing(self) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
        """The position of each raised alarm, with the fields of an `Alarm` that the latch knows."""
        for place in map(tuple, np.argwhere(self.raised).tolist()):
            facts = {"since": float(self.since[place]), "count": int(self.counts[place])}
            yield place, facts | {"clearing": bool(self.absent[place])}
