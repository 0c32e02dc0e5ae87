"""Whether two scenarios say the same, though one may have formulas for the other's matrices."""

from typing import Any

import numpy as np

from meshmpc.mpc.problem import Problem
from meshmpc.scenario.dated import undated_like
from meshmpc.scenario.loading import from_data
from meshmpc.scenario.schema import MATRICES

_DYNAMICS = {*MATRICES, "C", "D", "equations", "outputs"}


def are_equivalent(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Both are as `Scenario.to_dict` gives them."""
    first, second = undated_like(first, second), undated_like(second, first)
    if first == second:
        return True
    if _without_dynamics(first) != _without_dynamics(second):
        return False
    problems = (from_data(each, "scenario", None).problems for each in (first, second))
    return all(map(_move_alike, *problems))


def _without_dynamics(data: dict[str, Any]) -> dict[str, Any]:
    agents = {
        name: own | {"model": {k: v for k, v in own.get("model", {}).items() if k not in _DYNAMICS}}
        for name, own in data.get("agents", {}).items()
    }
    return data | {"agents": agents}


def _move_alike(first: Problem, second: Problem) -> bool:
    """Now, and as their parameters change."""
    ours, theirs = (
        [each.outputs, each.model.discrete(), each.model.derivatives({}, [*each.model.physical])]
        for each in (first, second)
    )
    is_linear = not (first.remainders or second.remainders)
    return (
        is_linear
        and first.layout == second.layout
        and all(
            np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(b).max(initial=0))
            for a, b in zip(ours, theirs, strict=True)
        )
    )
