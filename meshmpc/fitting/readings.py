"""Which values of a logged column are measurements, and which are faults or repeats."""

import numpy as np
from scipy.ndimage import median_filter

from meshmpc.mpc.arrays import Array, Mask

LEAST_ROWS = 10
WILD, SPIKE = 10.0, 8.0  # times a signal's usual range; times its noise
LIVELY = 0.9  # the share of a sensor's values that it gives only once in a row
REGULAR = 0.8  # the share of a held column's values that last a multiple of the usual time
COARSE = 2.5  # times a sensor's resolution: a usual change beyond it is not one of rounding
NORMAL = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


def remoteness(values: Array) -> Array:
    """Each value's distance from the median, over the distance from which it looks wild."""
    known = values[np.isfinite(values)]
    if not len(known):
        return np.zeros(len(values))
    low, middle, high = np.quantile(known, [0.05, 0.5, 0.95])
    distances = np.nan_to_num(np.abs(values - middle))
    usual = high - low or abs(middle) or distances[distances > 0].min(initial=np.inf)
    return np.asarray(distances / (WILD * usual))


def hold_of(values: Array) -> int:
    """For how many rows a historian usually repeats a value, or 0 if it does not.

    A slow signal from a coarse sensor repeats too, and those rows are real readings. Its changes
    come at uneven times, though, and each is about as small as the sensor's resolution.
    """
    known = values[np.isfinite(values)]
    starts, lengths = _runs(known)
    if len(starts) <= LEAST_ROWS or np.median(lengths) < 2:
        return 0
    resolution = np.diff(np.unique(known)).min()
    usual_change = np.median(np.abs(np.diff(known[starts])))
    if not (period := period_of(values)) and usual_change < COARSE * resolution:
        return 0
    return period or int(np.median(lengths))


def period_of(values: Array) -> int:
    """The number of rows at whose multiples alone a column changes, or 0 if there is none."""
    lengths = _runs(values[np.isfinite(values)])[1][1:-1]
    if len(lengths) < LEAST_ROWS:
        return 0
    period = int(np.bincount(lengths).argmax())
    return period if period > 1 and np.mean(lengths % period == 0) > REGULAR else 0


def fresh(values: Array) -> Array:
    """Of a held column, only the rows that bring a new value. The first one's age is unknown."""
    if not hold_of(values):
        return values
    rows, found = np.flatnonzero(np.isfinite(values)), np.full(len(values), np.nan)
    new = rows[_runs(values[rows])[0][1:]]
    found[new] = values[new]
    return found


def sound(values: Array, expected: Mask) -> Array:
    """An output without its repeats, frozen stretches, wild values and spikes.

    The `expected` rows may stand out, since an input's pulse explains them.
    """
    values = _without_frozen(fresh(values))
    values[(remoteness(values) > 1) & ~expected] = np.nan
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) > LEAST_ROWS:
        span = float(np.ptp(np.quantile(values[rows], [0.05, 0.95])))
        values[rows[spikes(values[rows], span / 2) & ~expected[rows]]] = np.nan
    return values


def spikes(values: Array, least: float = 0.0) -> Mask:
    """The values that stand out from their neighbours by far more than the noise."""
    heights = np.abs(values - median_filter(values, 5, mode="mirror"))
    return np.asarray(heights > max(SPIKE * noise_of(values), least))


def outliers(errors: Array) -> Mask:
    """Readings that a fit misses by far more than the rest."""
    distances = np.abs(errors - np.nanmedian(errors))
    return np.asarray(
        distances > max(SPIKE * NORMAL * np.nanmedian(distances), 3 * np.nanstd(errors))
    )


def noise_of(values: Array) -> float:
    """The standard deviation of what is white in a series."""
    jumps = np.abs(np.diff(values, 2))
    return float(np.sqrt(np.mean(jumps[jumps <= np.quantile(jumps, 0.99)] ** 2) / 5.5))


def _runs(values: Array) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    return starts, np.diff(starts, append=len(values))


def _without_frozen(values: Array) -> Array:
    """A sensor that otherwise changes at every reading has failed where it stands still for long.

    A log may open at rest, unless it then jumps.
    """
    rows, values = np.flatnonzero(np.isfinite(values)), values.copy()
    starts, lengths = _runs(values[rows])
    if len(starts) > LEAST_ROWS and np.mean(lengths == 1) > LIVELY:
        frozen, jumps = lengths >= LEAST_ROWS, np.abs(np.diff(values[rows[starts]]))
        frozen[0] &= jumps[0] > WILD * np.quantile(jumps, 0.9)
        values[rows[frozen.repeat(lengths)]] = np.nan
    return values
