"""A whole file, compiled: first what each agent publishes, and then each agent on its own."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.schedules import all_values
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.strict import signal_sizes, stake
from meshmpc.plant.world import Subsystem, Truth, ValueName
from meshmpc.scenario import schema
from meshmpc.scenario.clock import Clock
from meshmpc.scenario.entries import Entry
from meshmpc.scenario.metering import NetworkMeters, network_meters, with_own_meters
from meshmpc.scenario.owners.foreign import Foreign
from meshmpc.scenario.owners.part import OwnersPart
from meshmpc.scenario.ports import signals_of
from meshmpc.scenario.problems import Assignment, CompiledAgent, compile_agent
from meshmpc.scenario.signals import Signals, neighbour
from meshmpc.scenario.terms.shared import SharedLimit
from meshmpc.scenario.truth import compile_plant


class Member(NamedTuple):
    """One agent's section, compiled for the agent, for its site, and for the simulator."""

    given: Assignment
    agent: CompiledAgent
    part: Subsystem
    truth: Truth


class CompiledNetwork:
    """`like` has the same file and clock, and differs at most in what is told or overridden."""

    def __init__(
        self,
        file: schema.ScenarioFile,
        agents: Mapping[str, schema.Agent],
        told: Collection[ValueName],
        like: "CompiledNetwork | None",
        overrides: Mapping[Entry, float],
        clock: Clock,
        part: OwnersPart | None = None,
    ) -> None:
        foreign = part.foreign if part else None
        common = schema.Common.model_construct(
            **{k: getattr(file, k) for k in schema.Common.model_fields}
        )
        self._meters: NetworkMeters = (
            like._meters if like else _ports(file, agents, common, clock, foreign)
        )
        meters = self._meters
        self.ports, self.nesting = meters.ports, meters.nesting
        overridden: dict[str, dict[tuple[str, int], float]] = {}
        for (name, key, number), value in overrides.items():
            overridden.setdefault(name, {})[key, number] = value
        held: dict[str, dict[int, SharedLimit]] = {}
        limits = part.shared_limits if part else file.shared_limits
        planned = [each.whole for each in part.crossing if each.whole] if part else []
        for each in part.crossing if part else ():  # so that an error names its place in the file
            each.weights(_seen_by(each.given.holder, self.ports, foreign))
        for index, limit in enumerate([*limits, *planned]):
            place = f"shared_limits[{index}].inputs.{limit.holder}"
            neighbour(self.ports, "", limit.holder, "inputs", place)
            held.setdefault(limit.holder, {})[index] = limit
        self.members: dict[str, Member] = {}
        for name, section in agents.items():
            top_level = held.get(name, {}), meters.shares.get(name, [])
            given = Assignment(
                name, section, common, clock, *top_level, (), overridden.get(name, {}), foreign
            )
            self.members[name] = self._member(given, told, like.members[name] if like else None)
        self._check_safe_inputs(limits)

    @property
    def value_names(self) -> dict[ValueName, str]:
        """Each value that can vary, with the agent that holds it."""
        return {
            name: agent
            for agent, each in self.members.items()
            for name in (*each.part.named, *each.agent.terms.names)
        }

    def with_stakes(self, islands: Sequence[Sequence[int]]) -> list[Problem]:
        """The problems. One with a hard limit or tolls is told its island's largest cost."""
        members = list(self.members.values())
        problems = [each.agent.problem for each in members]
        for island in islands:
            negotiates = any(problems[i].is_mixed_integer for i in island)
            if strict := [i for i in island if negotiates or problems[i].hinges.strictness.any()]:
                largest = max(stake_of(members[i]) for i in island)
                for index in strict:
                    problems[index] = replace(problems[index], stake=largest)
        return problems

    def _member(
        self, given: Assignment, told: Collection[ValueName], like: Member | None
    ) -> Member:
        if like is None or like.given.overrides != given.overrides:
            like = self._compiled(given)
        names = like.agent.terms.names
        keys = {key for name in names.keys() & told for key in names[name].keys}
        if keys <= like.agent.terms.columns.keys():
            return like
        return self._compiled(replace(given, told=keys))

    def _compiled(self, given: Assignment) -> Member:
        agent = compile_agent(given, _seen_by(given.name, self.ports, given.foreign))
        return Member(given, agent, *compile_plant(given, agent))

    def _check_safe_inputs(self, limits: Sequence[SharedLimit]) -> None:
        for index, limit in enumerate(limits):
            key, values = f"shared_limits[{index}]", self.members[limit.holder].agent.terms.values
            total = sum(
                self.ports[name].vector("inputs", weights, key)
                @ self.members[name].part.inputs.safe
                for name, weights in limit.inputs.items()
            )
            lower, upper = (all_values(values[f"/{key}.{side}"]) for side in ("lower", "upper"))
            if not lower.max() <= total <= upper.min():
                cause = f"the safe inputs put {limit.name or 'the sum'} at {total:g}"
                remedy = "give its members a `safe_input` that keeps them"
                sides = f"{lower.max():g} to {upper.min():g}"
                raise InputError(key, f"{cause}, outside its limits {sides}; {remedy}")


def _ports(
    file: schema.ScenarioFile,
    agents: Mapping[str, schema.Agent],
    common: schema.Common,
    clock: Clock,
    foreign: Foreign | None,
) -> NetworkMeters:
    ports, ranges = {name: signals_of(name, section) for name, section in agents.items()}, {}
    for name, section in agents.items():
        if section.meters or file.meters:
            scope = Assignment(name, section, common, clock).scope(
                ports[name], _seen_by(name, ports, foreign)
            )
            ports[name], ranges[name] = with_own_meters(section, scope)
    return network_meters(file, ports, ranges, clock, foreign.meters if foreign else {})


def _seen_by(
    agent: str, ports: Mapping[str, Signals], foreign: Foreign | None
) -> Mapping[str, Signals]:
    return foreign.seen_by(agent, ports) if foreign else ports


def stake_of(member: Member) -> float:
    """At the operating point, and the schedules' first step."""
    problem, own = member.agent.problem, member.agent.terms.own
    layout = problem.layout
    at_rest = np.zeros((problem.horizon + 1, layout.size))
    at_rest[:, layout.x], at_rest[:, layout.u] = own.origin["states"], problem.inputs.initial
    at_rest[:, layout.s], at_rest[:, -1] = problem.scheduled(0, len(at_rest)), 1
    stages = Stages(problem, initial_parameters(problem))
    return stake(stages, at_rest, signal_sizes(problem, typical_scales(problem)))
