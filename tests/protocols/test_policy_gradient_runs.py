"""When the policy's gradient is not known, and what its run leaves as it was."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from differentiated import observation, planner_for
from in_memory import on_each
from networks import random_network, random_state

import meshmpc
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.learning.policy_gradient import policy_gradient
from meshmpc.protocols.step import Control


def chain(count=7, **first):
    def link(i):
        coupling = {str(j): 0.4 for j in (i - 1, i + 1) if 0 <= j < count}
        return {"model": {"A": 0.9, "B": 1, "coupling": coupling}, "cost": {"Q": 1, "R": 1}}

    agents = {str(i): link(i) for i in range(count)}
    return meshmpc.load({"horizon": 4, "agents": agents | {"0": agents["0"] | first}})


def each_agent(scenario, work, **options):
    """`work(planner, solve, stop)`, where `solve` takes the seed of a state."""

    async def agent(links, place):
        planner = planner_for(scenario, links, place)
        control, stop = Control(planner), Stop(1e-8, 5000, place.depth)

        async def solve(seed, **more):
            seen = observation(scenario, random_state(scenario, seed), place.index)
            return (await control.step(0, seen._replace(**more), stop)).answer

        return await work(planner, solve, stop)

    return on_each(scenario.places, agent, **options)


def flat(blocks):
    return np.concatenate([blocks[name].ravel() for name in sorted(blocks)])


def test_an_earlier_answer_has_its_gradient_and_the_warm_start_stays():
    async def work(planner, solve, stop, asks=True):
        first, ones = await solve(0), np.ones(planner.problem.layout.inputs)
        at_once = asks and await policy_gradient(planner, first, ones, stop)
        second = await solve(1)
        later = asks and await policy_gradient(planner, first, ones, stop)
        return at_once, later, second, await solve(2)

    scenario = meshmpc.load(random_network(1, general=True))
    plain = each_agent(scenario, lambda *given: work(*given, asks=False))
    for (at_once, later, *answers), (_, _, *expected) in zip(
        each_agent(scenario, work), plain, strict=True
    ):
        assert np.isfinite(flat(at_once)).all()
        np.testing.assert_array_equal(flat(at_once), flat(later))
        for answer, same in zip(answers, expected, strict=True):
            assert answer.outcome == same.outcome
            np.testing.assert_array_equal(answer.inputs, same.inputs)


@pytest.mark.parametrize("fault", ["failed", "unconverged", "direction", "count", "deadline"])
def test_all_get_nan_if_any_cannot_know_and_the_next_run_is_sound(fault):
    async def work(planner, solve, stop):
        good = answer = await solve(0)
        direction, short = np.ones(1), stop
        if planner.place.index == 0:
            unconverged = answer._replace(outcome=answer.outcome._replace(converged=False))
            faulty = {"failed": answer._replace(solution=None), "unconverged": unconverged}
            answer = faulty.get(fault, answer)
            direction = direction * (np.nan if fault == "direction" else 1)
            short = replace(stop, deadline=0) if fault == "deadline" else stop
        short = Stop(inf, 8) if fault == "count" else short
        unknown = await policy_gradient(planner, answer, direction, short)
        return unknown, await policy_gradient(planner, good, np.ones(1), stop)

    for unknown, known in each_agent(chain(), work):
        assert unknown.keys() == known.keys()
        assert np.isnan(flat(unknown)).all()
        assert np.isfinite(flat(known)).all()


def test_a_lost_message_gives_nan():
    is_cut = []

    async def work(planner, solve, stop):
        answer = await solve(0)
        await planner.links.exchange([b"ready"] * len(planner.place.neighbours))
        is_cut.append(True)
        return await policy_gradient(planner, answer, np.ones(1), replace(stop, patience=1))

    def delays(sender, receiver):
        return [] if len(is_cut) == 7 and {sender, receiver} == {2, 3} else [0]

    assert all(np.isnan(flat(each)).all() for each in each_agent(chain(), work, delays=delays))


def test_a_far_agent_waits_for_its_share_whatever_the_radius():
    async def work(planner, solve, stop):
        answer, direction = await solve(0), np.ones(1) * (planner.place.index == 0)
        stops = stop, Stop(5e-3, 5000, 1)
        return [(await policy_gradient(planner, answer, direction, each))["b"] for each in stops]

    exact, quick = np.array(each_agent(chain(), work))[..., 0].T
    np.testing.assert_allclose(quick, exact, rtol=0.05)


def test_an_input_that_is_not_unique_gives_nan():
    twins = {"model": {"A": 0.9, "B": [[1, 1]]}, "cost": {"Q": 1, "R": 1}}

    async def work(planner, solve, stop):
        blocks = planner.qp.stages.parameters
        if planner.place.index == 0:
            planner.use(blocks | {"R": np.ones((2, 2)) + 1e-11 * np.eye(2)})
        answer, count = await solve(0), planner.problem.layout.inputs
        assert answer.outcome.converged
        directions = np.eye(count)[0], np.ones(count)
        return [flat(await policy_gradient(planner, answer, each, stop)) for each in directions]

    for of_one, of_sum in each_agent(chain(2, **twins), work):
        assert np.isnan(of_one).all()
        assert np.isfinite(of_sum).all()


def test_an_agent_whose_inputs_are_held_has_the_gradient_of_what_it_then_minimises():
    async def work(planner, solve, stop):
        held, blocks = np.array([planner.place.index == 0]), planner.qp.stages.parameters
        found = await policy_gradient(planner, await solve(0, held=held), np.ones(1), stop)
        inputs = []
        for step in (100, 0):
            planner.use(blocks | {"Q": blocks["Q"] + step * held})
            inputs.append((await solve(0, held=held)).inputs[0, 0])
        return found["Q"][0, 0], (inputs[0] - inputs[1]) / 100

    (found, own), (_, other) = each_agent(chain(2), work)
    assert own == pytest.approx(0, abs=1e-15)
    assert found == pytest.approx(other, rel=1e-2)
