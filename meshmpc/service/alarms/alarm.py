"""One alarm, as the status gives it."""

from collections.abc import Iterable
from typing import Literal, get_args

from pydantic import BaseModel

Priority = Literal["high", "medium", "low"]
Side = Literal["lower", "upper"]
PRIORITIES: dict[str, Priority] = {
    "alarms": "high",
    "link": "high",
    "down": "high",
    "point": "high",
    "limit": "high",
    "shared_limit": "high",
    "breach": "high",
    "not_delivered": "high",
    "stuck": "high",
    "safe_input": "high",
    "peer": "medium",
    "setpoint": "medium",
    "missing": "medium",
    "waiting": "medium",
    "fallback": "medium",
    "overdue": "medium",
    "series": "medium",
    "clock": "medium",
    "not_saved": "medium",
    "saturated": "low",
    "convergence": "low",
    "forecast": "low",
    "learning": "low",
    "not_recorded": "low",
    "starting": "low",
}


class Alarm(BaseModel):
    """Something that is wrong now, or was until a moment ago."""

    kind: str
    priority: Priority = "low"
    text: str
    agent: str | None = None  # None for the network's meters and limits, and for the service
    signal: str | None = None
    tag: int | None = None  # the `id` of its trend, in `/v1/recent` and `/v1/overview`
    side: Side | None = None  # the limit that it is at or past, or the side of its set-point
    amount: float | None = None  # by how much, in `unit`
    unit: str = ""
    since: float = 0  # seconds since 1970
    count: int = 1  # how often it has been raised
    clearing: bool = False  # its cause is gone, and its off-delay runs

    def model_post_init(self, _: object) -> None:
        self.priority = PRIORITIES[self.kind]


def in_order(alarms: Iterable[Alarm]) -> list[Alarm]:
    """By priority, and then the oldest first."""
    return sorted(alarms, key=lambda each: (get_args(Priority).index(each.priority), each.since))
