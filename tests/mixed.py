"""Seeded networks that mix every feature of a scenario, and their scenarios in any units.

A network is drawn in plain units, in which every signal is about one. `textbook.py` solves it in
those. meshmpc is given the same network with another unit and origin for each signal.
"""

from dataclasses import dataclass, field

import numpy as np

STEPS, SURPRISE = 10, 5  # of a run, and the step at which every state is pushed unannounced


@dataclass
class Combination:
    """A sum of states and inputs, with coefficients by agent. `weight` prices it."""

    states: dict
    inputs: dict
    weight: float
    level: float  # a term's target, or a limit's upper side


@dataclass
class Subsystem:
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    setpoint: np.ndarray
    terminal: np.ndarray
    R: np.ndarray
    move: np.ndarray
    prices: np.ndarray  # a row for each step
    loads: np.ndarray  # the same; they add to the next state, and are forecast
    lower: np.ndarray  # of the inputs; their upper limit is 1
    rate: np.ndarray
    dead_time: np.ndarray
    band: np.ndarray  # the states' soft limits are -band and band
    violation: float
    initial: np.ndarray
    push: np.ndarray
    coupling: dict = field(default_factory=dict)
    input_coupling: dict = field(default_factory=dict)
    terms: list = field(default_factory=list)
    coupled: list = field(default_factory=list)
    absolutes: list = field(default_factory=list)


@dataclass
class SharedLimit:
    inputs: dict
    lower: float
    upper: np.ndarray  # for each step


@dataclass
class Meter:
    """It reads its own signals, plus the readings of its `parts`. `owner` is None at top level."""

    name: str
    owner: str | None
    states: dict
    inputs: dict
    loads: dict  # the factor of an agent's first load
    parts: list
    buy: np.ndarray  # for each step
    sell: np.ndarray
    upper: float = np.inf
    peak_price: float = 0.0
    so_far: float = 0.0
    every: int = 1000

    @property
    def has_states(self):
        return bool(self.states) or any(part.has_states for part in self.parts)


@dataclass
class Network:
    horizon: int
    discount: float
    agents: dict
    shared: list
    meters: list = field(default_factory=list)
    in_formulas: bool = False


def draw(seed):
    rng = np.random.default_rng([seed, 23])
    horizon, count = int(rng.integers(4, 13)), int(rng.integers(2, 6))
    decades, priced_share = rng.choice([1, 2, 4]), rng.choice([0, 0.4, 1])

    def weight(size=None):
        return 10 ** rng.uniform(-decades, decades, size)

    agents = {
        f"a{i}": _subsystem(rng, weight, STEPS + horizon + 1, rng.random() < priced_share, i > 0)
        for i in range(count)
    }
    network = Network(horizon, float(rng.choice([1, 1, 0.95, 0.9])), agents, [])
    names = list(agents)
    links = [(names[i], names[rng.integers(i)]) for i in range(1, count)]
    links += [rng.choice(names, 2, replace=False).tolist() for _ in range(rng.integers(count))]
    for link in links:
        _couple(network, rng, weight, *rng.permutation(link).tolist())
    driven = [name for name in names if agents[name].B.size]
    if len(driven) > 1 and rng.random() < 0.5:
        _share(network, rng, rng.permutation(driven)[: rng.integers(2, len(driven) + 1)].tolist())
    return network


