"""What a training run has shown, in plain words, for the terminal and for the report."""

import math
from collections.abc import Mapping
from typing import Any

from meshmpc.figures.verdict import Verdict
from meshmpc.protocols.learning.score import Score

CHECK = "Compare it with the start by `meshmpc evaluate` before you use it."
TRY_AGAIN = (
    "The model may be right already. If it is not, check the sensors and actuators, add any load "
    "that the model lacks, or train for longer."
)


def of_summary(summary: Mapping[str, Any]) -> Verdict:
    """From a run's `run.json`. Older ones lack `better`, `harmful` and `stopped`."""
    if summary.get("status") == "diverged":
        lines = ["The policy is the last that held the plant before it was lost.", CHECK]
        return Verdict(False, "Verdict: training diverged.", lines)
    if summary.get("status") != "finished":
        lines = ["The policy has not been through the closing comparison with the start."]
        return Verdict(
            False, "Verdict: the run is not finished.", [*lines, "Go on with `--resume`."]
        )
    scores = {word: Score(**score) for word, score in (summary.get("verdict") or {}).items()}
    return of_run({**summary, **scores})


def of_run(run: Mapping[str, Any]) -> Verdict:
    """From the fields of a `Training`."""
    found, notes = _outcome(run), []
    if run.get("stopped"):
        notes.append(f"Learning stopped by itself at step {run['steps']:,}: {run['stopped']}.")
    if run.get("dropped"):
        notes.append(
            f"{run['dropped']:,} of {run['steps']:,} steps were not learned from, since a reading "
            "was missing, wild or frozen, or a solve fell short."
        )
    return found._replace(lines=found.lines + notes)


def _outcome(run: Mapping[str, Any]) -> Verdict:
    before, after, kept = run.get("before"), run.get("after"), "Verdict: the start is kept."
    if not (before and after):
        cause = "No candidate held its own against the start, or the run had under three trials."
        return Verdict(False, "Verdict: nothing is known to be better.", [cause, TRY_AGAIN])
    if run.get("harmful"):
        cause = "What was learned broke a limit more, or stayed further from a set-point."
        remedy = "Raise that limit's `violation` or that signal's weight, and train again."
        return Verdict(False, kept, [cause, remedy])
    if run.get("rejected"):
        cause = "What was learned did not prove as good on the same noise."
        return Verdict(False, kept, [cause, TRY_AGAIN])
    if run.get("better"):
        saved = (before.cost - after.cost) / max(abs(before.cost), abs(after.cost))
        evidence = (
            f"On the same noise the policy cost {saved:.1%} less, beyond doubt, with no clear rise "
            "in violations or offset. It can be used."
        )
        return Verdict(True, "Verdict: better than at the start.", [evidence])
    if abs(after.cost - before.cost) <= 2 * math.hypot(before.cost_error, after.cost_error):
        return Verdict(False, "Verdict: no change beyond the noise.", [TRY_AGAIN])
    if after.cost > before.cost:
        return Verdict(False, "Verdict: WORSE than at the start.", ["Do not use this policy."])
    cause = "The run has no paired comparison that shows the gain beyond doubt."
    return Verdict(False, "Verdict: it seems better than at the start.", [cause, CHECK])
