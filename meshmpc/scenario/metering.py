"""Meters as sums of signals: an agent's own, and each agent's share of those of the network.

A meter of the network is held by the agent of its first member. Every other member publishes its
own sum as a meter of its own, and the holder adds up copies of those. A meter that is part of
another is in the share of the agent that holds it.
"""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.scenario import schema
from meshmpc.scenario.affine import ONE, Affine, read_affine
from meshmpc.scenario.clock import Clock
from meshmpc.scenario.equations import IN_A_MODEL, SHARE, Vocabulary, named
from meshmpc.scenario.input_prices import usual_price
from meshmpc.scenario.scope import PricedSignal, Scope
from meshmpc.scenario.signals import Signals, Source
from meshmpc.scenario.terms.inputs import InputLimitKeys
from meshmpc.scenario.terms.meter import Metered
from meshmpc.scenario.validation import suggestion

KINDS = (*IN_A_MODEL, "outputs", "meters")
NETWORK = "network"  # the kind of a `Source` that is a meter of the network; `agent` has its name
DEEPEST = 10  # meters of the network within each other


@dataclass
class Share:
    """One agent's part in a meter of the network. The holder's is the whole meter."""

    meter: str
    reading: Affine
    keys: schema.Meter | None = None  # for the holder alone
    usual_price: float = 0.0  # of a unit, on this meter or one that it is part of


@dataclass
class NetworkMeters:
    """Each agent's shares, inner meters first, and its ports with a meter for each share."""

    ports: dict[str, Signals]
    shares: dict[str, list[Share]] = field(default_factory=dict)
    nesting: int = 1  # how many copies a sum may pass through


def own_readings(meters: Mapping[str, schema.Meter], agent: Scope) -> list[Affine]:
    """Each in terms of signals that are no meters."""
    own, place = agent.own, agent.place_of("meters")
    words = Vocabulary(own, agent.everyone, agent.parameters, KINDS)
    for name in meters.keys() & {*named(own, KINDS[:-1]), *agent.parameters}:
        raise InputError(f"{place}.{name}", "is the name of a signal or a parameter too; rename it")
    sums = {
        name: Affine.total(
            words.read(*each, agent.curves) for each in _formulas(keys, f"{place}.{name}")
        )
        for name, keys in meters.items()
    }
    names, agent.meters = list(sums), list(sums.values())
    parts = {
        name: [names[source.number] for source in total.coefficients if source.kind == "meters"]
        for name, total in sums.items()
    }
    for name in _inner_first(parts, place):
        if sums[name].is_constant:
            raise InputError(f"{place}.{name}.of", "names no signal")
        agent.meters[names.index(name)] = agent.inlined(sums[name])
    return agent.meters


def write_meters(meters: Mapping[str, schema.Meter], shares: list[Share], agent: Scope) -> None:
    """The readings, so that other terms can name them. `write_tariffs` adds the meters' terms."""
    own_readings(meters, agent)
    for share in shares:
        agent.meters.append(agent.inlined(share.reading))


def write_tariffs(meters: Mapping[str, schema.Meter], shares: list[Share], agent: Scope) -> None:
    own, sizes = agent.own.agent, list(agent.own.meters.values())
    for number, (name, keys) in enumerate(meters.items()):
        names = f"meters.{name}", f"{own}.{name}", own, f"{name}."
        agent.titles[number] = f"{own}.{name}"
        agent.write(keys, Metered(agent.meters[number], number, sizes[number], *names))
    for number, share in enumerate(shares, len(meters)):
        reading = agent.meters[number]
        if share.keys:
            agent.titles[number] = share.meter
            agent.write(share.keys, _of_network(share.meter, reading, number, sizes[number]))
        if share.usual_price:
            agent.priced.append(PricedSignal(reading, Affine.of(share.usual_price), is_rough=True))


def with_own_meters(section: schema.Agent, agent: Scope) -> tuple[Signals, Array]:
    """The agent's ports with its meters' sizes, and the ranges of its inputs."""
    InputLimitKeys.write(section.limits, agent)
    assert agent.inputs
    own, ranges = agent.own, agent.inputs.ranges
    readings = [each.at(agent.parameters) for each in own_readings(section.meters, agent)]
    sizes = [size_of(each, own.agent, ranges, agent.everyone) for each in readings]
    return replace(own, meters=dict(zip(section.meters, sizes, strict=True))), ranges


def size_of(reading: Affine, agent: str, ranges: Array, ports: Mapping[str, Signals]) -> float:
    """How far an agent's inputs and other meters can move a sum. It is 1 if that is not known."""
    size = 0.0
    for source, factor in reading.coefficients.items():
        if source.kind == "meters":
            size += abs(factor) * [*ports[source.agent].meters.values()][source.number]
        elif source[:2] == (agent, "inputs") and np.isfinite(ranges[source.number]):
            size += abs(factor) * ranges[source.number]
    return size or 1.0


