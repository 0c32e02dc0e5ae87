"""From a whole scenario to each owner's file, which has nothing of the others but the border."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.scenario import numbers
from meshmpc.scenario.affine import ONE, Affine
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.metering import Share
from meshmpc.scenario.owners.declaring import Declarer
from meshmpc.scenario.owners.keys import owner_of
from meshmpc.scenario.owners.limits import allotments_of, check_sum, sides_of
from meshmpc.scenario.owners.part import check_can_cross
from meshmpc.scenario.owners.simulation import foreign_causes
from meshmpc.scenario.signals import Source
from meshmpc.scenario.terms.shared import SharedLimit

Data = dict[str, Any]
# The keys under which an agent has a column for each of a neighbour's states or inputs.
BY_NEIGHBOUR = {
    "coupling": "states",
    "neighbours": "states",
    "input_coupling": "inputs",
    "neighbour_inputs": "inputs",
}
NOT_COMMON = ("description", "agents", "network", "shared_limits", "meters", "owners", "border")


class Splitter:
    """`files` has each owner's, as plain data."""

    def __init__(self, whole: Scenario) -> None:
        file = whole.file
        if file.owner is not None:
            raise InputError("owner", f"says that this is the file of {file.owner} already")
        if len(file.owners) < 2:
            raise InputError(
                "owners", "must name at least two, each with an `address` and `agents`"
            )
        check_can_cross(file, whole.agents)
        self._whole, self._owner = whole, owner_of(file.owners, whole.agents, None)
        self._members, self._declarer = whole.network.members, Declarer(whole)
        self._signals: dict[tuple[str, str], Data] = {}  # by signal and reader
        self._ends: dict[tuple[str, str], tuple[str, str]] = {}  # likewise: the two agents
        self._meters: dict[str, Data] = {name: {} for name in file.owners}
        self._limits: dict[str, list[Data]] = {name: [] for name in file.owners}
        self._read = {name: dict(self._read_by(name)) for name in whole.names}
        for name in whole.names:
            self._place_meters(name)
        for index, limit in enumerate(file.shared_limits):
            self._place_limit(limit, index)
        self._declarer.check_all_were_used()
        self.files = {name: self._file(name) for name in file.owners}

    def _file(self, owner: str) -> Data:
        whole, file = self._whole, self._whole.file
        own = [name for name in whole.names if self._owner[name] == owner]
        crossing = [key for key, ends in self._ends.items() if not {*own}.isdisjoint(ends)]
        named = {*own, *(agent for key in crossing for agent in self._ends[key])}
        owners = {}
        for name, keys in file.owners.items():
            if agents := [each for each in keys.agents if each in named]:
                private = set() if name == owner else {"listen"}
                owners[name] = keys.model_dump(exclude_defaults=True, exclude=private)
                owners[name]["agents"] = agents
        data = {key: value for key, value in whole.to_dict().items() if key not in NOT_COMMON}
        if all(whole.agents[name].equipment for name in own):
            data.pop("equipment", None)
        border = file.border.model_copy(update={"signals": [], "nesting": whole.network.nesting})
        signals = {"signals": [self._signals[key] for key in crossing]}
        moved = foreign_causes(whole, own)
        data |= {
            "owner": owner,
            "owners": owners,
            "border": border.model_dump(exclude_defaults=True) | signals,
            "agents": {name: self._section(name, name in moved) for name in own},
            "meters": self._meters[owner],
            "shared_limits": self._limits[owner],
        }
        return {key: value for key, value in data.items() if value not in ({}, [])}

    def _declare(self, source: Source, name: str, unit: str, reader: str) -> None:
        entry = self._declarer.entry(source, name, unit, reader)
        self._signals[entry["signal"], reader] = entry
        self._ends[entry["signal"], reader] = source.agent, reader

    def _read_by(self, reader: str) -> Iterator[tuple[tuple[str, str], list[int]]]:
        """The foreign states and inputs that count for it.

        One that it might learn to depend on crosses only if its whole coupling is still zero.
        """
        learning = self._members[reader].agent.problem
        problem = replace(learning, learned=())
        for agent in problem.layout.depends_on:
            if self._owner[agent] == self._owner[reader]:
                continue
            copied, ports = problem.copies_of(agent), self._whole.signals[agent]
            if not (len(copied.states) or len(copied.inputs)):
                copied = learning.copies_of(agent)
            for kind in ("states", "inputs"):
                yield (agent, kind), (read := getattr(copied, kind).tolist())
                for number, signal in ((n, ports.of(kind)[n]) for n in read):
                    self._declare(Source(agent, kind, number), signal.name, signal.unit, reader)
            for number, (name, keys) in enumerate(self._whole.agents[agent].meters.items()):
                if number in copied.meters:
                    self._declare(Source(agent, "meters", number), name, keys.unit, reader)

    def _section(self, name: str, is_moved_by_others: bool) -> Data:
        """A plant that others move is left out, as only the whole scenario can simulate it."""
        section = self._whole.agents[name].model_dump(exclude_defaults=True, warnings=False)
        owner, plant = self._owner[name], section.pop("plant", {})
        if plant and not is_moved_by_others:
            section["plant"] = plant
        flows = plant.get("cost", {}).get("flows", [])
        flows[:] = [
            each
            for each in flows
            if all(self._owner[n] == owner for key in BY_NEIGHBOUR for n in each.get(key, ()))
        ]
        if own := [each for each in section.pop("depends_on", []) if self._owner[each] == owner]:
            section["depends_on"] = own
        section.get("model", {}).pop("spread", None)  # which serves only a baseline
        return dict(self._narrowed(section, name))

    def _narrowed(self, part: Any, reader: str) -> Any:
        """With no column for a foreign signal that does not cross."""
        if isinstance(part, list):
            return [self._narrowed(each, reader) for each in part] if _has_sections(part) else part
        if not isinstance(part, dict):
            return part
        found = {}
        for key, value in part.items():
            if (
                key in BY_NEIGHBOUR
                and isinstance(value, dict)
                and value.keys() <= self._owner.keys()
            ):
                found[key] = self._columns(value, BY_NEIGHBOUR[key], reader, "coupling" in key)
            else:
                found[key] = self._narrowed(value, reader)
        return found

    def _columns(self, given: Mapping[str, Any], kind: str, reader: str, is_matrix: bool) -> Data:
        found = {}
        for agent, value in given.items():
            count, read = (
                len(self._whole.signals[agent].of(kind)),
                self._read[reader].get((agent, kind)),
            )
            if self._owner[agent] == self._owner[reader] or len(read or ()) == count:
                found[agent] = value
            elif read and is_matrix:
                rows = len(self._whole.signals[reader].states)
                found[agent] = numbers.table(value, rows, count, agent)[:, read].tolist()
            elif read:
                found[agent] = np.resize(np.array(value, object), count)[read].tolist()
        return found

    def _place_meters(self, holder: str) -> None:
        """A meter of the network goes to its holder's owner."""
        for share in (each for each in self._members[holder].given.shares if each.keys):
            assert share.keys
            keys = share.keys.model_dump(exclude_defaults=True, warnings=False)
            formulas, owners = (
                self._formulas(share.reading, holder),
                self._meters[self._owner[holder]],
            )
            owners[share.meter] = keys | (
                {"of": formulas} if self._crosses(share.reading, holder) else {}
            )

    def _crosses(self, reading: Affine, holder: str) -> bool:
        sources = reading.coefficients.keys() - {ONE}
        return any(self._owner[each.agent] != self._owner[holder] for each in sources)

    def _formulas(self, reading: Affine, holder: str) -> list[str]:
        found = []
        for source, factor in reading.coefficients.items():
            share = None if source == ONE else self._share(source)
            if source == ONE:
                found += [repr(float(factor))] * bool(factor)
            elif share and not share.keys and self._owner[source.agent] == self._owner[holder]:
                found += self._formulas(share.reading * factor, holder)
            else:
                word = self._word(source, share, holder)
                found.append(word if factor == 1 else f"{float(factor)!r} * {word}")
        return found

    def _share(self, source: Source) -> Share | None:
        """If it is an agent's part in a meter of the network."""
        given = self._members[source.agent].given
        number = source.number - len(given.section.meters)
        return given.shares[number] if source.kind == "meters" and number >= 0 else None

    def _word(self, source: Source, share: Share | None, holder: str) -> str:
        """A foreign share is one of its agent's meters, which is made for it if need be."""
        agent, ports = source.agent, self._whole.signals[source.agent]
        if not share:
            signals = [] if source.kind == "meters" else ports.of(source.kind)
            name = ([each.name for each in signals] or [*ports.meters])[source.number]
            return f"{_quoted(agent)}.{_quoted(name)}"
        if share.keys:
            return _quoted(share.meter)
        (first, factor), *more = share.reading.coefficients.items()
        if first.kind == "meters" and factor == 1 and not more:
            inner = self._share(source := first)
            name = inner.meter if inner else [*ports.meters][first.number]
            unit = (self._whole.file.meters if inner else self._whole.agents[agent].meters)[
                name
            ].unit
        else:
            name, unit = f"{share.meter}_{agent}", self._whole.file.meters[share.meter].unit
            if name in self._whole.file.meters or name in self._owner:
                cause = f"is the name that the part of {agent} in {share.meter} needs; rename it"
                raise InputError(
                    f"meters.{name}" if name in self._whole.file.meters else f"agents.{name}", cause
                )
            keys = {"of": self._formulas(share.reading, agent)} | ({"unit": unit} if unit else {})
            self._meters[self._owner[agent]][name] = keys
        self._declare(source, name, unit, holder)
        return f"{_quoted(agent)}.{_quoted(name)}"

    def _place_limit(self, limit: SharedLimit, index: int) -> None:
        keys = limit.model_dump(exclude_defaults=True, exclude={"shares"}, warnings=False)
        keeper, *others = members = [*dict.fromkeys(self._owner[agent] for agent in limit.inputs)]
        if not others:
            return self._limits[keeper].append(keys)
        place = f"shared_limits[{index}]"
        if limit.shares and limit.shares.keys() != {*members}:
            cause = f"must have one for each owner of its inputs, which are {', '.join(members)}"
            raise InputError(f"{place}.shares", cause)
        given = limit.shares or self._equal_shares(limit, members, place)
        shares = {owner: given[owner] for owner in members}
        for each in allotments_of(limit.model_copy(update={"shares": shares}), members, place):
            check_sum(each, place)
        keys = {"name": limit.name or f"limit {index + 1}"} | keys
        inputs = self._columns(limit.inputs, "inputs", limit.holder, is_matrix=False)
        self._limits[keeper].append(keys | {"inputs": inputs, "shares": shares})
        for owner in others:
            inputs = {a: each for a, each in limit.inputs.items() if self._owner[a] == owner}
            own = {name: shares[name] for name in (keeper, owner)}
            self._limits[owner].append(keys | {"inputs": inputs, "shares": own})

    def _equal_shares(self, limit: SharedLimit, members: list[str], place: str) -> Data:
        """Each has what its safe inputs use, and as much as any other of the room beyond."""
        rest = dict.fromkeys(members, 0.0)
        for agent, weights in limit.inputs.items():
            row = self._whole.signals[agent].vector("inputs", weights, place)
            rest[self._owner[agent]] += float(row @ self._members[agent].part.inputs.safe)
        rooms = [
            (side - sum(rest.values())) / len(rest) for side in sides_of(limit, place).values()
        ]
        return {
            owner: np.squeeze([float(f"{own + _rounded_in(room):.15g}") for room in rooms]).tolist()
            for owner, own in rest.items()
        }


def _rounded_in(value: float) -> float:
    """To four digits, toward zero."""
    unit = 10.0 ** (np.floor(np.log10(abs(value) or 1)) - 3)
    return float(np.trunc(value / unit * (1 + 1e-14)) * unit)


def _has_sections(part: list[Any]) -> bool:
    return bool(part) and isinstance(part[0], dict)


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"
