"""A policy: each agent's learned parameters, in a JSON file that people can read."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from meshmpc.errors import InputError
from meshmpc.files.text import read_text
from meshmpc.mpc.arrays import LARGEST, Array
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.noises import NOISES, SENSOR
from meshmpc.mpc.parameters import (
    DEFINITE,
    Parameters,
    ParameterSpace,
    flatten,
    initial_parameters,
    model_columns,
)
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import transition
from meshmpc.scenario import numbers
from meshmpc.scenario.documents import parse_json
from meshmpc.scenario.loading import Scenario, ScenarioLike, load
from meshmpc.scenario.sections import Section
from meshmpc.scenario.validation import suggestion, validated
from meshmpc.storage.atomic import write_text

FORMAT = 1
MAX_BYTES = 256 * 2**20


class _AgentEntry(Section):
    states: int
    inputs: int
    neighbours: list[str]
    parameters: dict[str, numbers.Numbers]


class PolicyFile(Section):
    kind: Literal["meshmpc-policy"]
    format: int = Field(ge=1)
    scenario: str = ""
    steps: int = 0
    agents: dict[str, _AgentEntry]


@dataclass(frozen=True)
class Policy:
    """The learned blocks of every agent. Blocks that it leaves out come from the scenario."""

    content: PolicyFile
    source: str = "policy"

    @classmethod
    def of(cls, scenario: Scenario, parameters: Sequence[Parameters], steps: int = 0) -> "Policy":
        agents = {}
        for problem, own in zip(scenario.problems, parameters, strict=True):
            initial = initial_parameters(problem)
            kept = [
                n for n in own if n in problem.learned or not np.array_equal(own[n], initial[n])
            ]
            agents[problem.name] = _AgentEntry.model_construct(
                **_dimensions(problem), parameters={name: own[name].tolist() for name in kept}
            )
        name = scenario.file.name
        return cls(
            PolicyFile(
                kind="meshmpc-policy", format=FORMAT, scenario=name, steps=steps, agents=agents
            )
        )

    @classmethod
    def initial(cls, scenario: ScenarioLike) -> "Policy":
        """The blocks that the scenario learns, at the values that it gives them."""
        network = load(scenario)
        return cls.of(network, [initial_parameters(problem) for problem in network.problems])

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Policy":
        """From a policy file, or from a run's folder."""
        file = Path(path, "policy.json") if Path(path).is_dir() else Path(path)
        text = read_text(file, MAX_BYTES)
        try:
            data = parse_json(text)
        except InputError as error:
            cause = f"{error.cause}; is it a policy file?"
            raise InputError(error.place, cause).within(file) from None
        return cls.from_dict(data, str(file))

    @classmethod
    def from_dict(cls, data: Any, source: str = "policy") -> "Policy":
        if not isinstance(data, dict) or data.get("kind") != "meshmpc-policy":
            raise InputError(source, "is not a meshmpc policy")
        if isinstance(data.get("format"), int) and data["format"] > FORMAT:
            cause = f"has format {data['format']}, but this meshmpc reads up to {FORMAT}"
            raise InputError(source, cause)
        try:
            return cls(validated(PolicyFile, data), source)
        except InputError as error:
            raise error.within(source) from None

    def to_dict(self) -> dict[str, Any]:
        return self.content.model_dump(warnings=False)

    def write(self, path: str | os.PathLike[str]) -> None:
        write_text(Path(path), _readable(self.to_dict()) + "\n")

    def blocks(self, agent: str) -> dict[str, Array]:
        """One agent's learned parameters, by block."""
        return {
            name: numbers.evaluated(np.array(value, object), f"agents.{agent}.parameters.{name}")
            for name, value in self.content.agents[agent].parameters.items()
        }

    @property
    def names(self) -> dict[str, list[str]]:
        """Those of the blocks that it holds, by agent."""
        return {agent: list(entry.parameters) for agent, entry in self.content.agents.items()}

    def with_blocks(self, changes: Mapping[str, Mapping[str, Any]]) -> "Policy":
        """A copy with these blocks in place of its own, or beside them. They are by agent."""
        agents = dict(self.content.agents)
        if not (
            isinstance(changes, Mapping) and all(isinstance(e, Mapping) for e in changes.values())
        ):
            raise InputError("changes", 'must be by agent and block, as in {"a": {"b": [0, 1]}}')
        for agent, blocks in ((str(name), own) for name, own in changes.items()):
            if agent not in agents:
                raise InputError(agent, "is not an agent" + suggestion(agent, list(agents)))
            own = dict(agents[agent].parameters)
            for name, value in blocks.items():
                block = _finite(value, f"{agent}.{name}")
                if name in own and block.shape != (shape := np.shape(own[name])):
                    if block.size != 1 or math.prod(shape) != 1:
                        cause = f"has the shape {block.shape}, but the policy has {shape}"
                        raise InputError(f"{agent}.{name}", cause)
                    block = block.reshape(shape)
                own[name] = block.tolist()
            agents[agent] = agents[agent].model_copy(update={"parameters": own})
        return Policy(self.content.model_copy(update={"agents": agents}))

    def to_vector(self) -> Array:
        """All its numbers: by agent, then by block, then by row."""
        return np.concatenate([flatten(self.blocks(a), own) for a, own in self.names.items()])

    def with_vector(self, vector: Any) -> "Policy":
        """A copy with these numbers. Of a weight it keeps the symmetric part, as the cost does."""
        given, count = _finite(vector, "vector"), len(self.to_vector())
        if given.shape != (count,):
            cause = f"has the shape {given.shape}, but the policy has {count} numbers"
            raise InputError("vector", cause)
        changes = {agent: self.blocks(agent) for agent in self.names}
        for blocks in changes.values():
            for name, old in blocks.items():
                new, given = given[: old.size].reshape(old.shape), given[old.size :]
                blocks[name] = (new + new.T) / 2 if name in DEFINITE else new
        return self.with_blocks(changes)

    def parameters(self, scenario: Scenario) -> list[Parameters]:
        """Every block of every agent, once the policy is checked to be for this network."""
        agents = self.content.agents
        if set(agents) != set(scenario.names):
            found, needed = (", ".join(list(names)[:10]) for names in (agents, scenario.names))
            cause = f"is for another network: it has the agents {found}, but {scenario.source} has"
            raise InputError(self.source, f"{cause} {needed}")
        try:
            return [_fitted(agents[problem.name], problem) for problem in scenario.problems]
        except InputError as error:
            raise error.within(self.source) from None


