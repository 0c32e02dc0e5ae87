"""Published plants and other real ones, as plain data."""

import json

import numpy as np

import meshmpc


def episode(data, mode="deployment", steps=None, policy=None, **options):
    """With a period so long that no deadline depends on how busy the machine is."""
    data = meshmpc.load(data).to_dict() | {"deployment": {"period": 1000}}
    if steps:
        data["simulation"] = data.get("simulation", {}) | {"episode_steps": steps}
    options |= {"episodes": 1, "mode": mode, "changes": True, "runtime": "local"}
    found = meshmpc.evaluate(data, policy, **options)
    assert not found.warnings
    return found


def tanks(unit=1.0, origin=0.0):
    """Johansson's quadruple tank (IEEE TCST 8(3), 2000), minimum phase, coupled by its pumps.

    Each agent has a lower tank, the tank above it, and the pump that feeds the lower one. A level
    of h cm reads `origin + unit * h`.
    """
    areas, holes = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    feeds = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]
    outflows = feeds @ [3, 3] + np.append(feeds[2:] @ [3, 3], [0, 0])
    levels = (outflows / holes) ** 2 / (2 * 981)
    A = np.diag(-outflows / (2 * levels)) + np.diag(outflows[2:] / (2 * levels[2:]), 2)
    A, B, rest = A / areas[:, None], unit * feeds / areas[:, None], origin + unit * levels
    agents = {}
    for i, (name, other) in enumerate(("ab", "ba")):
        own = [i, i + 2]
        agents[name] = {
            "model": {
                "A": A[np.ix_(own, own)],
                "B": B[own, i],
                "input_coupling": {other: B[own, 1 - i]},
                "b": -(A @ rest + B @ [3, 3])[own],
            },
            "cost": {
                "Q": [unit**-2, 0],
                "R": 1,
                "violation": 100 / unit,
                "setpoint": {"state": rest[own], "input": 3},
            },
            "limits": {
                "state": {"lower": origin, "upper": origin + 20 * unit},
                "input": {"lower": 0, "upper": 10},
                "initial_input": 3,
            },
            "plant": {"initial": rest[own]},
        }
    return {"name": "tanks", "horizon": 20, "time": "continuous", "dt": 5, "agents": agents}


