"""The kinds of section and value that a scenario's keys are made of."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from meshmpc.scenario.numbers import Numbers, read_numbers
from meshmpc.scenario.times_of_day import read_key


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError("a name must be printable text, and not empty")
    return name


Name = Annotated[str, Field(max_length=100), AfterValidator(_printable)]
Step = Annotated[int, Field(ge=0, le=10**12)]
StepOrTime = Annotated[int | str, PlainValidator(read_key, json_schema_input_type=int | str)]
Moment = Annotated[float, Field(gt=-1e11, lt=1e11)]


class Section(BaseModel):
    """Some keys of a file. An unknown key is an error, and an empty one is left out."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _empty_is_left_out(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {k: v for k, v in data.items() if v is not None or k not in cls.model_fields}


class Range(Section):
    """Two sides, either of which may be left open."""

    lower: Numbers = None
    upper: Numbers = None


class ScheduleKeys(Section):
    """The known disturbances over time."""

    steps: dict[StepOrTime, Numbers] = {}
    """From each of these steps on, these values. Before the first, the operating point or zero.

    Or from each time of day on, as in "07:00" and "Mon-Fri 07:00".
    """
    series: Numbers = None
    """Instead of `steps`: one row for each step."""
    times: Annotated[list[Moment], Field(min_length=1)] | None = None
    """When each row of a dated `series` begins, in seconds since 1970. A file gives its own."""
    step_seconds: Annotated[float, Field(gt=0)] | None = None
    """The length of a step on those `times`, where dt is not in seconds."""
    repeat: Annotated[Step, Field(ge=1)] | None = None
    forecast: bool = False
    """Whether the agent sees ahead over its horizon. Otherwise it holds the present value."""


class ProfileKeys(ScheduleKeys):
    """A set-point, a limit or a price over time."""

    forecast: bool = True


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple | np.ndarray) else [value]


def _varying(value: Any) -> Any:
    if isinstance(value, Mapping) and "file" not in value:
        return ProfileKeys.model_validate(value).model_dump(exclude_defaults=True)
    return read_numbers(value)


Varying = Annotated[Any, PlainValidator(_varying, json_schema_input_type=Numbers | ProfileKeys)]
Ends = Annotated[list[float], Field(min_length=2, max_length=2)]
Formulas = Annotated[list[str], BeforeValidator(listed)]


class VaryingRange(Section):
    """Two sides, either of which may follow a schedule."""

    lower: Varying = None
    upper: Varying = None


class Signal(Section):
    """A name and a unit, for errors, reports and metrics."""

    name: Name
    unit: str = Field(default="", max_length=40)
    range: Numbers = None
    """The lowest and the highest reading that can be true. One outside counts as missing."""

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, data: Any) -> Any:
        return {"name": data} if isinstance(data, str | int) else data


class Input(Signal):
    """An input, which may take only some values."""

    values: Annotated[list[float | Ends], Field(min_length=2, max_length=50)] | None = None
    """Each is a number or a range, as in [0, 3] for on or off, and [0, [1.4, 11]]."""
    min_on: int = Field(default=0, ge=0, le=10**6)
    """Once it has left zero, it stays away from zero for so many steps."""
    min_off: int = Field(default=0, ge=0, le=10**6)
    """Once it has gone to zero, it stays there for so many steps."""
    start_cost: float = Field(default=0.0, ge=0)
    """Charged each time that it leaves zero."""


class Combination(Section):
    """A linear combination of the agent's signals and its neighbours' states and inputs."""

    state: Numbers = None
    input: Numbers = None
    disturbance: Numbers = None
    neighbours: dict[Name, Numbers] = {}
    neighbour_inputs: dict[Name, Numbers] = {}
