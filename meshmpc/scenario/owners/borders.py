"""One owner's compiled agents, joined to its peers: their places, and the terms to agree on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from meshmpc.actors.rationing import Ration
from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Indices
from meshmpc.mpc.problem import CouplingVariables, Problem
from meshmpc.plant.world import World
from meshmpc.protocols.border.bounds import OUTWEIGHED
from meshmpc.protocols.border.terms import KINDS, Crossing, Edge, Peer, Treaty
from meshmpc.protocols.frames import FOREIGN
from meshmpc.protocols.spec import RADIUS
from meshmpc.protocols.topology import Neighbour, Place
from meshmpc.scenario import schema
from meshmpc.scenario.equations import SHARE
from meshmpc.scenario.network import CompiledNetwork
from meshmpc.scenario.owners.foreign import Declared
from meshmpc.scenario.owners.keys import host_and_port
from meshmpc.scenario.owners.limits import check_rest
from meshmpc.scenario.owners.part import OwnersPart
from meshmpc.scenario.validation import suggestion


class Borders:
    """`places` are those of the own agents, with each peer's agents as further neighbours."""

    def __init__(
        self,
        file: schema.ScenarioFile,
        part: OwnersPart,
        network: CompiledNetwork,
        own: Sequence[Place],
    ) -> None:
        if network.nesting > file.border.nesting:
            cause = f"is {file.border.nesting}, but this file's meters are {network.nesting} deep"
            raise InputError("border.nesting", cause)
        self._file, self._part, self._network = file, part, network
        self.owner = part.owner
        self._weights = [
            each.weights(part.foreign.seen_by(each.given.holder, network.ports))
            for each in part.crossing
        ]
        self._reserved = dict(self._reservations())
        ends = [(each.agent, each.reader) for each in part.foreign.declared]
        pairs = sorted({pair if pair[0] in network.members else pair[::-1] for pair in ends})
        self._edges = [self._edge(*pair) for pair in pairs]
        self.places = [self._place(*each) for each in zip(network.members, own, strict=True)]
        allotments = [each for limit in part.crossing for each in limit.allotments]
        mine = file.owners[part.owner]
        self.treaty = Treaty(
            part.owner,
            host_and_port(mine.listen or mine.address),
            mine.certificate,
            tuple(self._peer(name) for name in file.owners if name != part.owner),
            tuple(sorted(allotments, key=lambda each: (each.name, each.side))),
            file.border.nesting,
            file.border.watchdog,
        )

    @property
    def limited_agents(self) -> list[str]:
        """The own members of limits that cross."""
        return [agent for each in self._part.crossing for agent in each.own_part.inputs]

    def with_pull(self, problems: Sequence[Problem]) -> list[Problem]:
        """Each is told how much all peers together could pay for breaking its hard limits."""
        pull = 0.0
        for edge in self._edges:
            problem = self._network.members[edge.own].agent.problem
            has_memory = problem.meters.rows[:, problem.layout.x].any()
            for each in edge.signals:  # an input at one stage moves a state at all later ones
                lasts = each.kind == "state" or (each.kind == "meter" and has_memory)
                pull += each.most_price * (each.upper - each.lower) * edge.horizon**lasts
        return [replace(problem, pull=OUTWEIGHED * pull) for problem in problems]

    def rations(self, world: World) -> tuple[Ration, ...]:
        """One for each of the treaty's allotments."""
        inputs = dict(zip(self._network.members, world.inputs, strict=True))
        found = {}
        for limit, weights in zip(self._part.crossing, self._weights, strict=True):
            row = np.zeros(len(world.input_limits.safe))
            for agent in limit.own_part.inputs:
                row[inputs[agent]] = weights[agent]
            rest = float(row @ world.input_limits.safe)
            for each in limit.allotments:
                check_rest(each, self.owner, rest, limit.place)
                share, weighed = each.shares[self.owner], tuple((each.sign * row).tolist())
                found[each.name, each.side] = Ration(each, share, each.sign * rest, weighed)
        return tuple(found[each.name, each.side] for each in self.treaty.allotments)

    def _reservations(self) -> Iterator[tuple[tuple[str, str, str], float]]:
        """The keeper plans as if a member that it does not hear used its share."""
        owners, foreign = self._part.owners, self._part.foreign
        for limit, weights in zip(self._part.crossing, self._weights, strict=True):
            reader = limit.given.holder
            for agent in weights.keys() - self._network.members.keys():
                owner = owners[agent]
                share = np.mean([each.sign * each.shares[owner] for each in limit.allotments])
                norm = sum(w @ w for other, w in weights.items() if owners[other] == owner)
                inputs = [
                    each for each in foreign.between(agent, reader) if each.keys.kind == "input"
                ]
                for each, weight in zip(inputs, weights[agent], strict=True):
                    if weight:
                        value = float(np.clip(share * weight / norm, *each.ends))
                        yield (agent, each.name, reader), value

    def _sent(self, agent: str, reader: str) -> list[Declared]:
        """In the order of a message, which does not depend on the order in either file."""
        declared = self._part.foreign.between(agent, reader)
        return sorted(declared, key=lambda each: (KINDS.index(each.keys.kind or ""), each.name))

    def _edge(self, own: str, foreign: str) -> Edge:
        def crossing(each: Declared) -> Crossing:
            keys, reserved = each.keys, self._reserved.get((each.agent, each.name, each.reader))
            assert keys.kind and keys.max_price
            names = each.agent, each.name, each.reader, keys.kind, keys.unit or ""
            usual = each.usual if reserved is None else reserved
            return Crossing(*names, *each.ends, keys.max_price, usual, reserved is not None)

        ours, theirs = (
            tuple(map(crossing, self._sent(*pair))) for pair in ((own, foreign), (foreign, own))
        )
        return Edge(own, foreign, ours, theirs, self._file.horizon)

    def _place(self, agent: str, place: Place) -> Place:
        foreign, further = self._part.foreign, []
        for edge in (each for each in self._edges if each.own == agent):
            copied = [(e, foreign.source(e).number) for e in self._sent(edge.foreign, agent)]
            owned = [(each, self._own_number(each)) for each in self._sent(agent, edge.foreign)]
            number = FOREIGN + foreign.agents.index(edge.foreign)
            couplings = self._coupling(copied), self._coupling(owned)
            further.append(Neighbour(edge.foreign, number, 1, *couplings, edge))
        # Neither end knows the other's graph, so both stop by the widest test.
        depth = max(place.depth, RADIUS)
        return replace(place, neighbours=(*place.neighbours, *further), depth=depth)

    def _coupling(self, signals: list[tuple[Declared, int]]) -> CouplingVariables:
        def numbers(kind: str) -> Indices:
            return np.array([number for each, number in signals if each.keys.kind == kind], int)

        states, inputs, meters = map(numbers, KINDS)
        return CouplingVariables(states, inputs, meters, self._file.horizon)

    def _own_number(self, each: Declared) -> int:
        """Among its agent's signals of its kind. That must have the declared unit and range."""
        ports, keys, file = self._network.ports[each.agent], each.keys, self._file
        member = self._network.members[each.agent]
        if keys.kind == "meter":
            held = {
                share.meter: file.meters[share.meter] for share in member.given.shares if share.keys
            }
            units = {name: m.unit for name, m in (held | member.given.section.meters).items()}
            names = [name.removeprefix(SHARE) for name in ports.meters]
        else:
            signals = [] if keys.kind == "state" and ports.hidden else ports.of(f"{keys.kind}s")
            units = {signal.name: signal.unit for signal in signals}
            names = list(units)
        if each.name not in units:
            cause = f"{each.agent} has no {keys.kind} {each.name!r}"
            raise InputError(f"{each.place}.signal", cause + suggestion(each.name, list(units)))
        if units[each.name] not in ("", keys.unit):
            cause = f"is {keys.unit or 'missing'}, but {keys.signal} is in {units[each.name]}"
            raise InputError(f"{each.place}.unit", cause)
        number, limits = names.index(each.name), member.part.inputs
        if keys.kind == "input":
            ends = limits.lower[number], limits.upper[number]
            if each.ends[0] > ends[0] > -np.inf or each.ends[1] < ends[1] < np.inf:
                cause = f"must cover the limits of {keys.signal}, {ends[0]:g} to {ends[1]:g}"
                raise InputError(f"{each.place}.range", cause)
        return number

    def _peer(self, name: str) -> Peer:
        file, keys, owners = self._file, self._file.owners[name], self._part.owners
        edges = [each for each in self._edges if owners[each.foreign] == name]
        if not edges:
            cause = "shares no signal with this owner; add one to `border.signals`, or leave it out"
            raise InputError(f"owners.{name}", cause)
        terms = {
            "the horizon": str(file.horizon),
            "the length of a step": f"{file.step_seconds or 1:.12g} s",
            "the discount": f"{file.discount:.12g}",
            "border.nesting": str(file.border.nesting),
        }
        for each in (signal for edge in edges for signal in edge.signals):
            unit = f" in {each.unit}" * bool(each.unit)
            terms[f"{each.title} to {each.reader}"] = (
                f"{'an' if each.kind == 'input' else 'a'} {each.kind}{unit} "
                f"from {each.lower:.12g} to {each.upper:.12g} with max_price {each.most_price:.12g}"
            )
        edges.sort(key=lambda each: sorted((each.own, each.foreign)))
        terms |= self._limit_terms(name)
        return Peer(name, host_and_port(keys.address), keys.certificate, tuple(edges), terms)

    def _limit_terms(self, peer: str) -> Mapping[str, str]:
        """Of the limits that one of the two keeps for the other."""
        terms, part = {}, self._part
        for limit, weights in zip(part.crossing, self._weights, strict=True):
            keeper, shares = limit.allotments[0].keeper, limit.allotments[0].shares
            if keeper not in (peer, self.owner) or peer not in shares:
                continue
            member = peer if keeper == self.owner else self.owner
            terms["border.watchdog"] = f"{self._file.border.watchdog:.12g}"
            for each in limit.allotments:
                total, share = each.sign * each.total + 0, each.sign * each.shares[member] + 0
                terms[f"the {each.side} limit of {each.name}"] = (
                    f"{total:.12g}, kept by {keeper}, with a share of {share:.12g} for {member}"
                )
            ports = part.foreign.seen_by(limit.given.holder, self._network.ports)
            for agent in (each for each in weights if part.owners[each] == member):
                for signal, weight in zip(ports[agent].inputs, weights[agent], strict=True):
                    title = f"the weight of {agent}.{signal.name} in {limit.given.name}"
                    terms |= {title: f"{weight:.12g}"} if weight else {}
        return terms
