"""What the state folder keeps, and how a service goes on from it."""

import secrets
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from meshmpc.actors.watcher import PlantStatus
from meshmpc.errors import InputError
from meshmpc.scenario.equivalence import are_equivalent
from meshmpc.scenario.loading import SOLVING, Scenario, from_data
from meshmpc.service.changes import carried_over
from meshmpc.service.commands import Commands
from meshmpc.service.settings import PolicyData, Settings
from meshmpc.service.setup import Options
from meshmpc.storage.checkpoint import has_checkpoint, read_checkpoint

FILE = "service.bin"


@dataclass(frozen=True)
class State:
    """All that a service must remember."""

    given: Scenario  # at the start
    base: Scenario  # the same, unless another was applied since
    given_policy: PolicyData = None
    settings: Settings = field(default_factory=Settings)
    commands: Commands = field(default_factory=Commands)
    plant: PlantStatus = field(default_factory=PlantStatus)
    learners: dict[int, Any] = field(default_factory=dict)  # after the last whole update
    name: str = field(default_factory=lambda: secrets.token_hex(4))  # that its actors bear

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "settings": vars(self.settings),
            "commands": vars(self.commands),
            "standing": asdict(self.plant),
            "learners": self.learners,
            "given_policy": self.given_policy,
            "scenario": self.given.to_dict(),
            "applied": None if self.base is self.given else self.base.to_dict(),
        }


def restored(scenario: Scenario, options: Options) -> State:
    """The state wins over the scenario and the policy, unless they differ from last time's."""
    folder, policy = options.folder, options.policy.to_dict() if options.policy else None
    if folder is None or not has_checkpoint(folder / FILE):
        return State(scenario, scenario, policy, Settings(policy=policy))
    saved, base, source = read_checkpoint(folder / FILE), scenario, f"the scenario in {folder}"
    standing = saved["standing"]
    snapshot, learners, applied = (
        standing["snapshot"] or {},
        saved["learners"],
        saved.get("applied"),
    )
    # Format 1 has a pause as its only command.
    commands = Commands.from_dict(saved.get("commands", {"paused": standing.get("paused", False)}))
    settings = Settings(**{key: each for key, each in saved["settings"].items() if key != "priced"})
    for agent in saved["settings"].get("priced", ()):  # as format 2 names them
        told = [list(n) for n in scenario.value_names if n[0] == agent and n[1].endswith(".price")]
        settings = replace(settings, told=settings.told + told)
    if _is_same(saved["scenario"], scenario):
        base = from_data(applied, source, None) if applied else scenario
    elif not (applied and _is_same(applied, scenario)):
        snapshot, learners = (
            {key: snapshot.get(key, {}) for key in ("inputs", "namespaces", "memory")},
            {},
        )
        last = from_data(applied or saved["scenario"], source, None)
        commands = commands.carried_over(last, scenario, options.url)
        settings = carried_over(settings, last, scenario) if applied else settings
    if policy not in (None, saved["given_policy"]):
        settings, learners = replace(settings.with_policy(policy), version=settings.version + 1), {}
    snapshot = snapshot | {"agents": {}}  # each must measure anew
    plant = PlantStatus(standing["step"], snapshot, standing.get("accounts", {}))
    state = State(
        scenario, base, policy or saved["given_policy"], settings, commands, plant, learners
    )
    return replace(state, name=saved.get("name", state.name))


def _is_same(saved: dict[str, Any], scenario: Scenario) -> bool:
    both = saved, scenario.to_dict()
    return are_equivalent(*({k: v for k, v in each.items() if k not in SOLVING} for each in both))


def name_in(folder: Path) -> str:
    if not has_checkpoint(folder / FILE) or not (
        name := read_checkpoint(folder / FILE).get("name")
    ):
        raise InputError(folder, "is not the state of a service that outlives its driver")
    return str(name)
