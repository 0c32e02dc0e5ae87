"""From a scenario's `equipment` to sites that are known to make sense."""

import ssl
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from math import isclose
from pathlib import Path
from types import ModuleType
from urllib.parse import urlsplit

from meshmpc.errors import InputError
from meshmpc.plant.equipment.equipment import Equipment
from meshmpc.plant.equipment.protocols import PROTOCOLS
from meshmpc.plant.equipment.rules import Rules
from meshmpc.plant.equipment.site import Binding, Credentials, Site
from meshmpc.plant.world import World
from meshmpc.scenario import schema
from meshmpc.scenario.clock import misplaced
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.points import bindings_of, check_apart, check_distinct, checked, lists_points

_OWN_KEYS = {key for rules in PROTOCOLS.values() for key in rules.keys}


def sites_of(scenario: Scenario, url: str | None, period: float) -> list[Site]:
    """None, for the simulator. `url` takes the place of the scenario's, but not of an agent's."""
    common = scenario.file.equipment
    if url:
        common = _moved(common, url)
    groups: dict[tuple[schema.Equipment | None, bool, str | None], list[int]] = {}
    for index, agent in enumerate(scenario.agents.values()):
        key = (agent.equipment, True, agent.node) if agent.equipment else (common, False, None)
        groups.setdefault(key, []).append(index)
    try:
        sites = [
            _site(scenario, section, is_own, node, period, agents)
            for (section, is_own, node), agents in groups.items()
            if section
        ]
        if sites and (bare := groups.get((None, False, None))):
            cause = "has no `equipment`, but other agents do; give it or the scenario some"
            raise InputError(f"agents.{scenario.names[bare[0]]}", cause)
        check_distinct(sites)
        _check_shared_limits(scenario, sites)
    except InputError as error:
        raise error.within(scenario.source) from None
    return sites


def warnings_on_equipment(scenario: Scenario, period: float) -> Iterator[str]:
    """Of a scenario as it was loaded, were it to start on equipment now."""
    yield from period_warnings(scenario, period)
    yield from zone_warnings(scenario)
    now = time.time()
    yield from misplaced(scenario.clock._replace(origin=now, now=now), scenario.spans)


def zone_warnings(scenario: Scenario) -> Iterator[str]:
    for place in scenario.resolver.unzoned if scenario.resolver else ():
        yield f"{place}: its times name no zone, so they are taken as UTC; give a `timezone`"


def period_warnings(scenario: Scenario, period: float) -> Iterator[str]:
    """For equipment. Where dt is in minutes or hours, `deployment.period` gives it in seconds."""
    dt, step = scenario.file.dt, scenario.file.step_seconds
    if step and not isclose(period, step, rel_tol=1e-3):
        model = f"dt is {dt:g}" if step == dt else f"step is {step:g} s (dt is {dt or 1:g})"
        yield (
            f"the period is {period:g} s, but the model's {model}; on real equipment they must be "
            "the same, or control may be unstable"
        )


def _site(
    scenario: Scenario,
    section: schema.Equipment,
    is_own: bool,
    node: str | None,
    period: float,
    agents: Sequence[int],
) -> Site:
    """The scenario's unnamed credentials never go to an agent's own address."""
    place = f"agents.{scenario.names[agents[0]]}.equipment" if is_own else "equipment"
    rules, name = _rules(section, place), section.credentials
    bindings = [each for agent in agents for each in bindings_of(scenario, agent, rules)]
    if section.heartbeat:
        point = checked(section.heartbeat, "heartbeat", rules, f"{place}.heartbeat")
        bindings.append(Binding("heartbeat", scenario.names[agents[0]], "heartbeat", 0, point))
    check_apart(bindings, rules)
    has_login = "credentials" in rules.keys and (name or not is_own)
    given = _credentials(section.url, name) if has_login else Credentials()
    site = Site(section.url, bindings, period, section.max_age, given, name, agents, is_own, node)
    for agent in () if rules.names_its_points or site.is_loopback else agents:
        if not lists_points(scenario, agent):
            cause = f"must be listed for {section.url}, where a default address could be anything's"
            raise InputError(f"agents.{scenario.names[agent]}.points", cause)
    return replace(site, client_id_prefix=section.client_id_prefix)


def _moved(section: schema.Equipment | None, url: str) -> schema.Equipment:
    """The section at another URL, without the keys that its protocol does not have."""
    foreign = _OWN_KEYS - {*_protocol(url, "equipment").keys}
    changes = {"url": url, **dict.fromkeys(foreign)}
    return section.model_copy(update=changes) if section else schema.Equipment(url=url)


def _rules(section: schema.Equipment, place: str) -> Rules:
    protocol = _protocol(section.url, f"{place}.url")
    given = section.model_dump(include=_OWN_KEYS, exclude_none=True)
    for key in sorted(given.keys() - {*protocol.keys}):
        raise InputError(f"{place}.{key}", f"means nothing to {section.url}; leave it out")
    return protocol(given)


def _check_shared_limits(scenario: Scenario, sites: Sequence[Site]) -> None:
    home = {
        scenario.names[agent]: number for number, site in enumerate(sites) for agent in site.agents
    }
    for index, limit in enumerate(scenario.shared_limits):
        if len({home.get(name) for name in limit.inputs}) > 1:
            cause = "is kept by the link that writes its inputs, so they must share one `equipment`"
            raise InputError(f"shared_limits[{index}]", f"{cause}; a coupled limit may span sites")


def protocol_module(site: Site) -> ModuleType:
    extra = PROTOCOLS[urlsplit(site.url).scheme].name
    try:
        return import_module(f"meshmpc.plant.equipment.{extra}")
    except ImportError:
        raise InputError(site.url, f"needs meshmpc installed with the extra [{extra}]") from None


def equipment_at(world: World, site: Site) -> Callable[[], Equipment]:
    return partial(Equipment, world, site, protocol_module(site).connect)


def _protocol(url: str, place: str) -> type[Rules]:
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
        *most, last = (f"{scheme}://" for scheme in PROTOCOLS)
        raise InputError(place, f"{url!r} must start with {', '.join(most)} or {last}, and a host")
    protocol = PROTOCOLS[address.scheme]
    if protocol.usual_port and not port:
        raise InputError(place, f"{url!r} needs a port; the usual one is {protocol.usual_port}")
    if not protocol.names_its_points and (address.path.strip("/") or address.query):
        keys = " and ".join(f"`{key}`" for key in protocol.keys)
        raise InputError(place, f"{url!r} must end with its port; `equipment` has the key {keys}")
    return protocol


def _credentials(url: str, name: str | None) -> Credentials:
    given, prefix = Credentials.from_environment(name), Credentials.prefix(name)
    files = {"CA": given.ca, "CERT": given.cert, "KEY": given.key}
    for part, path in files.items():
        if path and not Path(path).is_file():
            raise InputError(prefix + part, f"there is no file {path}")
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
