"""Houses with batteries under a demand charge, and a linear programme to hold them against."""

import numpy as np
from scipy.optimize import linprog

HORIZON, CAPACITY, POWER, EFFICIENCY, DEMAND_CHARGE = 24, 6.4, 5.0, 0.84**0.5, 10.0


def scenario(loads, prices):
    """A house buys what it needs by an input, and the district raises its peak by one."""
    strict, agents = {"upper": 0, "violation": 10 * DEMAND_CHARGE}, {}
    for number, load in enumerate(loads.T):
        agents[f"house{number}"] = {
            "inputs": ["charge", "discharge", "buy"],
            "model": {"A": 1, "B": [[EFFICIENCY, -1 / EFFICIENCY, 0]], "E": 0},
            "schedule": {"series": load, "forecast": True},
            "cost": {
                "price": {"series": np.column_stack([np.full((len(prices), 2), 1e-4), prices])},
                "violation": strict["violation"],
            },
            "limits": {
                "input": {"lower": 0, "upper": [POWER, POWER, 3 * POWER]},
                "state": {"lower": 0, "upper": CAPACITY},
                "coupled": [{"input": [1, -1, -1], "disturbance": 1} | strict],
            },
        }
    drawn = {"neighbour_inputs": {name: [1, -1, 0] for name in agents}, "disturbance": 1}
    agents["district"] = {
        "model": {"A": 1, "B": 1, "E": 0},
        "schedule": {"series": loads.sum(axis=1), "forecast": True},
        "cost": {"price": DEMAND_CHARGE},
        "limits": {
            "input": {"lower": 0, "upper": 30},
            "coupled": [drawn | {"state": -1, "input": -1} | strict],
        },
    }
    return {"horizon": HORIZON, "dt": 3600, "agents": agents}


def paid(loads, prices, inputs):
    """For energy and for the peak, under the batteries' net powers. It returns the peak too."""
    grid = loads[: len(inputs)] + inputs
    peak = grid.sum(axis=1).max()
    return prices[: len(inputs)] @ grid.clip(0).sum(axis=1) + DEMAND_CHARGE * peak, peak


def by_linear_programme(loads, prices, steps):
    """Each battery's net power at each step, by HiGHS on a receding horizon."""
    houses = loads.shape[1]
    size, energy, peak, powers = HORIZON * houses, np.zeros(houses), 0.0, []
    charge, discharge, buy, (highest,) = np.split(np.eye(3 * size + 1), size * np.arange(1, 4))
    so_far = np.kron(np.tri(HORIZON), np.eye(houses))
    stored = so_far @ (EFFICIENCY * charge - discharge / EFFICIENCY)
    total = np.kron(np.eye(HORIZON), np.ones(houses)) @ (charge - discharge)
    rows = np.vstack([stored, -stored, charge - discharge - buy, total - highest])
    for step in range(steps):
        ahead, held = slice(step, step + HORIZON), np.tile(energy, HORIZON)
        cost = prices[ahead].repeat(houses) @ buy + 1e-4 * (charge + discharge).sum(axis=0)
        plan = linprog(
            cost + DEMAND_CHARGE * highest,
            rows,
            np.hstack([CAPACITY - held, held, -loads[ahead].ravel(), -loads[ahead].sum(axis=1)]),
            bounds=[(0, POWER)] * 2 * size + [(0, None)] * size + [(peak, None)],
        ).x
        energy = energy + stored[:houses] @ plan
        powers.append((charge - discharge)[:houses] @ plan)
        peak = max(peak, (loads[step] + powers[-1]).sum())
    return np.array(powers)


def net_powers(evaluation):
    inputs = evaluation.inputs[0][:, :-1]
    return inputs[:, 0::3] - inputs[:, 1::3]
