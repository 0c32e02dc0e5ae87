"""An agent's soft and hard limits, and the hard ones that agents share."""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import InputLimits, SharedLimits, SoftLimits
from meshmpc.plant.world import InputSum, Schedule, Timed, end_to_end
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.columns import Columns, Source
from meshmpc.scenario.signals import Signals, label, row_of
from meshmpc.scenario.validation import suggestion
from meshmpc.scenario.varying import all_values

Row = tuple[Array, float, float, float, str]  # on z; its two limits, its price and its name
SIDES = ("lower", "upper")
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

    fixed, varying = zip(*(_rows(columns, *group) for group in groups), strict=True)
    *arrays, labels = zip(*chain(*fixed, *varying), strict=True)
    rows, lower, upper, prices = map(np.array, arrays)
    return SoftLimits(rows, lower, upper, prices, labels)


def build_input_limits(
    given: schema.Limits, own: Signals, values: Mapping[str, Timed], at_rest: bool, place: str
) -> InputLimits:
    """Of limits that vary, these are the widest. The safe input is within them at all times.

    `at_rest`: control starts from the operating point, unless `initial_input` says otherwise.
    """
    lower, upper = (all_values(values[f"limits.input.{side}"]) for side in SIDES)
    down, up = own.range("inputs", given.rate, f"{place}.rate")
    if len(lower) + len(upper) > 2 and np.isfinite([down, up]).any():
        raise InputError(f"{place}.rate", "does not go with input limits that vary; weigh `move`")
    safe = own.vector("inputs", given.safe_input, f"{place}.safe_input")
    allowed = np.clip(safe, lower.max(axis=0), upper.min(axis=0))
    for index, signal in enumerate(own.inputs):
        if not down[index] <= 0 <= up[index]:
            raise InputError(f"{place}.rate", f"must allow {label(signal)} to stay as it is")
        if allowed[index] < lower[:, index].max():
            raise InputError(
                f"{place}.input", f"leave {label(signal)} no value that is safe at all times"
            )
        if given.safe_input is not None and safe[index] != allowed[index]:
            raise InputError(f"{place}.safe_input", f"{label(signal)} is outside its limits")
    initial = own.origin["inputs"] if at_rest else allowed
    if given.initial_input is not None:
        initial = own.vector("inputs", given.initial_input, f"{place}.initial_input")
    return InputLimits(lower.min(axis=0), upper.max(axis=0), down, up, allowed, initial)


def build_sums(
    given: Sequence[schema.SharedLimit],
    everyone: Mapping[str, Signals],
    values: Mapping[str, Mapping[str, Timed]],
    safe: Array,
) -> list[InputSum]:
    """Each input limit that varies, and then the shared limits. `safe` has all safe inputs."""
    sums, places = (
        [],
        dict(
            zip(everyone, end_to_end([len(own.inputs) for own in everyone.values()]), strict=True)
        ),
    )
    for agent, place in places.items():
        sides = [values[agent][f"limits.input.{side}"] for side in SIDES]
        if any(isinstance(side, Schedule) for side in sides):
            rows = np.eye(place.stop - place.start, len(safe), place.start)
            sums.append(InputSum(agent, "limits.input", rows, *sides))
    for index, limit in enumerate(given):
        key, row = f"shared_limits[{index}]", np.zeros(len(safe))
        for agent, weights in limit.inputs.items():
            where = f"{key}.inputs.{agent}"
            if agent not in everyone:
                raise InputError(
                    where, f"there is no agent {agent!r}" + suggestion(agent, list(everyone))
                )
            if not everyone[agent].inputs:
                raise InputError(where, f"{agent} has no inputs")
            row[places[agent]] = everyone[agent].vector("inputs", weights, where)
        if not row.any() or (limit.lower is None and limit.upper is None):
            raise InputError(key, "needs some `inputs`, and a `lower` or an `upper` limit")
        lower, upper = (values[limit.holder][f"{key}.{side}"] for side in SIDES)
        if not all_values(lower).max() <= (total := row @ safe) <= all_values(upper).min():
            cause = (
                f"the safe inputs put {limit.name or 'the sum'} at {total:g}, outside its limits"
            )
            raise InputError(key, f"{cause}; give its members a `safe_input` that keeps them")
        sums.append(InputSum(limit.holder, key, row[None], lower, upper))
    return sums


def planned_sums(
    sums: Sequence[InputSum], columns: Columns, everyone: Mapping[str, Signals]
) -> SharedLimits:
    """As hard rows on the stage vector of the agent that plans for them."""
    found: list[Row] = []
    for each in sums:
        sources = [
            Source(n, "inputs", i) for n, own in everyone.items() for i in range(len(own.inputs))
        ]
        rows = np.zeros((len(each.rows), columns.layout.size))
        for position in np.flatnonzero(each.rows.any(axis=0)):
            rows[:, columns.of(sources[position])] = each.rows[:, position]
        fixed, varying = _rows(columns, each.key, rows, np.zeros(len(rows)), [""] * len(rows))
        found += [row for row in fixed + varying if np.isfinite(row[1:3]).any()]
    rows, lower, upper = (np.array([row[i] for row in found]) for i in range(3))
    return SharedLimits(rows.reshape(len(found), columns.layout.size), lower, upper)


def _rows(
    columns: Columns, key: str, rows: Array, prices: Array, names: list[str]
) -> tuple[list[Row], list[Row]]:
    """The rows with their fixed sides; and for a side that varies, each row less that side."""
    sides, varying = np.repeat([[-np.inf], [np.inf]], len(rows), 1), []
    for index, side in enumerate(SIDES):
        value = columns.values[f"{key}.{side}"]
        if isinstance(value, Schedule):
            gaps, ends = (
                rows - columns.rows(f"{key}.{side}"),
                [(0.0, np.inf), (-np.inf, 0.0)][index],
            )
            limited = np.flatnonzero(np.isfinite(value.values).any(axis=0))
            varying += [(gaps[i], *ends, prices[i], f"{names[i]} less its limit") for i in limited]
        else:
            sides[index] = value
    return [*zip(rows, *sides, prices, names, strict=True)], varying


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