PolicyLike = Policy | str | os.PathLike[str] | None


def parameters_for(scenario: Scenario, policy: PolicyLike) -> list[Parameters]:
    if policy is None:
        return [initial_parameters(problem) for problem in scenario.problems]
    return checked_policy(scenario, policy)[1]


def checked_policy(scenario: Scenario, given: PolicyLike) -> tuple[Policy, list[Parameters]]:
    """The policy, and every block of every agent under it."""
    if given is None:
        return Policy.initial(scenario), parameters_for(scenario, None)
    if not isinstance(given, Policy | str | os.PathLike):
        kind = type(given).__name__
        raise InputError("policy", f"must be a Policy, or the path of one, and not a {kind}")
    policy = given if isinstance(given, Policy) else Policy.read(given)
    return policy, policy.parameters(scenario)


def check_agent(problem: Problem, parameters: Parameters) -> Parameters:
    """Raises `InputError` unless a policy file could hold them."""
    blocks = {name: block.tolist() for name, block in parameters.items() if block.size}
    return _fitted(_AgentEntry.model_construct(**_dimensions(problem), parameters=blocks), problem)


def _finite(given: Any, place: str) -> Array:
    try:
        found = np.array(given)
    except ValueError:
        raise InputError(place, "its rows must be equally long") from None
    if found.dtype.kind not in "iuf" or not (np.abs(found) <= LARGEST).all():
        raise InputError(place, f"must be finite numbers, no larger than {LARGEST:g}")
    return found.astype(float)


def _dimensions(problem: Problem) -> dict[str, Any]:
    layout = problem.layout
    return {"states": layout.states, "inputs": layout.inputs, "neighbours": layout.depends_on}


def _fitted(entry: _AgentEntry, problem: Problem) -> Parameters:
    top, space = f"agents.{problem.name}", ParameterSpace(problem)
    for key, needed in _dimensions(problem).items():
        if (found := getattr(entry, key)) != needed:
            cause = f"is {found}, but the scenario has {needed}: the policy is for another network"
            raise InputError(f"{top}.{key}", cause)
    parameters = dict(space.initial)
    for name, value in entry.parameters.items():
        place = f"{top}.parameters.{name}"
        if name not in parameters:
            raise InputError(place, "is not a parameter of this agent in the scenario")
        block = numbers.evaluated(np.array(value, dtype=object), place)
        if block.shape != parameters[name].shape:
            cause = f"has the shape {block.shape}, but the scenario needs {parameters[name].shape}"
            raise InputError(place, cause)
        if name in DEFINITE:
            numbers.weight(
                block,
                len(block),
                place,
                "",
                definite=name == "R" and bool(np.diag(problem.cost.R).all()),
            )
        if name in ("weights", "violation", *NOISES) and (block < 0).any():
            raise InputError(place, "must not be negative")
        if name == SENSOR and not block.all() and (problem.filter or block.any()):
            raise InputError(place, "is a standard deviation, so it must be positive")
        parameters[name] = block
    try:
        crossed, model = space.crossed(parameters), transition(problem, parameters)
    except ExpressionError as error:
        raise InputError(top, str(error)) from None
    if crossed.any():
        raise InputError(top, "its shifts put a lower limit above its upper limit")
    for name, columns in model_columns(problem.layout).items():
        kind, _, source = name.partition(".")
        if source and model[:, columns][:, ~problem.used[columns]].any():
            noun = "inputs" if kind == "input_coupling" else "states"
            cause = f"uses {noun} of {source} that the scenario does not share"
            raise InputError(top, f"{cause}; add {name} to `learn`")
    return parameters


def _readable(data: Any, indent: str = "") -> str:
    """JSON with one line for each block."""
    if not isinstance(data, dict) or not data:
        return json.dumps(data, ensure_ascii=False, allow_nan=False)
    inner = indent + "  "
    lines = [f"{inner}{_readable(key)}: {_readable(value, inner)}" for key, value in data.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
