"""Acting on a service from outside: changing its network, or stopping one that has no driver."""

import http.client
import json
import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from meshmpc.driver.runtime import Runtime, on_runtime
from meshmpc.errors import InputError, RunError
from meshmpc.scenario.loading import ScenarioLike, load
from meshmpc.service.changes import Change
from meshmpc.service.state import FILE, name_in
from meshmpc.storage.atomic import owning
from meshmpc.storage.checkpoint import read_checkpoint, write_checkpoint

PathLike = str | os.PathLike[str]
PATIENCE = 600  # seconds; a change may start many actors


@dataclass(frozen=True)
class Stopped:
    service: str


def apply(
    scenario: ScenarioLike,
    url: str = "http://127.0.0.1:8080",
    *,
    token: str | None = None,
    dry_run: bool = False,
    tls: PathLike | None = None,
) -> Change:
    """Give a running service a new scenario. The files that it names are read here."""
    body, address = json.dumps(load(scenario).to_dict()), urlsplit(url)
    if address.scheme not in ("http", "https") or not address.hostname:
        raise InputError("url", f"{url!r} must start with http://HOST or https://HOST")
    folder = Runtime(tls=tls).tls_folder
    try:  # directly: neither a proxy nor a redirect gets the token
        connection = http.client.HTTPConnection(address.hostname, address.port, PATIENCE)
        if address.scheme == "https":
            trust = ssl.create_default_context(cafile=folder and folder / "ca.crt")
            connection = http.client.HTTPSConnection(
                address.hostname, address.port, timeout=PATIENCE, context=trust
            )
        path = f"{address.path.rstrip('/')}/v1/scenario?dry_run={str(dry_run).lower()}"
        connection.request(
            "PUT", path, body, {"Authorization": f"Bearer {token or ''}".strip().encode()}
        )
        with connection.getresponse() as response:
            code, answer = response.status, json.load(response)
        connection.close()
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise RunError(f"{url} does not answer as a meshmpc service: {error}") from None
    if code in (401, 413, 422):
        raise InputError(url, f"refused it, and nothing changed: {answer.get('detail')}")
    if code != 200:
        raise RunError(f"{url} could not take it, and nothing changed: {answer.get('detail')}")
    return Change(**{key: answer[key] for key in Change.__dataclass_fields__})


def stop(
    address: str,
    *,
    state: PathLike | None = None,
    name: str | None = None,
    tls: PathLike | None = None,
) -> Stopped:
    """Bring a service whose driver is gone to its safe input, and end its actors.

    Say which by its `state` folder or its `name`, unless it is the cluster's only one.
    """

    async def work() -> tuple[str, dict[str, Any]]:
        from meshmpc.actors import registry  # only now may Ray be imported

        return await registry.stop(name)

    runtime = Runtime(address=address, tls=tls)
    if state is None:
        return Stopped(on_runtime(runtime, work)[0])
    name = name_in(folder := Path(state))
    with owning(folder):
        snapshot, saved = on_runtime(runtime, work)[1], read_checkpoint(folder / FILE)
        if snapshot:  # a restart must know that the inputs have moved
            saved["standing"]["snapshot"] = snapshot
            write_checkpoint(folder / FILE, saved)
    return Stopped(name)
