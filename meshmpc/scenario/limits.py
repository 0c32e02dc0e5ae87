"""An agent's soft and hard limits, and the hard ones that agents share."""

from collections.abc import Mapping, Sequence

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import InputLimits, SharedLimits, SoftLimits
from meshmpc.plant.world import Schedule
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.columns import Columns
from meshmpc.scenario.signals import Signals, label, ordered, row_of
from meshmpc.scenario.validation import suggestion
from meshmpc.scenario.varying import all_values

Row = tuple[Array, float, float, float, str]  # on z; its two limits, its price and its name
STRICT = 100.0  # an excess costs this many times what the output's error costs over its band


def build_soft_limits(
    given: schema.Limits, cost: schema.Cost, columns: Columns, outputs: Array, place: str
) -> SoftLimits:
    """The rows are the states, the coupled limits, the outputs, and then each side that varies."""
    own, layout, where = columns.own, columns.layout, f"{place}.cost.violation"
    on_states = _is_limited(columns, "limits.state")
    if cost.violation is None and on_states:
        raise InputError(where, "is missing: state limits are soft, so they need a price")
    prices = own.vector("states", cost.violation if on_states or not own.outputs else None, where)
    groups: list[tuple[str, Array, Array, list[str]]] = [
        ("limits.state", np.eye(layout.size)[layout.x], prices, [*map(label, own.states)])
    ]
    for index, limit in enumerate(given.coupled):
        key = f"limits.coupled[{index}]"
        row = row_of(limit, own, layout, f"{place}.{key}")
        groups.append(
            (key, row[None], np.array([limit.violation]), [limit.name or f"coupled[{index}]"])
        )
    if own.outputs or _is_limited(columns, "limits.output"):
        prices = _output_prices(cost, columns, on_states, f"{place}.cost")
        groups.append(("limits.output", outputs, prices, [*map(label, own.of("outputs"))]))
    if any((prices < 0).any() for _, _, prices, _ in groups):
        raise InputError(where, "must not be negative")

    fixed: list[Row] = []
    varying: list[Row] = []
    for key, rows, prices, names in groups:
        sides = np.repeat([[-np.inf], [np.inf]], len(rows), 1)
        for index, side in enumerate(("lower", "upper")):
            value = columns.values[f"{key}.{side}"]
            if not isinstance(value, Schedule):
                sides[index] = value
                continue
            gaps, ends = (
                rows - columns.rows(f"{key}.{side}"),
                [(0.0, np.inf), (-np.inf, 0.0)][index],
            )
            limited = np.flatnonzero(np.isfinite(value.values).any(axis=0))
            varying += [(gaps[i], *ends, prices[i], f"{names[i]} less its limit") for i in limited]
        fixed += zip(rows, *sides, prices, names, strict=True)
    *arrays, labels = zip(*fixed, *varying, strict=True)
    rows, lower, upper, prices = map(np.array, arrays)
    return SoftLimits(rows, lower, upper, prices, labels)


def build_input_limits(
    given: schema.Limits, own: Signals, at_rest: bool, place: str
) -> InputLimits:
    """`at_rest`: control starts from the operating point, unless `initial_input` says otherwise."""
    lower, upper = own.range("inputs", given.input, f"{place}.input")
    down, up = own.range("inputs", given.rate, f"{place}.rate")
    safe = own.vector("inputs", given.safe_input, f"{place}.safe_input")
    allowed = np.clip(safe, lower, upper)
    for index, signal in enumerate(own.inputs):
        if not down[index] <= 0 <= up[index]:
            raise InputError(f"{place}.rate", f"must allow {label(signal)} to stay as it is")
        if given.safe_input is not None and safe[index] != allowed[index]:
            raise InputError(f"{place}.safe_input", f"{label(signal)} is outside its limits")
    initial = own.origin["inputs"] if at_rest else allowed
    if given.initial_input is not None:
        initial = own.vector("inputs", given.initial_input, f"{place}.initial_input")
    return InputLimits(lower, upper, down, up, allowed, initial)


def build_shared_limits(
    given: Sequence[schema.SharedLimit], everyone: Mapping[str, Signals], safe: Array
) -> SharedLimits:
    """On all agents' inputs end to end, of which `safe` has the safe ones."""
    starts = np.cumsum([0, *(len(own.inputs) for own in everyone.values())])
    start = dict(zip(everyone, starts.tolist(), strict=False))
    rows, sides = np.zeros((len(given), len(safe))), np.zeros((2, len(given)))
    for index, limit in enumerate(given):
        place, name = f"shared_limits[{index}]", limit.name or "the sum"
        for agent, value in limit.inputs.items():
            where = f"{place}.inputs.{agent}"
            if agent not in everyone:
                raise InputError(
                    where, f"there is no agent {agent!r}" + suggestion(agent, list(everyone))
                )
            if not everyone[agent].inputs:
                raise InputError(where, f"{agent} has no inputs")
            weights = everyone[agent].vector("inputs", value, where)
            rows[index, start[agent] : start[agent] + len(weights)] = weights
        if not rows[index].any() or (limit.lower is None and limit.upper is None):
            raise InputError(place, "needs some `inputs`, and a `lower` or an `upper` limit")
        sides[:, index] = np.ravel(ordered(limit, [name], place))
        if not sides[0, index] <= (total := rows[index] @ safe) <= sides[1, index]:
            cause = f"the safe inputs put {name} at {total:g}, outside its limits"
            raise InputError(place, f"{cause}; give its members a `safe_input` that keeps them")
    return SharedLimits(rows, sides[0], sides[1])


def _is_limited(columns: Columns, key: str) -> bool:
    return any(
        np.isfinite(all_values(columns.values[f"{key}.{s}"])).any() for s in ("lower", "upper")
    )


def _output_prices(cost: schema.Cost, columns: Columns, on_states: bool, place: str) -> Array:
    """`violation` serves too, unless it lists the states' prices. Else the weights give one."""
    own = columns.own
    if cost.output_violation is not None:
        return own.vector("outputs", cost.output_violation, f"{place}.output_violation")
    if cost.violation is not None and not (on_states and np.ndim(cost.violation)):
        return own.vector("outputs", cost.violation, f"{place}.violation")
    weights = np.diag(numbers.weight(cost.output, len(own.of("outputs")), f"{place}.output", ""))
    keys = "limits.output.lower", "limits.output.upper", "cost.setpoint.output"
    values = np.ma.masked_invalid(np.vstack([all_values(columns.values[key]) for key in keys]))
    is_limited = values[: -len(all_values(columns.values[keys[2]]))].count(axis=0) > 0
    prices = np.asarray(STRICT * weights * (values.max(axis=0) - values.min(axis=0)))
    if (is_limited & ~(prices > 0)).any():
        key = "output_violation" if on_states else "violation"
        raise InputError(
            f"{place}.{key}", "is missing: output limits are soft, so they need a price"
        )
    return prices
