"""The running service: the changes that operators ask for, and the state folder."""

import asyncio
import itertools
import logging
from collections.abc import Callable, Coroutine
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from meshmpc.actors.fleet import Fleet
from meshmpc.actors.supervisor import Configuration, PlantStatus, Supervisor
from meshmpc.errors import InputError, RunError
from meshmpc.plant.world import Plant
from meshmpc.scenario.loading import SOLVING, Scenario
from meshmpc.service.observer import Observer
from meshmpc.service.settings import Settings
from meshmpc.storage.checkpoint import has_checkpoint, read_checkpoint, write_checkpoint
from meshmpc.storage.policy import Policy

SAVE_SECONDS = 5.0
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
        self.settings, self.plant_status = Settings(), PlantStatus()
        self.supervisor: Supervisor | None = None
        self.learners: dict[int, Any] = {}  # each agent's snapshot after the last whole update
        self._given = options.policy.to_dict() if options.policy else None
        self._file = options.folder / "service.bin" if options.folder else None
        if options.policy:
            options.policy.parameters(scenario)
        self._restore()
        try:
            self.scenario = self.settings.scenario(scenario)
            self._first = self.settings.configuration(self.scenario, options.period, options.seed)
        except InputError as error:
            raise error.within(options.folder) from None
        self.observer = Observer(scenario, options.record)
        self.changes_asked, self.changing, self._saving = 0, asyncio.Lock(), asyncio.Lock()
        self.versions = itertools.count(self.settings.version + 1)

    async def run(
        self, fleet: Fleet, beside: Callable[[Supervisor], Coroutine[Any, Any, None]]
    ) -> None:
        """Until cancelled, with other work beside the supervision."""
        self.loop = asyncio.get_running_loop()
        options = self.options
        self.supervisor = Supervisor(
            fleet, self._first, options.make_plant, options.period, self.plant_status, self.observer
        )
        chores = [
            asyncio.create_task(work) for work in (self._keep_saving(), beside(self.supervisor))
        ]
        try:
            await self.supervisor.run()
        finally:
            for chore in chores:
                chore.cancel()
            await self._save_or_log()

    async def change(self, edit: Callable[[Settings], Settings]) -> dict[str, int]:
        """Check a change, and switch all agents to it at one step. On error, nothing changed."""
        self.changes_asked += 1
        async with self.changing:
            settings = replace(edit(self.settings), version=next(self.versions))
            if settings.mode == "learning" and self.options.shadow:
                raise InputError("mode", "a shadow run sends no inputs, so it cannot learn")
            scenario = await asyncio.to_thread(settings.scenario, self.base)
            configuration = await asyncio.to_thread(
                settings.configuration, scenario, self.options.period, self.options.seed
            )
            step = await self.switch(settings, configuration, {})  # learning starts anew
            self.scenario = scenario
            log.info(
                "switched", extra={"version": settings.version, "step": step, "mode": settings.mode}
            )
            return {"version": settings.version, "step": step}

    async def pause(self, paused: bool) -> None:
        assert self.supervisor
        await self.supervisor.pause(paused)
        log.info("paused" if paused else "resumed", extra={"step": self.plant_status.step})
        await self._save_or_log()

    async def switch(
        self, settings: Settings, configuration: Configuration, learners: dict[int, Any]
    ) -> int:
        assert self.supervisor

        async def decide() -> None:
            async with self._saving:
                await self._write(settings, learners)
                self.settings, self.learners = settings, learners

        return await self.supervisor.switch(configuration, decide)

    async def _keep_saving(self) -> None:
        while True:
            await self._save_or_log()
            await asyncio.sleep(SAVE_SECONDS)

    async def _save_or_log(self) -> None:
        try:
            async with self._saving:
                await self._write(self.settings, self.learners)
        except RunError as error:
            log.error("%s", error)

    async def _write(self, settings: Settings, learners: dict[int, Any]) -> None:
        if self._file is None:
            return
        content = {
            "settings": vars(settings),
            "standing": asdict(self.plant_status),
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
        self.settings, self.plant_status = (
            Settings(**saved["settings"]),
            PlantStatus(**saved["standing"]),
        )
        if self.plant_status.snapshot:  # a new service waits for a measurement before it sends
            self.plant_status.snapshot["in_touch"] = False
        if self.options.shadow:
            self.settings = replace(self.settings, mode="deployment")
        whatever = dict.fromkeys(SOLVING)
        if saved["scenario"] | whatever != self.base.to_dict() | whatever:
            self.plant_status.snapshot = None
        elif self._given in (None, saved["given_policy"]):
            self.learners = saved["learners"]
        if self._given not in (None, saved["given_policy"]):
            self.settings = replace(
                self.settings.with_policy(self._given), version=self.settings.version + 1
            )
        self._given = self._given or saved["given_policy"]
