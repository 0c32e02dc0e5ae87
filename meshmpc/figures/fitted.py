"""A fit's report: its verdict, readings beside the free run, and step responses with bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from meshmpc.figures.drawing import Picture, grid, trace
from meshmpc.figures.verdict import Verdict
from meshmpc.fitting.findings import Finding
from meshmpc.fitting.trust import FITTED_SHARE, OutputFit

MOST_STEPS = 8  # responses that are drawn for an output
MOST_REASONS = 3  # that the verdict gives for each remedy
BLUE, GREY = "#1f5fa8", "#9aa5b1"


def verdict_on(findings: Sequence[Finding]) -> Verdict:
    """Each remedy follows the gravest findings that call for it."""
    reasons: dict[str, list[str]] = {}
    for each in sorted(dict.fromkeys(findings), key=lambda each: -each.uncertainty):
        if each.remedy:
            reasons.setdefault(each.remedy, []).append(each.text)
    if not reasons:
        lines = ["That holds near the levels in the logs. Try the controller with `evaluate` next."]
        if any(each.uncertainty for each in findings):
            lines.append("The warnings name responses that are known only roughly, so tune gently.")
        return Verdict(True, "The logs support these models.", lines)
    lines = []
    for remedy, texts in reasons.items():
        more = len(texts) - MOST_REASONS
        rest = f" The warnings have {more} more of this kind." if more > 0 else ""
        lines += [f"Why: {each}." for each in texts[:MOST_REASONS]]
        lines[-1] += rest
        lines.append(f"What to do: {remedy}")
    return Verdict(False, "Do not rely on these models yet: the logs leave parts in doubt.", lines)


def picture(title: str, fit: OutputFit, dt: float) -> Picture:
    """`dt` is the length of a step, in the scenario's unit."""
    steps = fit.steps[:MOST_STEPS]
    figure, axes = grid(1 + bool(steps), max(1, len(steps)), height=2.4)
    for each in axes[0]:
        each.remove()
    _free_run(figure.add_subplot(axes[0, 0].get_gridspec()[0, :]), fit, dt)
    for own, step in zip(axes[-1], steps, strict=False):
        times, band = dt * step.times, 2 * step.spread
        own.fill_between(times, step.values - band, step.values + band, color=BLUE, alpha=0.2, lw=0)
        own.plot(times, step.values, color=BLUE, linewidth=1.4)
        own.set(title=f"After a unit step of {step.source}", xlabel="time")
    caption = f"The model runs free, and errs by {fit.rmse:.3g} "
    caption += (
        "on the shaded parts, which it had not seen."
        if fit.held_out
        else "on the data that it was fitted to."
    )
    return Picture.of(
        title, f"{caption} The bands are two standard deviations wide on each side.", figure
    )


def _free_run(axes: Any, fit: OutputFit, dt: float) -> None:
    """The segments stand end to end."""
    start = 0.0
    for own, measured, predicted in zip(fit.times, fit.measured, fit.predicted, strict=True):
        times = start + dt * own
        trace(axes, times, measured, color=GREY, label=None if start else "measured")
        trace(axes, times, predicted, color=BLUE, linewidth=1.4, label=None if start else "model")
        if fit.held_out:
            axes.axvspan(
                times[int(FITTED_SHARE * len(times))], times[-1], color="#f3e9c6", zorder=0
            )
        start = times[-1] + max(dt, 0.02 * np.ptp(times))
    axes.set(xlabel="time")
    axes.legend(loc="best")
