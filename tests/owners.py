"""Several owners' services in one event loop, in logical time, on a network that misbehaves.

Each owner has the members that `serve` gives it, made from its own file. Only the carrier and the
equipment are stood in for. The equipment is one true plant, which has each owner's watchdog.
"""

import asyncio
from dataclasses import replace
from functools import partial
from math import floor, inf

import numpy as np
import yaml

import meshmpc
from meshmpc.actors.clocked import Start
from meshmpc.actors.fleet import LocalFleet
from meshmpc.driver.runtime import Runtime
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.protocols.border.session import ping_seconds
from meshmpc.protocols.frames import BORDER, PLANT
from meshmpc.scenario.loading import BUILT_IN
from meshmpc.scenario.owners.splitting import Splitter
from meshmpc.service.settings import Settings
from meshmpc.service.setup import Options, Setup

FIRST_SLOT = 1_000_000


def owned(scenario, border=(), **agents):
    """A built-in, or plain data, with these owners of these agents."""
    if isinstance(scenario, str):
        scenario = yaml.safe_load((BUILT_IN / f"{scenario}.yaml").read_text())
    owners = {
        name: {"address": f"127.0.0.1:{port}", "agents": list(own)}
        for port, (name, own) in enumerate(agents.items(), 7001)
    }
    return scenario | {"owners": owners} | ({"border": {"signals": border}} if border else {})


def parts_of(data):
    return Splitter(meshmpc.load(data)).files


class _Pipe:
    """One direction of a connection. As with TCP, what arrives does so whole and in order."""

    def __init__(self, town, sender, receiver):
        self.town, self.ends, self.session, self.due = town, (sender, receiver), None, 0
        self.is_broken, self.queue = False, []

    def write(self, data):
        self.town.tap(*self.ends, data)
        self._later(lambda: self.session.feed(data))

    def close(self):
        self._later(lambda: self.session.lost())

    def _later(self, deliver):
        loop, delay = asyncio.get_running_loop(), self.town.delay(*self.ends)
        self.is_broken |= delay == inf
        if not self.is_broken:
            self.due = max(self.due, loop.time() + delay)
            self.queue.append(deliver)
            loop.call_at(self.due, lambda: self.queue.pop(0)())


class _Equipment:
    """One owner's view of the true plant."""

    def __init__(self, town, owner):
        self.town, self.owner, self.step = town, owner, 0

    def measure(self):
        readings, window = self.town.measured(self.step)
        at = self.town.positions[self.owner]
        return readings[at["readings"]], window[:, at["disturbances"]]

    def apply(self, inputs):
        self.town.write(self.owner, inputs)

    def close(self):
        pass


