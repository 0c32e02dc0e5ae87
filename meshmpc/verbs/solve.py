"""V(s) and the policy, or Q(s, a), at one state."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from meshmpc.actors.fleet import Fleet
from meshmpc.driver.arguments import at_least, check_is_convex, check_is_linear, disturbances_at
from meshmpc.driver.roles import agent_roles, specs
from meshmpc.driver.runtime import RuntimeLike, with_fleet
from meshmpc.errors import InputError, RunError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.sensitivity import Plan, gradient
from meshmpc.plant.limiter import Limiter
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.settings import AdmmSettings
from meshmpc.scenario.loading import Scenario, ScenarioLike, load
from meshmpc.scenario.signals import by_agent, label
from meshmpc.storage.policy import PolicyLike, parameters_for
from meshmpc.verbs.limits import LimitReached, limits_reached
from meshmpc.verbs.plans import by_name

TOLERANCE = 1e-10
LINEAR_TOLERANCE = 1e-7  # where an input has only a price; rounding allows little more
MAX_ITERATIONS = 20_000


@dataclass(frozen=True)
class Solution:
    """Every mapping is by agent. Arrays have one row for each stage."""

    value: float
    action: dict[str, Array]  # agents without inputs are left out
    converged: bool
    iterations: int
    states: dict[str, Array]  # x(0..N)
    inputs: dict[str, Array]  # u(0..N-1)
    limits: list[LimitReached]
    costates: dict[str, Array]  # the multipliers of the dynamics
    multipliers: dict[str, Array]  # of the soft limits: positive at an upper, negative at a lower
    gradient: dict[str, dict[str, Array]]  # of the value, in each learned block
    outputs: dict[str, Array] = field(default_factory=dict)  # y(0..N); the states, if it has none
    # The evidence for `converged`: ADMM's relative residuals, and an estimate of how far `value`
    # may be from the least, in the cost's own unit.
    primal_residual: float = 0.0
    dual_residual: float = 0.0
    loss: float = 0.0
    plan: dict[str, Any] = field(default_factory=dict)  # by name, as `Controller.plan`
    linearisation_error: float = 0.0  # of any formula along the plan, as a share of its size
    # Where inputs switch, the plan is a heuristic optimum, and `value` is this far above that of
    # inputs which need not switch. The best plan lies between the two. It is NaN if not known.
    relaxation_gap: float = 0.0


def solve(
    scenario: ScenarioLike,
    state: Mapping[str, Any],
    action: Mapping[str, Any] | None = None,
    *,
    step: int | None = None,
    policy: PolicyLike = None,
    disturbance: Mapping[str, Any] | None = None,
    previous_input: Mapping[str, Any] | None = None,
    admm: AdmmSettings | None = None,
    centralised: bool = False,
    runtime: RuntimeLike = "ray",
) -> Solution:
    """Solve to convergence: for V and the best action, or for Q if an action is given.

    The schedules are taken at `step`. Without one it is 0, with a warning if any of them changes.
    `disturbance` is held over the horizon; by default it is the schedule's.
    `previous_input` matters to rate limits and moves, and has been in force through any dead time.
    By default it is the initial input. An agent of `responses` takes its outputs for `state`, and
    is taken to be at rest.
    """
    network = load(scenario)
    at_least(0, step=step)
    if step is None and _has_changes(network, disturbance is not None):
        logging.getLogger("meshmpc").warning(
            "the scenario's schedules change over time, and step 0 is solved; to say which step "
            "is meant, give `step` (--step)"
        )
    step = step or 0
    if centralised:
        check_is_linear(network, "centralised")
        check_is_convex(network, "centralised", "leave it out")
    own = network.file.solver
    is_linear = any(problem.is_linear for problem in network.problems)
    tight = {
        "tolerance": min(own.tolerance, LINEAR_TOLERANCE if is_linear else TOLERANCE),
        "max_iterations": max(own.max_iterations, MAX_ITERATIONS),
    }
    settings = admm or replace(own, iterations=None, **tight)  # type: ignore[arg-type]
    everyone = specs(
        network.problems, network.places, parameters_for(network, policy), admm=settings
    )
    hidden = {name: own.hidden for name, own in network.signals.items()}
    kinds = {name: "outputs" if hidden[name] else "states" for name in hidden}
    states, previous = (
        by_agent(network.signals, kinds, state, "state"),
        network.world.input_limits.initial,
    )
    if previous_input is not None:
        previous = np.concatenate(
            by_agent(network.signals, "inputs", previous_input, "previous_input")
        )
    world, window = network.world, disturbances_at(network, step, disturbance)
    places = zip(world.told_inputs, states, world.disturbances, strict=True)
    seen = [Observation(0, 0, False, previous[u], x, window[:, d], step=step) for u, x, d in places]
    (scheduled,) = world.scheduled(window[:1], step)
    actions = (
        [None] * len(states)
        if action is None
        else allowed_actions(network, action, previous, scheduled)
    )
    arguments = dict(enumerate(zip(seen, actions, hidden.values(), strict=True)))

    async def work(fleet: Fleet) -> dict[int, Any]:
        await fleet.begin(agent_roles(everyone, centralised=centralised))
        return await fleet.watched(fleet.each("solve", arguments))

    results = with_fleet(network, "local" if centralised else runtime, work)
    found, outcomes, totals = zip(*(results[index] for index in range(len(states))), strict=True)
    plans: dict[str, Plan] = dict(zip(network.names, found, strict=True))
    if failed := [name for name, plan in plans.items() if plan is None]:
        raise RunError(f"the solver failed for agent {failed[0]}; check the size of its numbers")
    shown = {p.name: slice(0) if hidden[p.name] else p.layout.x for p in network.problems}
    inputs = {name: plan.inputs for name, plan in plans.items()}
    evidence = Evidence.of_all([outcome.evidence for outcome in outcomes])
    return Solution(
        value=sum(totals[place.index] for place in network.places if place.index == place.root),
        action={name: planned[0] for name, planned in inputs.items() if planned.size},
        converged=evidence.residual <= settings.tolerance,  # after a fixed count too
        iterations=max(outcome.iterations for outcome in outcomes),
        states={name: plan.trajectory[:, shown[name]] for name, plan in plans.items()},
        inputs=inputs,
        limits=[found for plan in plans.values() for found in limits_reached(network, plan)],
        costates={name: plan.costates[:, shown[name]] for name, plan in plans.items()},
        multipliers={name: plan.limit_multipliers for name, plan in plans.items()},
        gradient={name: _learned_gradient(plan) for name, plan in plans.items()},
        outputs={n: plan.trajectory @ plan.stages.problem.outputs.T for n, plan in plans.items()},
        plan=by_name(network, [plan.trajectory for plan in plans.values()]),
        linearisation_error=max(outcome.linearisation_error for outcome in outcomes),
        **evidence._asdict(),
    )


def _has_changes(network: Scenario, has_disturbances: bool) -> bool:
    schedules = [each for problem in network.problems for each in problem.profiles]
    if not has_disturbances:
        schedules += [part.schedule for part in network.world.parts if part.layout.disturbances]
    return any(len(each.values) > 1 for each in schedules)


def allowed_actions(
    network: Scenario,
    action: Mapping[str, Any],
    previous: Array,
    scheduled: Array,
    previous_key: str = "previous_input",
) -> list[Array]:
    """One for each agent, once they are checked to keep every limit on inputs."""
    actions = by_agent(network.signals, "inputs", action, "action")
    for problem, given in zip(network.problems, actions, strict=True):
        limits, signals = problem.inputs, network.signals[problem.name].inputs
        for signal, value, low, high in zip(
            signals, given, limits.lower, limits.upper, strict=True
        ):
            if not low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high):
                cause = f"{label(signal)} is {value:g}, outside its limits {low:g} to {high:g}"
                raise InputError(f"action.{problem.name}", cause)
        kept = limits.switching.one_at_a_time(limits.switching.nearest(given), np.abs(given))
        for at in np.flatnonzero(np.abs(kept - given) > 1e-9 * limits.ranges):
            cause = f"{label(signals[at])} is {given[at]:g}, against its `values` or `exclusive`"
            raise InputError(f"action.{problem.name}", cause)
    whole, labels = (
        np.concatenate(actions),
        [each for each in network.recorded if each[0] == "input"],
    )
    nearest = network.world.input_limits.clip(whole, previous)
    for at in np.flatnonzero(np.abs(whole - nearest) > 1e-9 * (np.abs(whole) + np.abs(previous))):
        _, name, signal = labels[at]
        allowed = f"from {previous[at]:g} its rate limit allows {nearest[at]:g}"
        cause = f"{label(signal)} is {whole[at]:g}, but {allowed}"
        raise InputError(f"action.{name}", f"{cause}; give the `{previous_key}`")
    unread = np.full(network.world.readings[-1].stop, np.nan)
    sums = Limiter(network.world).sums(unread, previous, scheduled)
    totals = sums.rows @ whole
    excess = np.abs(totals - totals.clip(sums.lower, sums.upper))
    for row in np.flatnonzero(excess > 1e-9 * np.abs(totals)):
        raise InputError("action", f"breaks {sums.names[row]}, by {excess[row]:g}")
    return actions


def _learned_gradient(plan: Plan) -> dict[str, Array]:
    blocks = gradient(plan)
    return {name: blocks[name] for name in plan.stages.problem.learned}
