"""An agent's stage cost, as weighted errors and prices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.problem import Cost, InputLimits
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.columns import Columns, Delay, Source
from meshmpc.scenario.signals import Signals, label, row_of
from meshmpc.scenario.varying import all_values


def move_delays(given: schema.Cost, own: Signals) -> list[Delay]:
    """A move is an input less that of one step before."""
    count = len(own.inputs) * (given.move is not None)
    return [(Source(own.agent, "inputs", number), 1.0) for number in range(count)]


def build_cost(given: schema.Cost, columns: Columns, outputs: Array, place: str) -> Cost:
    """`outputs` are the rows on z that give them."""
    own, layout = columns.own, columns.layout
    n, m, states = layout.states, layout.inputs, own.why("states")
    otherwise = given.move is not None or given.price is not None
    if given.Q is None and given.output is None and not (otherwise or own.outputs):
        raise InputError(f"{place}.Q", "is missing; give Q, or a weight on the `output`")
    if m and given.R is None and not otherwise:
        raise InputError(
            f"{place}.R", f"is missing, but {own.why('inputs')}; give R, `move` or `price`"
        )
    errors = np.eye(layout.size)[layout.own]
    for rows, key in ((slice(n), "state"), (slice(n, n + m), "input")):
        gain = f"{key}_per_disturbance"
        errors[rows] -= columns.rows(f"cost.setpoint.{key}")
        shape = len(errors[rows]), layout.disturbances
        errors[rows, layout.d] = -numbers.matrix(
            getattr(given.setpoint, gain), *shape, f"{place}.setpoint.{gain}"
        )
    terms = [
        (
            term_rows(given.terms, own, layout, f"{place}.terms"),
            np.array([term.weight for term in given.terms]),
        )
    ]
    if given.output is not None:
        weight = numbers.weight(given.output, len(outputs), f"{place}.output", own.why("outputs"))
        terms.append(_as_terms(outputs - columns.rows("cost.setpoint.output"), weight))
    elif given.setpoint.output is not None:
        raise InputError(f"{place}.output", "is missing, so the outputs' set-point has no weight")
    if given.move is not None:
        before, eye = [columns.of(*delay) for delay in move_delays(given, own)], np.eye(layout.size)
        weight = numbers.weight(given.move, m, f"{place}.move", own.why("inputs"))
        terms.append(_as_terms(eye[layout.u] - eye[before], weight))
    terminal, start = None if given.terminal == "riccati" else given.terminal, f"{place}.initial"
    return Cost(
        errors=np.vstack([errors, *(rows for rows, _ in terms)]),
        Q=numbers.weight(given.Q, n, f"{place}.Q", states),
        R=numbers.weight(given.R, m, f"{place}.R", own.why("inputs"), definite=not otherwise),
        weights=np.concatenate([weights for _, weights in terms]),
        terminal=numbers.weight(terminal, n, f"{place}.terminal", states),
        f=numbers.vector(given.linear, n + m, f"{place}.linear", f"(x, u) has {n + m}"),
        offset=given.initial.constant,
        initial_linear=own.vector("states", given.initial.linear, f"{start}.linear"),
        initial_quadratic=numbers.weight(given.initial.quadratic, n, f"{start}.quadratic", states),
        purchases=None
        if given.price is None
        else np.array([np.eye(layout.size)[layout.u], columns.rows("cost.price")]),
    )


def with_usual_prices(
    cost: Cost, given: schema.Cost, columns: Columns, limits: InputLimits, place: str
) -> Cost:
    """Marks the inputs that have only a price, for which `mpc/ties.py` makes the plan unique.

    Stored policies and checkpoints have an entry in `weights` for each such input. It is kept, on a
    term that is always zero, so that they open as they are.
    """
    own, layout = columns.own, columns.layout
    weight = cost.R + numbers.weight(given.move, layout.inputs, f"{place}.move", "")
    bare, usual = np.diag(weight) == 0, np.zeros(layout.inputs)
    for number in np.flatnonzero(bare):
        prices = np.abs(all_values(columns.values["cost.price"])[:, number])
        if not (prices.any() and np.isfinite(limits.ranges[number])):
            name = label(own.inputs[number])
            raise InputError(
                place, f"{name} needs a weight in R or `move`, or else a price and both limits"
            )
        usual[number] = prices[prices > 0][0]  # the first, since later ones must change no plan
    numbers.weight(weight + np.diag(usual), layout.inputs, f"{place}.move", "", definite=True)
    return replace(
        cost,
        errors=np.vstack([cost.errors, np.zeros((bare.sum(), layout.size))]),
        weights=np.append(cost.weights, np.ones(bare.sum())),
        usual_prices=usual if bare.any() else None,
    )


def term_rows(terms: Sequence[schema.Term], own: Signals, layout: Layout, place: str) -> Array:
    rows = np.zeros((len(terms), layout.size))
    for index, term in enumerate(terms):
        rows[index] = row_of(term, own, layout, f"{place}[{index}]")
        rows[index, -1] = -term.target
    return rows


def riccati(transition: Array, layout: Layout, cost: Cost, discount: float, place: str) -> Array:
    """The discounted cost-to-go of the agent alone, without limits."""
    if layout.lags or not np.diag(cost.R).all():
        raise InputError(place, "`riccati` needs R, and no dead time or `move`")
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


def _as_terms(rows: Array, weight: Array) -> tuple[Array, Array]:
    """Rows and a weight for each, whose squares add up to ``e' weight e`` with ``e = rows z``."""
    sizes = np.diag(weight)
    if np.array_equal(weight, np.diag(sizes)):
        return rows, sizes
    units = np.sqrt(np.where(sizes > 0, sizes, 1))
    values, vectors = np.linalg.eigh(weight / units / units[:, None])
    return vectors.T @ (units[:, None] * rows), values.clip(0)
