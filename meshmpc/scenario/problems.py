"""From one agent's section, and what its neighbours publish, to the problem that it is given."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from meshmpc.errors import InputError
from meshmpc.mpc.problem import Problem
from meshmpc.scenario import schema
from meshmpc.scenario.assembly import Assembly
from meshmpc.scenario.clock import Clock
from meshmpc.scenario.columns import Columns
from meshmpc.scenario.input_prices import check_has_a_cost, input_prices
from meshmpc.scenario.learnable import with_learned
from meshmpc.scenario.metering import Share, write_meters, write_tariffs
from meshmpc.scenario.models import Description
from meshmpc.scenario.nonlinear import Curves
from meshmpc.scenario.owners.foreign import Foreign
from meshmpc.scenario.responses import paths_of
from meshmpc.scenario.riccati import build_filter, riccati
from meshmpc.scenario.scope import Scope
from meshmpc.scenario.signals import MAX_PREDICTED, MAX_WEIGHTS, Signals, Source, neighbour
from meshmpc.scenario.terms.shared import SharedLimit


@dataclass(frozen=True)
class Assignment:
    """All that the file says to one agent: its section, and its part of the top level."""

    name: str
    section: schema.Agent
    common: schema.Common
    clock: Clock
    shared_limits: Mapping[int, SharedLimit] = field(default_factory=dict)  # that it plans for
    shares: list[Share] = field(default_factory=list)  # in the network's meters
    told: Collection[str] = ()  # the keys of constant values that are told as it runs
    overrides: Mapping[tuple[str, int], float] = field(default_factory=dict)  # as in `Scope`
    foreign: Foreign | None = None  # in an owner's file

    def scope(self, own: Signals, ports: Mapping[str, Signals]) -> Scope:
        """With no term written yet."""
        section, common, point = self.section, self.common, self.section.model.operating_point
        return Scope(
            own,
            ports,
            section.parameters,
            common.horizon,
            self.clock,
            f"agents.{self.name}",
            self.told,
            at_rest=point is not None and point.input is not None,
            overrides=self.overrides,
        )

    def write(self, terms: Scope, cost: schema.Cost) -> Scope:
        section = self.section
        write_meters(section.meters, self.shares, terms)
        terms.write(cost)
        terms.write(section.limits)
        write_tariffs(section.meters, self.shares, terms)
        for index, limit in self.shared_limits.items():
            terms.write(limit, f"/shared_limits[{index}]")
        if self.foreign and not terms.for_plant:
            self.foreign.write(terms)
        return terms


class CompiledAgent(NamedTuple):
    """The problem that the agent is given, with what it was made from."""

    problem: Problem
    model: Description
    terms: Scope


def compile_agent(given: Assignment, ports: Mapping[str, Signals]) -> CompiledAgent:
    section, common, own = given.section, given.common, ports[given.name]
    curves = Curves()
    model, place = replace(_described(given, ports), curves=curves), f"agents.{given.name}"
    in_model = model.sources
    for name in section.depends_on:
        neighbour(ports, given.name, name, "inputs", f"{place}.depends_on")
        in_model.append(Source(name, "inputs", 0))
    model.add_remainders()
    terms = given.write(replace(given.scope(own, ports), curves=curves), section.cost)
    check_has_a_cost(section.cost, terms)

    estimator = section.estimator
    if estimator is None and (section.model.C is not None or section.model.outputs or model.paths):
        estimator = schema.Estimator()
    biases = len(own.of("outputs")) if estimator and estimator.bias else 0
    columns = Columns(terms, in_model, model.delays, biases, common.coupling_hold == "ramp")
    layout = columns.layout
    predicted = (common.horizon + 1) * layout.size
    if predicted > MAX_PREDICTED or predicted * layout.size > MAX_WEIGHTS:
        cause = f"{layout.size} signals over a horizon of {common.horizon} are past the size limit"
        raise InputError(place, f"{cause}; shorten the horizon or cut the agent up")

    assert terms.inputs
    dynamics = model.dynamics(columns)
    F = dynamics.discrete()
    kalman = None
    if estimator:
        kalman = build_filter(estimator, model, columns, layout.folded(F), terms.inputs)
    outputs = kalman.outputs if kalman else model.outputs(columns)
    rows = Assembly(terms, columns, outputs, model)
    prices = input_prices(terms, rows, layout, F)
    problem = Problem(
        **rows.stage_rows(),
        name=given.name,
        horizon=common.horizon,
        discount=common.discount,
        model=dynamics,
        outputs=outputs,
        input_prices=prices,
        filter=kalman,
        control_horizon=common.control_horizon,
        is_concave=terms.is_concave,
    )
    if section.cost.terminal == "riccati":
        terminal = riccati(F, layout, problem.cost, common.discount, f"{place}.cost.terminal")
        problem = replace(problem, cost=replace(problem.cost, terminal=terminal))
    acting = {source.agent for source in in_model if source.kind == "inputs"}
    return CompiledAgent(with_learned(problem, section, common.learning, acting), model, terms)


def _described(given: Assignment, ports: Mapping[str, Signals]) -> Description:
    place, model, own = f"agents.{given.name}.model", given.section.model, ports[given.name]
    lagging = any(each.time_constants or each.integrating for each in model.responses)
    if lagging and given.common.time != "continuous":
        cause = "are in continuous time; set `time: continuous` and `dt`"
        raise InputError(f"{place}.responses", cause)
    paths = [*paths_of(model.responses, own, ports, given.common.dt, place).values()]
    return Description(given.common, model, paths, given.section.parameters, own, ports, place)
