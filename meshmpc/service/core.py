"""The running service: the changes that operators ask for, learning, and the state folder."""

import asyncio
import itertools
import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from meshmpc.actors.fleet import Fleet, HostLostError, together
from meshmpc.actors.supervisor import Configuration, Standing, Supervisor
from meshmpc.errors import InputError, RunError
from meshmpc.plant.world import Plant
from meshmpc.protocols.learning.robust import BLOCK
from meshmpc.scenario.loading import Scenario
from meshmpc.service.observer import Observer
from meshmpc.service.settings import Settings
from meshmpc.storage.checkpoint import has_checkpoint, read_checkpoint, write_checkpoint
from meshmpc.storage.policy import Policy

SAVE_SECONDS = 5.0
LESSON_SECONDS = 300.0  # a lesson may hold a rehearsal
log = logging.getLogger("meshmpc")


@dataclass(frozen=True)
class Options:
    period: float
    make_plant: Callable[[], Plant]
    policy: Policy | None = None
    folder: Path | None = None
    record: Path | None = None
    shadow: bool = False
    seed: int = 0


class Service:
    """Made before Ray starts, so that bad input is refused first. `run` brings it to life."""

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self.base, self.options = scenario, options
        self.settings, self.standing = Settings(), Standing()
        self.supervisor: Supervisor | None = None
        self._learners: dict[int, Any] = {}  # each agent's snapshot after the last whole lesson
        self._given = options.policy.to_dict() if options.policy else None
        self._file = options.folder / "service.bin" if options.folder else None
        if options.policy:
            options.policy.parameters(scenario)
        self._restore()
        try:
            self.scenario = self.settings.scenario(scenario)
            self._first = self.settings.configuration(self.scenario, options.seed)
        except InputError as error:
            raise error.within(options.folder) from None
        self.observer = Observer(scenario, options.record)
        self._versions = itertools.count(self.settings.version + 1)
        self._learners_ready, self._next_step = -1, 0  # for which count of restarts; next to learn

    async def run(self, fleet: Fleet) -> None:
        self.loop, self._changing, self._saving = (
            asyncio.get_running_loop(),
            asyncio.Lock(),
            asyncio.Lock(),
        )
        options = self.options
        self.supervisor = Supervisor(
            fleet, self._first, options.make_plant, options.period, self.standing, self.observer
        )
        chores = [
            asyncio.create_task(work) for work in (self._keep_saving(), self._keep_learning())
        ]
        try:
            await self.supervisor.run()
        finally:
            for chore in chores:
                chore.cancel()
            await self._save_or_log()

    async def change(self, edit: Callable[[Settings], Settings]) -> dict[str, int]:
        """Check a change, and switch all agents to it at one step. On error, nothing changed."""
        async with self._changing:
            settings = replace(edit(self.settings), version=next(self._versions))
            if settings.mode == "learning" and self.options.shadow:
                raise InputError("mode", "a shadow run sends no inputs, so it cannot learn")
            scenario = await asyncio.to_thread(settings.scenario, self.base)
            configuration = await asyncio.to_thread(
                settings.configuration, scenario, self.options.seed
            )
            step = await self._switch(settings, configuration, {})
            self.scenario, self._learners_ready = scenario, -1  # earlier trials no longer compare
            log.info(
                "switched", extra={"version": settings.version, "step": step, "mode": settings.mode}
            )
            return {"version": settings.version, "step": step}

    async def pause(self, paused: bool) -> None:
        assert self.supervisor
        await self.supervisor.pause(paused)
        log.info("paused" if paused else "resumed", extra={"step": self.standing.step})
        await self._save_or_log()

    async def _switch(
        self, settings: Settings, configuration: Configuration, learners: dict[int, Any]
    ) -> int:
        assert self.supervisor

        async def decide() -> None:
            async with self._saving:
                await self._write(settings, learners)
                self.settings, self._learners = settings, learners

        return await self.supervisor.switch(configuration, decide)

    async def _keep_learning(self) -> None:
        assert self.supervisor
        lessons, running = itertools.count(1), False
        while True:
            await asyncio.sleep(min(0.1, self.options.period))
            wanted = self.settings.mode == "learning" and not self.standing.paused
            try:
                if running and not wanted:
                    self._learners_ready, agents = -1, range(len(self.base.names))
                    await self.supervisor.ask(
                        "set_learner", dict.fromkeys(agents, (None, None)), 10
                    )
                    running = False
                elif wanted and set(self.supervisor.states.values()) <= {"running", "late"}:
                    running = True
                    async with self._changing:
                        await self._lesson(next(lessons))
            except Exception as error:  # control does not depend on learning
                log.warning("a lesson was dropped: %s", error)
                self._learners_ready = -1
                await asyncio.sleep(1)

    async def _lesson(self, number: int) -> None:
        """Agents learn from the next block of steps. All keep the result, or none does."""
        supervisor = self.supervisor
        assert supervisor
        now, restarts = supervisor.configuration, supervisor.restarts
        if self.settings.mode != "learning":
            return
        if self._learners_ready != restarts:
            calls = {i: (brief, self._learners.get(i)) for i, brief in enumerate(now.briefs)}
            await supervisor.ask("set_learner", calls, 5 * supervisor.patience)
            self._learners_ready, self._next_step = restarts, self.standing.step + 1
        if self.standing.step < self._next_step + BLOCK + 1:
            return
        steps = range(self._next_step, self._next_step + BLOCK)

        async def give_up_on_a_restart() -> None:
            while supervisor.restarts == restarts and not lesson.done():
                await asyncio.wait([lesson], timeout=0.25)
            if not lesson.done():
                raise HostLostError("an agent was restarted")

        calls_by_agent = dict.fromkeys(range(len(now.briefs)), (number, steps))
        lesson = asyncio.ensure_future(supervisor.ask("learn", calls_by_agent, LESSON_SECONDS))
        await together([lesson, give_up_on_a_restart()])
        results = [lesson.result()[index] for index in range(len(now.briefs))]
        self.observer.metrics.learned(np.sum([each["td_shares"] for each in results], axis=0))
        learners = {index: each["snapshot"] for index, each in enumerate(results)}
        self._next_step = steps.stop
        if not any(each["changed"] for each in results):
            self._learners = learners
            return
        validated = Policy.of(self.scenario, [each["policy"] for each in results], steps.stop)
        settings = replace(self.settings, policy=validated.to_dict(), version=next(self._versions))
        trying = [
            replace(b, parameters=r["parameters"]) for b, r in zip(now.briefs, results, strict=True)
        ]
        self._next_step = await self._switch(
            settings, Configuration(settings.version, trying, now.world), learners
        )

    async def _keep_saving(self) -> None:
        while True:
            await self._save_or_log()
            await asyncio.sleep(SAVE_SECONDS)

    async def _save_or_log(self) -> None:
        try:
            async with self._saving:
                await self._write(self.settings, self._learners)
        except RunError as error:
            log.error("%s", error)

    async def _write(self, settings: Settings, learners: dict[int, Any]) -> None:
        if self._file is None:
            return
        content = {
            "settings": vars(settings),
            "standing": asdict(self.standing),
            "learners": learners,
            "given_policy": self._given,
            "scenario": self.base.to_dict(),
        }
        writing = asyncio.ensure_future(asyncio.to_thread(write_checkpoint, self._file, content))
        try:
            await asyncio.shield(writing)
        except RunError:
            self.observer.metrics.save_failures.inc()
            raise
        finally:
            await asyncio.wait([writing])  # even when cancelled: two writers would tear the file

    def _restore(self) -> None:
        """The state wins over --policy, unless that differs from the one given last time."""
        if self._file is None or not has_checkpoint(self._file):
            self.settings = Settings(policy=self._given)
            return
        saved = read_checkpoint(self._file)
        self.settings, self.standing = Settings(**saved["settings"]), Standing(**saved["standing"])
        if self.options.shadow:
            self.settings = replace(self.settings, mode="deployment")
        if saved["scenario"] != self.base.to_dict():
            self.standing.snapshot = None
        elif self._given in (None, saved["given_policy"]):
            self._learners = saved["learners"]
        if self._given not in (None, saved["given_policy"]):
            self.settings = replace(
                self.settings.with_policy(self._given), version=self.settings.version + 1
            )
        self._given = self._given or saved["given_policy"]
