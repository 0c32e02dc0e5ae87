"""The routes that change something. The work is done on the driver's event loop."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel

from meshmpc.actors.fleet import HostLostError
from meshmpc.errors import InputError
from meshmpc.plant.forecast import Forecast, seconds_since_1970
from meshmpc.plant.told import objections
from meshmpc.scenario.loading import Scenario, from_data
from meshmpc.scenario.validation import validated
from meshmpc.service import bodies
from meshmpc.service.answers import Paused, Switched, answer
from meshmpc.service.bodies import json_of, read, takes
from meshmpc.service.changes import Change
from meshmpc.service.commands import AUTO, Commands
from meshmpc.service.core import Service
from meshmpc.service.journal import MODE, PAUSE, POLICY, Subject
from meshmpc.service.overrides import Edits, Override, check_name, check_value, of_vectors
from meshmpc.service.settings import Settings
from meshmpc.storage.policy import Policy, PolicyFile

LATEST = 2.5e11  # seconds since 1970; a date has a year of four digits
REFUSALS = {
    401: "The bearer token is missing or wrong.",
    413: "The body is too large.",
    422: "The body is wrong. Nothing changed.",
    503: "An agent is down. Nothing changed.",
    507: "The state folder cannot be written. Nothing changed.",
}


def routers(service: Service) -> list[APIRouter]:
    return [make(service) for make in (_of_the_agents, _of_overrides, _of_the_plant, _of_the_whole)]


def _router() -> APIRouter:
    return APIRouter(prefix="/v1", responses={c: {"description": t} for c, t in REFUSALS.items()})


async def _on_driver(service: Service, work: Callable[[], Coroutine[Any, Any, Any]]) -> Any:
    if service.supervisor is None or not service.supervisor.has_begun:
        raise HostLostError("the service is still starting")
    return await asyncio.shield(
        asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work(), service.loop))
    )


async def _change(
    service: Service, edit: Callable[[Settings], Settings], *subjects: Subject
) -> Switched:
    return answer(
        service, await _on_driver(service, lambda: service.change(edit, *subjects)), subjects
    )


async def _command(
    service: Service,
    edit: Callable[[Commands, Scenario], Commands],
    *subjects: Subject,
    at_once: bool = False,
) -> Switched:
    taken = await _on_driver(service, lambda: service.command(edit, *subjects, at_once=at_once))
    return answer(service, taken, subjects)


def _of_the_agents(service: Service) -> APIRouter:
    router = _router()

    @router.put("/policy", openapi_extra=takes(PolicyFile))
    async def load_policy(request: Request) -> Switched:
        """Switch every agent to a policy at one step."""
        policy = await asyncio.to_thread(Policy.from_dict, await json_of(request))
        return await _change(service, lambda now: now.with_policy(policy.to_dict()), POLICY)

    @router.post(
        "/policy/rollback", responses={409: {"description": "There is no earlier policy."}}
    )
    async def roll_back() -> Switched:
        """Go back to the policy before, in deployment mode."""

        def back(now: Settings) -> Settings:
            if not now.earlier:
                raise HTTPException(409, "there is no earlier policy")
            return replace(now, policy=now.earlier[-1], earlier=now.earlier[:-1], mode="deployment")

        return await _change(service, back, POLICY, MODE)

    @router.put("/mode", openapi_extra=takes(bodies.NewMode))
    async def set_mode(request: Request) -> Switched:
        """Write nothing; learn online; or stop that and keep the best policy that was validated."""
        mode = (await read(request, bodies.NewMode, service.base)).mode
        if mode == "shadow":
            return await _command(
                service, lambda now, _: replace(now, shadow=True), MODE, at_once=True
            )
        if service.options.shadow:
            cause = "the service was started with --shadow, so it cannot write inputs, or learn"
            raise InputError("mode", f"{cause}; start it without that option")

        def edit(now: Settings) -> Settings:
            begins = (now.mode, mode) == ("deployment", "learning")
            return replace(now.with_policy(now.policy) if begins else now, mode=mode, stopped=None)

        if not service.commands.shadow:
            return await _change(service, edit, MODE)
        if mode != service.settings.mode:  # else no agent need take part
            await _change(service, edit)
        return await _command(service, lambda now, _: replace(now, shadow=False), MODE)

    return router


def _of_overrides(service: Service) -> APIRouter:
    router = _router()

    async def override(edits: Callable[[Scenario], Edits]) -> Switched:
        return answer(service, *await _on_driver(service, lambda: service.override(edits)))

    async def by_vectors(request: Request, model: type[BaseModel], top: str) -> Switched:
        validated(model, given := await json_of(request, service.base))  # a model drops the nulls
        return await override(lambda scenario: of_vectors(scenario, top, given, time.time()))

    @router.patch("/overrides", openapi_extra=takes(bodies.NewOverrides))
    async def set_overrides(request: Request) -> Switched:
        """Set-points, limits and prices by name. All change at one step, or none does."""
        given = (await read(request, bodies.NewOverrides, service.base)).root
        return await override(
            lambda scenario: {
                check_name(scenario, owner, name): _override(each, f"{owner}.{name}")
                for owner, own in given.items()
                for name, each in own.items()
            }
        )

    @router.patch("/setpoints", openapi_extra=takes(bodies.Setpoints))
    async def set_setpoints(request: Request) -> Switched:
        return await by_vectors(request, bodies.Setpoints, "cost.setpoint")

    @router.patch("/limits", openapi_extra=takes(bodies.Limits))
    async def set_limits(request: Request) -> Switched:
        return await by_vectors(request, bodies.Limits, "limits")

    return router


def _of_the_plant(service: Service) -> APIRouter:
    router = _router()

    async def set_pause(paused: bool) -> Paused:
        done = await _command(
            service, lambda now, _: replace(now, paused=paused), PAUSE, at_once=paused
        )
        return Paused(**vars(done), paused=paused)

    @router.post("/pause")
    async def pause() -> Paused:
        """Write the safe input at once, and hold it. This works while agents are down."""
        return await set_pause(True)

    @router.post("/resume")
    async def resume() -> Paused:
        return await set_pause(False)

    @router.put("/inputs", openapi_extra=takes(bodies.Inputs))
    async def set_inputs(request: Request) -> Switched:
        """Fix inputs, take them into manual, or give them back, even while agents are down."""
        given = (await read(request, bodies.Inputs, service.base)).root

        def edit(now: Commands, scenario: Scenario) -> Commands:
            for mode in ("manual", "fixed"):
                table = {
                    agent: {
                        name: each.value if each.mode == mode else AUTO
                        for name, each in own.items()
                    }
                    for agent, own in given.items()
                }
                now = now.edited(mode, table, scenario)
            return now

        subjects = [Subject("input", agent, name) for agent, own in given.items() for name in own]
        at_once = all(each.mode != "auto" for own in given.values() for each in own.values())
        return await _command(service, edit, *subjects, at_once=at_once)

    @router.put("/forecasts", openapi_extra=takes(bodies.Forecasts))
    async def set_forecasts(request: Request) -> Switched:
        """Disturbances, prices, set-points and limits to come, in place of their schedules."""
        given = (await read(request, bodies.Forecasts)).root
        table = {
            owner: {name: _checked(each, f"{owner}.{place}") for name, place, each in own.by_name()}
            for owner, own in given.items()
        }

        def edit(now: Commands, scenario: Scenario) -> Commands:
            return now.edited("forecasts", table, scenario)

        commands, running = edit(service.commands, service.base), service.setup.scenario
        wider = await asyncio.to_thread(running.telling, commands.told)
        forecasts = commands.orders(wider, shadow=False).forecasts
        refused = objections(
            wider.world, service.plant_status.step, service.options.period, forecasts
        )
        for name, cause in refused.items():
            if name[0] in table:
                raise InputError(".".join(name), cause)
        if wider is not running:  # a constant is told for the first time
            told = [list(name) for name in sorted(wider.told)]
            await _change(service, lambda now: replace(now, told=_joined(now.told, told)))
        subjects = [
            Subject("forecast", owner, name) for owner, own in table.items() for name in own
        ]
        done = await _command(service, edit, *subjects)
        overridden = (each for each in subjects if each[1:] in service.settings.overrides.by_name)
        done.warnings += [
            f"{each} is overridden, and the override goes first" for each in overridden
        ]
        return done

    return router


def _of_the_whole(service: Service) -> APIRouter:
    router = _router()

    @router.put("/scenario", openapi_extra=takes(bodies.WholeScenario))
    async def set_scenario(request: Request, dry_run: bool = False) -> Change:
        """Agents join, leave or change at one step. A dry run only says what would differ."""
        scenario = await asyncio.to_thread(from_data, await json_of(request), "body", None)
        change: Change = await _on_driver(service, lambda: service.apply(scenario, dry_run))
        return change

    @router.post(
        "/leave", responses={409: {"description": "The actors would end with the driver."}}
    )
    async def leave() -> dict[str, bool]:
        """End the driver alone, as for an upgrade. Control goes on."""
        if not service.may_leave:
            raise HTTPException(
                409, "only a service with --address and --state outlives its driver"
            )
        service.leaving = service.must_end = True
        return {"leaving": True}

    return router


def _joined(first: list[list[str]], second: list[list[str]]) -> list[list[str]]:
    return first + [each for each in second if each not in first]


def _override(given: bodies.NewOverride | None, place: str) -> Override | None:
    if given is None:
        return None
    value, now = check_value(given.value, place), time.time()
    try:
        until = None if given.until is None else seconds_since_1970(given.until, zoned=True)
    except ValueError as error:
        raise InputError(f"{place}.until", str(error)) from None
    if until is not None and not now < until < LATEST:
        raise InputError(f"{place}.until", f"must be a time to come, not {given.until}")
    return Override(value, now, until)


def _checked(given: bodies.NewForecast | None, place: str) -> Any:
    try:
        return AUTO if given is None else Forecast.of(given.model_dump()).to_dict()
    except ValueError as error:
        raise InputError(place, str(error)) from None
