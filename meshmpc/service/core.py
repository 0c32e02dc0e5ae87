"""The running service: the changes that operators ask for, each checked and saved."""

import asyncio
import contextlib
import itertools
import logging
import time
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from meshmpc.actors.configuration import Configuration
from meshmpc.actors.fleet import Fleet, HostLostError
from meshmpc.actors.supervisor import Supervisor
from meshmpc.actors.watcher import PlantStatus
from meshmpc.errors import InputError, RunError
from meshmpc.plant.io import OperatorCommands
from meshmpc.scenario.equipment import sites_of
from meshmpc.scenario.loading import Scenario
from meshmpc.service import changes
from meshmpc.service.commands import Commands
from meshmpc.service.journal import MODE, JournalEntry, Subject
from meshmpc.service.observer import Observer
from meshmpc.service.overrides import Edits, in_operators_words
from meshmpc.service.recorder import Recorder
from meshmpc.service.saving import StateWriter
from meshmpc.service.settings import Settings
from meshmpc.service.setup import Options, Setup
from meshmpc.service.state import State, restored
from meshmpc.service.timekeeping import origin_of
from meshmpc.storage.settlement import Settlement

SAVE_SECONDS = 5
ENDING_SECONDS, RETRY_SECONDS = 0.25, 5.0  # between looks for an override that has ended
MESSAGES = {"paused": "paused", "running": "resumed"}  # in the log, by an entry's new value
log = logging.getLogger("meshmpc")


class Taken(NamedTuple):
    """From when a change holds."""

    version: int
    step: int
    time: float  # in seconds since 1970
    saved: bool | None  # None without a state folder
    warnings: Sequence[str] = ()