def canal(by_states=False):
    """Five pools (Li and De Schutter, 2011). Each gate's flow arrives some minutes late.

    `by_states` writes the dead times out as further states, in discrete time.
    """
    delays, areas, agents = [4, 2, 4, 4, 6], [6492, 2478, 6084, 5658, 7650], {}
    for i, (delay, area) in enumerate(zip(delays, areas, strict=True)):
        first, level = 20.0 * (5 - i), np.ones(1)
        model, out = {"A": 0, "B": 1 / area, "dead_time": delay}, -1 / area
        if by_states:
            level, A = np.eye(delay // 2 + 1)[0], np.eye(delay // 2 + 1, k=1)
            A[0, :2] = 1, 2 / area
            model, out = {"A": A, "B": level[::-1]}, -2 / area * level
        agents[f"pool{i + 1}"] = {
            "model": model | {"E": out, "input_coupling": {f"pool{i + 2}": out} if i < 4 else {}},
            "cost": {"Q": 400 * level, "R": 0.001, "setpoint": {"input": first}},
            "limits": {"input": {"lower": 0, "upper": 200}, "initial_input": first},
            "schedule": {"steps": {0: 20, 10: 35 if i == 3 else 20}},
            "plant": {"initial": first * (1 - level)},
        }
    timing = {"time": "discrete" if by_states else "continuous", "dt": 2}
    return {
        "name": "canal",
        "horizon": 20,
        "deployment": {"period": 120},
        "agents": agents,
    } | timing


def shared_resource(seed):
    """Stores whose wishes change over time draw on one supply, which has no cost of its own."""
    rng = np.random.default_rng(seed)
    count, agents = int(rng.integers(3, 9)), {}
    for i in range(count):
        agents[f"store{i}"] = {
            "model": {"A": np.diag([rng.uniform(0.7, 1), 0]), "B": [0.3, 1], "E": [-0.3, 0]},
            "cost": {
                "Q": [10 ** rng.uniform(-2, 0), 0],
                "R": 10 ** rng.uniform(-3, -1),
                "setpoint": {"state": [rng.uniform(2, 6), 0]},
            },
            "limits": {"input": {"lower": 0, "upper": rng.uniform(3, 5)}},
            "schedule": {"series": rng.uniform(0, 1.5, 8).repeat(4), "forecast": seed % 3 == 0},
            "plant": {"noise": {"lower": [-0.05, 0], "upper": [0.05, 0]}},
        }
    key, row = ("neighbour_inputs", [1]) if seed % 2 else ("neighbours", [0, 1])
    limit = {key: dict.fromkeys(agents, row), "upper": 1.2 * count, "violation": 100}
    agents["supply"] = {"model": {"A": 0}, "cost": {"Q": 0}, "limits": {"coupled": [limit]}}
    return {"horizon": 8, "simulation": {"episode_steps": 30}, "agents": agents}


def chargers(count=3, limit=6):
    """Each wants 4 kW, and the feeder has no cost but its limit."""
    one = {
        "model": {"A": 0, "B": 1},
        "cost": {"Q": 0, "R": 0.01, "setpoint": {"input": 4}},
        "limits": {"input": {"lower": 0, "upper": 4}},
    }
    agents = {f"charger{i}": one for i in range(count)}
    total = {"neighbours": dict.fromkeys(agents, 1), "upper": limit, "violation": 100}
    agents["feeder"] = {"model": {"A": 0}, "cost": {"Q": 0}, "limits": {"coupled": [total]}}
    return {"horizon": 6, "simulation": {"episode_steps": 10}, "agents": agents}


def cars(seed, count=10, hard=False):
    """They must be charged by the morning, in the cheapest hours, on a feeder of 8 kW.

    Its limit is `hard` and shared, or else a soft one of an agent of its own.
    """
    rng, agents = np.random.default_rng(seed), {}
    prices = np.append(rng.uniform(0.019, 0.035, 24), 0.035) / 3
    for i in range(count):
        start = rng.uniform(2, 5)
        due = {"steps": {0: 0, 24: start + rng.uniform(2, 5)}}
        agents[f"car{i}"] = {
            "model": {"A": 1, "B": rng.uniform(0.3, 0.33)},
            "cost": {"price": {"series": prices}, "violation": 1},
            "limits": {"input": {"lower": 0, "upper": rng.uniform(3, 5)}, "state": {"lower": due}},
            "plant": {"initial": start},
        }
    data = {"horizon": 24, "dt": 1200, "simulation": {"episode_steps": 25}, "agents": agents}
    if hard:
        return data | {"shared_limits": [{"inputs": dict.fromkeys(agents, 1), "upper": 8}]}
    total = {"neighbour_inputs": dict.fromkeys(agents, 1), "upper": 8, "violation": 10}
    agents["feeder"] = {"model": {"A": 0}, "cost": {"Q": 0}, "limits": {"coupled": [total]}}
    return data


def rooms(origin=273.15):
    """Two, at rest on their set-point of 20 °C with an input of 1."""
    wanted = origin + 20
    model = {"A": -3e-4, "B": 5e-4, "coupling": {"neighbour": 2e-4}, "b": 1e-4 * wanted - 5e-4}
    agent = {
        "model": model,
        "cost": {"Q": 1, "R": 1, "setpoint": {"state": wanted, "input": 1}},
        "limits": {"input": {"lower": 0, "upper": 5}},
        "plant": {"initial": wanted},
    }
    network = {"shape": "chain", "size": 2, "agent": agent}
    return {"horizon": 10, "time": "continuous", "dt": 900, "network": network}


def generators(dt=0.3):
    """Four machines that swing against each other at about 1 Hz, of which one is pushed."""
    ties, agents = np.array([[0, 5, 3, 2], [5, 0, 4, 3], [3, 4, 0, 6], [2, 3, 6, 0]]) * 3.0, {}
    for i, row in enumerate(ties):
        agents[f"g{i}"] = {
            "model": {
                "A": [[0, 1], [-row.sum(), -0.5]],
                "B": [0, 5],
                "coupling": {f"g{j}": [[0, 0], [tie, 0]] for j, tie in enumerate(row) if tie},
            },
            "cost": {"Q": [0, 1], "R": 1},
            "limits": {"input": {"lower": -1, "upper": 1}},
            "plant": {"initial": [0, 0.3 * (i == 0)]},
        }
    settings = {"time": "continuous", "dt": dt, "simulation": {"episode_steps": 30}}
    return {"horizon": 10, "agents": agents} | settings


def power_with_a_fifth_area_for_the_fourth():
    """After Riverso and Ferrari-Trecate's plug-and-play case, with figures of our own choice."""
    agents = (data := json.loads(json.dumps(meshmpc.load("power").to_dict())))["agents"]
    fifth = agents["5"] = json.loads(
        json.dumps(agents.pop("4")).replace('"3"', '"2"').replace("P43", "P52")
    )
    fifth["parameters"] = {"H": 10, "droop": 0.05, "D": 0.86, "Tt": 0.8, "Tg": 0.15, "P52": 3}
    fifth["plant"]["parameters"], fifth["schedule"] = {"P52": 3}, {"steps": {0: 0.05}}
    second, third = agents["2"], agents["3"]
    second["parameters"]["P25"] = 3
    second["model"]["A"][1][0] = "-(P21 + P23 + P25) / (2 * H)"
    second["model"]["coupling"]["5"] = [[0] * 4, ["P25 / (2 * H)", 0, 0, 0], [0] * 4, [0] * 4]
    third["model"]["A"][1][0] = "-P32 / (2 * H)"
    third["learn"].remove("P34")
    del third["parameters"]["P34"], third["plant"]["parameters"]["P34"]
    del third["model"]["coupling"]["4"], third["plant"]["cost"]["flows"][1]
    return data


def barely_driven(weak, kind):
    """Each agent's second state is moved by the other's input, and by its own with a `weak` gain.

    `kind` says who else cares for that state: nobody, the other's model, a weight, or a limit.
    """

    def agent(other, start):
        model = {
            "A": [[0.9, 0.3], [weak, 0.8]],
            "B": [0.5, weak],
            "input_coupling": {other: [0, 0.6]},
        }
        cost, limits = {"Q": np.diag([1, 0]), "R": 0.1}, {"input": {"lower": -2, "upper": 2}}
        if kind in ("lent", "weighted", "limited"):
            model["coupling"] = {other: [[0, 0.2], [0, 0]]}
        if kind in ("weighted", "summed"):
            cost["Q"] = 1
        if kind == "limited":
            cost |= {"Q": 0, "violation": 10}
            limits["state"] = {"lower": [-0.5, -np.inf], "upper": [0.5, np.inf]}
        if kind == "coupled":
            limits["coupled"] = [limit | {"state": [1, 0], "neighbours": {other: [0, 1]}}]
        return {"model": model, "cost": cost, "limits": limits, "plant": {"initial": start}}

    limit, total = {"upper": 0.5, "violation": 10}, {"model": {"A": 0}, "cost": {"Q": 0}}
    if kind == "summed":
        total["limits"] = {"coupled": [limit | {"neighbours": {"a": [1, 1], "b": [1, 1]}}]}
    agents = {"a": agent("b", [1, 1]), "b": agent("a", [-0.5, 2]), "sum": total}
    return {"horizon": 10, "agents": agents}
