"""Damped Gauss-Newton Q-learning, between neighbours (after Mallick et al., arXiv 2511.16424).

With G the network's gradients on T transitions, one row each and scaled by each parameter's
typical size, the step is ``G' (G G' + λ I)⁻¹ δ``. The T×T matrix G G' is the sum of the agents'
own, so one consensus lets every agent work out its part of the step.
"""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.noises import NOISES
from meshmpc.mpc.parameters import PHYSICAL, Parameters, model_columns
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning.experience import BLOCK
from meshmpc.protocols.learning.outliers import step_weights

MOST_SAMPLES = 128
PRIOR = 0.3  # a step is expected to be about this share of a parameter's size, and no longer


async def gauss_newton(
    adder: Adder, shares: Array, gradients: Array, agents: int
) -> tuple[Array, float]:
    """From an agent's shares of δ and its scaled gradients: its scaled step, and the mean δ.

    The mean of δ is left to the offset, which moves no action, so both δ and G are centred.
    An outlying δ is drawn in toward the others first.
    """
    count, upper = len(shares), np.triu_indices(len(shares))
    shares = np.where(np.isfinite(gradients).all(axis=1), shares, np.nan)
    gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
    total = await adder.total(np.concatenate([shares, (gradients @ gradients.T)[upper]]))
    gram = np.zeros((count, count))
    gram[upper] = gram.T[upper] = total[count:]
    kept = np.flatnonzero(np.isfinite(total[:count]))
    errors, gram = total[kept], gram[np.ix_(kept, kept)]
    if len(kept) < BLOCK or not errors.var() > 0 or not np.isfinite(gram).all():
        return np.zeros(gradients.shape[1]), 0.0
    usual = np.median(errors)
    errors = usual + (errors - usual) * np.sqrt(step_weights((errors - usual)[:, None], 0.0)[0])
    gram = gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean()
    damping = max(errors.var() / PRIOR**2, 1e-10 * np.trace(gram))
    weights = np.linalg.solve(gram + damping * np.eye(len(kept)), errors - errors.mean())
    length = np.sqrt(max(weights @ gram @ weights, 0) / agents)
    weights *= PRIOR / max(length, PRIOR)
    return gradients[kept].T @ weights, float(errors.mean())


def typical_sizes(problem: Problem, parameters: Parameters, stages: Array) -> Parameters:
    """For each block, the change that would matter at the signals' present sizes."""
    layout, n = problem.layout, problem.layout.states
    every_error = np.sqrt(np.mean((stages @ problem.cost.errors.T) ** 2, axis=0))
    errors = every_error[: len(layout.own)]
    signals = np.sqrt(np.mean(stages**2, axis=0))
    Q, R = np.diag(parameters["Q"]), np.diag(parameters["R"])
    ending = Q + np.diag(parameters["terminal"])
    entries = np.divide(
        errors[:n, None], signals, out=np.zeros((n, len(signals))), where=signals > 0
    )
    linear = 2 * np.concatenate([Q, R]) * errors
    shift = np.abs(problem.soft.rows[:, layout.own]) @ errors
    return {
        **{name: 0.1 * entries[:, place] for name, place in model_columns(layout).items()},
        **{name: np.abs(value) for name, value in parameters.items() if name.startswith(PHYSICAL)},
        "Q": np.sqrt(np.outer(Q, Q)),
        "R": np.sqrt(np.outer(R, R)),
        "weights": parameters["weights"],
        "terminal": np.sqrt(np.outer(ending, ending)),
        "f": linear,
        "offset": np.asarray(linear @ errors / 2),
        "initial_linear": linear[:n],
        "initial_quadratic": np.sqrt(np.outer(Q, Q)),
        "lower_shift": shift,
        "upper_shift": shift,
        "violation": parameters["violation"],
        "setpoint_shift": every_error,
        **{name: 0 * parameters[name] for name in NOISES},
    }
