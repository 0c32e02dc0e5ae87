"""The distribution of models that scenario MPC samples from."""

from dataclasses import dataclass

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.parameters import model_columns
from meshmpc.mpc.problem import Problem
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.sections import Range


@dataclass(frozen=True)
class Spread:
    """The lower and upper ends of what is added to the model's entries and physical parameters."""

    entries: Array
    physical: dict[str, Array]

    def draw(self, model: Dynamics, random: np.random.Generator) -> Array:
        """One discrete-time model."""
        changes = {
            n: model.physical[n] + random.uniform(*ends) for n, ends in self.physical.items()
        }
        errors = np.asarray(random.uniform(*self.entries))
        matrix = model.matrix(changes) + model.from_origin(errors)
        return Dynamics(matrix, hold=model.hold, ramps=model.ramps).discrete()


def build_spread(agent: schema.Agent, problem: Problem) -> Spread:
    given, top = agent.model.spread or schema.Spread(), f"agents.{problem.name}.model.spread"
    entries, columns = np.zeros((2, *problem.model.numbers.shape)), model_columns(problem.layout)
    blocks = {key: getattr(given, key) for key in "ABEb" if getattr(given, key)}
    for kind in ("coupling", "input_coupling"):
        blocks |= {f"{kind}.{j}": sides for j, sides in getattr(given, kind).items()}
    for key, sides in blocks.items():
        if key not in columns:
            raise InputError(f"{top}.{key}", "is not a coupling of the model")
        target = entries[:, :, columns[key]]
        target[:] = _ends(sides, target.shape[1:], f"{top}.{key}")
    for name in given.parameters.keys() - agent.parameters.keys():
        raise InputError(f"{top}.parameters.{name}", "is not among the agent's parameters")
    physical = {n: _ends(r, (), f"{top}.parameters.{n}") for n, r in given.parameters.items()}
    for name, ends in physical.items():
        try:
            for end in ends:
                problem.model.matrix({name: agent.parameters[name] + end})
        except ExpressionError as error:
            raise InputError(f"{top}.parameters.{name}", f"at one end, {error}") from None
    return Spread(entries, physical)


def _ends(sides: Range, shape: tuple[int, ...], place: str) -> Array:
    lower, upper = (numbers.shaped(value, shape, f"{place}.{side}") for side, value in sides)
    if (lower > upper).any():
        raise InputError(place, "a lower end is above its upper end")
    return np.array([lower, upper])
