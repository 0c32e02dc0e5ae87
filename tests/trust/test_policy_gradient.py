"""The distributed policy gradient, against a central one and against differences of the policy."""

from dataclasses import replace

import mixed
import nonlinear
import numpy as np
import pytest
import textbook_gradient
from differentiated import along, differences, distributed, random_direction, random_move
from networks import random_network, random_state, star

import meshmpc
from meshmpc.mpc.parameters import initial_parameters


def check(scenario, state, moves, step=1e-6, **options):
    """Each move must change the policy, and must not cross a kink."""
    direction = random_direction(scenario, np.random.default_rng(0))
    found = distributed(scenario, state, direction, **options)
    for name, move in moves.items():
        above, below = differences(scenario, state, direction, move, step)
        assert abs(above) > 1e-4, name
        assert above == pytest.approx(below, rel=1e-2), name
        assert along(found, move) == pytest.approx((above + below) / 2, rel=1e-4), name
    return found


def everything(scenario):
    return {"all": random_move(scenario, np.random.default_rng(1))}


def one_by_one(scenario, kinds):
    def of(kind):
        return lambda _, block: block.partition(".")[0] == kind

    return {kind: random_move(scenario, np.random.default_rng(1), of(kind)) for kind in kinds}


def in_both_terms(network, scenario, rng):
    """One random move, as changes of the network's fields and of meshmpc's blocks."""
    fields, blocks = {}, []
    for (name, own), problem in zip(network.agents.items(), scenario.problems, strict=True):
        move = {key: getattr(own, key) for key in ("A", "B", "Q", "R", "terminal")}
        move = {key: old * rng.normal(size=old.shape) for key, old in move.items()}
        move["B"][:, own.dead_time > 0] = 0
        blocks.append({key: np.diag(new) if new.ndim == 1 else new for key, new in move.items()})
        for key in ("coupling", "input_coupling"):
            move[key] = {j: M * rng.normal(size=M.shape) for j, M in getattr(own, key).items()}
            blocks[-1] |= {f"{key}.{j}": new for j, new in move[key].items()}
        move["band"] = rng.normal(size=len(own.band))
        wider = np.pad(move["band"], (0, len(problem.soft) - len(own.band)))
        blocks[-1] |= {"lower_shift": -wider, "upper_shift": wider}
        fields[name] = move
    return fields, blocks


@pytest.mark.parametrize("draw", [mixed.draw, mixed.draw_metered])
def test_it_equals_the_textbooks_on_mixed_networks(draw):
    binding = []
    for seed in range(10):
        network, rng = draw(seed), np.random.default_rng(seed)
        for own in network.agents.values():  # the textbook has no tie-breaks
            own.R = np.maximum(own.R, 0.05)
        for meter in network.meters:
            meter.peak_price = 0
        scenario = meshmpc.load(mixed.scenario(network, mixed.Units(network)))
        states = {name: own.initial for name, own in network.agents.items()}
        direction, (fields, blocks) = (
            random_direction(scenario, rng),
            in_both_terms(network, scenario, rng),
        )
        expected, limits = textbook_gradient.derivative(
            network, states, np.concatenate(direction), fields
        )
        found = along(distributed(scenario, states, direction), blocks)
        assert found == pytest.approx(expected, rel=1e-4, abs=1e-7), seed
        binding.append(limits * (abs(expected) > 1e-3))
    assert np.count_nonzero(binding) >= 7


def test_every_block_has_its_own_difference():
    data = random_network(3, 3, general=True, by_inputs=True, horizon=4)
    data |= {"time": "continuous", "dt": 0.3, "coupling_hold": "ramp"}
    for agent in data["agents"].values():
        agent["learn"].remove("physical")  # a block that is not learned has a gradient too
    scenario = meshmpc.load(data)
    idle = {"offset", "initial_linear", "initial_quadratic"}
    blocks = [initial_parameters(problem) for problem in scenario.problems]
    kinds = (
        {name.partition(".")[0] for own in blocks for name in own}
        - idle
        - {"lower_shift", "upper_shift", "noises"}
    )
    found = check(scenario, random_state(scenario, 3, size=0.5), one_by_one(scenario, kinds), 1e-5)
    for each, own in zip(found, blocks, strict=True):
        assert {n: g.shape for n, g in each.gradient.items()} == {
            n: b.shape for n, b in own.items()
        }
        assert not any(each.gradient[name].any() for name in (*idle, "noises.sensor"))


@pytest.mark.parametrize(("side", "sign"), [("lower", -1), ("upper", 1)])
def test_a_shift_counts_at_its_own_side_alone(side, sign):
    free = {"model": {"A": 1, "B": 1}, "cost": {"Q": 1, "R": 1, "setpoint": {"state": 3 * sign}}}
    pushed = free | {"model": {"A": 1, "B": 1, "coupling": {"a": 0.5}}}
    pushed["cost"] = free["cost"] | {"violation": 100}
    pushed["limits"] = {"state": {"lower": -1, "upper": 1}}
    scenario = meshmpc.load({"horizon": 4, "agents": {"a": free, "b": pushed}})
    found = check(scenario, {"a": 0.1, "b": 0.2}, one_by_one(scenario, [f"{side}_shift"]))
    assert not found[1].gradient["upper_shift" if side == "lower" else "lower_shift"].any()


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_with_prices_alone_meters_and_peaks(seed):
    network = mixed.draw_metered(seed)
    scenario = meshmpc.load(mixed.scenario(network, mixed.Units(network)))
    check(scenario, {n: own.initial for n, own in network.agents.items()}, everything(scenario))


