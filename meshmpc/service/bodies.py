"""The bodies of requests. They are read like files, by our own reader, for the same errors."""

import asyncio
from collections.abc import Iterator
from typing import Any, Literal, TypeVar

from fastapi import Request
from pydantic import BaseModel, ConfigDict, Field, RootModel

from meshmpc.errors import InputError
from meshmpc.scenario.documents import parse_json
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.sections import Range, Section
from meshmpc.scenario.validation import validated
from meshmpc.storage.policy import PolicyFile

Body = TypeVar("Body", bound=BaseModel)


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
    mode: Literal["shadow", "deployment", "learning"]


class InputMode(Section):
    mode: Literal["auto", "manual"]
    value: float | None = None
    """Where an input in manual stands, if it has no read-back. The simulator takes this value."""


class Inputs(RootModel[dict[str, dict[str, InputMode]]]):
    """By agent, and then by input. What is left out stays as it is."""


class NewForecast(Section):
    times: list[float | str]
    """ISO 8601 with a zone, or seconds since 1970. Each value holds until the next time."""
    values: list[float]
    until: float | str | None = None
    """It is stale from then on. Left out: the last value lasts as long as the one before."""


class AgentForecasts(Section):
    """By the name of any value that may vary, such as load, grid.buy or energy.lower."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, NewForecast | None]

    disturbances: dict[str, NewForecast | None] = Field(default={})
    prices: dict[str, NewForecast | None] = Field(default={})
    """By input."""

    def by_name(self) -> Iterator[tuple[str, str, NewForecast | None]]:
        """Each one's name, and its place in the body."""
        yield from (
            (name, f"disturbances.{name}", each) for name, each in self.disturbances.items()
        )
        yield from ((f"{name}.price", f"prices.{name}", each) for name, each in self.prices.items())
        yield from ((name, name, each) for name, each in self.__pydantic_extra__.items())


class Forecasts(RootModel[dict[str, AgentForecasts]]):
    """By agent, or meter of the network. What is left out stays; null takes a forecast away."""


class WholeScenario(RootModel[dict[str, Any]]):
    """A scenario file's keys, as `meshmpc schema` describes them. It may not name a file."""


ALL = PolicyFile, Setpoints, Limits, NewMode, Inputs, Forecasts, WholeScenario


def takes(model: type[BaseModel]) -> dict[str, Any]:
    """FastAPI does not read these bodies, so it must be told their schemas."""
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


async def json_of(request: Request) -> Any:
    text = (await request.body()).decode("utf-8-sig", errors="replace")
    try:
        return await asyncio.to_thread(parse_json, text)
    except InputError as error:
        raise error.within("body") from None


async def read(request: Request, model: type[Body]) -> Body:
    return validated(model, await json_of(request))
