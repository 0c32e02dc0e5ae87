"""YAML, JSON and TOML files as plain data, within limits and without repeated keys."""

import json
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from meshmpc.errors import InputError
from meshmpc.files.limits import MAX_FILE_BYTES
from meshmpc.files.text import read_text

MAX_NESTING = 32
MAX_VALUES = 5_000_000  # with every alias written out
_TOO_DEEP = f"is nested more than {MAX_NESTING} levels deep"
_NO_KEY = object()


def read_document(path: Path, limit: int = MAX_FILE_BYTES) -> Any:
    text, suffix = read_text(path, limit), path.suffix.lower()
    try:
        if suffix == ".json":
            return parse_json(text)
        return _shallow(tomllib.loads(text)) if suffix == ".toml" else parse_yaml(text)
    except InputError as error:
        raise error.within(path) from None
    except RecursionError:
        raise InputError(path, _TOO_DEEP) from None
    except ValueError as error:
        raise InputError(path, f"is not valid TOML: {error}") from None


def parse_json(text: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                raise InputError("", f"the key {key!r} is repeated")
            result[key] = value
        return result

    try:
        return _shallow(json.loads(text, object_pairs_hook=unique))
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(place, f"is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError("", _TOO_DEEP) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError("", f"is not valid JSON: {error}") from None


def _shallow(data: Any) -> Any:
    level = [data]
    for _ in range(MAX_NESTING + 1):
        groups = [item for item in level if isinstance(item, list | dict)]
        level = [v for group in groups for v in (group.values() if type(group) is dict else group)]
    if groups:
        raise InputError("", _TOO_DEEP)
    return data


@dataclass
class _Open:
    """A list or mapping whose end has not been read yet."""

    content: Any
    anchor: str | None
    values_before: int
    key: Any = _NO_KEY

    def add(self, value: Any) -> str | None:
        """Take the next item. Returns what is wrong with it, if anything."""
        if isinstance(self.content, list):
            self.content.append(value)
        elif self.key is not _NO_KEY:
            self.content[self.key], self.key = value, _NO_KEY
        elif not isinstance(value, str):
            return "a key must be a name"
        elif value in self.content:
            return f"the key {value!r} is repeated"
        else:
            self.key = value
        return None

    def closed(self) -> Any:
        if isinstance(self.content, list) or "<<" not in self.content:
            return self.content
        bases = self.content["<<"]
        bases = bases if isinstance(bases, list) else [bases]
        if not all(isinstance(base, dict) for base in bases):
            return self.content  # the schema then reports the key
        merged = {
            key: value for base in [*bases[::-1], self.content] for key, value in base.items()
        }
        return {key: value for key, value in merged.items() if key != "<<"}


def parse_yaml(text: str) -> Any:
    """Scalars stay text, so that `1e-3`, `no` and an agent named `01` mean what the schema says."""
    documents = _Open([], None, 0)
    stack, values = [documents], 0
    anchors: dict[str, tuple[Any, int]] = {}
    try:
        for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            line = f"line {event.start_mark.line + 1}" if event.start_mark else ""
            anchor, before = None, values
            if isinstance(event, yaml.CollectionStartEvent):
                content: Any = [] if isinstance(event, yaml.SequenceStartEvent) else {}
                stack.append(_Open(content, event.anchor, values))
                values += 1
                if len(stack) > MAX_NESTING + 1:
                    raise InputError(line, _TOO_DEEP)
                continue
            if isinstance(event, yaml.CollectionEndEvent):
                done = stack.pop()
                value, anchor, before = done.closed(), done.anchor, done.values_before
            elif isinstance(event, yaml.ScalarEvent):
                is_key = isinstance(stack[-1].content, dict) and stack[-1].key is _NO_KEY
                null = not (event.style or is_key) and event.value in ("", "~", "null", "Null")
                value, anchor, values = None if null else event.value, event.anchor, values + 1
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchors:
                    raise InputError(line, f"*{event.anchor} has no finished anchor above it")
                value, size = anchors[event.anchor]
                values += size
            else:
                continue
            if values > MAX_VALUES:
                raise InputError(line, f"more than {MAX_VALUES:,} values, with aliases written out")
            if anchor:
                anchors[anchor] = value, values - before
            if fault := stack[-1].add(value):
                raise InputError(line, fault)
    except yaml.MarkedYAMLError as error:
        place = hint = ""
        if error.problem_mark is not None:
            row, column = error.problem_mark.line, error.problem_mark.column
            place = f"line {row + 1}, column {column + 1}"
            if "cannot start any token" in str(error.problem):
                hint = "; put text that starts with % or @ in quotes"
            if "\t" in "".join(text.split("\n")[row : row + 1]):
                hint = "; indent with spaces, not tabs"
        raise InputError(place, f"is not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError("", f"is not valid YAML: {' '.join(str(error).split())}") from None
    found = [document for document in documents.content if document is not None]
    if len(found) > 1:
        raise InputError("", "holds more than one YAML document")
    return found[0] if found else None
