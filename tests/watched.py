"""A service's observer in logical time, over real agents and the simulator."""

import asyncio
from functools import partial

from in_memory import Network, run

import meshmpc
from meshmpc.actors.clocked import Clocked, Start
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.protocols.deployment import DeployedAgent
from meshmpc.service.observer import Seen
from meshmpc.service.settings import Settings


def watched(scenario, steps):
    """Returns what was seen, and for each step its alarms and the signals that were settling."""
    scenario = meshmpc.load(scenario)
    world, specs, seen = scenario.world, Settings().specs(scenario, 1.0, 0), Seen(scenario)

    async def work():
        network = Network(scenario.places, lambda *_: [1e-5])
        agents = [DeployedAgent(*own, 1, 1.0) for own in zip(network.wirings, specs, strict=True)]
        plant = partial(Simulator, world, DrawnNoise(world, 0, EVALUATION))
        side = Clocked(network.plant, world, plant, 1.0)
        await side.start(Start(0, 0, 1, OperatorCommands()))
        alarms, settling = [], []
        for step in range(steps):
            await asyncio.sleep(step + 0.95 - side.position)
            for index, agent in enumerate(agents):
                seen.note(index, await agent.report())
            for tick in (await side.report()).ticks:
                seen.add(tick)
            alarms.append([*seen.process_alarms.alarms(), *seen.control_alarms.alarms()])
            settling.append(seen.process_alarms.settling())
        return seen, alarms, settling

    return run(work())
