"""Learning online: the driver calls an update for each block of steps, and commits its result.

The agents work the update out among themselves. The driver only sees to it that all keep the
result or none does, which agents cannot settle alone over links that may lose messages.
"""

import asyncio
import itertools
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.actors.fleet import HostLostError
from meshmpc.actors.supervisor import Supervisor
from meshmpc.actors.watcher import UP
from meshmpc.driver.faults import ONLY_IDENTIFIES
from meshmpc.driver.recipes import name_of
from meshmpc.errors import InputError
from meshmpc.protocols.learning.experience import BLOCK
from meshmpc.protocols.learning.foreign import cause_of_stop
from meshmpc.scenario.learnable import unlearned_models
from meshmpc.service.core import Service
from meshmpc.service.settings import Settings
from meshmpc.storage.policy import Policy, check_agent

UPDATE_SECONDS = 300.0  # an update may hold a rehearsal


class LearningLoop:
    def __init__(self, service: Service, supervisor: Supervisor) -> None:
        self._service, self._supervisor = service, supervisor
        self._numbers = itertools.count(1)
        self._set_up_at: tuple[int, int] | None = None  # the events after which learners were made
        self._next_step, self._restored = 0, False
        self._recipe = name_of(service.options.recipe)

    @property
    def _agents(self) -> range:
        return range(len(self._service.base.names))

    async def run(self) -> None:
        service, learning = self._service, False
        while True:
            await asyncio.sleep(min(0.1, service.options.period))
            try:
                if service.settings.mode == "learning" and not (
                    service.commands.paused or service.commands.shadow
                ):
                    for warning in () if learning else unlearned_models(service.base.problems):
                        logging.getLogger("meshmpc").warning(warning)
                    learning = True
                    async with service.changing:
                        await self._attend()
                elif learning:
                    self._set_up_at = None
                    await self._supervisor.ask(
                        "set_learner", dict.fromkeys(self._agents, (None, None)), 10
                    )
                    learning = False
            except Exception as error:  # control does not depend on learning
                logging.getLogger("meshmpc").warning("an update was dropped: %s", error)
                self._set_up_at = None
                await asyncio.sleep(1)

    def _events(self) -> tuple[int, int]:
        return self._supervisor.restarts, self._service.changes_asked

    async def _attend(self) -> None:
        service, supervisor = self._service, self._supervisor
        running = supervisor.states and {*supervisor.states.values()} <= {*UP}
        if service.settings.mode != "learning" or not running:
            return
        if self._set_up_at != (events := self._events()):
            specs = supervisor.configuration.specs
            if self._recipe == "robust" and any(spec.place.turns for spec in specs):
                logging.getLogger("meshmpc").warning(ONLY_IDENTIFIES)
            saved = self._saved()
            calls = {
                index: (replace(specs[index], recipe=service.setup.recipe), saved.get(index))
                for index in self._agents
            }
            await supervisor.ask("set_learner", calls, 5 * supervisor.patience)
            self._restored = bool(service.state.learners)  # other parameters may be in use
            self._set_up_at, self._next_step = events, service.plant_status.step + 1
        if service.plant_status.step > self._next_step + BLOCK:
            steps = range(self._next_step, self._next_step + BLOCK)
            await self._commit(await self._update(steps), steps.stop)

    def _saved(self) -> dict[int, Any]:
        """The learners' snapshots, unless they are of another recipe than the present one."""
        learners = self._service.state.learners
        for other in {each.get("recipe", "robust") for each in learners.values()} - {self._recipe}:
            message = "the state is of the recipe %s, so learning starts anew with %s"
            logging.getLogger("meshmpc").warning(message, other, self._recipe)
            return {}
        return learners

    async def _update(self, steps: range) -> list[dict[str, Any]]:
        calls = dict.fromkeys(self._agents, (next(self._numbers), steps))
        update = asyncio.ensure_future(self._supervisor.ask("learn", calls, UPDATE_SECONDS))
        try:
            while not (await asyncio.wait([update], timeout=0.25))[0]:
                if self._events() != self._set_up_at:
                    raise HostLostError("an agent was restarted, or a change is waiting")
        finally:
            update.cancel()
        return [update.result()[index] for index in self._agents]

    async def _commit(self, results: list[dict[str, Any]], step: int) -> None:
        service, now = self._service, self._supervisor.configuration
        service.observer.metrics.learned(np.sum([each["td_shares"] for each in results], axis=0))
        pairs = zip(service.base.names, results, strict=True)
        service.unheeded = [name for name, each in pairs if all(each["flawed"])]
        learners = {
            i: each["snapshot"] | {"recipe": self._recipe} for i, each in enumerate(results)
        }
        stopped = cause_of_stop([each["stopped"] for each in results])
        if not (stopped or self._restored or any(each["changed"] for each in results)):
            service.state, self._next_step = replace(service.state, learners=learners), step
            return
        scenario, settings = service.setup.scenario, service.settings
        policy = settings.policy
        try:
            for problem, each in zip(scenario.problems, results, strict=True):
                check_agent(problem, each["parameters"])
                check_agent(problem, each["policy"])
            policy = Policy.of(scenario, [each["policy"] for each in results], step).to_dict()
        except InputError as error:
            stopped = f"it made a policy that cannot be read: {error}"
        settings = replace(settings, policy=policy, version=next(service.versions))
        if stopped:
            await self._give_up(replace(settings, mode="deployment", stopped=stopped))
            return
        trying = [
            replace(b, parameters=r["parameters"]) for b, r in zip(now.specs, results, strict=True)
        ]
        configuration = replace(now, version=settings.version, specs=trying)
        self._next_step, self._restored = (
            await service.switch(settings, configuration, learners),
            False,
        )

    async def _give_up(self, settings: Settings) -> None:
        """Go back to deployment, on the policy of these settings."""
        service, now = self._service, self._supervisor.configuration
        specs = settings.specs(service.setup.scenario, now.period, service.options.seed)
        step = await service.switch(
            settings, replace(now, version=settings.version, specs=specs), {}
        )
        logging.getLogger("meshmpc").warning(
            "learning has stopped, and the last good policy is in force",
            extra={"cause": settings.stopped, "step": step},
        )
