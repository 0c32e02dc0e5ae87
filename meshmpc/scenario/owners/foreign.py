"""Other owners' agents as an owner's file knows them: by the signals that cross, and no more."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from meshmpc.errors import InputError
from meshmpc.scenario.affine import Affine
from meshmpc.scenario.owners.keys import BorderSignal
from meshmpc.scenario.scope import Hinge, Scope
from meshmpc.scenario.sections import Signal
from meshmpc.scenario.signals import Signals, Source
from meshmpc.scenario.validation import suggestion

MARGIN = 0.05  # of its range, by which a plan may take a copy to be outside it
SIZE = 0.25  # of a meter's range: how far its owner's inputs are taken to move it


@dataclass(frozen=True)
class Declared:
    """One entry of `border.signals`, with its agent told from its name."""

    agent: str
    name: str
    reader: str
    keys: BorderSignal
    place: str

    @property
    def ends(self) -> tuple[float, float]:
        assert self.keys.range
        return self.keys.range[0], self.keys.range[1]

    @property
    def usual(self) -> float:
        given = self.keys.operating_point if self.keys.usual is None else self.keys.usual
        return float(np.clip(given, *self.ends))


def agent_and_name(signal: str, agents: Mapping[str, str], place: str) -> tuple[str, str]:
    """Either may hold a dot, so the longest agent's name that fits counts."""
    cuts = [at for at, letter in enumerate(signal[:-1]) if letter == "." and signal[:at] in agents]
    if not cuts:
        cause = f"{signal!r} must be AGENT.SIGNAL, with an agent that `owners` lists"
        raise InputError(f"{place}.signal", cause + suggestion(signal.split(".")[0], list(agents)))
    return signal[: cuts[-1]], signal[cuts[-1] + 1 :]


class Foreign:
    """The entries of one owner's `border.signals`, as ports to compile its agents against."""

    def __init__(self, signals: list[BorderSignal], owners: Mapping[str, str], own: str) -> None:
        """`owners` has each agent's."""
        self.owners, self.own = owners, own
        found: dict[tuple[str, str, str], Declared] = {}
        for index, keys in enumerate(signals):
            each = self._declared(keys, f"border.signals[{index}]")
            if found.setdefault((each.agent, each.name, each.reader), each) is not each:
                raise InputError(each.place, f"declares {keys.signal} to {keys.to} a second time")
        self.declared = list(found.values())
        self.agents = sorted(agent for agent, owner in owners.items() if owner != own)
        self._sent: dict[str, list[Declared]] = {}  # by the agent that has them
        for each in self.declared:
            self._sent.setdefault(each.agent, []).append(each)
        self.meters = {agent: self._ports(agent, None) for agent in self.agents}

    def between(self, agent: str, reader: str) -> list[Declared]:
        return [each for each in self._sent.get(agent, ()) if each.reader == reader]

    def seen_by(self, reader: str, own_ports: Mapping[str, Signals]) -> Mapping[str, Signals]:
        """All ports, for one of the own agents. Matrices have a column for each signal it reads."""
        theirs = {agent: self._ports(agent, reader) for agent in self.agents}
        return ChainMap(theirs, own_ports)  # type: ignore[arg-type]

    def source(self, each: Declared) -> Source:
        """Of a foreign signal, in its reader's ports."""
        alike = [
            o.name for o in self.between(each.agent, each.reader) if o.keys.kind == each.keys.kind
        ]
        names = list(self.meters[each.agent].meters) if each.keys.kind == "meter" else alike
        return Source(each.agent, f"{each.keys.kind}s", names.index(each.name))

    def write(self, agent: Scope) -> None:
        """No price can make a plan count on a peer's signal being outside its range."""
        read = {self.source(each): each for each in self.declared if each.reader == agent.own.agent}
        for source in agent.sources():
            if source.kind == "meters" and source.agent in self.meters and source not in read:
                name = [*self.meters[source.agent].meters][source.number]
                cause = f"lacks {source.agent}.{name} with `to: {agent.own.agent}`, which reads it"
                raise InputError("border.signals", cause)
        for source, each in read.items():
            lower, upper = each.ends
            margin = MARGIN * (upper - lower)
            sides = Affine.of(lower - margin), Affine.of(upper + margin)
            agent.sums.append(Hinge(Affine.of(source), *sides, name=each.place))

    def _declared(self, keys: BorderSignal, place: str) -> Declared:
        for key in ("to", "kind", "range", "max_price"):
            if getattr(keys, key) is None:
                raise InputError(f"{place}.{key}", "is missing")
        agent, name = agent_and_name(keys.signal, self.owners, place)
        if (reader := keys.to or "") not in self.owners:
            cause = f"`owners` lists no agent {reader!r}" + suggestion(reader, list(self.owners))
            raise InputError(f"{place}.to", cause)
        if (self.owners[agent] == self.own) == (self.owners[reader] == self.own):
            cause = f"does not cross the border of {self.own}: one of {agent} and {reader}"
            raise InputError(place, f"{cause} must be its own, and the other not")
        return Declared(agent, name, reader, keys, place)

    def _ports(self, agent: str, reader: str | None) -> Signals:
        """Its meters are numbered alike for every reader."""
        sent = self._sent.get(agent, [])
        read = {
            f"{kind}s": [each for each in sent if (each.keys.kind, each.reader) == (kind, reader)]
            for kind in ("state", "input")
        }
        origin = {k: np.array([each.keys.operating_point for each in v]) for k, v in read.items()}
        typical = {kind: np.array([each.usual for each in own]) for kind, own in read.items()}
        meters = {e.name: SIZE * np.ptp(e.ends) for e in sent if e.keys.kind == "meter"}
        states, inputs = (
            [Signal(name=each.name, unit=each.keys.unit or "") for each in own]
            for own in read.values()
        )
        sizes = dict(sorted(meters.items()))
        return Signals(
            agent, states, inputs, [], [], origin, False, sizes, True, partial(dict, typical)
        )