class Town:
    """`delay(sender, receiver)` is in seconds, and an infinite one breaks the connection."""

    def __init__(self, data, period=10.0, parts=None, delay=lambda *ends: 0.001, seed=0):
        self.whole, self.period, self.delay = meshmpc.load(data), period, delay
        self.parts = {name: meshmpc.load(part) for name, part in (parts or parts_of(data)).items()}
        self.tap = lambda sender, receiver, data: None
        self.fleets, self.gateways, self.skews = {}, {}, dict.fromkeys(self.parts, 0.0)
        world, names = self.whole.world, self.whole.names
        self.positions = {
            owner: {
                kind: np.r_[tuple(getattr(world, kind)[names.index(n)] for n in part.names)]
                for kind in ("readings", "inputs", "disturbances")
            }
            for owner, part in self.parts.items()
        }
        self.plant = Simulator(world, DrawnNoise(world, seed, EVALUATION))
        self.inputs, self.written_at = world.input_limits.initial.copy(), {}
        self.history, self.steps = [], []  # inputs at each change; (truth, inputs) at each step
        self.writes = {name: [] for name in self.parts}  # the step of each
        self._setups, self._measured = {}, (-1, None)
        self._clock = asyncio.get_running_loop().time
        self._began = self._clock() + period / 10

    @property
    def position(self):
        return (self._clock() - self._began) / self.period

    async def until(self, position):
        await asyncio.sleep((position - self.position) * self.period)

    async def start(self, *owners):
        for owner in owners or self.parts:
            setup = self.setup(owner)
            fleet = self.fleets[owner] = LocalFleet(setup.members)
            await fleet.begin(setup.configuration.roles(setup.members, {}, {}))
            await fleet.each("start", {PLANT: (self.next_start(owner),)})

    def next_start(self, owner):
        position = self.position + self.skews[owner] / self.period
        return Start(position, floor(position) + 1, 1, OperatorCommands())

    def setup(self, owner):
        part = self.parts[owner]
        if (owner, part) not in self._setups:
            options = Options(self.period, Runtime("local"), plant=partial(_Equipment, self, owner))
            setup = self._setups[owner, part] = Setup(part, Settings(), options)
            frontier = replace(setup.configuration.frontier, carrier=self._carry, offset=FIRST_SLOT)
            setup.configuration = replace(setup.configuration, frontier=frontier)
        return self._setups[owner, part]

    async def kill(self, owner):
        """No safe input is written, and no peer is told."""
        delay, self.delay = self.delay, lambda *ends: inf
        await self.fleets.pop(owner).close()
        self.delay = delay

    async def close(self):
        for owner in list(self.fleets):
            await self.kill(owner)

    async def report(self, owner, member=BORDER):
        return (await self.fleets[owner].each("report", {member: ()}))[member]

    async def states(self, owner):
        return {name: each.state for name, each in (await self.report(owner)).peers.items()}

    def measured(self, step):
        while self.plant.step < step:
            self.steps.append((self.plant.truth, self.present_inputs().copy()))
            self.plant.apply(self.inputs.copy())
        if self._measured[0] != self.plant.step:
            self._measured = self.plant.step, self.plant.measure()
        return self._measured[1]

    def present_inputs(self):
        """An owner's equipment holds its inputs for as long as its watchdog allows."""
        patience = self.whole.file.border.watchdog * self.period
        for owner, time in self.written_at.items():
            if self._clock() >= time + patience:
                own = self.positions[owner]["inputs"]
                self.inputs[own] = self.whole.world.input_limits.safe[own]
        return self.inputs

    def write(self, owner, inputs):
        self.present_inputs()[self.positions[owner]["inputs"]] = inputs
        self.written_at[owner] = self._clock()
        self.history.append(self.inputs.copy())
        self.writes[owner].append(floor(self.position + self.skews[owner] / self.period))

    def cost(self):
        """As the whole scenario charges the true plant."""
        from meshmpc.plant.stage_cost import StageCost

        world, total = self.whole.world, 0.0
        charged, before = StageCost(world), world.input_limits.initial
        for step, (truth, inputs) in enumerate(self.steps):
            scheduled = world.scheduled(world.known_disturbances(step), step)[0]
            total, before = (
                total + charged.charge(truth, inputs, before, scheduled)[0].sum(),
                inputs,
            )
        return total

    async def _carry(self, gateway):
        own = gateway.treaty.owner
        self.gateways[own] = gateway
        try:
            while True:
                for peer in filter(gateway.is_to_be_called, gateway.treaty.peers):
                    if peer.name in self.gateways and self.delay(own, peer.name) < inf:
                        self._connect(gateway, peer)
                await asyncio.sleep(ping_seconds(self.period))
        finally:
            if self.gateways.get(own) is gateway:
                del self.gateways[own]

    def _connect(self, gateway, peer):
        own = gateway.treaty.owner
        if any(each.peer is peer for each in gateway.sessions):
            return
        out, back = _Pipe(self, own, peer.name), _Pipe(self, peer.name, own)
        out.session = self.gateways[peer.name].opened(back, None, calls=False)
        back.session = gateway.opened(out, peer, calls=True)


async def together(data, steps, **options):
    """The town after so many steps without a fault, and whether each step was agreed by all."""
    town, agreed = Town(data, **options), []
    await town.start()
    for step in range(steps):
        await town.until(step + 0.97)
        peers = [each for name in town.parts for each in (await town.report(name)).peers.values()]
        agreed.append(all(p.traded and all(each.agreed for each in p.traded) for p in peers))
    town.measured(steps)
    return town, agreed


def as_one_service(data, steps):
    whole = data | {"simulation": data.get("simulation", {}) | {"episode_steps": steps}}
    return meshmpc.evaluate(whole, episodes=1, mode="deployment", period=3600, runtime="local")