class Service:
    """Made before Ray starts, so that bad input is refused first. `run` brings it to life."""

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self.options, self.loaded = options, scenario
        self._given_sites = sites_of(scenario, options.url, options.period)
        self.state = restored(scenario, options)
        if options.policy and self.settings.policy == options.policy.to_dict():
            options.policy.parameters(self.base)  # so that an error names its file
        if options.shadow or len(self.base.islands) > 1:
            self.state = replace(self.state, settings=replace(self.settings, mode="deployment"))
        is_on_equipment = bool(not options.plant and sites_of(self.base, options.url, 1))
        self._is_on_the_clock = is_on_equipment or bool(self.base.borders)
        self._origin: float | None = None  # of the steps on equipment, once that is settled
        if self._is_on_the_clock:  # roughly, so that what is wrong at this hour is refused now
            self.state = self.state.starting(self._origin_at(None), options.period)
        with contextlib.suppress(InputError):
            self._drop_ended_overrides()
        try:
            self.setup = self._setup_of(self.base, self.settings)
            changes.check_credentials(self.setup.sites, self._given_sites)
        except InputError as error:
            raise (error.within(options.folder) if options.folder else error) from None
        if options.shadow and not self.setup.sites:
            raise InputError("shadow", "needs equipment to watch")
        recorder = Recorder(options.record, scenario, options.shadow, options.rotation)
        if options.settlement:
            if not self.base.borders:
                raise InputError("settlement", "is for an owner's file, but this has no `owner`")
            recorder.settlement = Settlement(options.settlement, options.period)
        self.observer = Observer(self.state.given, recorder, options.shadow)
        if self.base is not self.state.given:
            self.observer.follow(self.base)
        self.observer.expect(self.settings.version, self.setup.scenario)
        self._writer = StateWriter(options.folder, self.observer.metrics.save_failures.inc)
        self.overdue: str | None = None  # why an override whose end has come is still in force
        self.unread: str | None = None  # why a series that has changed on disk is not in force
        self.supervisor: Supervisor | None = None
        self.changes_asked, self.changing = 0, asyncio.Lock()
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

    @property
    def unsaved(self) -> str | None:
        """Why the state folder could not be written, last time."""
        return self._writer.fault

    def save_now(self) -> None:
        """Its name must be on disk before any actor bears it."""
        self._writer.write_now(self.state)

    async def run(
        self, fleet: Fleet, *beside: Callable[[Supervisor], Coroutine[Any, Any, None]]
    ) -> None:
        """Until cancelled, with other work beside the supervision."""
        self.loop = asyncio.get_running_loop()
        origin = partial(self._settled_origin, fleet) if self._is_on_the_clock else None
        if origin and self.base.uses_the_clock:  # else step 0 can wait until all are ready
            self.state = self.state.starting(origin(), self.options.period)
            self.setup = self._setup_of(self.base, self.settings)
            self.observer.expect(self.settings.version, self.setup.scenario)
        orders = self.commands.orders(self.base, self.options.shadow)
        supervisor = Supervisor(
            fleet, self.setup.configuration, self.plant_status, orders, self.observer
        )
        self.supervisor = supervisor
        works = (
            self._keep_saving(),
            self._keep_ending_overrides(),
            *(each(supervisor) for each in beside),
        )
        chores = [asyncio.create_task(work) for work in works]
        try:
            await supervisor.run(origin)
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

    async def change(self, edit: Callable[[Settings], Settings], *subjects: Subject) -> Taken:
        """Check a change, and switch all agents to it at one step. On error, nothing changed."""
        assert self.supervisor
        self.changes_asked += 1
        async with self.changing:
            settings = replace(edit(self.settings), version=next(self.versions))
            if settings.mode == "learning":
                changes.check_can_learn(self.base)
            setup = await asyncio.to_thread(self._setup_of, self.base, settings)
            warnings = await asyncio.to_thread(lambda: setup.warnings)
            self.observer.expect(settings.version, setup.scenario)
            # Learning starts anew, from no learners.
            step = await self.switch(settings, setup.configuration, {}, subjects)
            setup.members, self.setup = self.setup.members, setup
            due, saved = self.supervisor.time_of(step), True if self.options.folder else None
            return Taken(settings.version, step, due, saved, warnings)

    async def renew(self, scenario: Scenario, files: Sequence[str]) -> None:
        """Take the same scenario with the series that these files have now. Learning goes on."""
        self.changes_asked += 1
        async with self.changing:
            base = await asyncio.to_thread(self._on_the_clock, scenario)
            settings = replace(self.settings, version=next(self.versions))
            setup = await asyncio.to_thread(self._setup_of, base, settings)
            self.observer.expect(settings.version, setup.scenario)
            await self.switch(settings, setup.configuration, self.state.learners)
            setup.members, self.setup = self.setup.members, setup
            given = base if self.base is self.state.given else self.state.given
            before, facts = self.state.journal, (time.time(), self.plant_status.step)
            entries = (
                JournalEntry(*facts, "scenario", n, "as it was", "read again") for n in files
            )
            self.state = replace(self.state, base=base, given=given).noting(entries)
            self._log_since(before, version=settings.version)

    async def override(self, edits: Callable[[Scenario], Edits]) -> tuple[Taken, list[Subject]]:
        """`edits` are made for the scenario that is in force when the change's turn has come."""
        found = edits(base := self.base)
        subjects = [Subject("override", *name) for name in found]

        def edit(now: Settings) -> Settings:
            if self.base is not base:
                raise HostLostError("the network has changed meanwhile")
            return replace(now, overrides=now.overrides.edited(found))

        try:
            return await self.change(edit, *subjects), subjects
        except InputError as error:
            raise in_operators_words(error, [*map(str, subjects)]) from None

    async def switch(
        self,
        settings: Settings,
        configuration: Configuration,
        learners: dict[int, Any],
        subjects: Sequence[Subject] = (),
    ) -> int:
        """The `subjects` are noted in the journal, and so is any change of the mode."""
        assert self.supervisor
        noted = dict.fromkeys([*subjects, MODE])

        def after() -> State:
            return self.state.changed(noted, settings=settings, learners=learners)

        async def decide() -> None:
            async with self._writer.lock:
                await self._writer.write(after())
                before, self.state = self.state.journal, after()
                self._log_since(before, version=settings.version)

        return await self.supervisor.switch(configuration, decide)

    async def command(
        self, edit: Callable[[Commands, Scenario], Commands], *subjects: Subject, at_once: bool
    ) -> Taken:
        """It takes effect first, so no dead agent or full disk stops it."""
        assert self.supervisor
        supervisor = self.supervisor

        def orders() -> OperatorCommands:
            commands, before = edit(self.commands, self.base), self.state.journal
            found = commands.orders(self.base, self.options.shadow)
            self.state = self.state.changed(subjects, commands=commands)
            self._log_since(before)
            return found

        deaf = await supervisor.obey(orders)
        step, due = supervisor.next_step, supervisor.time_of(supervisor.next_step)
        if at_once and not self.options.plant:
            due = time.time()
        await self._save_or_log()
        warnings = [
            f"the side of {name} is down, and will hear of it when it is back" for name in deaf
        ]
        return Taken(self.settings.version, step, due, self._writer.saved, warnings)

    async def apply(self, scenario: Scenario, dry_run: bool) -> changes.Change:
        """Change the network at one step. On error, nothing changed."""
        assert self.supervisor
        self.changes_asked += not dry_run
        async with self.changing:
            if self._is_on_the_clock:
                scenario = await asyncio.to_thread(self._on_the_clock, scenario)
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
                parts = {"base": scenario, "settings": settings, "commands": commands}
                old, new = f"{len(self.base.names)} agents", found.in_words()
                entry = JournalEntry(
                    time.time(), self.plant_status.step, "scenario", "scenario", old, new
                )
                return self.state.changed((), learners={}, **parts).noting([entry])

            async def decide() -> OperatorCommands:
                async with self._writer.lock:
                    await self._writer.write(state := after())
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

    def _origin_at(self, found: float | None) -> float:
        return origin_of(self.plant_status, self.options.period, self.base.file.timezone, found)

    def _settled_origin(self, fleet: Fleet) -> float:
        if self._origin is None:
            position, at = fleet.found or (None, 0.0)
            since = (self.loop.time() - at) / self.options.period
            self._origin = self._origin_at(None if position is None else position + since)
            self.plant_status.origin, self.plant_status.period = self._origin, self.options.period
        return self._origin

    def _on_the_clock(self, scenario: Scenario) -> Scenario:
        """With the running scenario's step 0. A simulator's present is that of its step."""
        if self._origin is not None:
            return scenario.starting(self._origin, time.time(), self.options.period)
        origin, _, step_seconds, _ = self.base.clock
        now = origin + self.plant_status.step * (step_seconds or 0)
        return scenario.starting(origin, now, self.options.period)

    def _setup_of(self, base: Scenario, settings: Settings) -> Setup:
        return Setup(base, settings, self.options, self.commands.told, self.plant_status.step)

    async def _keep_saving(self) -> None:
        while True:
            await self._save_or_log()
            for _ in range(SAVE_SECONDS):
                self.observer.forecasts(self.commands)
                await asyncio.sleep(1)

    async def _save_or_log(self) -> None:
        with contextlib.suppress(RunError):
            async with self._writer.lock:
                await self._writer.write(self._decided or self.state)

    def _drop_ended_overrides(self) -> None:
        """Those that ended while the service was down must not hold for its first step."""
        if ended := self.settings.overrides.ended(time.time()):
            settings = replace(self.settings, overrides=self.settings.overrides.edited(ended))
            settings.scenario(self.base)
            subjects = [Subject("override", *name) for name in ended]
            self.state = self.state.changed(subjects, settings=settings)

    async def _keep_ending_overrides(self) -> None:
        """One that cannot be taken back, as while an agent is down, is tried again."""
        while True:
            await asyncio.sleep(RETRY_SECONDS if self.overdue else ENDING_SECONDS)
            ended, cause = self.settings.overrides.ended(time.time()), None
            try:
                if ended and self.supervisor and self.supervisor.has_begun:
                    await self.override(lambda _: self.settings.overrides.ended(time.time()))
            except (InputError, HostLostError, RunError) as error:
                cause = f"An override has reached its end, but is still in force: {error}."
            if cause and cause != self.overdue:
                log.warning("%s", cause)
            self.overdue = cause

    def _log_since(self, journal: Sequence[JournalEntry], **facts: int) -> None:
        """Log the entries that the state's journal has gained on this one."""
        last = journal[-1] if journal else None
        gained = list(itertools.takewhile(lambda each: each is not last, self.state.journal[::-1]))
        for entry in reversed(gained):
            change = {key: getattr(entry, key) for key in ("subject", "old", "new", "step")}
            log.info(MESSAGES.get(entry.new, "changed"), extra=change | facts)