@pytest.mark.parametrize("backend", ["osqp", "clarabel"])
def test_with_a_sparse_solver(backend):
    scenario = meshmpc.load(random_network(2, general=True, horizon=4))
    check(scenario, random_state(scenario, 2, size=0.5), everything(scenario), backend=backend)


@pytest.mark.parametrize("horizon", [5, 16])
def test_with_an_agent_that_has_many_neighbours(horizon):
    scenario = meshmpc.load({"horizon": horizon, "discount": 0.7, "agents": star()})
    check(scenario, random_state(scenario, 0), everything(scenario))


@pytest.mark.parametrize(("speed", "is_kept"), [(0.8, True), (1.5, False)])
def test_with_a_hard_limit_a_shared_limit_and_parameters_in_terms(speed, is_kept):
    def cart(other):
        return {
            "inputs": ["force"],
            "parameters": {"k": 0.2, "aim": 3, "w": 0.5, "wall": 1},
            "model": {"equations": {"at": "at + 0.3 * speed", "speed": "speed + k * force"}},
            "cost": {
                "R": 1,
                "formulas": [
                    {"square": "at - aim", "weight": "w"},
                    {"square": f"speed - {other}.speed", "weight": 0.3},
                ],
            },
            "limits": {
                "input": {"lower": -1.2, "upper": 2},
                "formulas": [{"of": "at", "upper": "wall", "hard": True}],
            },
        }

    agents = {"a": cart("b"), "b": cart("c"), "c": cart("a")}
    shared = [{"inputs": {"b": 1, "c": 1}, "upper": 0.7}]
    scenario = meshmpc.load({"horizon": 7, "agents": agents, "shared_limits": shared})
    state = {"a": [0, speed], "b": [-1, 0], "c": [-1.5, 0.1]}
    solved = meshmpc.solve(scenario, state, centralised=True)
    assert solved.action["b"] + solved.action["c"] == pytest.approx(0.7)
    assert solved.plan["a"]["at"].max() > 1 - 1e-6
    assert (solved.plan["a"]["at"].max() < 1 + 1e-6) == is_kept
    check(scenario, state, one_by_one(scenario, ["physical", "b"]), 1e-5)


@pytest.mark.parametrize(
    ("make", "first", "sizes"),
    [
        (nonlinear.pendulums, [2.2, 0.5, 0.9, -0.3], [0.1, 1]),
        (nonlinear.pumped_towers, [1.5, 1.5], [1]),
        (nonlinear.stirred_reactors, [0.86, 327, 0.82, 314, 0.8, 308], [0.01, 1]),
    ],
)
def test_with_nonlinear_agents_it_equals_the_differences_of_ipopts_inputs(make, first, sizes):
    plant, rng = make(), np.random.default_rng(0)
    plant.first, model = first, plant.held or plant.move
    plant.scenario |= {"horizon": 5, "coupling_hold": "held"} if plant.held else {}
    for agent in plant.scenario["agents"].values():  # with a weight, an input has no tie-break
        agent["cost"] = agent.get("cost", {"R": 0.05})
    scenario, weight = meshmpc.load(plant.scenario), 0.05 * (make is nonlinear.pumped_towers)
    count = len(scenario.names)
    b, R = sizes * rng.normal(size=(count, len(sizes))), rng.uniform(0, 1e-5, count)
    direction = random_direction(scenario, rng)

    def central(step):
        def move(x, u, k):
            return [each + step * more for each, more in zip(model(x, u, k), b.flat, strict=True)]

        def cost(x, u, before, k):
            squares = ((weight + step * R[i]) * u[i] ** 2 for i in range(count))
            return plant.cost(x, u, before, k) + sum(squares)

        changed = replace(plant, move=move, cost=cost)
        changed.central(1)
        return np.concatenate(direction) @ changed.inputs[0]

    state = dict(zip(scenario.names, np.reshape(first, (count, -1)), strict=True))
    found = distributed(scenario, state, direction)
    move = [{"b": own, "R": weight} for own, weight in zip(b, R, strict=True)]
    assert along(found, move) == pytest.approx((central(1e-4) - central(-1e-4)) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_with_parameters_in_nonlinear_formulas(time):
    data = nonlinear.pendulums().scenario | {"horizon": 4, "time": time, "dt": 0.1}
    scenario, state = meshmpc.load(data), {"a": [2.2, 0.5], "b": [0.9, -0.3]}
    check(scenario, state, one_by_one(scenario, ["physical"]), 1e-3)


def test_units_and_origins_do_not_matter():
    network, found = mixed.draw(6), []
    states = {name: own.initial for name, own in network.agents.items()}
    for units in (mixed.Units(network), mixed.Units(network, 6)):
        scenario = meshmpc.load(mixed.scenario(network, units))
        direction = [1 / units.input[name] for name in scenario.names]
        everyone = distributed(scenario, units.read(states), direction)
        pairs = zip(everyone, units.state.values(), strict=True)
        found.append(np.concatenate([each.gradient["b"] * unit for each, unit in pairs]))
    assert np.abs(found[0]).max() > 0.01
    np.testing.assert_allclose(*found, atol=1e-5 * np.abs(found[0]).max())
