"""Limits on states, outputs, combinations and formulas: ``lower <= signal <= upper``.

A soft limit costs its `violation` for each unit of excess. A `hard` one is never traded for cost,
and is broken least where nothing can keep it. The plant charges for that only if it has a
`violation` too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, model_validator

from meshmpc.errors import InputError
from meshmpc.mpc.expressions import Expression
from meshmpc.mpc.schedules import Schedule, all_values
from meshmpc.mpc.strict import HARD
from meshmpc.scenario.affine import Affine, number
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.scope import Hinge, Scope
from meshmpc.scenario.sections import Combination, Name, Section, VaryingRange
from meshmpc.scenario.signals import label
from meshmpc.scenario.terms.tracking import TrackingKeys

SIDES = ("lower", "upper")
OPEN: dict[str, Any] = {"lower": Affine.of(-np.inf), "upper": Affine.of(np.inf)}
STEEP = 100.0  # an excess costs this many times what the output's error costs over its band


class PenaltyKeys(Section):
    """The keys of the limits' term that stand under `cost`."""

    violation: Numbers = None
    """The price of one unit of each state, or else each output, outside its limits."""
    output_violation: Numbers = None
    """The outputs' price, where states have limits too."""


class Band(VaryingRange):
    """The limits of the states, or of the outputs."""

    hard: bool = False
    """Whether it is never traded for cost."""


class OwnPenalty(Band):
    """A single limit, which has its price beside it."""

    name: Name | None = None
    violation: Numbers = None
    """The price of one unit outside it. A hard limit needs none."""

    @model_validator(mode="after")
    def _has_a_price(self) -> "OwnPenalty":
        if self.violation is None and not self.hard:
            raise ValueError("needs a `violation`, the price of one unit outside, or `hard: true`")
        return self


class CoupledLimit(Combination, OwnPenalty):
    """A limit on a combination: one face, or two, of a polytope."""


class FormulaLimit(OwnPenalty):
    """A limit on a formula."""

    of: str


class Group(NamedTuple):
    """The limits under one key."""

    key: str
    signals: list[Affine]
    labels: list[str]
    names: Sequence[str | None]  # by which their sides can be told
    sides: tuple[list[Affine], list[Affine]]
    penalties: Any
    strictness: float


class LimitKeys(Section):
    """The term for all limits but those of the inputs."""

    state: Band = Band()
    output: Band = Band()
    coupled: list[CoupledLimit] = Field(default=[], max_length=500)
    formulas: list[FormulaLimit] = Field(default=[], max_length=500)

    def write(self, agent: Scope) -> None:
        """The rows are the states, the coupled limits, the outputs and the formulas."""
        own, place = agent.own, f"{agent.place}.cost.violation"
        violation = agent.keys(PenaltyKeys).violation
        states, outputs = (
            _of_kind(agent, "state", self.state),
            _of_kind(agent, "output", self.output),
        )
        on_states = _is_limited(agent, states.key).any()
        if violation is None and on_states and not self.state.hard:
            cause = "is missing: state limits are soft, so they need a price, or `hard: true`"
            raise InputError(place, cause)
        given = violation if on_states or not own.outputs else None
        groups = [states._replace(penalties=agent.vector("states", given, place))]
        for index, limit in enumerate(self.coupled):
            key = f"limits.coupled[{index}]"
            signal = agent.combination(limit, agent.place_of(key))
            groups.append(_single(agent, key, limit, signal, limit.name, f"coupled[{index}]"))
        if own.outputs or _is_limited(agent, outputs.key).any():
            penalties = _output_penalties(agent, bool(on_states), self.output.hard)
            groups.append(outputs._replace(penalties=penalties))
        for index, each in enumerate(self.formulas):
            key, bare = f"limits.formulas[{index}]", each.of.strip().replace("`", "")
            signal = agent.formula(each.of, f"{agent.place_of(key)}.of")
            name = each.name or (bare if Expression(each.of).names == {bare} else None)
            groups.append(_single(agent, key, each, signal, name, each.of))
            if each.lower is None and each.upper is None:
                raise InputError(agent.place_of(key), "needs a `lower` or an `upper` limit")
        if any(number(each, agent.parameters) < 0 for g in groups for each in g.penalties):
            raise InputError(place, "must not be negative")
        agent.limits += _hinges(agent, groups)
        _name(agent, groups)


