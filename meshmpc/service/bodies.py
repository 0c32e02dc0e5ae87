"""The bodies of requests. They are read like files, by our own reader, for the same errors."""

import asyncio
from collections.abc import Iterator
from typing import Annotated, Any, Literal, TypeVar

from fastapi import HTTPException, Request
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    RootModel,
    WithJsonSchema,
    model_validator,
)

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import LARGEST
from meshmpc.scenario.documents import parse_json
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.numbers import Numbers, read_numbers
from meshmpc.scenario.sections import Section
from meshmpc.scenario.validation import validated
from meshmpc.storage.policy import PolicyFile

SMALL_BODY = 2**16  # bytes that any body may have
BYTES_AN_ENTRY = 150  # beside its name: ample for a value, an end, and the space between
Body = TypeVar("Body", bound=BaseModel)


Vector = Annotated[
    Any,
    WithJsonSchema(
        {
            "type": ["number", "string", "array", "null"],
            "items": {"type": ["number", "string", "null"]},
        }
    ),
    PlainValidator(
        lambda given: given if given is None or type(given) is list else read_numbers(given)
    ),
]


class NewSetpoint(Section):
    state: Vector = None
    input: Vector = None
    output: Vector = None


class NewRange(Section):
    lower: Vector = None
    upper: Vector = None


class NewLimits(Section):
    state: NewRange | None = None
    output: NewRange | None = None
    input: NewRange | None = None
    rate: NewRange | None = None


class Setpoints(RootModel[dict[str, NewSetpoint | None]]):
    """By agent. What is left out stays as it is; null takes an override back."""


class Limits(RootModel[dict[str, NewLimits | None]]):
    """By agent. What is left out stays; "inf" opens a side; null takes an override back."""


class NewOverride(Section):
    value: Numbers
    until: float | str | None = None
    """ISO 8601 with a zone, or seconds since 1970. The schedule is back in force from then on."""

    @model_validator(mode="before")
    @classmethod
    def _from_a_bare_value(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {"value": given}


class NewOverrides(RootModel[dict[str, dict[str, NewOverride | None]]]):
    """By agent or meter, and then by a name such as level.setpoint. null takes one back."""


class NewMode(Section):
    mode: Literal["shadow", "deployment", "learning"]


class InputMode(Section):
    mode: Literal["auto", "manual", "fixed"]
    value: float | None = None
    """What is written to a fixed input; or where one in manual stands, if it has no read-back."""

    @model_validator(mode="after")
    def _has_its_value(self) -> "InputMode":
        if self.mode == "fixed" and self.value is None:
            raise ValueError("the mode `fixed` needs the `value` that is to be written")
        if self.value is not None and not abs(self.value) <= LARGEST:
            raise ValueError(f"the value must be no larger than {LARGEST:g}")
        return self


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


ALL = PolicyFile, Setpoints, Limits, NewOverrides, NewMode, Inputs, Forecasts, WholeScenario


def takes(model: type[BaseModel]) -> dict[str, Any]:
    """FastAPI does not read these bodies, so it must be told their schemas."""
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


async def json_of(request: Request, scenario: Scenario | None = None) -> Any:
    """With a `scenario`, a body too long to be about its entries is refused before it is parsed."""
    body = await request.body()
    if scenario and len(body) > SMALL_BODY:
        needed = (BYTES_AN_ENTRY + len(owner) + len(name) for owner, name in scenario.entries)
        if len(body) > (most := SMALL_BODY + sum(needed)):
            cause = f"the body has {len(body):,} bytes, but this network needs at most {most:,}"
            raise HTTPException(413, cause)
    try:
        return await asyncio.to_thread(parse_json, body.decode("utf-8-sig", errors="replace"))
    except InputError as error:
        raise error.within("body") from None


async def read(request: Request, model: type[Body], scenario: Scenario | None = None) -> Body:
    return await asyncio.to_thread(validated, model, await json_of(request, scenario))
