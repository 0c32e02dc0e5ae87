"""What is called converged is right, on networks that mix every feature, in any units."""

import copy

import judged
import mixed
import numpy as np
import pytest
import textbook

import meshmpc


def inputs_of(network, units, steps=mixed.STEPS):
    with meshmpc.Controller(mixed.scenario(network, units), period=1000) as controller:
        run = zip(range(steps), judged.closed_loop(network, units, controller), strict=False)
        return np.array([np.concatenate([*step[-1].values()]) for _, step in run])


@pytest.mark.parametrize("seed", range(36))
def test_every_step_converges_to_the_textbooks_input(seed):
    steps = judged.run(seed)
    assert [step for step in steps if step.is_wrong or not step.converged] == []


@pytest.mark.parametrize("seed", range(16))
def test_so_it_does_in_formulas_and_with_meters(seed):
    steps = judged.run(seed, draw=mixed.draw_metered)
    assert [step for step in steps if step.is_wrong or not step.converged] == []


def test_a_loose_tolerance_is_caught():
    loose = {"deployment": {"tolerance": 100}}
    assert sum(step.is_wrong for seed in range(4) for step in judged.run(seed, loose)) > 4


@pytest.mark.parametrize("seed", range(6))
def test_solve_gives_the_textbooks_value(seed):
    network = mixed.draw(seed)
    units, states = mixed.Units(network, seed), {n: a.initial for n, a in network.agents.items()}
    found = meshmpc.solve(mixed.scenario(network, units), units.read(states), runtime="local")
    problem = textbook.Mpc(network, 0, states, textbook.at_rest(network))
    assert found.converged
    assert found.value / units.cost == pytest.approx(problem.solve()[0], rel=5e-3)


@pytest.mark.parametrize("penalty", [1e-9, 1e-4, 1e4, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_no_penalty_passes_a_wrong_input(seed, penalty):
    steps = judged.run(seed, {"solver": {"penalty": penalty, "max_iterations": 30}})
    assert not any(step.is_wrong for step in steps)


@pytest.mark.parametrize("seed", range(8))
def test_prices_and_loads_beyond_the_horizon_change_nothing(seed):
    network, steps = mixed.draw(seed), 3
    other, beyond = copy.deepcopy(network), slice(steps + network.horizon, None)
    for agent in other.agents.values():
        agent.prices[beyond] *= 1e4
        agent.loads[beyond] += 100
    units = mixed.Units(network, seed)
    np.testing.assert_array_equal(inputs_of(network, units, steps), inputs_of(other, units, steps))


@pytest.mark.parametrize("seed", range(8))
def test_a_fresh_controller_agrees_with_one_that_a_wild_step_has_warmed(seed):
    """The wild step leaves prices that are far too high for the next."""
    network = mixed.draw(seed)
    for agent in network.agents.values():  # so that a fresh controller can be told all of the past
        agent.dead_time = 0 * agent.dead_time
    later, units = copy.deepcopy(network), mixed.Units(network, seed)
    for agent in later.agents.values():
        agent.prices, agent.loads = agent.prices[1:], agent.loads[1:]
    for limit in later.shared:
        limit.upper = limit.upper[1:]
    states, past = {n: a.initial for n, a in network.agents.items()}, textbook.at_rest(network)
    resting = {name: u for name, u in past[-1].items() if u.size}

    with meshmpc.Controller(mixed.scenario(network, units), period=1000) as warm:
        warm.act(units.read({name: 1e3 * x for name, x in states.items()}))
        inputs = [units.plain(warm.act(units.read(states), applied=resting))]
    with meshmpc.Controller(mixed.scenario(later, units), period=1000) as fresh:
        inputs.append(units.plain(fresh.act(units.read(states))))
    assert warm.converged and fresh.converged
    values = [textbook.Mpc(later, 0, states, past).solve(each)[0] for each in inputs]
    apart = max(np.abs(inputs[0][n] - inputs[1][n]).max(initial=0) for n in states)
    assert apart < judged.FAR_OFF or values[0] == pytest.approx(values[1], rel=judged.COSTLY)
