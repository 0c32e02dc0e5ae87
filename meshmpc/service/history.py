"""The routes that say what operators have changed."""

from math import isfinite

from fastapi import APIRouter
from pydantic import BaseModel

from meshmpc.service.core import Service
from meshmpc.service.journal import JournalEntry
from meshmpc.service.overrides import scheduled


class OverrideStatus(BaseModel):
    """An open limit is None, and times are seconds since 1970."""

    value: float | None
    scheduled: float | None  # what the scenario has beneath it, at the present step
    since: float
    until: float | None


def router(service: Service) -> APIRouter:
    routes = APIRouter(prefix="/v1")

    @routes.get("/overrides")
    def overrides() -> dict[str, dict[str, OverrideStatus]]:
        """Those in force, by agent or meter and then by name."""
        state, found = service.state, dict[str, dict[str, OverrideStatus]]()
        for (owner, name), (value, since, until) in state.settings.overrides.by_name.items():
            beneath = scheduled(state.base, (owner, name), max(0, state.plant.step - 1))
            found.setdefault(owner, {})[name] = OverrideStatus(
                value=value if isfinite(value) else None,
                scheduled=beneath if isfinite(beneath) else None,
                since=since,
                until=until,
            )
        return found

    @routes.get("/journal")
    def journal() -> list[JournalEntry]:
        """The latest changes, newest first."""
        return list(reversed(service.state.journal))

    return routes
