"""Telling the user that an input was not the optimal one, once and not at every step."""

import logging
from collections.abc import Iterable

QUIET_STEPS = 100  # without a fault, after which it counts as over
MESSAGES = {
    "unconverged": "ADMM did not converge, so the inputs may be far from the best; "
    "`meshmpc check` gives the rounds and the period that the network needs",
    "measurement": "a measurement was missing, and the prediction stood in",
    "neighbour": "a neighbour was not heard in time, and its last plan stood in",
    "solver": "an agent could not solve its problem, and fell back on its last plan or safe input",
    "breach": "no plan could keep a hard limit or a meter's limit, so it is broken least",
    "silent_agent": "an agent's input came too late, and its last plan stood in",
    "safe_input": "an agent had no plan, and its safe input was applied",
    "shared_limit": "the planned inputs broke a shared or varying limit, and were scaled down",
    "rate_limit": "an input had to move faster than its rate limit, to keep another hard limit",
    "least_time": "an input had to switch before its least time was over, to keep another limit",
}
ONLY_IDENTIFIES = (
    "a plan with inputs that switch has no gradient, so learning fits the model and the margins, "
    "and leaves out its Q-learning steps and rehearsals"
)
log = logging.getLogger("meshmpc")


def log_wild(step: int, signals: list[str]) -> None:
    message = "a reading of %s was far from what the filter expected, and counts as missing"
    log.warning(message, ", ".join(signals[:20]), extra={"signals": signals[:20], "step": step})


class FaultLog:
    """Logs each kind of fault when it begins, and when it has stayed away for a while."""

    def __init__(self) -> None:
        self._last_seen: dict[str, int] = {}  # the step, for the faults that are not over

    def note(self, step: int, agent: str, faults: Iterable[str]) -> None:
        for fault in faults:
            if fault not in self._last_seen:
                log.warning(MESSAGES[fault], extra={"fault": fault, "agent": agent, "step": step})
            self._last_seen[fault] = step
        for fault in [f for f, seen in self._last_seen.items() if step > seen + QUIET_STEPS]:
            del self._last_seen[fault]
            log.info("a fault is over", extra={"fault": fault, "step": step})
