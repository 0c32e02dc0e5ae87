"""The two Riccati equations of an agent: its Kalman filter, and its terminal weight."""

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from meshmpc.errors import InputError
from meshmpc.mpc import kalman
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.rows.inputs import InputLimits
from meshmpc.mpc.rows.squares import Squares
from meshmpc.scenario import schema
from meshmpc.scenario.columns import Columns
from meshmpc.scenario.models import Description
from meshmpc.scenario.signals import label

QUIET = 0.01  # of how far the inputs move an output: its sensor's noise, where none is given


def build_filter(
    given: schema.Estimator, model: Description, columns: Columns, F: Array, inputs: InputLimits
) -> kalman.Filter:
    own, layout, horizon = model.own, columns.layout, model.file.horizon
    place, outputs = f"agents.{own.agent}.estimator", model.outputs(columns)
    A, B = F[:, layout.x], F[:, layout.u]

    def deviations(key: str, kind: str, zero: bool = False) -> Array | None:
        if getattr(given, key) is None:
            return None
        values = own.vector(kind, getattr(given, key), f"{place}.{key}")
        if (values < 0).any() or not (zero or values.all()):
            raise InputError(f"{place}.{key}", "is a standard deviation, so it must be positive")
        return values

    sensor = deviations("sensor_noise", "outputs")
    if sensor is None:
        ranges = np.nan_to_num(inputs.upper - inputs.lower, posinf=1)
        moved = [B * ranges]
        for _ in range(max(layout.states, 10)):
            moved.append(A @ moved[-1] + moved[0])
        reach = np.abs(outputs[:, layout.x] @ np.hstack(moved)).max(axis=1, initial=0)
        sensor = QUIET * np.where(reach > 0, reach, 1)
    noises = kalman.Noises(
        sensor, deviations("process_noise", "states", True), deviations("drift", "outputs")
    )
    rest = columns.origin(model.everyone, typical=bool(layout.remainders))
    rest[-1] = 1
    try:
        return kalman.design(A, B, outputs, layout.bias, noises, horizon, rest)
    except kalman.UndetectableError as error:
        cause = (
            f"the model is not detectable: a mode of size {error.size:.4g}, mostly in "
            f"{label(own.states[error.state])}, is unobservable from the outputs; add a sensor"
        )
        key = "outputs" if model.given.outputs else "C"
        raise InputError(f"{model.place}.{key}", cause) from None
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            place, "has no steady Kalman filter; check the sizes of its noises"
        ) from None


def riccati(transition: Array, layout: Layout, cost: Squares, discount: float, place: str) -> Array:
    """The discounted cost-to-go of the agent alone, without limits."""
    if layout.lags or not np.diag(cost.R).all():
        raise InputError(place, "`riccati` needs R, and no dead time or `move`")
    A, B = (np.sqrt(discount) * transition[:, part] for part in (layout.x, layout.u))
    try:
        if layout.inputs:
            units = 1 / np.sqrt(np.diag(cost.R))
            weight = solve_discrete_are(A, B * units, cost.Q, cost.R * units * units[:, None])
        elif np.abs(np.linalg.eigvals(A)).max() < 1:
            weight = solve_discrete_lyapunov(A.T, cost.Q)
        else:
            raise np.linalg.LinAlgError
    except (np.linalg.LinAlgError, ValueError):
        cause = "the Riccati equation has no solution: the agent cannot stabilise its own model"
        raise InputError(place, cause) from None
    return np.asarray((weight + weight.T) / 2)
