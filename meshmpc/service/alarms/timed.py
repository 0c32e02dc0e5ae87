"""Alarms that do not go by steps, such as a lost link or a full disk."""

import threading
from collections.abc import Hashable, Mapping

from meshmpc.service.alarms.alarm import Alarm

OFF_SECONDS = 3.0
MOST_COUNTED = 100_000  # faults that are over; the counts of older ones are forgotten


class FaultAlarms:
    """It is shown the faults of the moment, and remembers since when and how often each stood."""

    def __init__(self) -> None:
        self._standing: dict[Hashable, Alarm] = {}
        self._gone_at: dict[Hashable, float] = {}
        self._counts: dict[Hashable, int] = {}
        self._lock = threading.Lock()  # each request has a thread of its own

    def update(self, time: float, faults: Mapping[Hashable, Alarm]) -> list[Alarm]:
        """Returns the alarms that stand. A fault keeps its key while its words change."""
        with self._lock:
            for key, fault in faults.items():
                self._gone_at.pop(key, None)
                if before := self._standing.get(key):
                    fault.since, fault.count = before.since, before.count
                else:
                    fault.since, fault.count = time, self._counts.pop(key, 0) + 1
                self._standing[key] = fault
            for key in self._standing.keys() - faults.keys():
                self._standing[key] = self._standing[key].model_copy(update={"clearing": True})
                if time - self._gone_at.setdefault(key, time) >= OFF_SECONDS:
                    self._counts[key] = self._standing.pop(key).count
                    del self._gone_at[key]
            while len(self._counts) > MOST_COUNTED:
                del self._counts[next(iter(self._counts))]
            return list(self._standing.values())