def draw_metered(seed):
    """The same network, written in formulas, with meters on some agents and across them."""
    network, rng = draw(seed), np.random.default_rng([seed, 25])
    network.in_formulas, steps = True, STEPS + network.horizon + 1

    def meter(name, owner, states, inputs, loads, parts):
        price = 10 ** rng.uniform(-1, 1)
        buy = price * rng.uniform(0.2, 1, steps)[np.arange(steps) // 2 * 2] * (rng.random() < 0.7)
        found = Meter(name, owner, states, inputs, loads, parts, buy, buy * rng.choice([0, 0.5, 1]))
        if not found.has_states and rng.random() < 0.6:
            found.peak_price, found.so_far = 3 * price, rng.choice([0, 0.4])
            found.every = int(rng.choice([1, 4, 1000]))
        if not (states or loads or parts) and not network.shared and rng.random() < 0.5:
            found.upper = rng.uniform(0.1, 1)
        network.meters.append(found)
        return found

    loose = []
    for name, own in network.agents.items():
        n, m = own.B.shape
        if rng.random() < 0.3:
            states = {name: rng.normal(size=n)}
            own.absolutes.append(Combination(states, {}, 10 ** rng.uniform(-1, 1), rng.normal()))
        if m:
            states = {name: 0.3 * rng.normal(size=n)} if rng.random() < 0.2 else {}
            loads = {name: 3.0} if rng.random() < 0.5 else {}
            loose.append(meter("grid", name, states, {name: rng.uniform(0.5, 1.5, m)}, loads, []))
    driven = {name: np.ones(own.B.shape[1]) for name, own in network.agents.items() if own.B.size}
    if rng.random() < 0.5:
        meter("direct", None, {}, driven, {}, [])
    while len(loose) > 1:
        loose = [*loose[2:], meter(f"sum{len(loose)}", None, {}, {}, {}, loose[1::-1])]
    return network


def _weakened(rng, matrix):
    """Some rows become nearly zero, as a discretisation or a fit leaves them."""
    return matrix * np.where(rng.random((len(matrix), 1)) < 0.15, 1e-6, 1)


def _subsystem(rng, weight, steps, priced, may_be_passive):
    n = int(rng.integers(1, 4))
    m = 0 if may_be_passive and rng.random() < 0.1 else int(rng.integers(1, 3))
    A = _weakened(rng, rng.normal(size=(n, n))) + np.diag(rng.uniform(0.3, 1, n))
    A *= rng.uniform(0.5, 1) / np.abs(np.linalg.eigvals(A)).max()
    if m and rng.random() < 0.35:  # the first state integrates
        A = np.triu(A.clip(-0.9, 0.9))
        A[0, 0] = 1
    prices_alone = priced and rng.random() < 0.7
    stage_cost = weight() * (rng.uniform(0.2, 1, m) + rng.uniform(-0.5, 0.5, (steps, m)))
    if rng.random() < 0.5:  # a price that holds for several steps makes many plans equal
        stage_cost = stage_cost[np.arange(steps) // 4 * 4]
    moves = not prices_alone and rng.random() < 0.3
    Q = weight(n) * (rng.random(n) < (0.2 if prices_alone else 0.8))
    return Subsystem(
        A=A,
        B=_weakened(rng, 0.5 * rng.normal(size=(n, m))),
        Q=Q,
        setpoint=rng.uniform(-0.5, 0.5, n) * (rng.random() < 0.5),
        terminal=Q * rng.choice([0, 3]),
        R=weight(m) * (not prices_alone and not (moves and rng.random() < 0.5)),
        move=weight(m) * moves,
        prices=stage_cost * priced,
        loads=0.1 * rng.normal(size=(steps, n)) * (rng.random() < 0.5),
        lower=rng.choice([-1.0, 0.0], m),
        rate=np.where(rng.random() < 0.25, rng.uniform(0.2, 0.8, m), np.inf),
        dead_time=rng.integers(0, 3, m) * (rng.random() < 0.25),
        band=np.where(rng.random(n) < (0.8 if priced else 0.4), rng.uniform(0.5, 2, n), np.inf),
        violation=10 * weight(),
        initial=rng.uniform(-1, 1, n),
        push=rng.normal(size=n) * rng.choice([0, 1]),
    )


def _couple(network, rng, weight, name, source):
    own, other = network.agents[name], network.agents[source]
    (n, m), (their_n, their_m) = own.B.shape, other.B.shape
    kind = rng.choice(["states", "states", "inputs", "term", "limit"])
    if kind == "inputs" and their_m:
        own.input_coupling[source] = _weakened(rng, 0.3 * rng.normal(size=(n, their_m)))
    elif kind in ("states", "inputs"):
        strength = rng.choice([0.03, 0.15])
        own.coupling[source] = _weakened(rng, strength * rng.normal(size=(n, their_n)))
    else:
        with_own = rng.random() < 0.8
        if their_m and rng.random() < 0.4:
            inputs = {source: rng.normal(size=their_m)}
            parts = {}, inputs | ({name: rng.normal(size=m)} if m and with_own else {})
        else:
            states = {source: rng.normal(size=their_n)}
            parts = states | ({name: rng.normal(size=n)} if with_own else {}), {}
        if kind == "term":
            own.terms.append(Combination(*parts, weight(), rng.uniform(-0.3, 0.3)))
        else:
            own.coupled.append(Combination(*parts, 10 * weight(), rng.uniform(0, 0.6)))


def _share(network, rng, members):
    agents = [network.agents[name] for name in members]
    upper = np.full(STEPS + network.horizon + 1, rng.uniform(0.1, 1))
    if all(np.isinf(agent.rate).all() for agent in agents):  # a rate could not follow its fall
        upper[np.arange(len(upper)) // 3 % 2 == 1] = 20
    inputs = {name: rng.uniform(0.5, 1.5, network.agents[name].B.shape[1]) for name in members}
    network.shared.append(SharedLimit(inputs, -rng.uniform(0.1, 1), upper))


class Units:
    """A state x reads `origin + state * x`, an input u reads `input * u`, and a cost likewise."""

    def __init__(self, network, seed=None):
        """Without a seed, the plain units stay."""
        rng, on = np.random.default_rng([seed or 0, 24]), seed is not None
        self.cost, self.state, self.input, self.origin = 10 ** (on * rng.uniform(-3, 3)), {}, {}, {}
        for name, agent in network.agents.items():
            n, m = agent.B.shape
            self.state[name] = 10 ** (on * rng.uniform(-3, 3, n))
            self.input[name] = 10 ** (on * rng.uniform(-3, 3, m))
            self.origin[name] = on * self.state[name] * rng.choice([0, 300], n)
        self.meter = 10 ** (on * rng.uniform(-3, 3))

    def read(self, states):
        return {name: self.origin[name] + self.state[name] * x for name, x in states.items()}

    def plain(self, inputs):
        return {name: inputs.get(name, unit) / unit for name, unit in self.input.items()}


def scenario(network, units):
    shared = [
        {
            "inputs": {name: row / units.input[name] for name, row in limit.inputs.items()},
            "lower": limit.lower,
            "upper": {"series": limit.upper},
        }
        for limit in network.shared
    ]
    agents = {name: _section(name, own, units) for name, own in network.agents.items()}
    data = {"horizon": network.horizon, "discount": network.discount, "agents": agents}
    for meter in network.meters:
        section = agents[meter.owner] if meter.owner else data
        section.setdefault("meters", {})[meter.name] = _meter(meter, units)
    for name, own in network.agents.items() if network.in_formulas else ():
        _put_in_formulas(agents[name])
        agents[name]["cost"]["formulas"] = [
            {
                "absolute": " + ".join(_words(name, each, units, -each.level)),
                "weight": units.cost * each.weight,
            }
            for each in own.absolutes
        ]
    return data | {"shared_limits": shared}


def _words(reader, given, units, constant=0.0):
    """The terms of a formula for some coefficients in plain units, as one agent writes them."""
    found = []
    for letter, by_agent, sizes in (
        ("x", given.states, units.state),
        ("u", given.inputs, units.input),
    ):
        for name, row in by_agent.items():
            prefix = f"{name}." * (name != reader)
            found += [f"{c:.17g} * {prefix}{letter}{i}" for i, c in enumerate(row / sizes[name], 1)]
    constant -= sum(row @ (units.origin[j] / units.state[j]) for j, row in given.states.items())
    return [*found, f"{constant:.17g}"]


def _meter(meter, units):
    """It reads in a unit of its own."""
    unit, words = units.meter, _words(meter.owner, meter, units)
    words += [f"{factor} * d1" for factor in meter.loads.values()]
    parts = [f"{part.owner}.{part.name}" if part.owner else part.name for part in meter.parts]
    section = {"of": [f"{unit:.17g} * ({word})" for word in words] + parts}
    if meter.buy.any():
        prices = {"buy": meter.buy, "sell": meter.sell}
        section |= {key: {"series": units.cost * each / unit} for key, each in prices.items()}
    if meter.peak_price:
        peak = {"price": units.cost * meter.peak_price / unit, "so_far": unit * meter.so_far}
        section["peak"] = peak | {"every": meter.every}
    return section | ({"upper": unit * meter.upper} if meter.upper < np.inf else {})


def _put_in_formulas(section):
    """In place of the matrices, unless a formula would be past the limit on length."""
    model, formulas = section["model"], []
    blocks = {"x": model["A"], "u": model.get("B", np.zeros((len(model["A"]), 0))), "d": model["E"]}
    blocks |= {f"{j}.x": M for j, M in model["coupling"].items()}
    blocks |= {f"{j}.u": M for j, M in model["input_coupling"].items()}
    for row, constant in enumerate(model["b"]):
        pairs = [(c, f"{word}{i}") for word, M in blocks.items() for i, c in enumerate(M[row], 1)]
        formulas.append("+".join([*(f"{c:.17g}*{s}" for c, s in pairs if c), f"{constant:.17g}"]))
    if max(map(len, formulas)) <= 400:
        for kind, letter in (("inputs", "u"), ("disturbances", "d")):
            section[kind] = [f"{letter}{i + 1}" for i in range(blocks[letter].shape[1])]
        section["model"] = {"equations": formulas, "dead_time": model.get("dead_time")}


def _section(name, own, units):
    x, u, origin, money = units.state[name], units.input[name], units.origin[name], units.cost
    A = x[:, None] * own.A / x
    coupling = {j: x[:, None] * M / units.state[j] for j, M in own.coupling.items()}
    model = {
        "A": A,
        "coupling": coupling,
        "input_coupling": {
            j: x[:, None] * M / units.input[j] for j, M in own.input_coupling.items()
        },
        "E": np.diag(x),
        "b": origin - A @ origin - sum(M @ units.origin[j] for j, M in coupling.items()),
    }
    cost = {
        "Q": money * own.Q / x**2,
        "terminal": money * own.terminal / x**2,
        "setpoint": {"state": origin + x * own.setpoint},
        "violation": money * own.violation / x,
        "terms": [_combination(name, t, units, "weight", "target") for t in own.terms],
    }
    limits = {
        "state": {"lower": origin - x * own.band, "upper": origin + x * own.band},
        "coupled": [_combination(name, c, units, "violation", "upper") for c in own.coupled],
    }
    if len(u):
        model["B"] = x[:, None] * own.B / u
        model |= {"dead_time": own.dead_time} if own.dead_time.any() else {}
        weights = {"R": own.R, "move": own.move}
        cost |= {key: money * weight / u**2 for key, weight in weights.items() if weight.any()}
        cost |= {"price": {"series": money * own.prices / u}} if own.prices.any() else {}
        limits["input"] = {"lower": u * own.lower, "upper": u}
        limits["rate"] = {"lower": -u * own.rate, "upper": u * own.rate}
    schedule = {"series": own.loads, "forecast": True}
    return {"model": model, "cost": cost, "limits": limits, "schedule": schedule}


def _combination(name, given, units, weight_key, level_key):
    states = {j: row / units.state[j] for j, row in given.states.items()}
    inputs = {j: row / units.input[j] for j, row in given.inputs.items()}
    level = given.level + sum(row @ units.origin[j] for j, row in states.items())
    own = {key: by.pop(name) for key, by in (("state", states), ("input", inputs)) if name in by}
    others = {"neighbours": states, "neighbour_inputs": inputs}
    return own | others | {weight_key: units.cost * given.weight, level_key: float(level)}
