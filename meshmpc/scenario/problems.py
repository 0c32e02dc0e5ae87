"""From an agent's section of the file to the problem that the agent is given."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.expressions import Expression
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.problem import Cost, InputLimits, Problem, SoftLimits
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.learnable import with_learned
from meshmpc.scenario.signals import (
    MAX_PREDICTED,
    MAX_WEIGHTS,
    Mention,
    Signals,
    label,
    layout_of,
    mentions_in,
    ordered,
    row_of,
)


def mentions(place: str, agent: schema.Agent) -> list[Mention]:
    """Every place where an agent's own description names a neighbour."""
    found = mentions_in(f"{place}.model", agent.model)
    for key, items in (("cost.terms", agent.cost.terms), ("limits.coupled", agent.limits.coupled)):
        for index, item in enumerate(items):
            found += mentions_in(f"{place}.{key}[{index}]", item)
    return found


def build_problem(
    file: schema.ScenarioFile, agent: schema.Agent, own: Signals, everyone: Mapping[str, Signals]
) -> Problem:
    place = f"agents.{own.agent}"
    layout = layout_of(own, mentions(place, agent), everyone, file.coupling_hold == "ramp")
    predicted = (file.horizon + 1) * layout.size
    if predicted > MAX_PREDICTED or predicted * layout.size > MAX_WEIGHTS:
        cause = f"{layout.size} signals over a horizon of {file.horizon} are past the size limit"
        raise InputError(place, f"{cause}; shorten the horizon or cut the agent up")
    model = build_dynamics(file, agent.model, agent.parameters, own, layout, f"{place}.model")
    cost = build_cost(agent.cost, own, layout, f"{place}.cost")
    if agent.cost.terminal == "riccati":
        terminal = _riccati(model.discrete(), layout, cost, file.discount, f"{place}.cost.terminal")
        cost = replace(cost, terminal=terminal)
    soft = build_soft_limits(agent.limits, agent.cost.violation, own, layout, place)
    inputs = _input_limits(agent.limits, own, f"{place}.limits")
    problem = Problem(own.agent, file.horizon, file.discount, layout, model, cost, soft, inputs)
    return with_learned(problem, agent, file.learning)


def build_dynamics(
    file: schema.ScenarioFile,
    given: schema.Matrices,
    physical: Mapping[str, float],
    own: Signals,
    layout: Layout,
    place: str,
) -> Dynamics:
    n, why = layout.states, own.why("states")
    entries = np.zeros((n, layout.size), dtype=object)
    parts = [("A", given.A, layout.x), ("B", given.B, layout.u), ("E", given.E, layout.d)]
    for kind, at in (("coupling", layout.neighbours), ("input_coupling", layout.neighbour_inputs)):
        parts += [(f"{kind}.{j}", value, at[j]) for j, value in getattr(given, kind).items()]
    for key, value, columns in [*parts, ("b", given.b, slice(layout.size - 1, layout.size))]:
        if value is None or not np.size(value):
            continue
        if key == "b":
            value = (
                np.ravel(np.array(value, dtype=object)).tolist() if np.ndim(value) else [value] * n
            )
        width, where = columns.stop - columns.start, f"{place}.{key}"
        block = numbers.table(
            value, n, 1 if width == 1 and np.ndim(value) < 2 else None, where, why
        )
        kind, _, source = key.partition(".")
        if source:
            noun = "state" if kind == "coupling" else "input"
            reason = f"{source} has {numbers.counted(width, noun)}"
        else:
            reason = "must be square" if key == "A" else f"needs {width}"
        entries[:, columns] = numbers.table(block, n, width, where, reason)
        numbers.evaluated(block, where, physical)
    formulas = {
        (int(row), int(column)): Expression(entry)
        for (row, column), entry in np.ndenumerate(entries)
        if isinstance(entry, str)
    }
    hold = file.dt if file.time == "continuous" else None
    matrix = numbers.evaluated(entries, place, physical)
    dynamics = Dynamics(matrix, formulas, dict(physical), hold, layout.ramps)
    with np.errstate(all="ignore"):
        if not (np.abs(dynamics.discrete()) <= numbers.LARGEST).all():
            raise InputError(place, f"overflows when it is held for dt = {hold}")
    return dynamics


