"""What a user may say about a file, to settle what its content leaves open."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field


class FileOptions(BaseModel):
    """Numbers from a file, whose path is relative to the scenario."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, use_attribute_docstrings=True
    )

    file: str = ""
    name: str | list[str] | None = None
    """A variable, such as sys.A or C{2}; or one column, or several."""
    sheet: str | None = None
    header: bool | None = None
    """Whether the row above the numbers is a header, where it looks like numbers itself."""
    decimal: Literal[".", ","] | None = None
    empty_rows: Literal["refuse", "skip"] = "refuse"
    """In a series without times, where an empty row may be a missing value."""
    gaps: Literal["refuse", "hold"] = "refuse"
    """In a series: whether a cell without a number repeats the one before."""
    time: str | Literal[False] | None = None
    """The column of times; false if each row is one step."""
    time_unit: Literal["ms", "s", "min", "h", "d"] | None = None
    step_seconds: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    """The length of a step, where dt is not in seconds."""
    day_first: bool | None = None
    timezone: str | None = None
    """Of timestamps that name none, such as Europe/Berlin."""

    @property
    def names(self) -> list[str]:
        return [self.name] if isinstance(self.name, str) else self.name or []
