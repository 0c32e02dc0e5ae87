"""Several owners' services in one event loop, in logical time, on a network that misbehaves.

Each owner has the members that `serve` gives it, made from its own file. Only the carrier and the
equipment are stood in for. The equipment is one true plant, which has each owner's watchdog.
"""

import asyncio
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import count
from math import floor, inf

import numpy as np
import yaml
from in_memory import run

import meshmpc
from meshmpc.actors.clocked import Start
from meshmpc.actors.fleet import LocalFleet
from meshmpc.driver.runtime import Runtime
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.stage_cost import StageCost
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
        data = self.town.tap(*self.ends, data) or data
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
        self.tap = lambda sender, receiver, data: None  # it may return other bytes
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
        self.restart_clock()

    def restart_clock(self):
        """Step 0 comes once all have had time to meet."""
        self._began = self._clock() + 0.9 * self.period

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

    async def kill_gateway(self, owner):
        await self.fleets[owner].replace(self.fleets[owner].epoch.placement.home[BORDER])

    async def start_gateway(self, owner):
        fleet, setup = self.fleets[owner], self.setup(owner)
        roles = setup.configuration.roles(setup.members, {}, {})
        await fleet.make(fleet.epoch.placement.home[BORDER], "begin", fleet.epoch, roles)

    async def close(self):
        for owner in list(self.fleets):
            await self.kill(owner)

    async def report(self, owner, member=BORDER):
        return (await self.fleets[owner].each("report", {member: ()}))[member]

    async def states(self, owner):
        report = await self.report(owner)
        return {name: each.state for name, each in report.peers.items()} if report else {"": None}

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
        own_time = self.position + self.skews[owner] / self.period
        self.writes[owner].append(floor(own_time + 1e-9))  # one may come as its step begins

    def cost(self):
        """As the whole scenario charges the true plant."""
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


def steam_main(size=3, horizon=3, **limit):
    """Each owner heats a building from one main. Their needs swing, and together are too much."""
    random = np.random.default_rng(size)
    agents = {
        f"b{number}": {
            "states": ["temperature"],
            "inputs": ["steam"],
            "disturbances": ["loss"],
            "model": {"equations": ["0.5 * temperature + steam - loss"]},
            "schedule": {
                "series": [[0]] * 4 + random.uniform(0, 7, (23 + number % 7, 1)).round(2).tolist(),
                "repeat": 27 + number % 7,
                "forecast": True,
            },
            "cost": {"Q": 1, "R": 0.05},
            "limits": {"input": {"lower": 0, "upper": 9}},
            "plant": {"sensor_noise": 0.02},
        }
        for number in range(size)
    }
    main = {"name": "main", "inputs": dict.fromkeys(agents, 1), "upper": 3.3 * size} | limit
    data = {"horizon": horizon, "agents": agents, "shared_limits": [main]}
    return owned(data, **{f"owner{name[1:]}": [name] for name in agents})


class Weather:
    """Seeded spells of loss, delay, partition and death, with calm between them."""

    def __init__(self, town, seed):
        self.town, self.random, self.links = town, np.random.default_rng(seed), {}
        self.spells, self.returns = Counter(), []  # the periods until all were in step again
        self.bans = 0  # spells after which a peer was still kept out for being slow
        self.lives = {owner: [[-1, inf]] for owner in town.parts}  # from and to, in steps
        town.delay = lambda *ends: self.links.get(ends, lambda: 0.001)()

    async def run(self, steps):
        town, random = self.town, self.random
        while town.position < steps:
            kinds = random.choice(["loss", "delay", "cut", "one way", "kill", "gateway"], 3)
            owners = [str(each) for each in random.permutation(list(town.parts))]
            faults = list(zip(kinds[: random.integers(1, 4)].tolist(), owners, strict=False))
            await asyncio.gather(*(self._spell(*each) for each in faults))
            await self._calm()

    async def _spell(self, kind, owner):
        town, random, period = self.town, self.random, self.town.period
        self.spells[kind] += 1
        await asyncio.sleep(random.uniform(0, 2) * period)
        length, size = random.choice([0.3, 2, 9]) * random.random() * period, random.random()
        if kind in ("kill", "gateway"):
            await (town.kill if kind == "kill" else town.kill_gateway)(owner)
            self.lives[owner][-1][1] = town.position if kind == "kill" else inf
            await asyncio.sleep(length)
            await (town.start if kind == "kill" else town.start_gateway)(owner)
            self.lives[owner] += [[town.position, inf]] * (kind == "kill")
            return
        delays = {
            "loss": lambda: inf if random.random() < 0.1 * size else 0.001,
            "delay": lambda: random.exponential(0.2 * size * period),
        }
        pairs = [(owner, other) for other in town.parts]
        pairs += [pair[::-1] for pair in pairs if kind != "one way"]
        self.links |= dict.fromkeys(pairs, delays.get(kind, lambda: inf))
        await asyncio.sleep(length)
        self.links = {ends: each for ends, each in self.links.items() if ends not in pairs}

    async def _calm(self):
        """A step counts from when it begins."""
        town, since, was_banned = self.town, self.town.position, False
        for step in count(floor(since) + 1):
            await town.until(step + 0.99)
            states = [each for owner in town.parts for each in (await town.states(owner)).values()]
            was_banned |= not {"dropped", "refused"}.isdisjoint(states)
            if {*states} == {"in_step"}:
                break
            assert step < since + 20, states
        self.bans += was_banned
        self.returns += [step - since] * (not was_banned)
        await asyncio.sleep(self.random.uniform(0, 6) * town.period)

    def unwritten(self):
        """The steps that a running service let pass without an input."""
        end = self.town.position - 1
        return [
            (owner, step)
            for owner, lives in self.lives.items()
            for written in [{*self.town.writes[owner]}]
            for start, stop in lives
            for step in range(floor(start + 0.1) + 1, floor(min(stop - 0.1, end)))
            if step not in written
        ]


async def under_faults(data, steps, seed):
    town = Town(data, seed=seed)
    weather = Weather(town, seed)
    skews = weather.random.uniform(-0.02, 0.02, len(town.parts)) * town.period
    town.skews = dict(zip(town.parts, skews, strict=True))
    await town.start()
    await weather.run(steps)
    unwritten = weather.unwritten()
    await town.close()
    return town, weather, unwritten


def ran(work, data, **options):
    """The result of `work(town)`."""

    async def in_a_town():
        town = Town(data, **options)
        try:
            return await work(town)
        finally:
            await town.close()

    return run(in_a_town())
