"""The journal of changes: when each was made, to what, and the old value and the new in words."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from meshmpc.scenario.loading import Scenario
from meshmpc.service.commands import Commands
from meshmpc.service.overrides import scheduled
from meshmpc.service.settings import Settings

MOST_ENTRIES = 2000  # the newest are kept
Kind = Literal["override", "input", "mode", "pause", "policy", "forecast", "scenario"]


class Subject(NamedTuple):
    """Something that an operator can change."""

    kind: Kind
    owner: str = ""  # an agent, or a meter of the network
    name: str = ""

    def __str__(self) -> str:
        return f"{self.owner}.{self.name}" if self.name else self.kind


MODE, PAUSE, POLICY = Subject("mode"), Subject("pause"), Subject("policy")


@dataclass(frozen=True)
class JournalEntry:
    """One change of one subject."""

    time: float  # seconds since 1970
    step: int
    kind: Kind
    subject: str
    old: str
    new: str


class InForce(NamedTuple):
    """All that operators have set, at one step."""

    scenario: Scenario  # without the overrides
    settings: Settings
    commands: Commands
    step: int

    def words(self, subject: Subject) -> str:
        kind, owner, name = subject
        if kind == "override":
            return self._override(owner, name)
        if kind == "input":
            return self._input(owner, name)
        if kind == "forecast":
            is_told = name in self.commands.forecasts.get(owner, {})
            return "a forecast" if is_told else "the scenario's"
        if kind == "mode":
            return "shadow" if self.commands.shadow else self.settings.mode
        if kind == "pause":
            return "paused" if self.commands.paused else "running"
        if (policy := self.settings.policy) is None:
            return "untrained"
        digest = hashlib.sha256(json.dumps(policy["agents"], sort_keys=True).encode()).hexdigest()
        return f"policy {digest[:8]}, after {policy['steps']:,} steps"

    def _override(self, owner: str, name: str) -> str:
        if (override := self.settings.overrides.by_name.get((owner, name))) is None:
            return f"{_number(scheduled(self.scenario, (owner, name), self.step))} (the scenario's)"
        if override.until is None:
            return _number(override.value)
        end = datetime.fromtimestamp(override.until, UTC)
        return f"{_number(override.value)}, until {end:%Y-%m-%d %H:%M:%S} UTC"

    def _input(self, agent: str, signal: str) -> str:
        if signal in (fixed := self.commands.fixed.get(agent, {})):
            return f"fixed at {_number(fixed[signal])}"
        if signal not in (manual := self.commands.manual.get(agent, {})):
            return "auto"
        return "manual" if manual[signal] is None else f"manual, at {_number(manual[signal])}"


def differences(
    before: InForce, after: InForce, subjects: Iterable[Subject], now: float
) -> list[JournalEntry]:
    each = ((subject, before.words(subject), after.words(subject)) for subject in subjects)
    return [
        JournalEntry(now, after.step, subject.kind, str(subject), old, new)
        for subject, old, new in each
        if old != new
    ]


def _number(value: float) -> str:
    return f"{value:.10g}" if abs(value) < float("inf") else "no limit"
