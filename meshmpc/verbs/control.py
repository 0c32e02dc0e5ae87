"""A policy for the user's own loop: measurements in, inputs out, one step at a time."""

from asyncio import AbstractEventLoop
from collections.abc import Mapping
from copy import deepcopy
from datetime import datetime
from itertools import compress, repeat
from typing import Any, Literal, Self, Unpack

import numpy as np
import uvloop

from meshmpc.actors.announcing import Announcer
from meshmpc.actors.fleet import LocalFleet
from meshmpc.driver.arguments import check_is_convex, deployment_for, disturbances_at, starting
from meshmpc.driver.faults import FaultLog, log_wild
from meshmpc.driver.forecasts import read_forecasts
from meshmpc.driver.meters import Account
from meshmpc.driver.roles import agent_roles, specs
from meshmpc.driver.runtime import Runtime, members_of, run_on
from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array, Mask
from meshmpc.plant.io import PlantLoop
from meshmpc.plant.told import with_told
from meshmpc.plant.world import OVERRIDES
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.step import FAULTS, Decision
from meshmpc.protocols.valuation import Query, Share
from meshmpc.scenario.loading import Scenario, ScenarioLike, load
from meshmpc.scenario.signals import by_agent, of_agents
from meshmpc.storage.policy import Policy, PolicyLike, checked_policy
from meshmpc.verbs import plans
from meshmpc.verbs.solve import allowed_actions
from meshmpc.verbs.values import Gradient, Present, Value, directions, gradient_of, value_of


class _CallersPlant:
    """The `Plant` of a `Controller`: the caller has measured it, and will apply the inputs."""

    step = 0
    measured: tuple[Array, Array]

    def reset(self, episode: int) -> None:
        pass

    def measure(self) -> tuple[Array, Array]:
        return self.measured

    def apply(self, inputs: Array) -> None:
        pass

    def close(self) -> None:
        pass


