"""A scenario to start from."""

import json
import os
from importlib import resources
from pathlib import Path

from meshmpc.errors import InputError
from meshmpc.scenario.schema import ScenarioFile
from meshmpc.storage.atomic import write_text

SCHEMA_FILE = "meshmpc.schema.json"  # the template's first line points editors to it


def schema_text() -> str:
    schema = ScenarioFile.model_json_schema()
    return json.dumps(
        {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}, indent=2
    )


def init(path: str | os.PathLike[str] = "scenario.yaml") -> Path:
    """Write a commented scenario, and the JSON Schema beside it. No scenario is overwritten."""
    file = Path(path)
    if file.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(file, "must end in .yaml")
    if os.path.lexists(file):
        raise InputError(file, "exists already; choose another name")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(file.parent, f"cannot be used as a folder: {error.strerror}") from None
    write_text(file, (resources.files("meshmpc.scenario") / "template.yaml").read_text("utf-8"))
    write_text(file.with_name(SCHEMA_FILE), schema_text() + "\n")
    return file
