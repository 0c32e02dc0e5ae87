import numpy as np
import pytest

from meshmpc.mpc.arrays import SolveError
from meshmpc.mpc.solvers import Program, make_solver


def bounded(name, program, lower, upper):
    solver = make_solver(name, program)
    solver.set_bounds(lower, upper)
    return solver


@pytest.mark.parametrize("seed", range(15))
def test_daqps_soft_rows_are_exactly_priced(seed):
    """With repeated and tiny rows, against an interior-point solve with slack variables."""
    rng, n, m = np.random.default_rng(seed), 12, 20
    root, rows = rng.normal(size=(n, n)), rng.normal(size=(m, n)) * rng.choice([1, 0.01], (m, 1))
    rows[1] = 2 * rows[0]
    program = Program(root @ root.T / n + 0.1 * np.eye(n), rows, rng.uniform(1, 60, m))
    centre = np.append(np.zeros(n), 3 * rng.normal(size=m))
    fast, exact = (bounded(name, program, centre - 1, centre + 1) for name in ("daqp", "clarabel"))
    for linear in rng.normal(size=(4, n)) * 5:
        fast.solve(linear)
        np.testing.assert_allclose(fast.solve(linear), exact.solve(linear), atol=1e-7)
        np.testing.assert_allclose(fast.multipliers(), exact.multipliers(), atol=1e-6)


@pytest.mark.parametrize("name", ["daqp", "osqp", "clarabel"])
def test_failures_are_raised_and_not_returned(name):
    program, one = Program(np.eye(2), np.ones((1, 2)), np.array([np.inf])), np.ones(3)
    with pytest.raises(SolveError):
        bounded(name, program, -one, one).solve(np.array([np.nan, 0]))
    with pytest.raises(SolveError):
        bounded(name, program, one, -one).solve(np.zeros(2))
    with pytest.raises(SolveError):  # w ≤ 1, but w1 + w2 ≥ 5
        bounded(name, program, np.array([-1, -1, 5.0]), np.array([1, 1, 6.0])).solve(np.zeros(2))
