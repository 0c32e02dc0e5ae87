"""Learning beside control in logical time, with a driver that commits every update."""

import asyncio
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from in_memory import Network, run

import meshmpc
from meshmpc.actors.clocked import Clocked, Start
from meshmpc.driver.recipes import for_agents
from meshmpc.plant.io import OperatorCommands
from meshmpc.protocols.deployment import DeployedAgent
from meshmpc.protocols.learning.experience import BLOCK
from meshmpc.service.settings import Settings


class Outcome(NamedTuple):
    costs: np.ndarray  # by step, as charged
    policies: list  # the one that would be served after each update
    stopped: str | None
    flawed: np.ndarray  # by step: whether any agent found a flaw in it


def learned_online(scenario, plant, steps, orders=lambda step: OperatorCommands(), recipe="robust"):
    """Learning begins at step `BLOCK`. After it has stopped, the last good policy goes on."""
    scenario = meshmpc.load(scenario)
    specs = Settings().specs(scenario, 1.0, 0)

    async def work():
        network = Network(scenario.places, lambda *_: [1e-4])
        agents = [DeployedAgent(*own, 1, 1.0) for own in zip(network.wirings, specs, strict=True)]
        side = Clocked(network.plant, scenario.world, plant, 1.0)
        for agent, spec in zip(agents, specs, strict=True):
            await agent.set_learner(replace(spec, recipe=for_agents(recipe, scenario)), None)
        await side.start(Start(0, 0, 1, OperatorCommands()))
        policies, flawed, stopped, ticks = [], [False] * BLOCK, None, []
        for first in range(BLOCK, steps, BLOCK):
            await side.obey(orders(first))
            await asyncio.sleep(first + BLOCK + 0.5 - side.position)
            ticks += (await side.report()).ticks
            block = range(first, first + BLOCK)
            results = await asyncio.gather(*(agent.learn(first, block) for agent in agents))
            policies.append(meshmpc.Policy.of(scenario, [each["policy"] for each in results]))
            flawed += np.any([each["flawed"] for each in results], axis=0).tolist()
            stopped = results[0]["stopped"]
            if any(each["changed"] for each in results):
                for agent, spec, each in zip(agents, specs, results, strict=True):
                    await agent.stage(first, replace(spec, parameters=each["parameters"]))
                await side.switch(first, scenario.world)
        costs = np.array([tick.costs.sum() for tick in ticks[:steps]])
        return Outcome(costs, policies, stopped, np.array(flawed))

    return run(work())