class Controller:
    """The agents run in this process, and keep their warm starts between calls.

    After each `act`, `converged` says whether ADMM met its tolerance, and `rounds` how many it
    took. The evidence is in `primal_residual`, `dual_residual` and `loss`, which estimates how much
    more the plan costs than the best one. `fallback` names the agents whose input is not the
    planned one: they could not solve, or it had to be overridden to keep a hard limit. `missing`
    names the readings that were not given, outside their range, or wild. `breaches` names the hard
    limits that no plan could keep. Each kind of fault is also logged when it begins.

    A nonlinear network's plan is a local optimum. `linearisation_error` says how far any formula is
    from its linearisation along the plan, as a share of its typical size.
    Where inputs switch, the plan is a heuristic optimum. `converged` then says that the negotiation
    has settled too, and `relaxation_gap` bounds how much more the plan costs than the best one.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        policy: PolicyLike = None,
        *,
        mode: Literal["training", "deployment"] = "deployment",
        period: float | None = None,
        start: datetime | str | None = None,
    ) -> None:
        """`start` is the moment of the first `act`, or "now". By default it is a simulation's."""
        network = load(scenario) if start is None else starting(load(scenario), start, period)
        deployment = deployment_for(network, mode, period)
        self._solving = {"admm": network.file.solver, "deployment": deployment}
        self._tolerance = (deployment or network.file.solver).tolerance
        self._policy, self._parameters = checked_policy(network, policy)
        self._use(network)
        self._plant = _CallersPlant()
        self._plant_loop = PlantLoop(self._plant, network.world)
        self._fleet = LocalFleet(members_of(network, Runtime("local")))
        self._loop = self._new_loop()
        self.reset()

    def reset(self) -> None:
        """Go back to step 0 of the schedules, and forget the last plan and input, and the bills."""
        self.converged, self.rounds = True, 0
        self.primal_residual = self.dual_residual = self.loss = self.relaxation_gap = 0.0
        self.linearisation_error = 0.0
        self.fallback: list[str] = []
        self.missing: list[str] = []
        self.breaches: list[str] = []
        self._decisions: list[Decision] = []
        self._step, self._log, self._interrupted = 0, FaultLog(), False
        self._plant_loop.restart()
        run_on(self._loop, self._fleet.begin(agent_roles(self._specs)))

    @property
    def plan(self) -> dict[str, Any]:
        """The last plan, as in ``plan["house"]["energy"]`` or ``plan["district"]``."""
        found = [each.answer.solution for each in self._decisions] or [None] * len(self._specs)
        return plans.by_name(self._network, [each.trajectory if each else None for each in found])

    @property
    def policy(self) -> Policy:
        """The one in use. Gradients are in the blocks that it holds."""
        return self._policy

    @property
    def meters(self) -> dict[str, Account]:
        """Each meter's account, with the step that has just been planned."""
        own = run_on(self._loop, self._fleet.each("accounts", self._everyone))
        return {name: Account.of(each["after"]) for i in own for name, each in own[i].items()}

    def act(
        self,
        state: Mapping[str, Any],
        disturbance: Mapping[str, Any] | None = None,
        *,
        applied: Mapping[str, Any] | None = None,
        forecast: Mapping[str, Any] | None = None,
    ) -> dict[str, Array]:
        """Each agent's input, from its outputs if it has any, and else from its states.

        An agent with an estimator takes None or NaN for a missing reading. A given `disturbance`
        is held, in place of the schedule. `applied` is what the plant really got at the last step,
        if that differs.

        `forecast` has any values that may vary, by agent and name, as in
        ``{"house": {"load": [1.2, 0.8], "grid.buy": 0.3}}``. Each has a number for each stage from
        the present on, and holds for this call alone.
        """
        seen, _ = self._observe(state, disturbance, applied, forecast)
        self._interrupted = True
        calls = {index: (self._step, own) for index, own in enumerate(seen)}
        found = run_on(self._loop, self._fleet.each("act", calls))
        done = self._plant_loop.act(np.concatenate([found[index].input for index in calls]))
        decisions = {name: found[index] for index, name in enumerate(self._network.names)}
        self._take(decisions, done.overrides)
        self._note_missing(seen, [*decisions.values()])
        self._step, self._interrupted = self._step + 1, False
        return self._by_name(done.inputs)

    def value(
        self,
        state: Mapping[str, Any],
        action: Mapping[str, Any] | None = None,
        **present: Unpack[Present],
    ) -> Value:
        """V at the step of the next `act`, or Q if an action is given. No step is taken.

        `present` is as for `act`: `disturbance`, `applied` and `forecast`.
        """
        shares = self._ask(state, present, action)
        return value_of(self._network, shares, self._tolerance)

    def gradient(
        self,
        state: Mapping[str, Any],
        action: Mapping[str, Any] | None = None,
        **present: Unpack[Present],
    ) -> Gradient:
        """The same, with its derivative in the policy's blocks."""
        shares = self._ask(state, present, action, with_gradient=True)
        return gradient_of(self._network, shares, self._tolerance, self._policy.names)

    def policy_gradient(
        self, state: Mapping[str, Any], direction: Mapping[str, Any], **present: Unpack[Present]
    ) -> Gradient:
        """V, with the derivative of ``direction · action``. The direction is by agent and input."""
        shares = self._ask(state, present, along=directions(self._network, direction))
        return gradient_of(self._network, shares, self._tolerance, self._policy.names)

    def use(self, policy: PolicyLike) -> None:
        """Go on with other parameters. The step, estimates, bills and warm start stay."""
        self._policy, self._parameters = checked_policy(self._network, policy)
        self._use(self._network)
        calls = {index: (spec,) for index, spec in enumerate(self._specs)}
        was_interrupted, self._interrupted = self._interrupted, True
        run_on(self._loop, self._fleet.each("use", calls))
        self._interrupted = was_interrupted

    def close(self) -> None:
        if not self._loop.is_running():  # else an interrupted solve is still busy on it
            self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _new_loop(self) -> AbstractEventLoop:
        """Deadlines go by its clock."""
        return uvloop.new_event_loop()

    def _observe(
        self,
        state: Mapping[str, Any],
        disturbance: Mapping[str, Any] | None = None,
        applied: Mapping[str, Any] | None = None,
        forecast: Mapping[str, Any] | None = None,
    ) -> tuple[list[Observation], Array]:
        """What each agent is told of the present step, and the values of all schedules at it."""
        forecasts = read_forecasts(self._network, {} if forecast is None else forecast)
        network = self._network.telling(forecasts)
        filtered = [problem.name for problem in network.problems if problem.filter]
        readings = by_agent(network.signals, "outputs", state, "state", filtered)
        previous = self._plant_loop.actuators.applied
        if applied is not None:
            given = self._by_name(previous) | of_agents(network.signals, applied, "applied")
            previous = np.concatenate(by_agent(network.signals, "inputs", given, "applied"))
        window = disturbances_at(network, self._step, disturbance)
        told = with_told(network.world, network.world.scheduled(window, self._step), forecasts)
        for name, cause in told.refused.items():
            raise InputError(f"forecast.{'.'.join(name)}", cause)
        if self._interrupted:  # the agents were left in different rounds
            self._begin_again()
        if network is not self._network:
            self._widen(network)
        self._plant.measured = np.concatenate(readings), window
        self._plant_loop.actuators.assume(previous)
        frames = self._announcer.frames(self._plant_loop.observe(self._step, forecasts))
        return [*map(Observation.decode, frames, network.problems)], told.scheduled[0]

    def _ask(
        self,
        state: Mapping[str, Any],
        present: Present,
        action: Mapping[str, Any] | None = None,
        with_gradient: bool = False,
        along: list[Array] | None = None,
    ) -> list[Share]:
        if with_gradient or along:
            check_is_convex(
                self._network, "a gradient", "such a plan jumps, so ask for its `value`"
            )
        loop = self._plant_loop
        last, switchgear = loop.actuators.applied, loop.switchgear
        loop.switchgear = deepcopy(switchgear) if switchgear.rules else switchgear
        try:
            seen, scheduled = self._observe(state, **present)
            previous = loop.actuators.applied
        finally:  # what was `applied` holds for this call alone
            loop.actuators.assume(last)
            loop.switchgear = switchgear
        nothing, actions = [None] * len(seen), None
        if action is not None:
            actions = allowed_actions(self._network, action, previous, scheduled, "applied")
        queries = map(Query, actions or nothing, repeat(with_gradient), along or nothing)
        calls = dict(enumerate(zip(repeat(self._step), seen, queries)))
        self._interrupted = True
        found = run_on(self._loop, self._fleet.each("ask", calls))
        self._interrupted = False
        return [found[index] for index in calls]

    def _use(self, network: Scenario) -> None:
        self._network = network
        self._announcer = Announcer(network.world)
        self._everyone = dict.fromkeys(range(len(network.names)), ())
        self._specs = specs(network.problems, network.places, self._parameters, **self._solving)

    def _widen(self, network: Scenario) -> None:
        """A constant is told for the first time, so its agent's stage vector gains a column."""
        layouts = [problem.layout for problem in self._network.problems]
        self._use(network)
        self._plant_loop.adopt(network.world)
        self._decisions = []
        changed = {
            index: (spec, self._step - 1)
            for index, spec in enumerate(self._specs)
            if spec.problem.layout != layouts[index]
        }
        run_on(self._loop, self._fleet.each("adopt", changed))

    def _begin_again(self) -> None:
        """With no warm start, but with the meters' accounts."""
        saved = run_on(self._loop, self._fleet.each("accounts", self._everyone))
        run_on(self._loop, self._fleet.begin(agent_roles(self._specs)))
        run_on(self._loop, self._fleet.each("accounts", {i: (each,) for i, each in saved.items()}))

    def _by_name(self, inputs: Array) -> dict[str, Array]:
        places = zip(self._network.names, self._network.world.inputs, strict=True)
        return {name: inputs[place].copy() for name, place in places if place.stop > place.start}

    def _take(self, decisions: dict[str, Decision], overrides: Mask) -> None:
        self.fallback, self._decisions = [], list(decisions.values())
        self.breaches = [
            f"{name}: {limit}" for name, each in decisions.items() for limit in each.answer.breaches
        ]
        for (name, decision), own in zip(decisions.items(), overrides.tolist(), strict=True):
            self._log.note(self._step, name, compress(FAULTS + OVERRIDES, [*decision.faults, *own]))
            if decision.answer.solution is None or any(own):
                self.fallback.append(name)
        outcomes = [decision.answer.outcome for decision in decisions.values()]
        self.rounds = self._network.world.nesting + max(outcome.iterations for outcome in outcomes)
        evidence = Evidence.of_all([outcome.evidence for outcome in outcomes])
        self.primal_residual, self.dual_residual, self.loss, self.relaxation_gap = evidence
        self.linearisation_error = max(outcome.linearisation_error for outcome in outcomes)
        self.converged = evidence.residual <= self._tolerance  # after a fixed count too

    def _note_missing(self, seen: list[Observation], decisions: list[Decision]) -> None:
        self.missing = []
        for agent, (own, decision) in enumerate(zip(seen, decisions, strict=True)):
            wild = self._network.sensors(agent, decision.wild)
            if wild:
                log_wild(self._step, wild)
            silent = np.flatnonzero(np.isnan(own.readings)).tolist()
            self.missing += self._network.sensors(agent, silent) + wild
