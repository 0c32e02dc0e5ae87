"""The HTTP API. It runs in a thread of its own, and no control step waits for it."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import replace
from functools import cache
from importlib import resources
from typing import Any, TypeVar

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import BaseModel, RootModel

from meshmpc.actors.fleet import HostLostError
from meshmpc.errors import InputError, RunError
from meshmpc.plant.world import at_step
from meshmpc.scenario.documents import parse_json
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.schema import Range, Section
from meshmpc.scenario.validation import validated
from meshmpc.scenario.warnings import setpoints_outside_limits
from meshmpc.service import views
from meshmpc.service.core import Service
from meshmpc.service.gate import Gate
from meshmpc.service.settings import Mode, Settings, merged
from meshmpc.storage.policy import Policy, PolicyFile

Body = TypeVar("Body", bound=BaseModel)
NO_OUTSIDE_ASSETS = "default-src 'none'; connect-src 'self'; img-src data:; "
NO_OUTSIDE_ASSETS += "style-src 'unsafe-inline'; script-src 'unsafe-inline'; frame-ancestors 'none'"


class NewSetpoint(Section):
    state: Numbers = None
    input: Numbers = None
    output: Numbers = None


class NewLimits(Section):
    state: Range | None = None
    output: Range | None = None
    input: Range | None = None
    rate: Range | None = None


class Setpoints(RootModel[dict[str, NewSetpoint]]):
    """By agent. What is left out stays as it is."""


class Limits(RootModel[dict[str, NewLimits]]):
    """By agent. What is left out stays as it is; "inf" opens a side."""


class NewMode(Section):
    mode: Mode


class Switched(BaseModel):
    version: int
    step: int
    warnings: list[str]


def make_app(service: Service, token: str | None) -> FastAPI:
    app = FastAPI(title="meshmpc", version="1", docs_url=None, redoc_url=None)
    app.add_middleware(Gate, token=token)
    app.include_router(_reading(service))
    app.include_router(_changing(service), dependencies=[Depends(HTTPBearer(auto_error=False))])
    for kind, code in ((InputError, 422), (HostLostError, 503), (RunError, 507)):
        app.add_exception_handler(kind, _refusal(code))
    bodies: dict[str, Any] = {}
    for model in (PolicyFile, Setpoints, Limits, NewMode):
        schema = model.model_json_schema(ref_template="#/components/schemas/{model}")
        bodies |= schema.pop("$defs", {}) | {model.__name__: schema}
    app.openapi()["components"]["schemas"] |= bodies
    return app


def _reading(service: Service) -> APIRouter:
    router = APIRouter()
    drawn = cache(lambda: views.network(service))

    @router.get("/", response_class=HTMLResponse)
    def page() -> Response:
        """The live page."""
        text = (resources.files("meshmpc.service") / "live.html").read_text("utf-8")
        return HTMLResponse(text, headers={"Content-Security-Policy": NO_OUTSIDE_ASSETS})

    @router.get("/healthz")
    def health() -> dict[str, str]:
        """200 while the process answers."""
        return {"status": "ok"}

    @router.get("/readyz", responses={503: {"description": "Something is starting or restarting."}})
    def readiness() -> dict[str, str]:
        """200 while every agent and the plant's side are running."""
        if not views.is_ready(service):
            raise HTTPException(503, "not every agent is running; see /v1/status")
        return {"status": "ready"}

    @router.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(views.exposition(service), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @router.get("/v1/status")
    def status() -> views.Status:
        return views.status(service)

    @router.get("/v1/network")
    def network() -> dict[str, Any]:
        """The graph, with a position for each agent."""
        return drawn()

    @router.get("/v1/recent")
    def recent(agent: str) -> dict[str, Any]:
        """One agent's readings and inputs, and the network's cost, over the latest steps."""
        if agent not in service.base.signals:
            raise HTTPException(404, "there is no such agent")
        return views.recent(service, agent)

    @router.get("/v1/setpoints")
    def setpoints() -> dict[str, Any]:
        """Those in force, by agent."""
        scenario, step, found = service.scenario, service.plant_status.step, {}
        for name, own in scenario.signals.items():
            values, agent = scenario.values[name], scenario.agents[name]
            kinds = (
                ["state"] * (not own.hidden)
                + ["input"]
                + ["output"] * (bool(own.outputs) or agent.cost.output is not None)
            )
            found[name] = {k: at_step(values[f"cost.setpoint.{k}"], step).tolist() for k in kinds}
        return found

    @router.get("/v1/policy")
    def policy() -> dict[str, Any]:
        """The policy in force, as a policy file. While learning, the best that is validated."""
        if service.settings.policy is None:
            raise HTTPException(404, "the service runs the untrained controller")
        return service.settings.policy

    return router


def _changing(service: Service) -> APIRouter:
    refusals = {
        401: "The bearer token is missing or wrong.",
        413: "The body is too large.",
        422: "The body is wrong. Nothing changed.",
        503: "An agent is down. Nothing changed.",
        507: "The state folder cannot be written. Nothing changed.",
    }
    router = APIRouter(prefix="/v1", responses={c: {"description": t} for c, t in refusals.items()})

    async def on_driver(work: Callable[[], Coroutine[Any, Any, Any]]) -> Any:
        if service.supervisor is None:
            raise HostLostError("the service is still starting")
        return await asyncio.shield(
            asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work(), service.loop))
        )

    async def change(edit: Callable[[Settings], Settings]) -> Switched:
        switched = await on_driver(lambda: service.change(edit))
        return Switched(**switched, warnings=list(setpoints_outside_limits(service.scenario)))

    @router.put("/policy", openapi_extra=_takes(PolicyFile))
    async def load_policy(request: Request) -> Switched:
        """Switch every agent to a policy at one step."""
        policy = await asyncio.to_thread(Policy.from_dict, await _json(request))
        return await change(lambda now: now.with_policy(policy.to_dict()))

    @router.post(
        "/policy/rollback", responses={409: {"description": "There is no earlier policy."}}
    )
    async def roll_back() -> Switched:
        """Go back to the policy before, in deployment mode."""

        def back(now: Settings) -> Settings:
            if not now.earlier:
                raise HTTPException(409, "there is no earlier policy")
            return replace(now, policy=now.earlier[-1], earlier=now.earlier[:-1], mode="deployment")

        return await change(back)

    @router.patch("/setpoints", openapi_extra=_takes(Setpoints))
    async def set_setpoints(request: Request) -> Switched:
        given = (await _read(request, Setpoints)).model_dump(exclude_none=True)
        return await change(lambda now: replace(now, setpoints=merged(now.setpoints, given)))

    @router.patch("/limits", openapi_extra=_takes(Limits))
    async def set_limits(request: Request) -> Switched:
        given = (await _read(request, Limits)).model_dump(exclude_none=True)
        return await change(lambda now: replace(now, limits=merged(now.limits, given)))

    @router.put("/mode", openapi_extra=_takes(NewMode))
    async def set_mode(request: Request) -> Switched:
        """Learn online, or stop and keep the best policy that was validated."""
        mode = (await _read(request, NewMode)).mode
        return await change(
            lambda now: replace(
                now.with_policy(now.policy)
                if (now.mode, mode) == ("deployment", "learning")
                else now,
                mode=mode,
            )
        )

    @router.post("/pause")
    async def pause() -> dict[str, bool]:
        """Hold the safe input. This works while agents are down."""
        await on_driver(lambda: service.pause(True))
        return {"paused": True}

    @router.post("/resume")
    async def resume() -> dict[str, bool]:
        await on_driver(lambda: service.pause(False))
        return {"paused": False}

    return router


def _takes(model: type[BaseModel]) -> dict[str, Any]:
    """Bodies are read like files, by our own reader, so FastAPI must be told their schemas."""
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


async def _json(request: Request) -> Any:
    text = (await request.body()).decode("utf-8-sig", errors="replace")
    try:
        return await asyncio.to_thread(parse_json, text)
    except InputError as error:
        raise error.within("body") from None


async def _read(request: Request, model: type[Body]) -> Body:
    return validated(model, await _json(request))


def _refusal(code: int) -> Callable[[Request, Exception], Response]:
    return lambda _, error: JSONResponse(
        {"detail": str(error).removeprefix(": ").encode(errors="replace").decode()}, code
    )
