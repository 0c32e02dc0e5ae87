"""Several runs in one picture: bands of cost and of violations against plant steps."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from meshmpc.errors import InputError
from meshmpc.figures.drawing import Picture, grid
from meshmpc.mpc.arrays import Array

MOST_WINDOWS, FEWEST_WINDOWS = 100, 4
QUARTILES_FROM = 5  # runs
WIDE = 10  # costs that span this factor are drawn on a log axis
COST, VIOLATION = range(2)


class Band(NamedTuple):
    """The means over each window of steps, for some runs. They are NaN once a run has ended."""

    ends: Array  # the step at which each window ends
    means: Array  # by run, window, and `COST` or `VIOLATION`

    @classmethod
    def of(cls, histories: Sequence[Array], width: int) -> "Band":
        """A last window that is not whole is left out."""
        count = max(map(len, histories)) // width
        means = np.full((len(histories), count, 2), np.nan)
        for own, history in zip(means, histories, strict=True):
            whole = len(history) // width
            own[:whole] = history[: whole * width].reshape(whole, width, 2).mean(axis=1)
        return cls(width * np.arange(1.0, count + 1), np.where(abs(means) < 1e100, means, np.nan))

    def quantiles(self, kind: int) -> Array:
        """For each window: the least, the lower quartile, the median, the upper, and the most."""
        frame = pd.DataFrame(self.means[..., kind])
        return np.asarray(frame.quantile([0, 0.25, 0.5, 0.75, 1]).to_numpy(float))


def history(folder: Path) -> Array:
    """The cost and the violation of each step."""
    path = folder / "history.csv"
    try:
        table = pd.read_csv(path, usecols=["cost", "violation"])
        return np.asarray(table[["cost", "violation"]].to_numpy(float))
    except (OSError, ValueError) as error:
        raise InputError(path, f"cannot be read: {error}") from None


def window(longest: int, episode_steps: int) -> int:
    """Whole episodes, unless the runs are too short to show anything by those."""
    if longest < FEWEST_WINDOWS * episode_steps:
        return max(1, longest // (2 * FEWEST_WINDOWS))
    return episode_steps * -(-longest // (MOST_WINDOWS * episode_steps))


def pictures(bands: Mapping[str, Band], width: int) -> list[Picture]:
    figure, ((costs,), (violations,)) = grid(2, height=3, sharex=True, height_ratios=[2, 1])
    lines = []
    for number, band in enumerate(bands.values()):
        style = {"color": f"C{number}", "linestyle": ("-", "--", ":")[number // 10 % 3]}
        _draw(violations, band, VIOLATION, style)
        lines.append(_draw(costs, band, COST, style))
    drawn = np.concatenate([band.means[..., COST] for band in bands.values()], axis=None)
    drawn = drawn[np.isfinite(drawn)]
    if drawn.size and 0 < WIDE * drawn.min() < drawn.max():
        costs.set_yscale("log")
    costs.set_ylabel("cost of a step")
    costs.legend(lines, list(bands), loc="upper right")
    violations.set(xlabel="plant steps", ylabel="share outside a limit", xlim=(0, None))
    caption = (
        f"Each point is a mean over the {width:,} steps before it, with the exploration that "
        "learning did in them. A line is the median of its runs, and the light band holds all of "
        f"them. From {QUARTILES_FROM} runs on, the darker band holds the middle half."
    )
    return [Picture.of("Cost against plant steps", caption, figure)]


def _draw(axes: Axes, band: Band, kind: int, style: dict[str, Any]) -> Line2D:
    least, lower, median, upper, most = band.quantiles(kind)
    shade: dict[str, Any] = {"color": style["color"], "alpha": 0.18, "linewidth": 0}
    axes.fill_between(band.ends, least, most, **shade)
    if len(band.means) >= QUARTILES_FROM:
        axes.fill_between(band.ends, lower, upper, **shade)
    return axes.plot(band.ends, median, linewidth=1.6, marker=".", markersize=4, **style)[0]
