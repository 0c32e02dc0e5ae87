"""The matrices, labels and time base of a system from python-control, SciPy, or plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.frames import from_frame, is_frame, real_array
from meshmpc.files.labelled import in_order
from meshmpc.files.names import aligned
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.axes import MATRICES, U, X, Y


class System(NamedTuple):
    A: Array
    B: Array
    C: Array | None
    D: Array | None
    labels: dict[str, list[str]]  # of its states, inputs and outputs, where it has any

    def reordered(self, names: Mapping[str, Sequence[str]]) -> "System":
        """With each kind of signal in the order of these names, where they are its labels."""
        orders: dict[str, Any] = {}
        for kind, labels in self.labels.items():
            try:
                order = aligned(labels, names[kind])
            except ValueError as error:
                raise InputError(kind, f"the system {error}") from None
            orders[kind] = order if order and len(order) == len(labels) else slice(None)
        x, u, y = orders[X], orders[U], orders[Y]
        C = None if self.C is None else self.C[y][:, x]
        D = None if self.D is None or C is None else self.D[y][:, u]
        return System(self.A[x][:, x], self.B[x][:, u], C, D, self.labels)


def state_space(system: Any) -> System:
    """Frames are put in the order of A's rows, B's columns and C's rows."""
    try:
        if hasattr(system, "A"):
            given = {key: getattr(system, key, None) for key in "ABCD"}
        else:
            given = dict(zip("ABCD"[: len(system)], system, strict=True))
        labels = _labels(system, given)
        found = {k: _matrix(k, each, labels) for k, each in given.items() if each is not None}
        A = np.atleast_2d(found["A"])
        B = found.get("B", np.zeros((len(A), 0)))
        B, C, D = B.reshape(-1, 1) if B.ndim < 2 else B, found.get("C"), None
        if C is not None:
            C = C.reshape(-1, len(A)) if C.ndim < 2 else C
            D = np.broadcast_to(found.get("D", 0.0), (len(C), B.shape[1]))
    except InputError:
        raise
    except (TypeError, ValueError, KeyError):
        cause = "must be a state-space system, or a pair of arrays (A, B), perhaps with C and D"
        raise InputError("system", cause) from None
    if A.shape != (len(B), len(B)):
        cause = f"A has the shape {A.shape}, which does not go with B's {B.shape}"
        raise InputError("system", cause)
    return System(A, B, C, D, labels)


def _labels(system: Any, given: Mapping[str, Any]) -> dict[str, list[str]]:
    labels = {}
    for kind, key in ((X, "A"), (U, "B"), (Y, "C")):
        labels[kind] = list(getattr(system, f"{kind[:-1]}_labels", None) or [])
        if not labels[kind] and is_frame(given.get(key)):
            frame = from_frame(given[key], f"system.{key}")
            labels[kind] = list(frame.columns if kind == U else frame.rows)
    return labels


def _matrix(key: str, given: Any, labels: Mapping[str, list[str]]) -> Array:
    place, (rows, columns) = f"system.{key}", MATRICES[key]
    if is_frame(given):
        return in_order(from_frame(given, place), labels[rows], labels[columns], place)
    return real_array(given, place)


def time_base(system: Any) -> dict[str, Any]:
    """python-control: dt is 0 in continuous time, True if discrete but not given, None if open."""
    stated = [getattr(system, key, None) for key in ("dt", "ts", "Ts")]
    dt = next((each for each in stated if each is not None), None)
    if dt is None:
        is_scipys = type(system).__name__ in ("StateSpaceContinuous", "TransferFunctionContinuous")
        return {"time": "continuous"} if is_scipys else {}
    if dt is True or dt == -1:  # MATLAB's word for it
        return {"time": "discrete"}
    return {"time": "discrete", "dt": float(dt)} if dt else {"time": "continuous"}
