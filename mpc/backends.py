"""One solve of a QP by any back end of qpsolvers, which sets it up anew."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, SolveError, finite

RESCALINGS = 20
PRECISE: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13},
    "osqp": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 200_000},
    "daqp": {"primal_tol": 1e-10},
}


def solve_once(
    backend: str, hessian: Any, linear: Array, matrix: Any, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Minimise over ``lower <= matrix @ w <= upper`` by qpsolvers; return w and the multipliers.

    Where saturated inputs cannot hold an unstable model, the answer spans many orders of magnitude.
    Clarabel then fails, or meets its tolerances on the largest entries alone. Its last iterate
    shows how large each entry is, so it tries again in those units.
    """
    matrix, size, rows, cost = (
        sparse.csr_matrix(matrix),
        np.ones(len(linear)),
        np.ones(len(lower)),
        1.0,
    )
    scaled, options = (hessian, linear, matrix), PRECISE.get(backend, {})
    for attempt in range(RESCALINGS if backend == "clarabel" else 1):
        solved, found, duals = _attempt(backend, *scaled, lower / rows, upper / rows, options)
        if found is None or not finite(found := size * found):
            break
        excess = np.maximum(lower - matrix @ found, matrix @ found - upper)
        sound = (excess <= 1e-6 * (1 + abs(matrix) @ np.abs(found))).all() and (
            size <= 1 + 100 * np.abs(found)
        ).all()
        if solved and (sound or backend != "clarabel"):
            return found, cost * duals / rows
        options = options | {"tol_infeas_abs": 0, "tol_infeas_rel": 0, "tol_ktratio": 0}
        if attempt:  # the first may have ended on a false proof of infeasibility
            size = np.maximum(1, np.abs(found))
            units = sparse.diags(size)
            rows = abs(matrix @ units).max(axis=1).toarray().ravel()
            cost = max(abs(units @ hessian @ units).max(), np.abs(size * linear).max())
            scaled = (
                units @ hessian @ units / cost,
                size * linear / cost,
                sparse.diags(1 / rows) @ matrix @ units,
            )
    raise SolveError(f"{backend} found no solution")


def _attempt(
    backend: str,
    hessian: Any,
    linear: Array,
    matrix: Any,
    lower: Array,
    upper: Array,
    options: dict[str, Any],
) -> tuple[bool, Any, Any]:
    """Whether it is solved, the last iterate, and the multipliers."""
    import qpsolvers  # imports every installed solver

    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    form = sparse.csc_matrix if backend in qpsolvers.sparse_solvers else lambda part: part.toarray()
    inequalities = sparse.vstack([matrix[above], -matrix[below]])
    limits = np.concatenate([upper[above], -lower[below]])
    problem = qpsolvers.Problem(
        form(hessian),
        linear,
        *((form(inequalities), limits) if len(limits) else (None, None)),
        *((form(matrix[equal]), upper[equal]) if equal.any() else (None, None)),
    )
    while True:
        with warnings.catch_warnings(action="ignore"):
            try:
                found = qpsolvers.solve_problem(problem, backend, **options)
            except qpsolvers.QPError as error:
                raise SolveError(f"{backend} failed: {error}") from error
        if found.found and np.isfinite(found.x).all():
            break
        if options.get("tol_feas", 1) > 1e-9:
            return False, found.x, None
        options = {name: 100 * tolerance for name, tolerance in options.items()}
    duals = np.zeros(len(lower))
    if len(limits):
        duals[above] += found.z[: above.sum()]
        duals[below] -= found.z[above.sum() :]
    if equal.any():
        duals[equal] = found.y
    return True, found.x, duals
