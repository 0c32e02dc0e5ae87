"""The running service: the changes that operators ask for, each checked and saved."""

import asyncio
import itertools
import logging
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from meshmpc.actors.configuration import Configuration
from meshmpc.actors.fleet import Fleet
from meshmpc.actors.supervisor import Supervisor
from meshmpc.actors.watcher import PlantStatus
from meshmpc.errors import InputError, RunError
from meshmpc.plant.io import OperatorCommands
from meshmpc.scenario.equipment import sites_of
from meshmpc.scenario.loading import Scenario
from meshmpc.service import changes
from meshmpc.service.commands import Commands
from meshmpc.service.observer import Observer
from meshmpc.service.recorder import Recorder
from meshmpc.service.settings import Settings
from meshmpc.service.setup import Options, Setup
from meshmpc.service.state import FILE, State, restored
from meshmpc.storage.checkpoint import write_checkpoint

SAVE_SECONDS = 5
log = logging.getLogger("meshmpc")


class Service:
    """Made before Ray starts, so that bad input is refused first. `run` brings it to life."""

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self.options = options
        self._given_sites = sites_of(scenario, options.url, options.period)
        self.state = restored(scenario, options)
        if options.policy and self.settings.policy == options.policy.to_dict():
            options.policy.parameters(self.base)  # so that an error names its file
        if options.shadow or len(self.base.islands) > 1:
            self.state = replace(self.state, settings=replace(self.settings, mode="deployment"))
        try:
            self.setup = self._setup_of(self.base, self.settings)
            changes.check_credentials(self.setup.sites, self._given_sites)
        except InputError as error:
            raise (error.within(options.folder) if options.folder else error) from None
        if options.shadow and not self.setup.sites:
            raise InputError("shadow", "needs equipment to watch")
        recorder = Recorder(options.record, scenario, options.shadow)
        self.observer = Observer(scenario, recorder, options.shadow)
        if self.base is not scenario:
            self.observer.follow(self.base)
        self.observer.expect(self.settings.version, self.setup.scenario)
        self.unsaved: str | None = None  # why the state folder could not be written, last time
        self.supervisor: Supervisor | None = None
        self.changes_asked, self.changing, self._saving = 0, asyncio.Lock(), asyncio.Lock()
        self.versions = itertools.count(self.settings.version + 1)
        self.unheeded: list[str] = []  # the agents whose flawed steps keep all from learning
        self.must_end = self.leaving = False  # and whether its actors are then to stay in control
        self._decided: State | None = None  # a change of the network that is under way
        self.may_leave = bool(options.runtime.address and options.folder)

    @property
    def base(self) -> Scenario:
        return self.state.base

    @property
    def settings(self) -> Settings:
        return self.state.settings

    @property
    def commands(self) -> Commands:
        return self.state.commands

    @property
    def plant_status(self) -> PlantStatus:
        return self.state.plant

    def save_now(self) -> None:
        """Its name must be on disk before any actor bears it."""
        if self.options.folder:
            write_checkpoint(self.options.folder / FILE, self.state.to_dict())

    async def run(
        self, fleet: Fleet, beside: Callable[[Supervisor], Coroutine[Any, Any, None]]
    ) -> None:
        """Until cancelled, with other work beside the supervision."""
        self.loop, orders = (
            asyncio.get_running_loop(),
            self.commands.orders(self.base, self.options.shadow),
        )
        supervisor = Supervisor(
            fleet, self.setup.configuration, self.plant_status, orders, self.observer
        )
        self.supervisor = supervisor
        chores = [asyncio.create_task(work) for work in (self._keep_saving(), beside(supervisor))]
        try:
            await supervisor.run()
        except asyncio.CancelledError:
            fleet.leaves_running &= self.leaving
            raise
        finally:
            for chore in chores:
                chore.cancel()
            if fleet.leaves_running:
                log.info(
                    "the driver leaves, and control goes on", extra={"service": self.state.name}
                )
            else:
                await supervisor.stop()
            await self._save_or_log()

    async def change(
        self, edit: Callable[[Settings], Settings], what: Any = None
    ) -> dict[str, int]:
        """Check a change, and switch all agents to it at one step. On error, nothing changed."""
        self.changes_asked += 1
        async with self.changing:
            settings = replace(edit(self.settings), version=next(self.versions))
            if settings.mode == "learning" and self.options.shadow:
                raise InputError("mode", "a shadow run sends no inputs, so it cannot learn")
            if settings.mode == "learning":
                changes.check_can_learn(self.base)
            setup = await asyncio.to_thread(self._setup_of, self.base, settings)
            self.observer.expect(settings.version, setup.scenario)
            step = await self.switch(settings, setup.configuration, {})  # learning starts anew
            setup.members = self.setup.members
            self.setup, done = setup, {"version": settings.version, "step": step}
            log.info("switched", extra=done | {"mode": settings.mode, "change": what})
            return done

    async def switch(
        self, settings: Settings, configuration: Configuration, learners: dict[int, Any]
    ) -> int:
        assert self.supervisor

        async def decide() -> None:
            async with self._saving:
                await self._write(replace(self.state, settings=settings, learners=learners))
                self.state = replace(self.state, settings=settings, learners=learners)

        return await self.supervisor.switch(configuration, decide)

    async def command(
        self, edit: Callable[[Commands, Scenario], Commands], event: str, what: Any = None
    ) -> list[str]:
        """It takes effect first, so no dead agent or full disk stops it. Returns warnings."""
        assert self.supervisor

        def orders() -> OperatorCommands:
            commands = edit(self.commands, self.base)
            found = commands.orders(self.base, self.options.shadow)
            self.state = replace(self.state, commands=commands)
            log.info(event, extra={"step": self.plant_status.step, "change": what})
            return found

        deaf = await self.supervisor.obey(orders)
        await self._save_or_log()
        return [f"the side of {name} is down, and will hear of it when it is back" for name in deaf]

    async def apply(self, scenario: Scenario, dry_run: bool) -> changes.Change:
        """Change the network at one step. On error, nothing changed."""
        assert self.supervisor
        self.changes_asked += not dry_run
        async with self.changing:
            settings = await asyncio.to_thread(
                changes.carried_over, self.settings, self.base, scenario
            )
            settings = replace(settings, version=next(self.versions))
            setup = await asyncio.to_thread(self._setup_of, scenario, settings)
            changes.check_allowed(self.setup, setup, self._given_sites, self.options, settings.mode)
            found = replace(changes.difference(self.base, scenario), warnings=setup.warnings)
            members = await asyncio.to_thread(lambda: setup.members)
            if dry_run:
                return found

            def after() -> State:
                commands = self.commands.carried_over(self.base, scenario, self.options.url)
                return replace(
                    self.state, base=scenario, settings=settings, commands=commands, learners={}
                )

            async def decide() -> OperatorCommands:
                async with self._saving:
                    await self._write(state := after())
                    self._decided = state
                return state.commands.orders(scenario, self.options.shadow)

            def changed() -> None:
                self.state, self.setup, self._decided = after(), setup, None
                self.observer.follow(scenario)
                self.observer.expect(settings.version, setup.scenario)

            step = await self.supervisor.change(members, setup.configuration, decide, changed)
            found = replace(found, version=settings.version, step=step)
            log.info("the network has changed", extra={"change": vars(found)})
            return found

    def _setup_of(self, base: Scenario, settings: Settings) -> Setup:
        return Setup(base, settings, self.options, self.commands.told)

    async def _keep_saving(self) -> None:
        while True:
            await self._save_or_log()
            for _ in range(SAVE_SECONDS):
                self.observer.forecasts(self.commands)
                await asyncio.sleep(1)

    async def _save_or_log(self) -> None:
        try:
            async with self._saving:
                await self._write(self._decided or self.state)
        except RunError as error:
            log.error("%s", error)

    async def _write(self, state: State) -> None:
        if self.options.folder is None:
            return
        saving = asyncio.to_thread(write_checkpoint, self.options.folder / FILE, state.to_dict())
        writing = asyncio.ensure_future(saving)
        try:
            await asyncio.shield(writing)
        except RunError:
            self.observer.metrics.save_failures.inc()
            raise
        finally:
            await asyncio.wait([writing])  # even when cancelled: two writers would tear the file
