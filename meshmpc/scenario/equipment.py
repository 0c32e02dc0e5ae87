"""From a scenario's `equipment` and `points` to a link that is known to make sense."""

import re
import ssl
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from urllib.parse import quote, urlsplit

from meshmpc.errors import InputError
from meshmpc.plant.equipment.link import Credentials, Equipment, Site
from meshmpc.plant.world import Plant
from meshmpc.scenario.loading import Scenario

PROTOCOLS = {"mqtt": "mqtt", "mqtts": "mqtt", "opc.tcp": "opcua"}  # by scheme; also the extras
_NODE = re.compile(r"(ns=\d{1,4};)?(i=\d{1,9}|s=.+|g=[0-9a-fA-F-]{36})")
_TOPIC = re.compile(r"[^+#\0]{1,1000}")


def site_of(scenario: Scenario, url: str | None, period: float) -> Site | None:
    """`url` takes the place of the scenario's."""
    section = scenario.file.equipment
    place = "equipment" if url else f"{scenario.source}, equipment.url"
    url = url or (section.url if section else None)
    if url is None:
        return None
    protocol = _protocol(url, place)
    try:
        states, inputs, disturbances = (
            _points(scenario, protocol, kind) for kind in ("outputs", "inputs", "disturbances")
        )
    except InputError as error:
        raise error.within(scenario.source) from None
    taken = set(filter(None, disturbances))  # agents may share one, such as the weather
    for point in filter(None, states + inputs):
        if point in taken:
            raise InputError(scenario.source, f"the point {point!r} is used for another signal too")
        taken.add(point)
    max_age = section.max_age if section else None
    named = list(filter(None, states)), list(filter(None, inputs))
    return Site(url, _credentials(url), *named, disturbances, period, max_age)


def protocol_module(site: Site) -> ModuleType:
    extra = PROTOCOLS[urlsplit(site.url).scheme]
    try:
        return import_module(f"meshmpc.plant.equipment.{extra}")
    except ImportError:
        raise InputError(site.url, f"needs meshmpc installed with the extra [{extra}]") from None


def equipment_plant(
    scenario: Scenario, url: str | None, period: float, *, shadow: bool
) -> Callable[[], Plant] | None:
    site = site_of(scenario, url, period)
    if site is None:
        return None
    return partial(Equipment, scenario.world, site, protocol_module(site).connect, shadow)


def _protocol(url: str, place: str) -> str:
    try:
        address = urlsplit(url)
        port = address.port
    except ValueError as error:
        raise InputError(place, f"is not a URL: {error}") from None
    if address.username or address.password:
        raise InputError(
            place, "must hold no credentials; set MESHMPC_EQUIPMENT_USERNAME and _PASSWORD"
        )
    if address.scheme not in PROTOCOLS or not address.hostname:
        raise InputError(
            place, f"{url!r} must start with mqtt://HOST, mqtts://HOST or opc.tcp://HOST:PORT"
        )
    if address.scheme == "opc.tcp" and not port:
        raise InputError(place, f"{url!r} needs a port; the usual one is 4840")
    return PROTOCOLS[address.scheme]


def _points(scenario: Scenario, protocol: str, kind: str) -> list[str | None]:
    points: list[str | None] = []
    for name, agent in scenario.agents.items():
        own, key, other = scenario.signals[name], kind, None
        if kind == "outputs":
            key, other = ("outputs", "states") if own.outputs else ("states", "outputs")
        place, signals, given = (
            f"agents.{name}.points.{key}",
            own.of(kind),
            getattr(agent.points, key, []),
        )
        if other and getattr(agent.points, other, []):
            raise InputError(
                f"agents.{name}.points.{other}", f"{name} measures its {key}; list those"
            )
        if kind == "disturbances" and not given:
            points += [None] * len(signals)
            continue
        if agent.points is None:
            given = [_default_point(protocol, scenario.file.name, name, s.name) for s in signals]
        if len(given) != len(signals):
            raise InputError(place, f"has {len(given)}, but {own.why(kind)}")
        for point in given:
            if not (_TOPIC if protocol == "mqtt" else _NODE).fullmatch(point):
                wanted = (
                    "a topic without + or #"
                    if protocol == "mqtt"
                    else "a node id, such as ns=2;s=Level"
                )
                raise InputError(place, f"{point!r} is not {wanted}")
        points += given
    return points


def _default_point(protocol: str, scenario: str, agent: str, signal: str) -> str:
    """Percent-encoded, so that a name cannot add a level or a wildcard."""
    path = f"{quote(agent, safe='')}/{quote(signal, safe='')}"
    return f"meshmpc/{quote(scenario, safe='')}/{path}" if protocol == "mqtt" else f"ns=2;s={path}"


def _credentials(url: str) -> Credentials:
    given, prefix = Credentials.from_environment(), "MESHMPC_EQUIPMENT_"
    files = {"CA": given.ca, "CERT": given.cert, "KEY": given.key}
    for name, path in files.items():
        if path and not Path(path).is_file():
            raise InputError(prefix + name, f"there is no file {path}")
    scheme = urlsplit(url).scheme
    if scheme == "mqtt" and any(files.values()):
        raise InputError(url, "is not encrypted, though certificates are given; use mqtts://")
    if scheme == "opc.tcp" and any(files.values()) and not all(files.values()):
        raise InputError(f"{prefix}CA, _CERT and _KEY", "OPC UA needs all three, or none")
    if scheme == "mqtts":
        try:
            context = ssl.create_default_context(cafile=given.ca)
            if given.cert:
                context.load_cert_chain(given.cert, given.key, password="")
        except OSError as error:
            raise InputError(
                f"{prefix}CA, _CERT and _KEY", f"cannot be used for TLS: {error}"
            ) from None
    ca, cert, key = (path and str(Path(path).resolve()) for path in files.values())
    return Credentials(given.username, given.password, ca, cert, key)
