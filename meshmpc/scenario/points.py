"""From an agent's `points` to the signals that they stand for."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import permutations

from meshmpc.errors import InputError
from meshmpc.plant.equipment.rules import Rules, Signal
from meshmpc.plant.equipment.site import WRITTEN, Binding, Point, Role, Site
from meshmpc.scenario import schema
from meshmpc.scenario.loading import Scenario

_OPTIONAL: list[tuple[str, Role, str]] = [  # the key, its role, and the kind of its signals
    ("disturbances", "disturbance", "disturbances"),
    ("forecasts", "forecast", "disturbances"),
    ("readback", "readback", "inputs"),
    ("manual", "manual", "inputs"),
    ("prices", "price", "inputs"),
]
_MEASURED_COSTS: tuple[Role, ...] = "cost", "bill"


def bindings_of(scenario: Scenario, index: int, rules: Rules) -> Iterator[Binding]:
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
        yield from _named_forecasts(scenario, name, given.forecasts, rules)
    if given.cost and given.bill:
        raise InputError(f"agents.{name}.points.bill", "has no effect beside `cost`; give one")
    for role in _MEASURED_COSTS:
        if point := getattr(given, role):
            place = f"agents.{name}.points.{role}"
            yield Binding(role, name, role, index, checked(point, role, rules, place))
    for key, role, kind in needed + listed:
        points, signals, place = getattr(given, key), own.of(kind), f"agents.{name}.points.{key}"
        first = places[kind][index].start
        if not (points or lists_points(scenario, index)):
            points = [
                rules.default_address(Signal(scenario.file.name, name, each.name, role, position))
                for position, each in enumerate(signals, first)
            ]
        if len(points) != len(signals):
            raise InputError(place, f"has {len(points)}, but {own.why(kind)}")
        for position, (signal, point) in enumerate(zip(signals, points, strict=True), first):
            if point is not None:
                yield Binding(role, name, signal.name, position, checked(point, role, rules, place))


def lists_points(scenario: Scenario, index: int) -> bool:
    """Whether an agent's readings and inputs have addresses of their own, or the default ones."""
    given = scenario.agents[scenario.names[index]].points
    return bool(given and (given.outputs or given.states or given.inputs))


def _named_forecasts(
    scenario: Scenario, agent: str, given: Mapping[str, str | schema.Point], rules: Rules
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
        checked_point = checked(point, "forecast", rules, place)
        yield Binding("forecast", agent, word, 0, checked_point, holder and meter)


def checked(given: str | schema.Point, role: Role, rules: Rules, place: str) -> Point:
    given = schema.Point(address=given) if isinstance(given, str) else given
    address = given.address
    if not given.scale:
        raise InputError(place, f"{address!r} must not have a scale of zero")
    on_change = role == "manual" if given.on_change is None else given.on_change
    try:
        return rules.checked(replace(Point(**given.model_dump()), on_change=on_change), role)
    except ValueError as error:
        raise InputError(place, f"{address!r} {error}") from None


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


def check_apart(bindings: Iterable[Binding], rules: Rules) -> None:
    """No point that is written may overlap another, but for its own read-back."""
    users: dict[Hashable, list[Binding]] = {}
    for each in bindings:
        for cell in rules.cells(each.point):
            users.setdefault(cell, []).append(each)
    for sharing in users.values():
        if not any(each.role in WRITTEN for each in sharing):
            continue
        for written, other in permutations(sharing, 2):
            is_echo = (written.role, other.role) == ("input", "readback")
            if written.role in WRITTEN and not (is_echo and written.position == other.position):
                points = f"{str(written.point)!r} is written, and overlaps {str(other.point)!r}"
                raise InputError("points", f"{points}; give each signal a place of its own")
