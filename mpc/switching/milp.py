"""A mixed-integer linear programme that is written piece by piece, and solved by HiGHS."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices

GAP = 1e-3  # of the plan's cost. The negotiation loses more, so a finer proof buys nothing
MOST_NODES = 1000  # a count bounds the search, so that a run repeats whatever the machine's speed
# These pay on large problems. On one agent's they take more than half of the time. Presolve
# stays on, since without it HiGHS has called a poor plan optimal where `sell` is above `buy`.
HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")
OPTIONS = {"mip_rel_gap": GAP, "node_limit": MOST_NODES} | {
    f"mip_heuristic_run_{name}": False for name in HEURISTICS
}


class Milp:
    """Variables and rows are added in blocks, and go by their positions."""

    def __init__(self) -> None:
        self._columns: list[Array] = []  # costs, the two ends, and whether each is an integer
        self._entries: list[Array] = [np.zeros((3, 0))]  # rows, columns and coefficients
        self._sides: list[Array] = [np.zeros((2, 0))]
        self._width = self._height = 0

    def variables(self, costs: Any, lower: Any, upper: Any, *, integer: bool = False) -> Indices:
        """The positions come in the shape that the arguments broadcast to."""
        block = np.array(np.broadcast_arrays(costs, lower, upper, integer), float)
        self._columns.append(block.reshape(4, -1))
        first, self._width = self._width, self._width + block[0].size
        return np.arange(first, self._width).reshape(block[0].shape)

    def rows(self, lower: Any, upper: Any, *parts: tuple[Any, Indices]) -> None:
        """``lower <= Σ coefficients · variables <= upper``, for each line of the parts."""
        blocks = [np.broadcast_arrays(*part) for part in parts]
        count = len(blocks[0][0])
        for coefficients, variables in blocks:
            rows, places = np.nonzero(coefficients)
            found = self._height + rows, variables[rows, places], coefficients[rows, places]
            self._entries.append(np.array(found, float))
        self._sides.append(np.array([np.broadcast_to(side, count) for side in (lower, upper)]))
        self._height += count

    def solve(self, seconds: float) -> Array | None:
        """The best point that was found in so long, or None if there is none."""
        from scipy.optimize import milp  # slow to import, and most networks never need it

        costs, lower, upper, integer = np.hstack(self._columns)
        rows, columns, coefficients = np.hstack(self._entries)
        if not np.isfinite(np.append(costs, coefficients)).all():
            return None
        places = rows.astype(np.int32), columns.astype(np.int32)
        matrix = sparse.csc_array((coefficients, places), (self._height, self._width))
        with warnings.catch_warnings():  # SciPy warns of each option that it only passes on
            warnings.filterwarnings("ignore", "Unrecognized options")
            found = milp(
                costs,
                integrality=integer,
                bounds=(lower, upper),
                constraints=[(matrix, *np.hstack(self._sides))] if self._height else None,
                options=OPTIONS | {"time_limit": max(seconds, 0)},
            )
        return None if found.x is None else np.asarray(found.x)
