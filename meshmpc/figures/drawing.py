"""What all figures share. Nothing here touches pyplot or its global state."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meshmpc.mpc.arrays import Array

MOST_POINTS = 1500
LIMIT: dict[str, Any] = {"color": "#b3261e", "linestyle": "--", "linewidth": 0.9}
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a user's "$" is text
    "axes.grid": True,
    "grid.alpha": 0.3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "lines.linewidth": 0.9,
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: bytes

    @classmethod
    def of(cls, title: str, caption: str, figure: Figure) -> "Picture":
        for axes in figure.axes:  # the default labels of a log axis are written as math
            if axes.get_yscale() in ("log", "symlog"):
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter("")
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
        return cls(title, caption, buffer.getvalue())

    @property
    def url(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """A glyph that the font lacks, or an empty log axis, is no reason for a warning."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        yield


def grid(rows: int, columns: int = 1, height: float = 2.2, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((10, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def trace(axes: Axes, steps: Array, values: Array, **style: Any) -> None:
    """A long series is thinned to the lowest and highest of each bucket, so no peak is lost."""
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    if len(values) > MOST_POINTS:
        starts = np.linspace(0, len(values), MOST_POINTS // 2, endpoint=False).astype(int)
        ends = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
        steps, values = np.repeat(steps[starts], 2), np.column_stack(ends).ravel()
    axes.plot(steps, values, **style)


def trace_with_mean(axes: Axes, steps: Array, values: Array, name: str) -> None:
    """On a log axis: the values, and their means over 100 steps or more."""
    trace(axes, steps, values, color="#9db8d9")
    width = max(100, len(values) // 200)
    if count := len(values) // width:
        means = [
            np.nanmean(part[: count * width].reshape(count, -1), axis=1) for part in (steps, values)
        ]
        axes.plot(*means, color="#1f5fa8", linewidth=1.6, label=f"mean of {width} steps")
        axes.legend(loc="upper right")
    axes.set(yscale="log", ylabel=name)


def page(template: str, **content: Any) -> str:
    loader = jinja2.PackageLoader("meshmpc.figures", ".")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(template).render(content)
