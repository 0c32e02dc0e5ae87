"""An agent's learnable parameters: named blocks of numbers.

=====================================  =====================================================
``A``, ``B``, ``E``, ``b``             the discrete-time model
``coupling.NAME``                      its matrix for one neighbour's states
``ramp.NAME``                          for their change over the step, with the ramp hold
``input_coupling.NAME``                for one neighbour's inputs
``delayed``                            for the signals that act after a dead time
``physical.NAME``                      a named quantity in the model, a cost or a limit
``Q``, ``R``, ``weights``              stage weights
``terminal``                           terminal weight
``f``                                  linear stage cost in (x, u), not discounted
``offset``, ``initial_*``              initial cost
``lower_shift``, ``upper_shift``       added to the soft limits
``violation``                          their prices
``setpoint_shift``                     added to the set-point of each square
``noises.NAME``                        the Kalman filter's: ``sensor``, ``process`` and ``drift``
=====================================  =====================================================
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.noises import NOISES, deviations, filter_with
from meshmpc.mpc.problem import Problem

Parameters = dict[str, Array]

PHYSICAL = "physical."
DEFINITE = ("Q", "R", "terminal")
LEAST_WEIGHT = 1e-3  # of its starting value, in every direction
IDLE = 1e-6  # the share of a weight that is left when its set-point is given up


def model_columns(layout: Layout) -> dict[str, slice | int]:
    """Where each block of the model stands in F."""
    kinds = {
        "coupling": layout.neighbours,
        "ramp": layout.changes,
        "input_coupling": layout.neighbour_inputs,
    }
    couplings = {f"{kind}.{j}": at for kind, places in kinds.items() for j, at in places.items()}
    late = {"delayed": layout.lagged} if layout.lags else {}
    return {"A": layout.x, **couplings, "B": layout.u, **late, "E": layout.d, "b": layout.size - 1}


def physical_values(problem: Problem, parameters: Mapping[str, Array]) -> dict[str, float]:
    return {name: float(parameters[PHYSICAL + name]) for name in problem.model.physical}


def learned_in_model(problem: Problem) -> list[str]:
    """The learned physical blocks that identification can fit. Q-learning moves the others."""
    names = [name for name in problem.model.physical if name not in problem.only_in_terms]
    return [PHYSICAL + name for name in names if PHYSICAL + name in problem.learned]


def evaluated(problem: Problem, parameters: Mapping[str, Array]) -> Problem:
    """The problem with these named parameters, violation prices, set-points and noises."""
    named, given, described = problem.parameters_named, problem.model.physical, problem.soft
    if any(parameters[PHYSICAL + name] != given[name] for name in named):
        problem = problem.at(physical_values(problem, parameters))
    changed: dict[str, Any] = {}
    if (dearer := (parameters["violation"] - described.penalty) * described.is_priced).any():
        changed["soft"] = replace(problem.soft, penalty=(problem.soft.penalty + dearer).clip(0))
    if parameters["setpoint_shift"].any():
        errors = problem.cost.errors.copy()
        errors[:, -1] -= parameters["setpoint_shift"]
        changed["cost"] = replace(problem.cost, errors=errors)
    if (kalman := filter_with(problem, parameters)) is not problem.filter:
        changed["filter"] = kalman
    return replace(problem, **changed) if changed else problem


def initial_parameters(problem: Problem) -> Parameters:
    """Every block at its value in the description, whether learned or not."""
    cost, transition = problem.cost, problem.model.discrete()
    shift = np.zeros(len(problem.soft.rows))
    blocks = {
        **{name: transition[:, place] for name, place in model_columns(problem.layout).items()},
        **{PHYSICAL + name: value for name, value in problem.model.physical.items()},
        **{name: getattr(cost, name) for name in (*DEFINITE, "weights", "f", "offset")},
        "initial_linear": cost.initial_linear,
        "initial_quadratic": cost.initial_quadratic,
        "lower_shift": shift,
        "upper_shift": shift,
        "violation": problem.soft.penalty,
        "setpoint_shift": np.zeros(len(cost.errors)),
        **deviations(problem),
    }
    return {name: np.array(value, dtype=float) for name, value in blocks.items()}


def with_all_blocks(saved: Any, start: Parameters) -> Any:
    """What an earlier release stored, with each set of parameters in it completed from `start`."""
    if isinstance(saved, list):
        return [with_all_blocks(each, start) for each in saved]
    if not isinstance(saved, dict):
        return saved
    if "lower_shift" in saved:
        return saved | {name: start[name] for name in start if name not in saved}
    return {key: with_all_blocks(each, start) for key, each in saved.items()}


def without_tracking(problem: Problem, parameters: Parameters) -> Parameters:
    """With next to no weight on any error that the agent's states enter. Its limits still count."""
    cost, layout = problem.cost, problem.layout
    tracks = cost.errors[len(layout.own) :, layout.x].any(axis=1)
    idle = {name: IDLE * parameters[name] for name in ("Q", "terminal", "f")}
    return parameters | idle | {"weights": np.where(tracks, IDLE, 1) * parameters["weights"]}


