"""A checked scenario, from a file, a built-in name or plain data."""

import logging
import os
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.schedules import at_step
from meshmpc.plant.world import ValueName, World
from meshmpc.scenario.clock import Clock, Span, misplaced, simulated, spans_in
from meshmpc.scenario.documents import read_document
from meshmpc.scenario.entries import Entry, entries_of
from meshmpc.scenario.graph import islands_of, places_of
from meshmpc.scenario.network import CompiledNetwork
from meshmpc.scenario.owners.borders import Borders
from meshmpc.scenario.owners.keys import with_certificates
from meshmpc.scenario.owners.part import part_of
from meshmpc.scenario.resolving import Resolver
from meshmpc.scenario.schema import FORMAT, Agent, ScenarioFile
from meshmpc.scenario.sections import Signal
from meshmpc.scenario.shorthand import all_agents
from meshmpc.scenario.spread import build_spread
from meshmpc.scenario.validation import suggestion, validated

LEAST_DISCOUNT = 1e-30  # of the last stage
BUILT_IN = Path(str(resources.files("meshmpc.scenario") / "builtin"))
SOLVING = ("solver", "deployment")  # the sections that say how to solve, and not what


class Scenario:
    """A network, checked from end to end. Make one with `load`."""

    def __init__(
        self,
        file: ScenarioFile,
        source: str,
        told: Collection[ValueName] = (),
        like: "Scenario | None" = None,
        overrides: Mapping[Entry, float] | None = None,
        clock: Clock | None = None,
    ) -> None:
        """The values in `told` get a place in the stage vector even if they are constant.

        An agent that is as in the scenario that this one is `like` is not compiled again.
        Without a `clock`, it has that one's, or a simulation's.
        """
        if file.time == "continuous" and file.dt is None:
            raise InputError("dt", "is missing: continuous time needs the seconds between steps")
        if file.coupling_hold == "ramp" and file.time != "continuous":
            raise InputError(
                "coupling_hold", "needs `time: continuous`; a discrete model has no hold"
            )
        _check_settings(file)
        self.file, self.source = file, source
        self.files: list[str] = []  # how each file that it names was read
        self.file_warnings: list[str] = []  # of other readings that fit too
        self.resolver: Resolver | None = None  # that read its files
        self.spans: dict[str, Span] = like.spans if like else spans_in(file)
        usual = simulated(file.start, self.spans, file.step_seconds, file.timezone)
        self.clock: Clock = clock or (like.clock if like else usual)
        self.agents: dict[str, Agent] = like.agents if like else all_agents(file)
        self.overrides = dict(overrides or {})
        self.names = list(self.agents)
        compiled = like.network if like else None
        part = part_of(file, self.agents)
        told = {*told, *(part.told if part else ())}
        self.shared_limits = part.shared_limits if part else file.shared_limits
        network = CompiledNetwork(
            file, self.agents, told, compiled, self.overrides, self.clock, part
        )
        self.network: CompiledNetwork = network
        self.told, self.signals, self.value_names = {*told}, network.ports, network.value_names
        self.values = {name: each.agent.terms.values for name, each in network.members.items()}
        problems = [each.agent.problem for each in network.members.values()]
        self.places = places_of(
            problems, file.border.nesting if part else network.nesting, bool(part)
        )
        islands = islands_of(self.places)
        self.islands = [[self.names[i] for i in island] for island in islands]
        self.problems = network.with_stakes(islands)
        self.borders = Borders(file, part, network, self.places) if part else None
        if self.borders:
            self.problems = self.borders.with_pull(self.problems)
        self.spreads = [build_spread(self.agents[each.name], each) for each in self.problems]
        self.world = World(
            [each.part for each in network.members.values()],
            [each.truth for each in network.members.values()],
            file.horizon,
            file.dt if file.time == "continuous" else None,
            file.simulation.common_noise,
            file.simulation.disturbance_lead,
            file.deployment.tolerance,
            network.nesting,
            bool(part),
        )
        self.rations = self.borders.rations(self.world) if self.borders else ()

    def telling(self, names: Iterable[ValueName]) -> "Scenario":
        """One in which these values can be told as it runs. It is this one, if they can be now."""
        new = {name for name in names if name in self.value_names and name not in self.world.named}
        return (
            Scenario(self.file, self.source, self.told | new, self, self.overrides) if new else self
        )

    def overriding(self, values: Mapping[ValueName, float]) -> "Scenario":
        """One in which these `entries` are constant. No forecast takes their place there."""
        overrides = {self.entries[name]: value for name, value in values.items()}
        return Scenario(self.file, self.source, self.told, self, overrides) if values else self

    @property
    def uses_the_clock(self) -> bool:
        return bool(self.spans or self.file.timezone)

    def starting(self, origin: float, now: float, period: float) -> "Scenario":
        """One whose step 0 is at this moment, as it is seen `now`. Both are seconds since 1970."""
        if not self.uses_the_clock:
            return self
        clock = Clock(origin, now, self.file.step_seconds or period, self.file.timezone)
        return Scenario(self.file, self.source, self.told, None, self.overrides, clock)

    def starting_now(self, period: float) -> "Scenario":
        return self.starting(now := time.time(), now, period)

    @property
    def clock_warnings(self) -> list[str]:
        return list(misplaced(self.clock, self.spans))

    @property
    def series_files(self) -> list[Path]:
        return self.resolver.series_files if self.resolver else []

    def read_again(self) -> dict[str, Any]:
        """As `to_dict`, with the series that its files have now."""
        assert self.resolver
        try:
            file = validated(ScenarioFile, self.resolver.resolved_again())
            return _as_data(file.model_copy(update={"owners": self.file.owners}))
        except InputError as error:
            raise error.within(self.source) from None

    @cached_property
    def entries(self) -> dict[ValueName, Entry]:
        """Every single set-point, limit and price."""
        members = self.network.members.values()
        return {name: e for each in members for name, e in entries_of(each.agent.terms).items()}

    def value_name(self, owner: str, name: str, place: str) -> ValueName:
        """Raises `InputError` unless that agent, or meter of the network, has such a value."""
        if (owner, name) in self.value_names:
            return owner, name
        choices = [each for other, each in self.value_names if other == owner]
        if not choices and owner not in self.signals:
            owners = [*dict.fromkeys([*self.names, *(other for other, _ in self.value_names)])]
            raise InputError(
                place, f"{owner!r} is not an agent or a meter" + suggestion(owner, owners)
            )
        hints = {
            "setpoint": "only a signal with a weight in Q, R or `output` has a set-point",
            **dict.fromkeys(
                ("lower", "upper"), "a limit must be in the scenario, and not go with a rate"
            ),
        }
        hint = hints.get(name.rpartition(".")[2])
        cause = f"is no value of {owner} that can vary" + f" ({hint})" * bool(hint)
        raise InputError(place, cause + suggestion(name, choices))

    @property
    def recorded(self) -> list[tuple[str, str, Signal]]:
        """The kind, the agent and the signal of each reading, and then of each input."""
        everyone = self.signals.items()
        return [
            ("output" if own.outputs else "state", name, signal)
            for name, own in everyone
            for signal in own.of("outputs")
        ] + [("input", name, signal) for name, own in everyone for signal in own.inputs]

    def sensors(self, agent: int, numbers: Iterable[int]) -> list[str]:
        """Some of an agent's readings, as AGENT.SIGNAL."""
        own = self.signals[self.names[agent]]
        return [f"{own.agent}.{own.of('outputs')[number].name}" for number in numbers]

    def traces(self, agent: str) -> list[tuple[Signal, str, int, float, float]]:
        """An agent's readings and inputs, each with its kind, position and fixed limits."""
        index, own = self.names.index(agent), self.signals[agent]
        part, world = self.world.parts[index], self.world
        soft = self.problems[index].soft
        first = (
            self.problems[index].layout.states + len(self.agents[agent].limits.coupled)
            if own.outputs
            else 0
        )
        return [
            (signal, kind, place.start + i, limits.lower[row + i], limits.upper[row + i])
            for signals, kind, place, limits, row in (
                (own.of("outputs"), "readings", world.readings[index], soft, first),
                (own.inputs, "inputs", world.inputs[index], part.inputs, 0),
            )
            for i, signal in enumerate(signals)
        ]

    def reading_limits(self, agent: str, step: int) -> Array:
        """The lower and the upper limits of what the agent's sensors give, at a step."""
        values, kinds = (
            self.values[agent],
            ["output"] + ["state"] * (not self.signals[agent].outputs),
        )
        lower, upper = (
            [at_step(values[f"limits.{kind}.{side}"], step) for kind in kinds]
            for side in ("lower", "upper")
        )
        return np.array([np.max(lower, axis=0), np.min(upper, axis=0)])

    def to_dict(self) -> dict[str, Any]:
        """The scenario as plain data, with matrix files read in. `load` takes it back."""
        return _as_data(self.file)

    def to_yaml(self) -> str:
        """The same with every setting spelt out, so that later defaults cannot change a run."""
        settings = {"simulation", "solver", "deployment", "learning", "discount", "time"}
        data = self.to_dict() | self.file.model_dump(include=settings, exclude_none=True)
        dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
        text: str = yaml.dump(
            data, Dumper=dumper, sort_keys=False, default_flow_style=None, allow_unicode=True
        )
        return text