def _hinges(agent: Scope, groups: Sequence[Group]) -> list[Hinge]:
    """A side that follows a schedule has a row of its own, for which policies have a shift."""
    fixed, scheduled = [], []
    for group in groups:
        rows = [
            Hinge(signal, lower, upper, Affine.of(penalty), name, group.strictness)
            for signal, lower, upper, penalty, name in zip(
                group.signals, *group.sides, group.penalties, group.labels, strict=True
            )
        ]
        for side in SIDES:
            if isinstance(value := agent.values[f"{group.key}.{side}"], Schedule):
                limited = np.flatnonzero(np.isfinite(value.values).any(axis=0))
                scheduled += [_less_its_side(rows[index], side) for index in limited]
                rows = [row._replace(**{side: OPEN[side]}) for row in rows]
        fixed += rows
    return fixed + scheduled


def _less_its_side(hinge: Hinge, side: str) -> Hinge:
    zero, gap = Affine.of(0.0), hinge.signal - getattr(hinge, side)
    lower, upper = (zero, OPEN["upper"]) if side == "lower" else (OPEN["lower"], zero)
    return hinge._replace(signal=gap, lower=lower, upper=upper, name=f"{hinge.name} less its limit")


def _of_kind(agent: Scope, word: str, given: Band) -> Group:
    own, kind, key = agent.own, f"{word}s", f"limits.{word}"
    labels, names = [*map(label, own.of(kind))], [signal.name for signal in own.of(kind)]
    sides = agent.sides(key, given, labels, own.why(kind))
    return Group(key, agent.signals(kind), labels, names, sides, (), HARD * given.hard)


def _single(
    agent: Scope, key: str, given: OwnPenalty, signal: Affine, name: str | None, unnamed: str
) -> Group:
    place, sides = f"{agent.place_of(key)}.violation", agent.sides(key, given, [name or unnamed])
    penalty = agent.amount(given.violation, place)
    if not (given.hard or number(penalty, agent.parameters)):
        raise InputError(place, "should be greater than 0")
    return Group(key, [signal], [name or unnamed], [name], sides, [penalty], HARD * given.hard)


def _name(agent: Scope, groups: Sequence[Group]) -> None:
    """Only a limit that the file gives can be told, as no other has a penalty that was meant."""
    for group in groups:
        for index in np.flatnonzero(_is_limited(agent, group.key)).tolist():
            if (name := group.names[index]) and (group.strictness or group.penalties[index]):
                agent.name_sides(group.key, index, agent.own.agent, f"{name}.")


def _is_limited(agent: Scope, key: str) -> Any:
    """By entry: whether it has a finite side at some step."""
    return np.isfinite(np.vstack([all_values(agent.values[f"{key}.{s}"]) for s in SIDES])).any(
        axis=0
    )


def _output_penalties(agent: Scope, on_states: bool, hard: bool) -> Any:
    """`violation` serves too, unless it lists the states' prices. Else the weights give one."""
    given, place = agent.keys(PenaltyKeys), f"{agent.place}.cost"
    if given.output_violation is not None:
        return agent.vector("outputs", given.output_violation, f"{place}.output_violation")
    if given.violation is not None and not (on_states and np.ndim(given.violation)):
        return agent.vector("outputs", given.violation, f"{place}.violation")
    if hard:
        return agent.vector("outputs", None, place)
    weight = agent.weight("outputs", agent.keys(TrackingKeys).output, f"{place}.output")
    weights = np.array([number(each, agent.parameters) for each in weight.diagonal()])
    keys = "limits.output.lower", "limits.output.upper", "cost.setpoint.output"
    values = np.ma.masked_invalid(np.vstack([all_values(agent.values[key]) for key in keys]))
    penalties = np.asarray(STEEP * weights * (values.max(axis=0) - values.min(axis=0)))
    if (_is_limited(agent, "limits.output") & ~(penalties > 0)).any():
        key = "output_violation" if on_states else "violation"
        cause = "is missing: output limits are soft, so they need a price, or `hard: true`"
        raise InputError(f"{place}.{key}", cause)
    return penalties
