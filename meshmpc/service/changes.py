"""A new scenario for a running service: whether it may be taken, what differs, and what is kept."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from meshmpc.driver.arguments import period_of
from meshmpc.errors import InputError
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.plant.equipment.site import Credentials, Site
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.warnings import islands_in_words
from meshmpc.service.settings import PolicyData, Settings
from meshmpc.service.setup import Options, Setup
from meshmpc.storage.policy import Policy, check_agent


@dataclass(frozen=True)
class Change:
    """`version` and `step` are None until it is applied."""

    joining: list[str]
    leaving: list[str]
    changed: dict[str, list[str]]  # by agent: the keys that differ
    settings: list[str]  # the scenario's own keys that differ
    warnings: list[str] = field(default_factory=list)
    version: int | None = None
    step: int | None = None

    def in_words(self) -> str:
        parts = {
            "joins": self.joining,
            "leaves": self.leaving,
            "changes": [*self.changed, *self.settings],
        }
        listed = (
            f"{word}: {', '.join(names[:10])}{', and more' * (len(names) > 10)}"
            for word, names in parts.items()
            if names
        )
        return "; ".join(listed) or "the same"


def difference(old: Scenario, new: Scenario) -> Change:
    staying = [name for name in new.names if name in old.agents]
    changed = {
        name: list(_differing(_plain(old.agents[name]), _plain(new.agents[name])))
        for name in staying
    }
    before, after = (each.to_dict() | {"agents": None, "network": None} for each in (old, new))
    return Change(
        [name for name in new.names if name not in old.agents],
        [name for name in old.names if name not in new.agents],
        {name: keys for name, keys in changed.items() if keys},
        list(_differing(before, after)),
    )


def carried_over(settings: Settings, old: Scenario, new: Scenario) -> Settings:
    """What operators set and agents learned stays, except where the scenario now says otherwise."""
    policy, overrides = (
        _policy(settings.policy, old, new),
        settings.overrides.carried_over(old, new),
    )
    return replace(settings, policy=policy, earlier=[], overrides=overrides)


def check_allowed(
    now: Setup, new: Setup, given: Sequence[Site], options: Options, mode: str
) -> None:
    """`given` are the sites that the service was started with."""
    if options.plant:
        raise InputError("scenario", "cannot be changed, as the plant is a program's own")
    if bool(new.sites) != bool(now.sites):
        raise InputError(
            "equipment", "a running service cannot change between equipment and the simulator"
        )
    if new.base.file.owner != now.base.file.owner:
        raise InputError("owner", "a running service cannot become another owner's, or nobody's")
    if (period := period_of(new.base, None)) != period_of(now.base, None):
        raise InputError(
            "dt", f"a period of {period:g} s in place of the present one needs a restart"
        )
    if mode == "learning":
        check_can_learn(new.base)
    check_credentials(new.sites, given)


def check_credentials(sites: Sequence[Site], given: Sequence[Site]) -> None:
    """They go only where whoever started the service has said that they may."""
    known = {(site.url, site.credentials_name) for site in given}
    for site in sites:
        variable = f"{Credentials.prefix(site.credentials_name)}URL"
        allowed = (site.url, site.credentials_name) in known or os.environ.get(variable) == site.url
        if (site.credentials or site.credentials_name) and not allowed:
            cause = f"would get credentials; start the service with {variable}"
            raise InputError(site.url, f"{cause} set to it, if they are meant for it")


def check_can_learn(scenario: Scenario) -> None:
    if len(scenario.islands) > 1:
        raise InputError(
            "mode", f"{islands_in_words(scenario)}; learning needs sums over all agents"
        )


def _policy(policy: PolicyData, old: Scenario, new: Scenario) -> PolicyData:
    """A learned block stays if the scenario's own value for it has."""
    if policy is None:
        return None
    learned = Policy.from_dict(policy).parameters(old)
    before = {
        p.name: (initial_parameters(p), own) for p, own in zip(old.problems, learned, strict=True)
    }
    parameters = [initial_parameters(problem) for problem in new.problems]
    for index, problem in enumerate(new.problems):
        (given, own), now = before.get(problem.name, ({}, {})), parameters[index]
        blocks = now | {
            name: own[name]
            for name in own
            if name in now and np.array_equal(given[name], now[name])
        }
        with contextlib.suppress(
            InputError
        ):  # such as margins that its new limits have no room for
            parameters[index] = check_agent(problem, blocks)
    return Policy.of(new, parameters, policy["steps"]).to_dict()


def _plain(agent: Any) -> dict[str, Any]:
    return dict(agent.model_dump(exclude_defaults=True, warnings=False))


def _differing(old: dict[str, Any], new: dict[str, Any], depth: int = 2) -> Iterator[str]:
    for key in {**old, **new}:
        pair = old.get(key), new.get(key)
        if depth > 1 and all(each is None or isinstance(each, dict) for each in pair):
            yield from (
                f"{key}.{inner}" for inner in _differing(pair[0] or {}, pair[1] or {}, depth - 1)
            )
        elif pair[0] != pair[1]:
            yield str(key)
