"""Inputs that switch in deployment mode, under seeded faults in logical time."""

import asyncio
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from in_memory import Network, run
from switched import drawn

import meshmpc
from meshmpc.actors.clocked import Clocked, Start
from meshmpc.driver.arguments import deployment_for
from meshmpc.driver.roles import specs
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.protocols.deployment import DeployedAgent
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.negotiation.turns import Act
from meshmpc.storage.policy import parameters_for

STEPS, PERIOD = 6, 1800.0


def cold(kind):
    """Every house wants heat at once, so the limits bind."""
    site = drawn(kind, 2)
    return replace(site, units=[replace(unit, start=19.0) for unit in site.units], horizon=3)


def controlled(site, delays):
    """The applied inputs, the ticks and the agents' reports."""
    scenario = meshmpc.load(site.scenario())

    async def work():
        clock, world = asyncio.get_running_loop().time, scenario.world
        began = clock()
        network = Network(scenario.places, lambda *ends: delays((clock() - began) / PERIOD, *ends))
        everyone = specs(
            scenario.problems,
            scenario.places,
            parameters_for(scenario, None),
            admm=scenario.file.solver,
            deployment=deployment_for(scenario, "deployment", PERIOD),
        )
        pairs = zip(network.wirings, everyone, strict=True)
        agents = [DeployedAgent(wiring, spec, 1, PERIOD) for wiring, spec in pairs]
        plant = partial(Simulator, world, DrawnNoise(world, 0, EVALUATION))
        side = Clocked(network.plant, world, plant, PERIOD)
        await side.start(Start(0, 0, 1, OperatorCommands()))
        await asyncio.sleep((STEPS - 0.05) * PERIOD)
        return (await side.report()).ticks, [await agent.report() for agent in agents]

    ticks, reports = run(work())
    assert len(ticks) == STEPS
    return np.array([tick.inputs for tick in ticks]), ticks, reports


def test_messages_that_are_repeated_and_out_of_order_change_nothing():
    site, random = cold("pumps"), np.random.default_rng(0)
    inputs, _, reports = controlled(site, lambda *_: random.uniform(0, 0.1, random.integers(1, 3)))
    found = meshmpc.evaluate(site.scenario(STEPS), episodes=1, mode="deployment", runtime="local")
    np.testing.assert_array_equal(inputs, found.inputs[0])
    assert not any(report.faults for report in reports)


@pytest.mark.parametrize(("kind", "dead"), [("pumps", 0), ("pumps", 2), ("meters", 2)])
def test_the_rules_hold_with_an_agent_killed_in_the_middle_of_a_step(kind, dead):
    site = cold(kind)
    inputs, ticks, reports = controlled(
        site, lambda time, *ends: [] if time > 1.01 and dead in ends else [1.0]
    )
    assert site.broken(inputs) == set()
    assert all(tick.missed[dead] for tick in ticks[1:])
    assert not inputs[-1, dead] and inputs[-2:].any()
    assert any("neighbour" in report.latest for report in reports)


def test_the_rules_hold_while_messages_are_lost():
    site, random = cold("meters"), np.random.default_rng(0)
    inputs, _, reports = controlled(
        site, lambda time, *_: [] if 1 < time < STEPS - 2 and random.random() < 0.05 else [0.1]
    )
    assert site.broken(inputs) == set()
    assert any(report.faults for report in reports)
    assert not any(report.latest for report in reports)


def test_links_too_slow_to_settle_on_give_plans_that_are_not_called_converged():
    site = cold("pumps")
    inputs, ticks, reports = controlled(site, lambda _, *ends: [0.1 if PLANT in ends else 200])
    assert site.broken(inputs) == set() and inputs[-3:].any()
    assert not any(tick.missed.any() for tick in ticks)
    assert all("unconverged" in report.latest for report in reports)


def test_only_islands_that_switch_take_turns_and_far_agents_share_one():
    site = replace(drawn("walls", 0), limits={})
    data = replace(site, units=site.units + site.units[1:] * 3).scenario()
    data["agents"]["plain"] = {"model": {"A": 0.5, "B": 1}, "cost": {"Q": 1, "R": 1}}
    *chain, plain = (place.turns for place in meshmpc.load(data).places)
    assert plain is None and {turns.count for turns in chain} == {2}
    assert all([duty.act for duty in turns.duties].count(Act.REPLAN) == 1 for turns in chain)