def network_meters(
    file: schema.ScenarioFile,
    ports: Mapping[str, Signals],
    ranges: Mapping[str, Array],
    clock: Clock,
    foreign: Mapping[str, Signals],
) -> NetworkMeters:
    """`ranges` has those of each agent's inputs. `foreign` agents publish their own shares."""
    found = NetworkMeters(dict(ports))
    sums = {name: _network_sum(name, file.meters, {**ports, **foreign}) for name in file.meters}
    parts = {
        name: [source.agent for source in total.coefficients if source.kind == NETWORK]
        for name, total in sums.items()
    }
    order, placed = _inner_first(parts, "meters"), dict[str, Source]()
    depths, prices = dict.fromkeys(order, 1), _usual_prices(file, sums, order[::-1], ports, clock)

    def publish(agent: str, share: Share) -> Source:
        meters = found.ports[agent].meters
        size = size_of(share.reading, agent, ranges[agent], ChainMap(found.ports, dict(foreign)))
        found.ports[agent] = replace(
            found.ports[agent], meters={**meters, SHARE + share.meter: size}
        )
        found.shares.setdefault(agent, []).append(share)
        return Source(agent, "meters", len(meters))

    for name in order:
        depths[name] += max((depths[part] for part in parts[name]), default=0)
        if depths[name] > DEEPEST:
            raise InputError(f"meters.{name}", f"is nested past the limit of {DEEPEST} meters")
        by_agent: dict[str, list[Affine]] = {}
        for source, factor in sums[name].coefficients.items():
            if source != ONE:
                source = placed[source.agent] if source.kind == NETWORK else source
                by_agent.setdefault(source.agent, []).append(Affine({source: factor}))
        theirs = [part for agent in foreign if agent in by_agent for part in by_agent.pop(agent)]
        if not by_agent:
            raise InputError(f"meters.{name}.of", "names no signal of this owner's own agents")
        holder, *others = by_agent
        shares = [
            Share(name, Affine.total(by_agent[agent]), None, prices[name]) for agent in others
        ]
        copies = [Affine.of(publish(*each)) for each in zip(others, shares, strict=True)]
        total = Affine.total(by_agent[holder] + copies + theirs) + sums[name].constant
        placed[name] = publish(holder, Share(name, total, file.meters[name], prices[name]))
        found.nesting = max(found.nesting, depths[name])
    return found


def _network_sum(
    name: str, meters: Mapping[str, schema.Meter], ports: Mapping[str, Signals]
) -> Affine:
    place = f"meters.{name}"
    if name in ports:
        raise InputError(place, "is the name of an agent too; rename it")

    def signal(word: str, where: str) -> Affine:
        agent, dot, own = word.partition(".")
        if word in meters:
            return Affine.of(Source(word, NETWORK, 0))
        if not dot:
            cause = f"{word!r} is no meter of the network, and no AGENT.SIGNAL"
            raise InputError(where, cause + suggestion(word, list(meters)))
        if agent not in ports:
            raise InputError(where, f"there is no agent {agent!r}" + suggestion(agent, list(ports)))
        if own not in (signals := named(ports[agent], KINDS)):
            cause = f"{agent} has no signal or meter {own!r}" + suggestion(own, list(signals))
            raise InputError(where, cause)
        return Affine.of(signals[own])

    total = Affine.total(
        read_affine(text, lambda word, at=where: signal(word, at), {}, where)  # type: ignore[misc]
        for text, where in _formulas(meters[name], place)
    )
    if total.is_constant:
        raise InputError(f"{place}.of", "names no signal")
    return total


def _usual_prices(
    file: schema.ScenarioFile,
    sums: Mapping[str, Affine],
    outer_first: list[str],
    ports: Mapping[str, Signals],
    clock: Clock,
) -> dict[str, float]:
    """Members are told this one number, to scale their plans by."""
    prices, anyone = dict.fromkeys(sums, 0.0), next(iter(ports.values()))
    for name in outer_first:
        terms = Scope(anyone, ports, {}, file.horizon, clock, "")
        terms.write(file.meters[name], _of_network(name, Affine({}), 0, 1.0))
        exact, rough = (
            sum(usual_price(terms, each.price) for each in terms.priced if each.is_rough == kind)
            for kind in (False, True)
        )
        prices[name] = exact or rough or prices[name]
        for source, factor in sums[name].coefficients.items():
            if source.kind == NETWORK:
                prices[source.agent] += abs(factor) * prices[name]
    return prices


def _of_network(name: str, reading: Affine, number: int, size: float) -> Metered:
    return Metered(reading, number, size, f"/meters.{name}", name, name, "")


def _formulas(keys: schema.Meter, place: str) -> Iterator[tuple[str, str]]:
    for index, text in enumerate(keys.of):
        yield text, f"{place}.of" + f"[{index}]" * (len(keys.of) > 1)


def _inner_first(parts: Mapping[str, Iterable[str]], place: str) -> list[str]:
    try:
        return list(TopologicalSorter(parts).static_order())
    except CycleError as error:
        first, *others = error.args[1][::-1]
        cause = f"includes itself: {first} has {', which has '.join(others)}; take one of them out"
        raise InputError(f"{place}.{first}.of", cause) from None