def flatten(blocks: Mapping[str, Array], names: Iterable[str]) -> Array:
    return np.concatenate([np.zeros(0), *(blocks[name].ravel() for name in names)])


class ParameterSpace:
    """The values that an agent's parameters may take, and moves within them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.initial = initial_parameters(problem)

    def moved(self, parameters: Parameters, names: Iterable[str], step: Array) -> Parameters:
        """Add a flat step to the named blocks, and bring the result back into the allowed set."""
        result, start = dict(parameters), 0
        for name in names:
            old = parameters[name]
            wanted = old + step[start : start + old.size].reshape(old.shape)
            result[name] = self._allowed(name, np.asarray(wanted), old)
            start += old.size
        physical = physical_values(self.problem, result)
        if physical != physical_values(self.problem, parameters):
            try:
                self.problem.model.matrix(physical)
                evaluated(self.problem, result)
            except ExpressionError:  # such as the root of what has become negative
                result |= {name: parameters[name] for name in result if name.startswith(PHYSICAL)}
        crossed = self.crossed(result)
        for name in ("lower_shift", "upper_shift"):
            result[name] = np.where(crossed, parameters[name], result[name])
        return result

    def crossed(self, parameters: Parameters) -> Array:
        """Which soft rows have their lower limit shifted past the upper."""
        soft = evaluated(self.problem, parameters).soft
        lower, upper = parameters["lower_shift"], parameters["upper_shift"]
        return np.asarray(soft.lower + lower > soft.upper + upper)

    def _allowed(self, name: str, wanted: Array, old: Array) -> Array:
        if not finite(wanted):
            return old
        if name in ("lower_shift", "upper_shift"):  # a hard limit may be tightened, never loosened
            loosens = wanted < 0 if name == "lower_shift" else wanted > 0
            wanted = np.where(loosens & (self.problem.soft.strictness > 0), 0, wanted)
        if name in ("weights", "violation", *NOISES):
            wanted = np.maximum(wanted, LEAST_WEIGHT * self.initial[name])
        if name == "violation":
            wanted = np.where(self.problem.soft.is_priced, wanted, self.initial[name])
        if name in DEFINITE:
            wanted = _at_least((wanted + wanted.T) / 2, LEAST_WEIGHT * self.initial[name])
        if name not in self.problem.bounds:
            return wanted
        bounded = np.asarray(np.clip(wanted, *self.problem.bounds[name]))
        if name in DEFINITE and not np.array_equal(bounded, wanted):
            repaired = _at_least((bounded + bounded.T) / 2, LEAST_WEIGHT * self.initial[name])
            return bounded if np.allclose(repaired, bounded, rtol=1e-12, atol=0) else old
        return bounded


def _at_least(matrix: Array, floor: Array) -> Array:
    """The nearest matrix that exceeds `floor` by a semidefinite one, measured free of units."""
    size = np.sqrt(np.maximum(np.abs(np.diag(matrix)), np.diag(floor)))
    units = np.outer(size, size)
    units[units == 0] = 1
    values, vectors = np.linalg.eigh((matrix - floor) / units)
    if values.min(initial=0) >= 0:
        return matrix
    return np.asarray(floor + (vectors * np.maximum(values, 0)) @ vectors.T * units)
