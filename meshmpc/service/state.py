"""What the state folder keeps, and how a service goes on from it."""

import secrets
import time
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import Any

from meshmpc.actors.watcher import PlantStatus
from meshmpc.errors import InputError
from meshmpc.plant.io.readiness import to_measure_anew
from meshmpc.protocols.estimator import shifted
from meshmpc.scenario.dated import with_earlier_rows, with_the_rows_of
from meshmpc.scenario.equipment import sites_of
from meshmpc.scenario.equivalence import are_equivalent
from meshmpc.scenario.loading import SOLVING, Scenario, from_data
from meshmpc.service.changes import carried_over
from meshmpc.service.commands import Commands
from meshmpc.service.journal import MOST_ENTRIES, InForce, JournalEntry, Subject, differences
from meshmpc.service.overrides import Overrides, of_vectors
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
    journal: tuple[JournalEntry, ...] = ()  # the oldest first

    @property
    def in_force(self) -> InForce:
        return InForce(self.base, self.settings, self.commands, self.plant.step)

    def changed(self, subjects: Iterable[Subject], **parts: Any) -> "State":
        """With some parts replaced, and what that does to these subjects in the journal."""
        after = replace(self, **parts)
        return after.noting(differences(self.in_force, after.in_force, subjects, time.time()))

    def starting(self, origin: float, period: float) -> "State":
        """With the scenarios on the clock, whose step 0 is at this moment."""
        base = self.base.starting(origin, time.time(), period)
        return replace(self, base=base, given=base if self.base is self.given else self.given)

    def noting(self, entries: Iterable[JournalEntry]) -> "State":
        return replace(self, journal=(*self.journal, *entries)[-MOST_ENTRIES:])

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "settings": vars(self.settings) | {"overrides": self.settings.overrides.to_rows()},
            "commands": vars(self.commands),
            "standing": vars(self.plant) | {"estimates": dict(self.plant.estimates)},
            "journal": [*map(astuple, self.journal)],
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
    saved, source = read_checkpoint(folder / FILE), f"the scenario in {folder}"
    applied, learners = saved.get("applied"), saved["learners"]
    if scenario.spans and sites_of(scenario, options.url, options.period):
        scenario, saved["scenario"] = _with_todays_series(scenario, saved["scenario"])
    base, last = scenario, scenario  # the one to run, and the one that ran last
    if _is_same(saved["scenario"], scenario):
        base = last = from_data(applied, source, None) if applied else scenario
    elif not (applied and _is_same(applied, scenario)):
        last = from_data(applied or saved["scenario"], source, None)
    # Format 1 has a pause as its only command.
    paused = {"paused": saved["standing"].get("paused", False)}
    commands = Commands.from_dict(saved.get("commands", paused))
    settings, plant = _settings(saved["settings"], last), _plant(saved["standing"])
    if last is not base:
        snapshot, kept = plant.snapshot or {}, ("inputs", "namespaces", "memory")
        plant = replace(plant, snapshot={key: snapshot.get(key, {}) for key in kept}, estimates={})
        commands, learners = commands.carried_over(last, scenario, options.url), {}
        overrides = settings.overrides.carried_over(last, scenario)
        settings = carried_over(settings, last, scenario) if applied else settings
        settings = replace(settings, overrides=overrides)
    journal = tuple(JournalEntry(*row) for row in saved.get("journal", ()))
    given_policy = policy or saved["given_policy"]
    state = State(
        scenario, base, given_policy, settings, commands, plant, learners, journal=journal
    )
    if policy not in (None, saved["given_policy"]):
        settings = replace(settings.with_policy(policy), version=settings.version + 1)
        state = state.changed([Subject("policy")], settings=settings, learners={})
    return replace(state, name=saved.get("name", state.name))


def _settings(saved: dict[str, Any], scenario: Scenario) -> Settings:
    """Formats 1 and 2 have whole vectors for overrides, and format 2 the agents with a price."""
    overrides = Overrides.from_rows(saved.get("overrides", []))
    for key, top in (("setpoints", "cost.setpoint"), ("limits", "limits")):
        if saved.get(key):
            overrides = overrides.edited(of_vectors(scenario, top, saved[key], time.time()))
    prices = (name for name in scenario.value_names if name[1].endswith(".price"))
    told = saved.get("told", []) + [list(n) for n in prices if n[0] in saved.get("priced", ())]
    same = {key: saved[key] for key in ("version", "mode", "policy", "earlier")}
    return Settings(**same, overrides=overrides, told=told, stopped=saved.get("stopped"))


def _plant(saved: dict[str, Any]) -> PlantStatus:
    """Formats 1 and 2 have no estimates. One may have been heard a little after the plant was."""
    snapshot, step = saved["snapshot"] or {}, saved["step"]
    agents = to_measure_anew(snapshot.get("agents", {}) if "estimates" in saved else {})
    estimates = {
        agent: shifted(each, min(0, step - each["step"]))
        for agent, each in saved.get("estimates", {}).items()
        if each and "step" in each
    }
    known = snapshot | {"agents": agents}, saved.get("accounts", {}), estimates
    return PlantStatus(step, *known, saved.get("origin"), saved.get("period"))


def _with_todays_series(scenario: Scenario, saved: dict[str, Any]) -> tuple[Scenario, Any]:
    """Files have their new rows, and those that were saved fill any time until they begin.

    Returns the scenario, and what was saved of it with the same series.
    """
    data = with_earlier_rows(given := scenario.to_dict(), saved, time.time())
    whole = scenario if data == given else from_data(data, scenario.source, None)
    return whole, with_the_rows_of(saved, data)


def _is_same(saved: dict[str, Any], scenario: Scenario) -> bool:
    both = saved, scenario.to_dict()
    return are_equivalent(*({k: v for k, v in each.items() if k not in SOLVING} for each in both))


def name_in(folder: Path) -> str:
    if not has_checkpoint(folder / FILE) or not (
        name := read_checkpoint(folder / FILE).get("name")
    ):
        raise InputError(folder, "is not the state of a service that outlives its driver")
    return str(name)