Edit = Callable[[ScenarioFile], ScenarioFile]
ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.yaml"))


def load(scenario: ScenarioLike) -> Scenario:
    """Read and check a scenario: a file, a built-in name, or a mapping with a file's keys."""
    return scenario if isinstance(scenario, Scenario) else load_with(scenario, None)


def load_with(scenario: str | os.PathLike[str] | Mapping[str, Any], edit: Edit | None) -> Scenario:
    """`edit` may change the keys before they are checked against each other."""
    if isinstance(scenario, Mapping):
        return from_data(dict(scenario), "scenario", Path(), edit)
    source, path = os.fspath(scenario), Path(scenario)
    if source in built_in_names() and not path.is_file():
        path = BUILT_IN / f"{source}.yaml"
    elif not path.suffix and not os.path.lexists(path):
        cause = "there is no such file or built-in scenario"
        raise InputError(source, cause + suggestion(source, built_in_names()))
    return from_data(read_document(path), source, path.parent, edit)


def from_data(data: Any, source: str, folder: Path | None, edit: Edit | None = None) -> Scenario:
    """Matrix files are looked for in `folder`. With None, the data may not name any."""
    try:
        version = str(data.get("format", "")) if isinstance(data, dict) else ""
        if version.isdecimal() and float(version) > FORMAT:
            raise InputError("format", f"is {version}, but this meshmpc reads up to {FORMAT}")
        with np.errstate(all="ignore"):
            files = Resolver(data, folder)
            file = validated(ScenarioFile, files.resolved())
            if file.owner is not None:
                file = file.model_copy(update={"owners": with_certificates(file.owners, folder)})
            scenario = Scenario(edit(file) if edit else file, source)
    except InputError as error:
        raise error.within(source) from None
    scenario.files, scenario.file_warnings = files.notes, list(files.warnings)
    scenario.resolver = files if files.series_files else None
    for warning in [*scenario.file_warnings, *scenario.clock_warnings]:
        logging.getLogger("meshmpc").warning("%s", warning)
    return scenario


def _as_data(file: ScenarioFile) -> dict[str, Any]:
    return {"format": FORMAT} | file.model_dump(exclude_defaults=True, warnings=False)


def _check_settings(file: ScenarioFile) -> None:
    if (file.control_horizon or 0) > file.horizon:
        raise InputError("control_horizon", f"is longer than the horizon of {file.horizon}")
    if file.discount**file.horizon < LEAST_DISCOUNT:
        useful = max(1, int(np.log(LEAST_DISCOUNT) / np.log(file.discount)))
        cause = f"at this discount, stages past {useful} count for nothing; shorten it"
        raise InputError("horizon", cause)
    backend = file.solver.backend
    if backend not in ("auto", "daqp", "osqp"):
        from qpsolvers import available_solvers

        if backend not in available_solvers:
            cause = f"{backend!r} is not installed" + suggestion(backend, available_solvers)
            raise InputError("solver.backend", cause)
    paper = file.learning.paper
    if not paper.newest <= paper.sample <= paper.memory:
        raise InputError("learning.paper", "needs newest <= sample <= memory")
