"""A terminal weight from the agent's own model: what it would cost to go on past the horizon.

Without one, a short horizon lets a slow unstable mode grow until the limited inputs can no longer
hold it. A better model alone can make that worse, since it shows how to put off a violation.
"""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stepping import local_models

CAUTION = 10.0  # times the cost to go, which knows nothing of limits and neighbours
# The weight is there for rare excursions, and the replay of a calm trial holds none. So a factor on
# it must gain this share of the cost, and far more to lower it than to raise it.
GAINS_NEEDED = {1 / 3: 0.15, 3.0: 0.03}
STAGES = 50  # past the horizon
STEEPEST = 1e3  # times the cost of the first few stages; a mode that no input moves has no bound
POINTS = 12  # of a nonlinear agent's latest stages, at which the cost to go is taken


def cost_to_go(problem: Problem, parameters: Parameters, stages: Array | None = None) -> Array:
    """For a nonlinear model it is each entry's mean over some of these stage vectors."""
    points = np.zeros((0, problem.layout.size)) if stages is None else stages
    models = local_models(problem, parameters, points[:: 1 + len(points) // POINTS])
    return np.asarray(np.mean([_riccati(problem, parameters, F) for F in models], axis=0))


def _riccati(problem: Problem, parameters: Parameters, model: Array) -> Array:
    """The undiscounted Riccati recursion on the agent's A, B, Q and R."""
    layout = problem.layout
    F = layout.folded(model)
    bare = problem.own_weights[layout.states :] * (np.diag(problem.cost.R) == 0)  # in R's place
    A, B, Q, R = F[:, layout.x], F[:, layout.u], parameters["Q"], parameters["R"]
    P, bound = Q, np.full(len(Q), np.inf)
    for stage in range(1, STAGES):
        gain = np.linalg.solve(R + B.T @ P @ B + np.diag(bare), B.T @ P @ A)
        longer = Q + A.T @ P @ (A - B @ gain)
        if not (np.diag(longer) <= bound).all():
            break
        P = (longer + longer.T) / 2
        if stage == len(Q):  # by now every state that matters has shown in the cost
            bound = STEEPEST * np.diag(P)
    return P