def build_cost(given: schema.Cost, own: Signals, layout: Layout, place: str) -> Cost:
    n, m, states = layout.states, layout.inputs, own.why("states")
    if m and given.R is None:
        raise InputError(f"{place}.R", f"is missing, but {own.why('inputs')}")
    errors = np.eye(layout.size)[layout.own]
    for rows, key in ((slice(n), "state"), (slice(n, n + m), "input")):
        where, gain = f"{place}.setpoint.{key}", f"{key}_per_disturbance"
        errors[rows, -1] = -own.vector(f"{key}s", getattr(given.setpoint, key), where)
        errors[rows, layout.d] = -numbers.matrix(
            getattr(given.setpoint, gain),
            len(errors[rows]),
            layout.disturbances,
            f"{place}.setpoint.{gain}",
        )
    terminal = None if given.terminal == "riccati" else given.terminal
    start = f"{place}.initial"
    return Cost(
        errors=np.vstack([errors, term_rows(given.terms, own, layout, f"{place}.terms")]),
        Q=numbers.weight(given.Q, n, f"{place}.Q", states),
        R=numbers.weight(given.R, m, f"{place}.R", own.why("inputs"), definite=True),
        weights=np.array([term.weight for term in given.terms]),
        terminal=numbers.weight(terminal, n, f"{place}.terminal", states),
        f=numbers.vector(given.linear, n + m, f"{place}.linear", f"(x, u) has {n + m}"),
        offset=given.initial.constant,
        initial_linear=own.vector("states", given.initial.linear, f"{start}.linear"),
        initial_quadratic=numbers.weight(given.initial.quadratic, n, f"{start}.quadratic", states),
    )


def term_rows(terms: Sequence[schema.Term], own: Signals, layout: Layout, place: str) -> Array:
    rows = np.zeros((len(terms), layout.size))
    for index, term in enumerate(terms):
        rows[index] = row_of(term, own, layout, f"{place}[{index}]")
        rows[index, -1] = -term.target
    return rows


def build_soft_limits(
    given: schema.Limits, violation: object, own: Signals, layout: Layout, place: str
) -> SoftLimits:
    lower, upper = own.range("states", given.state, f"{place}.limits.state")
    where = f"{place}.cost.violation"
    if violation is None and np.isfinite([*lower, *upper]).any():
        raise InputError(where, "is missing: state limits are soft, so they need a price")
    prices = own.vector("states", violation, where)
    if (prices < 0).any():
        raise InputError(where, "must not be negative")
    rows = np.eye(layout.size)[layout.x]
    for index, limit in enumerate(given.coupled):
        where = f"{place}.limits.coupled[{index}]"
        sides = schema.Range(lower=limit.lower, upper=limit.upper)
        low, high = ordered(sides, [limit.name or "the combination"], where)
        rows = np.vstack([rows, row_of(limit, own, layout, where)])
        lower, upper = np.append(lower, low), np.append(upper, high)
        prices = np.append(prices, limit.violation)
    return SoftLimits(rows, lower, upper, prices)


def _input_limits(given: schema.Limits, own: Signals, place: str) -> InputLimits:
    lower, upper = own.range("inputs", given.input, f"{place}.input")
    down, up = own.range("inputs", given.rate, f"{place}.rate")
    safe = own.vector("inputs", given.safe_input, f"{place}.safe_input")
    allowed = np.clip(safe, lower, upper)
    for index, signal in enumerate(own.inputs):
        if not down[index] <= 0 <= up[index]:
            raise InputError(f"{place}.rate", f"must allow {label(signal)} to stay as it is")
        if given.safe_input is not None and safe[index] != allowed[index]:
            raise InputError(f"{place}.safe_input", f"{label(signal)} is outside its limits")
    initial = allowed
    if given.initial_input is not None:
        initial = own.vector("inputs", given.initial_input, f"{place}.initial_input")
    return InputLimits(lower, upper, down, up, allowed, initial)


def _riccati(transition: Array, layout: Layout, cost: Cost, discount: float, place: str) -> Array:
    """The discounted cost-to-go of the agent alone, without limits."""
    A, B = (np.sqrt(discount) * transition[:, part] for part in (layout.x, layout.u))
    try:
        if layout.inputs:
            units = 1 / np.sqrt(np.diag(cost.R))
            weight = solve_discrete_are(A, B * units, cost.Q, cost.R * units * units[:, None])
        elif np.abs(np.linalg.eigvals(A)).max() < 1:
            weight = solve_discrete_lyapunov(A.T, cost.Q)
        else:
            raise np.linalg.LinAlgError
    except (np.linalg.LinAlgError, ValueError):
        cause = "the Riccati equation has no solution: the agent cannot stabilise its own model"
        raise InputError(place, cause) from None
    return np.asarray((weight + weight.T) / 2)
