"""The HTTP API, and its routes that read. It has a thread of its own, and no step waits for it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from meshmpc.actors.fleet import HostLostError, TakenError
from meshmpc.errors import InputError, RunError
from meshmpc.scenario.loading import Scenario
from meshmpc.service import bodies, changing, history, page, views
from meshmpc.service.alarms.faults import fault_alarms
from meshmpc.service.core import Service
from meshmpc.service.exposition import exposition
from meshmpc.service.gate import TokenGate
from meshmpc.service.observer import Seen
from meshmpc.service.status import Status, is_ready, status


def make_app(service: Service, token: str | None, private: bool = False) -> FastAPI:
    app = FastAPI(title="meshmpc", version="1", docs_url=None, redoc_url=None)
    service.observer.look_for_faults = partial(fault_alarms, service)
    app.add_middleware(TokenGate, token=token, private=private)
    app.include_router(_reading(service))
    app.include_router(history.router(service))
    for router in changing.routers(service):
        app.include_router(router, dependencies=[Depends(HTTPBearer(auto_error=False))])
    for kind, code in ((InputError, 422), (TakenError, 422), (HostLostError, 503), (RunError, 507)):
        app.add_exception_handler(kind, _refusal(code))
    schemas: dict[str, Any] = {}
    for model in bodies.ALL:
        schema = model.model_json_schema(ref_template="#/components/schemas/{model}")
        schemas |= schema.pop("$defs", {}) | {model.__name__: schema}
    app.openapi()["components"]["schemas"] |= schemas
    return app


def _reading(service: Service) -> APIRouter:
    router = APIRouter()

    @router.get("/", response_class=HTMLResponse)
    def operators_page() -> Response:
        """The operator's page."""
        return HTMLResponse(page.read("index.html"), headers=page.HEADERS)

    @router.get("/page/{name}", include_in_schema=False)
    def asset(name: str) -> Response:
        if name not in page.ASSETS:
            raise HTTPException(404, "the page has no such file")
        return Response(page.read(name), media_type=page.ASSETS[name], headers=page.HEADERS)

    @router.get("/healthz")
    def health() -> dict[str, str]:
        """200 while the process answers."""
        return {"status": "ok"}

    @router.get("/readyz", responses={503: {"description": "Something is starting or restarting."}})
    def readiness() -> dict[str, str]:
        """200 while every agent and the plant's side are running."""
        if not is_ready(service):
            raise HTTPException(503, "not every agent is running; see /v1/status")
        return {"status": "ready"}

    @router.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(exposition(service), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @router.get("/v1/status", name="status")
    def present_status() -> Status:
        return status(service)

    @router.get("/v1/network")
    def network() -> dict[str, Any]:
        """The graph, with a position for each agent."""
        return views.network(service.base)

    @router.get("/v1/recent")
    def recent(agent: str) -> dict[str, Any]:
        """One agent's signals, prices, forecasts, meters and limits, past and planned."""
        seen = service.observer.seen
        if agent not in seen.scenario.signals:
            raise HTTPException(404, "there is no such agent")
        return views.recent(seen, _latest(service, seen), service.options.period, agent)

    @router.get("/v1/overview")
    def overview() -> dict[str, Any]:
        """The network's meters and shared limits, the limits that bind, and the priced inputs."""
        seen = service.observer.seen
        return views.overview(seen, _latest(service, seen), service.options.period)

    @router.get("/v1/setpoints")
    def setpoints() -> dict[str, Any]:
        """Those in force, by agent."""
        return views.setpoints(service.setup.scenario, service.plant_status.step)

    @router.get("/v1/policy")
    def policy() -> dict[str, Any]:
        """The policy in force, as a policy file. While learning, the best that is validated."""
        if service.settings.policy is None:
            raise HTTPException(404, "the service runs the untrained controller")
        return service.settings.policy

    return router


def _latest(service: Service, seen: Seen) -> Scenario:
    """With the newest overrides, unless the network has changed since `seen` was taken."""
    setup = service.setup
    return setup.scenario if setup.base is seen.scenario else seen.scenario


def _refusal(code: int) -> Callable[[Request, Exception], Response]:
    return lambda _, error: JSONResponse(
        {"detail": str(error).removeprefix(": ").encode(errors="replace").decode()}, code
    )
