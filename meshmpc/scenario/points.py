"""From an agent's `points` to the signals that they stand for."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from urllib.parse import quote

from meshmpc.errors import InputError
from meshmpc.plant.equipment.site import NODE_ID, WRITTEN, Binding, Point, Role, Site
from meshmpc.scenario import schema
from meshmpc.scenario.loading import Scenario

_TOPIC = re.compile(r"[^+#\0]{1,1000}")
_OPTIONAL: list[tuple[str, Role, str]] = [  # the key, its role, and the kind of its signals
    ("disturbances", "disturbance", "disturbances"),
    ("forecasts", "forecast", "disturbances"),
    ("readback", "readback", "inputs"),
    ("manual", "manual", "inputs"),
    ("prices", "price", "inputs"),
]


def bindings_of(scenario: Scenario, index: int, protocol: str) -> Iterator[Binding]:
    name, world = scenario.names[index], scenario.world
    own, given = scenario.signals[name], scenario.agents[name].points or schema.Points()
    measured, other = ("outputs", "states") if own.outputs else ("states", "outputs")
    if getattr(given, other):
        raise InputError(
            f"agents.{name}.points.{other}", f"{name} measures its {measured}; list those"
        )
    needed: list[tuple[str, Role, str]] = [
        (measured, "reading", "outputs"),
        ("inputs", "input", "inputs"),
    ]
    places = {"outputs": world.readings, "inputs": world.inputs, "disturbances": world.disturbances}
    listed = [each for each in _OPTIONAL if isinstance(getattr(given, each[0]) or None, list)]
    if isinstance(given.forecasts, dict):
        yield from _named_forecasts(scenario, name, given.forecasts, protocol)
    for key, role, kind in needed + listed:
        points, signals, place = getattr(given, key), own.of(kind), f"agents.{name}.points.{key}"
        if not (points or getattr(given, measured) or given.inputs):
            points = [_default(protocol, scenario.file.name, name, each.name) for each in signals]
        if len(points) != len(signals):
            raise InputError(place, f"has {len(points)}, but {own.why(kind)}")
        for position, (signal, point) in enumerate(
            zip(signals, points, strict=True), places[kind][index].start
        ):
            if point is not None:
                yield Binding(
                    role, name, signal.name, position, checked(point, role, protocol, place)
                )


def _named_forecasts(
    scenario: Scenario, agent: str, given: Mapping[str, str | schema.Point], protocol: str
) -> Iterator[Binding]:
    """A value of a meter of the network is written METER.upper, at the agent that holds it."""
    for word, point in given.items():
        place, (meter, _, rest) = f"agents.{agent}.points.forecasts.{word}", word.rpartition(".")
        of_network = (agent, word) not in scenario.value_names and meter not in scenario.signals
        holder = scenario.value_names.get((meter, rest)) if of_network else None
        if holder is None:
            scenario.value_name(agent, word, place)
        elif holder != agent:
            raise InputError(
                place, f"is planned for by {holder}; list it among that agent's points"
            )
        checked_point = checked(point, "forecast", protocol, place)
        yield Binding("forecast", agent, word, 0, checked_point, holder and meter)


def checked(given: str | schema.Point, role: Role, protocol: str, place: str) -> Point:
    given = schema.Point(address=given) if isinstance(given, str) else given
    address = given.address
    if protocol == "mqtt" and not _TOPIC.fullmatch(address):
        raise InputError(place, f"{address!r} is not a topic without + or #")
    if protocol == "opcua" and not _is_node_id(address):
        raise InputError(place, f"{address!r} is not a node id, such as nsu=urn:plant;s=Level")
    if protocol == "opcua" and role in WRITTEN and given.field:
        raise InputError(place, "is written, so it needs a node of its own, with no `field`")
    if not given.scale:
        raise InputError(place, f"{address!r} must not have a scale of zero")
    on_change = role == "manual" if given.on_change is None else given.on_change
    return replace(Point(**given.model_dump()), on_change=on_change)


def check_distinct(sites: Iterable[Site]) -> None:
    """Agents may share the weather, a price or a switch. An input may be its own read-back."""
    users: dict[str, list[Binding]] = {}
    for site in sites:
        for each in site.bindings:
            users.setdefault(site.identity(each.point), []).append(each)
    for first, *others in users.values():
        roles = sorted(each.role for each in (first, *others))
        echo = roles == ["input", "readback"] and first.position == others[0].position
        if others and not echo and {*roles} & {"reading", *WRITTEN}:
            raise InputError(
                "points", f"the point {str(first.point)!r} is used for another signal too"
            )


def _is_node_id(address: str) -> bool:
    parts = NODE_ID.fullmatch(address)
    if not parts or int(parts["index"] or 0) >= 2**16:
        return False
    return not parts["name"].startswith("i=") or int(parts["name"][2:]) < 2**32


def _default(protocol: str, scenario: str, agent: str, signal: str) -> str:
    """Percent-encoded, so that a name cannot add a level or a wildcard."""
    path = f"{quote(agent, safe='')}/{quote(signal, safe='')}"
    return f"meshmpc/{quote(scenario, safe='')}/{path}" if protocol == "mqtt" else f"ns=2;s={path}"
