"""pydantic's findings as messages that name the place and the remedy."""

import dataclasses
import difflib
import typing
from collections.abc import Iterator
from typing import Any, TypeVar

from pydantic import BaseModel, RootModel, ValidationError

from meshmpc.errors import InputError

Model = TypeVar("Model", bound=BaseModel)
_UNKNOWN = ("extra_forbidden", "unexpected_keyword_argument")
_NOT_A_SECTION = ("model_type", "dataclass_type", "dict_type")


def validated(model: type[Model], data: Any) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] not in _UNKNOWN)
    path = [part for part in first["loc"] if part != "[key]"]
    place = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in path).removeprefix(".")
    if first["type"] in _UNKNOWN:
        cause = "is not a known key" + suggestion(str(path[-1]), _keys(model, path[:-1]))
    elif first["type"] == "missing":
        cause = "is missing"
    elif first["type"] == "value_error":
        cause = str(first["ctx"]["error"])
    elif first["type"] in _NOT_A_SECTION:
        cause = "is empty" if first["input"] is None else "must hold keys and their values"
        if first["type"] != "dict_type" and (keys := _keys(model, path)):
            cause += f"; the keys are {', '.join(keys[:30])}"
    else:
        message = first["msg"].removeprefix("Input ").split(", unable")[0]
        cause = f"{message[0].lower()}{message[1:]}; found {repr(first['input'])[:60]}"
    raise InputError(place, cause)


def suggestion(word: str, choices: list[str]) -> str:
    by_lower = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(word.lower(), by_lower, 1):
        return f"; did you mean {by_lower[close[0]]!r}?"
    return f"; choose from {', '.join(choices[:30])}" if choices else ""


def _keys(model: Any, path: list[Any]) -> list[str]:
    """The keys allowed at a path. Parts that are not fields are names or positions."""
    fields, skip = _fields(model), False
    for part in ["root", *path] if issubclass(model, RootModel) else path:
        if skip or part not in fields:
            skip = False
            continue
        skip = typing.get_origin(fields[part]) is dict
        fields = next((found for kind in _within(fields[part]) if (found := _fields(kind))), {})
    return list(fields)


def _fields(kind: Any) -> dict[str, Any]:
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {name: field.annotation for name, field in kind.model_fields.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return {field.name: field.type for field in dataclasses.fields(kind)}
    return {}


def _within(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _within(argument)
