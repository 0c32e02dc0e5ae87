"""Writing each owner's file from a whole scenario."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from meshmpc.errors import InputError
from meshmpc.fitting.writing import as_yaml
from meshmpc.scenario.loading import ScenarioLike, from_data, load
from meshmpc.scenario.owners.keys import check_is_protected
from meshmpc.scenario.owners.splitting import Splitter
from meshmpc.storage.atomic import write_text


@dataclass(frozen=True)
class Split:
    files: dict[str, Path]  # by owner
    signals: list[dict[str, Any]]  # all that cross, as `border.signals` has them


def split(scenario: ScenarioLike, out: str | os.PathLike[str]) -> Split:
    """Write OWNER.yaml in the folder `out`, for each of `owners`. No file is overwritten."""
    whole, folder = load(scenario), Path(out)
    try:
        for name in whole.file.owners:
            if not re.fullmatch(r"\w[\w .-]*", name):
                cause = "is to name a file, so it may have only letters, digits, spaces and . _ -"
                raise InputError(f"owners.{name}", cause)
        check_is_protected(whole.file.owners)
        parts = Splitter(whole).files
        for name, data in parts.items():
            from_data(_on_loopback(data), f"the part of {name}", None)
    except InputError as error:
        raise error.within(whole.source) from None
    files = {name: folder / f"{name}.yaml" for name in parts}
    for file in filter(os.path.lexists, files.values()):
        raise InputError(file, "exists already; choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(folder, f"cannot be used as a folder: {error.strerror}") from None
    for name, data in parts.items():
        note = (
            f"The part of {name}. Its peers' files must say the same under `border` and `shares`."
        )
        write_text(files[name], as_yaml(data, [note]))
    entries = (each for data in parts.values() for each in data["border"]["signals"])
    return Split(files, list({(each["signal"], each["to"]): each for each in entries}.values()))


def _on_loopback(data: dict[str, Any]) -> dict[str, Any]:
    """So that it can be checked before the certificates exist."""
    owners = {
        name: {"address": f"127.0.0.1:{port}", "agents": each["agents"]}
        for port, (name, each) in enumerate(data["owners"].items(), 1)
    }
    return data | {"owners": owners}
