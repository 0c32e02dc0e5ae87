"""Seeded random scenarios, as plain data."""

import json
import re

import numpy as np

import meshmpc


def random_network(
    seed, agents=None, *, horizon=6, general=False, model_error=0.0, scale=1.0, by_inputs=False
):
    """A connected network of mixed sizes with one-way couplings; one agent may have no input.

    `general` adds every kind of cost and limit. `model_error` perturbs each entry of the model
    by up to that share, and gives the plant biased noise. `by_inputs` lets neighbours' inputs act
    on the model, the cost and the limits.
    """
    rng = np.random.default_rng(seed)
    count = agents or int(rng.integers(2, 6))
    sizes = rng.integers(1, 4, count)
    edges = {(i, int(rng.integers(i)))[:: rng.choice([1, -1])] for i in range(1, count)}
    edges |= {tuple(rng.choice(count, 2, replace=False)) for _ in range(count // 2)}
    passive = rng.integers(1, 2 * count)

    def believed(truth):
        return (truth * (1 + model_error * rng.uniform(-1, 1, truth.shape))).tolist()

    network = {}
    for i, n in enumerate(sizes):
        m = 0 if i == passive else int(rng.integers(1, min(n, 2) + 1))
        A = np.eye(n) + 0.3 * rng.normal(size=(n, n))
        A *= rng.uniform(0.7, 1.05 if m else 0.8) / np.abs(np.linalg.eigvals(A)).max()
        B = rng.uniform(0.2, 0.7, (n, m)) * rng.choice([-1, 1], (n, m))
        sources = {f"a{j}": sizes[j] for j, k in sorted(edges) if k == i}
        coupling = {j: rng.uniform(-0.12, 0.12, (n, size)) for j, size in sources.items()}
        bias, spread = rng.uniform(-0.04, 0.04, n), rng.uniform(0.01, 0.04, n)
        agent = {
            "model": {"A": believed(A), "coupling": {j: believed(c) for j, c in coupling.items()}},
            "cost": {"Q": (scale * rng.uniform(0.5, 2, n)).tolist(), "violation": 30 * scale},
            "limits": {"state": {"lower": -rng.uniform(0.15, 0.6, n), "upper": 0.8}},
            "plant": {
                "A": A.tolist(),
                "coupling": {j: c.tolist() for j, c in coupling.items()},
                "noise": {"lower": (bias - spread).tolist(), "upper": (bias + spread).tolist()},
                "initial": rng.uniform(-0.1, 0.3, n).tolist(),
            },
        }
        if m:
            agent["model"]["B"], agent["plant"]["B"] = believed(B), B.tolist()
            agent["cost"]["R"] = 0.3 * scale
            agent["limits"]["input"] = {"lower": -0.7, "upper": 0.7}
        if general:
            _generalise(agent, rng, n, m, sources)
        network[f"a{i}"] = agent
    if by_inputs:
        _couple_by_inputs(network, rng)
    return {"name": f"random-{seed}", "horizon": horizon, "discount": 0.9, "agents": network}


def _generalise(agent, rng, n, m, sources):
    def combination(inputs=False):
        others = {j: rng.normal(size=size) for j, size in sources.items()}
        return {"state": rng.normal(size=n), "neighbours": others, "disturbance": 0.2} | (
            {"input": rng.normal(size=m)} if inputs else {}
        )

    agent["parameters"] = {"k": 0.8}
    agent["model"]["A"][0][0] = f"{agent['model']['A'][0][0]} * sqrt(k / 0.8)"
    agent["model"]["E"] = 0.2 * rng.normal(size=(n, 1))
    agent["schedule"] = {"steps": {0: 0.2, 3: -0.3}, "forecast": True}
    agent["cost"] |= {
        "terminal": rng.uniform(0.5, 2, n),
        "linear": 0.05 * rng.normal(size=n + m),
        "initial": {"constant": 0.3, "linear": rng.normal(size=n), "quadratic": 0.5},
        "setpoint": {"state": 0.1, "state_per_disturbance": 0.2 * rng.normal(size=(n, 1))},
        "terms": [combination(m > 0) | {"weight": 0.5, "target": 0.1}],
    }
    agent["limits"]["coupled"] = [combination() | {"upper": 0.3, "violation": 5}]
    if m:
        agent["limits"]["coupled"] += [combination(True) | {"lower": -0.4, "violation": 3}]
        agent["limits"]["rate"] = {"lower": -0.25, "upper": 0.3}
    agent["learn"] = [
        *("A", "B", "E", "b", "coupling", "physical", "Q", "R", "weights", "terminal", "f"),
        *("offset", "initial_linear", "initial_quadratic", "lower_shift", "upper_shift"),
    ]


def _couple_by_inputs(network, rng):
    widths = {name: np.shape(a["model"].get("B", [[]]))[1] for name, a in network.items()}
    for name, agent in network.items():
        others = [j for j, width in widths.items() if width and j != name]
        for j in rng.choice(others, min(2, len(others)), replace=False).tolist():
            block = rng.uniform(-0.2, 0.2, (len(agent["model"]["A"]), widths[j]))
            agent["model"].setdefault("input_coupling", {})[j] = block
            mix = {"state": rng.normal(size=len(block)), "neighbour_inputs": {j: block[0] * 5}}
            agent["cost"].setdefault("terms", []).append(mix | {"weight": 0.3})
            agent["limits"].setdefault("coupled", []).append(mix | {"upper": 0.3, "violation": 4})
        if "learn" in agent:
            agent["learn"].append("input_coupling")


def in_other_units(data, seed, origin):
    """The same plain network, with each state read as `origin + unit * x`, each input scaled too.

    Returns it with the units of all inputs.
    """
    rng, agents = np.random.default_rng(seed), {}
    sizes = {p.name: p.layout for p in meshmpc.load(data).problems}
    x = {name: 10 ** rng.uniform(-1, 3, layout.states) for name, layout in sizes.items()}
    u = {name: 10 ** rng.uniform(-6, 6, layout.inputs) for name, layout in sizes.items()}

    def matrices(given, name):
        rows = x[name][:, None]
        found = {"A": rows * given["A"] / x[name]}
        found["coupling"] = {j: rows * M / x[j] for j, M in given["coupling"].items()}
        gains = np.hstack([found["A"], *found["coupling"].values()]).sum(axis=1)
        found["b"] = origin * (1 - gains)
        return found | ({"B": rows * given["B"] / u[name]} if "B" in given else {})

    for name, agent in data["agents"].items():
        cost, limits, plant = agent["cost"], agent["limits"], agent["plant"]
        agents[name] = {
            "model": matrices(agent["model"], name),
            "cost": {
                "Q": cost["Q"] / x[name] ** 2,
                "violation": cost["violation"] / x[name],
                "setpoint": {"state": origin},
            },
            "limits": {"state": {k: origin + x[name] * v for k, v in limits["state"].items()}},
            "plant": matrices(plant, name)
            | {"initial": origin + x[name] * plant["initial"]}
            | {"noise": {side: x[name] * v for side, v in plant["noise"].items()}},
        }
        if "R" in cost:
            agents[name]["cost"]["R"] = cost["R"] / u[name] ** 2
            agents[name]["limits"]["input"] = {k: u[name] * v for k, v in limits["input"].items()}
    return data | {"agents": agents}, np.concatenate([*u.values()])


def random_state(scenario, seed, size=0.5):
    rng = np.random.default_rng([seed, 1])
    return {p.name: rng.uniform(-size, size, p.layout.states) for p in scenario.problems}


def like_agents(horizon=10, **shape):
    """The academic example's agent on any shape of network."""
    data = meshmpc.load("academic").to_dict() | {"horizon": horizon, "simulation": {}}
    agent = data["network"]["agent"]
    if shape.get("shape") == "grid":  # four neighbours pull twice as hard as two
        agent["plant"]["coupling"] = {"neighbour": [[0, 0], [0, -0.05]]}
    agent["model"]["coupling"] = agent["plant"]["coupling"]
    return data | {"network": shape | {"agent": agent}, "learning": {}}


def star():
    """The agents of a hub that fifteen spokes without inputs depend on."""
    hub = {
        "model": {"A": 0.9, "B": 1, "coupling": dict.fromkeys(map(str, range(15)), 0.2)},
        "cost": {"Q": 1, "R": 1},
    }
    spoke = {"model": {"A": 1.05, "coupling": {"hub": 0.3}}, "cost": {"Q": 1}}
    return {"hub": hub} | dict.fromkeys(map(str, range(15)), spoke)


def islands():
    """The islands' agents are mixed in the file. The plant has no noise."""
    first, second = random_network(1, 3), random_network(2, 4)
    renamed = json.loads(
        re.sub(r'"a(\d)"', r'"b\1"', json.dumps(second["agents"], default=np.ndarray.tolist))
    )
    alone = {"model": {"A": 1.1, "B": 1}, "cost": {"Q": 1, "R": 2}, "plant": {"initial": [0.4]}}
    agents = first["agents"] | renamed | {"alone": alone}
    for agent in agents.values():
        agent["plant"].pop("noise", None)
    order = ["a0", "alone", "b0", "a1", "b1", "b2", "a2", "b3"]
    return first | {"agents": {n: agents[n] for n in order}, "simulation": {"episode_steps": 8}}
