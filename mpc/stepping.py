"""One step of an agent's own model at some parameters, whether it is linear or not."""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters, physical_values
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.rows.remainders import Remainders
from meshmpc.mpc.stages import transition, without_remainders

BATCH = 50  # stages in one call of CasADi, so that control in another thread gets its turn


def has_nonlinear_model(problem: Problem) -> bool:
    """Whether an equation or an output is not affine. Costs and limits do not count."""
    remainders = problem.remainders
    return remainders is not None and bool(_in_model(remainders).any())


def remainders_at(problem: Problem, parameters: Parameters) -> Remainders | None:
    return problem.remainders and problem.remainders.at(physical_values(problem, parameters))


def with_model(remainders: Remainders | None, z: Array) -> Array:
    """With the model's remainders worked out. Those of costs and limits are zero."""
    if remainders is None:
        return z
    z, in_model = z.copy(), _in_model(remainders)
    z[..., remainders.formulas.columns] = np.where(in_model, remainders.of(z), 0)
    return z


def next_states(problem: Problem, parameters: Parameters, z: Array) -> Array:
    """For each stage vector. They are NaN where the model has no value."""
    z = with_model(remainders_at(problem, parameters), z)
    return np.asarray(z @ transition(problem, parameters).T)


def model_slopes(remainders: Remainders, z: Array) -> Array:
    """For each stage, the rows on z that give the model's remainders. The other rows are zero."""
    rows = np.concatenate([remainders.linearised(part)[1] for part in _batches(z)])
    return np.where(_in_model(remainders)[:, None], rows, 0)


def parameter_slopes(remainders: Remainders, z: Array) -> Array:
    """By stage, remainder of the model, and parameter. One that has no value is zero."""
    if not remainders.values:
        return np.zeros((len(z), len(remainders.formulas.each), 0))
    parts = ([*remainders.parameter_slopes(part).values()] for part in _batches(z))
    slopes = np.concatenate([np.stack(each, axis=-1) for each in parts])
    return np.where(_in_model(remainders)[:, None] & np.isfinite(slopes), slopes, 0)


def linearised_at(remainders: Remainders, rows: Array, z: Array) -> Array:
    """For each stage, what these rows of the model do to small moves about it.

    Where a formula has no value, its tangent at the typical point stands in.
    """
    slopes = model_slopes(remainders, z)
    slopes[~np.isfinite(slopes).all(axis=2)] = 0
    return without_remainders(rows, slopes, remainders.formulas.columns)


def local_models(problem: Problem, parameters: Parameters, z: Array) -> Array:
    """F about each of some stages. A linear model has only one."""
    F, remainders = transition(problem, parameters), remainders_at(problem, parameters)
    if remainders and remainders.formulas.equations and len(z):
        return linearised_at(remainders, F, z)
    return F[None]


def _in_model(remainders: Remainders) -> Array:
    return np.array([each.is_model for each in remainders.formulas.each])


def _batches(z: Array) -> list[Array]:
    return np.split(z, range(BATCH, len(z), BATCH))
