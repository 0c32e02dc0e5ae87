"""Fitting each agent of a network from its own and its neighbours' signals."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from meshmpc.errors import InputError
from meshmpc.fitting import findings, trust
from meshmpc.fitting.findings import Finding
from meshmpc.fitting.nonlinear import NonlinearFit
from meshmpc.fitting.physical import PhysicalFit
from meshmpc.fitting.pulses import without_wild_inputs
from meshmpc.fitting.readings import LEAST_ROWS
from meshmpc.fitting.responses import Responses, fit_responses
from meshmpc.fitting.stretches import Segment, Stretch, segments
from meshmpc.fitting.ties import followers
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stepping import has_nonlinear_model
from meshmpc.scenario.drafts import Draft
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.schema import Estimator
from meshmpc.scenario.signals import Source

MOST_GRID, FINEST = 10_000, 20  # grid steps in all, and to a step
SWEEPS = 4  # over agents whose neighbours' states are hidden


@dataclass
class AgentFit:
    sources: list[Source]
    segments: Sequence[Segment]
    outputs: list[trust.OutputFit]
    responses: list[Responses] = field(default_factory=list)  # by output, for a new model
    fine: int = 1  # their grid steps to a step
    parameters: dict[str, float] = field(default_factory=dict)


class NetworkFit:
    def __init__(self, draft: Draft, stretches: Sequence[Stretch]) -> None:
        self._network, self._stretches = draft.network, stretches
        self._unmodelled = draft.unmodelled
        self.findings: list[Finding] = []
        self.agents = {name: self._from_nothing(name) for name in draft.unmodelled}
        self._fit_parameters([name for name in self._network.names if name not in self.agents])
        self.agents = {n: self.agents[n] for n in self._network.names if n in self.agents}
        if not self.agents:
            cause = "the logs have all the signals of no agent, so no model was fitted or judged"
            self.findings.append(Finding(cause, findings.LOG_THE_SIGNALS))
        for name, found in self.agents.items():
            self._report(name, self._weaknesses(name, found))

    def name_of(self, agent: str, source: Source) -> str:
        """As one of the agent's responses names it."""
        name = self._network.signals[source.agent].of(source.kind)[source.number].name
        return name if source.agent == agent else f"{source.agent}.{name}"

    def _of(self, agent: str, kind: str) -> list[Source]:
        return [Source(agent, kind, i) for i in range(len(self._network.signals[agent].of(kind)))]

    def _sources(self, agent: str) -> list[Source]:
        """In the order of its stage vector.

        That vector also has the inputs that an agent knows only for a shared limit or a cost. An
        agent without a model responds to none of those.
        """
        layout = self._network.problems[self._network.names.index(agent)].layout
        neighbours = list(layout.input_sources)
        if agent in self._unmodelled:
            neighbours = [n for n in neighbours if n in self._network.agents[agent].depends_on]
        inputs = [each for name in (*neighbours, agent) for each in self._of(name, "inputs")]
        return inputs + self._of(agent, "disturbances")

    def _segments(self, agent: str, fine: int = 1) -> list[Segment]:
        outputs, sources = self._of(agent, "outputs"), self._sources(agent)
        for stretch in self._stretches:
            for source in (*outputs, *sources):
                if source not in stretch.values:
                    cause = f"has no column for {self.name_of('', source)}, which {agent} needs"
                    raise InputError(stretch.log, f"{cause}; call it so, or by its point")
        sound = without_wild_inputs(self._stretches, outputs, sources, self._network.file.horizon)
        found = list(segments(sound, outputs, sources, fine))
        for index, output in enumerate(outputs):
            if not any(np.isfinite(each.readings[:, index]).sum() >= LEAST_ROWS for each in found):
                cause = f"has no {LEAST_ROWS} readings of {self.name_of('', output)} in a row"
                raise InputError(self._stretches[0].log, f"{cause} at which its inputs are known")
        rows_a_step = max(len(each.times) / (each.times[-1] + 1) for each in sound)
        for source in sources:
            name, used = self.name_of(agent, source), [each.values[source] for each in sound]
            self._report(agent, findings.of_input(name, self._columns(source), used))
            if source.kind == "disturbances":
                self._report(agent, findings.of_disturbance(name, used, rows_a_step))
        return found

    def _columns(self, source: Source) -> list[Array]:
        return [each.values[source] for each in self._stretches]

    def _report(self, agent: str, found: Iterable[Finding]) -> None:
        self.findings += [each._replace(text=f"{agent}: {each.text}") for each in found]

    def _from_nothing(self, agent: str) -> AgentFit:
        rows, steps = np.sum([(len(s.times), s.times[-1] + 1) for s in self._stretches], axis=0)
        fine = int(np.clip(round(min(rows, MOST_GRID) / steps), 1, FINEST))
        found, sources = self._segments(agent, fine), self._sources(agent)
        names, horizon = [self.name_of(agent, each) for each in sources], self._network.file.horizon
        self._report_moves(agent, found, "the model has no response to", fine)
        outputs = range(len(self._of(agent, "outputs")))
        responses = [fit_responses(found, output, names, horizon, fine) for output in outputs]
        return AgentFit(sources, found, [each.fit for each in responses], responses, fine)

    def _report_moves(
        self, agent: str, found: Sequence[Segment], result: str, fine: int = 1
    ) -> None:
        names = [self.name_of("", source) for source in self._sources(agent)]
        self._report(agent, findings.of_moves(found, names, result))
        for follower, leader in followers(found, 1.5 * self._network.file.horizon * fine):
            self._report(agent, [findings.of_follower(names[follower], names[leader])])

    def _fit_parameters(self, agents: list[str]) -> None:
        """Agents whose neighbours' states are hidden take turns, with each other's estimates."""
        network = self._network
        filtered = {
            n: a.model_copy(update={"estimator": a.estimator or Estimator()})
            for n, a in network.agents.items()
        }
        problems = Scenario(
            network.file.model_copy(update={"agents": filtered}), network.source
        ).problems
        needed = {j for each in problems if _has_physics(each) for j in each.layout.sources}
        fits: dict[str, PhysicalFit] = {}
        for problem in (each for each in problems if each.name in agents):
            kind = NonlinearFit if has_nonlinear_model(problem) else PhysicalFit
            try:
                fits[problem.name] = kind(problem, self._segments(problem.name))
            except InputError:  # an agent that has nothing to fit is only judged, if the log allows
                if _has_physics(problem) or problem.name in needed:
                    raise
        states = {name: each.states() for name, each in fits.items()}
        heard = {
            n: each for n, each in fits.items() if states.keys() >= {*each.problem.layout.sources}
        }
        hidden = any(_needs_hidden_states(each.problem, fits) for each in heard.values())
        for _ in range(SWEEPS if hidden else 1):
            for name, each in heard.items():
                each.hear(states)
                each.fit()
                states[name] = each.states()
        for name, each in heard.items():
            names = [self.name_of(name, source) for source in self._sources(name)]
            if each.names:
                self._report_moves(name, each.segments, "only the guesses give the response to")
            self._report(name, findings.of_parameters(each))
            if isinstance(each, NonlinearFit):
                self._report(name, each.findings())
            self.agents[name] = AgentFit(
                self._sources(name), each.segments, each.judged(names), parameters=each.values
            )

    def _weaknesses(self, agent: str, found: AgentFit) -> Iterator[Finding]:
        horizon = self._network.file.horizon
        names = [self.name_of(agent, source) for source in found.sources]
        own = [self.name_of(agent, source) for source in self._of(agent, "inputs")]
        centred = np.vstack([each.inputs - each.inputs.mean(axis=0) for each in found.segments])
        moves = dict(zip(names, centred.std(axis=0), strict=True))
        for index, output in enumerate(self._of(agent, "outputs")):
            name = self.name_of(agent, output)
            used = sum(int(np.isfinite(each.readings[:, index]).sum()) for each in found.segments)
            yield from findings.of_readings(name, self._columns(output), used)
            fit = found.outputs[index]
            responses = found.responses[index] if found.responses else None
            in_a_loop = bool(responses and responses.closed_loop)
            yield from findings.of_errors(name, fit, in_a_loop, horizon)
            unseen = responses.unseen if responses else []
            yield from findings.of_responses(name, fit.steps, unseen, moves, own, horizon)
            for late in responses.too_late if responses else ():
                yield findings.of_dead_time(names[late], name)


def _needs_hidden_states(problem: Problem, fits: Mapping[str, PhysicalFit]) -> bool:
    for name, place in problem.layout.neighbours.items():
        other = fits[name].problem
        if other.outputs[:, other.layout.g].any():  # only its model tells its states
            return True
        C = other.outputs[:, other.layout.x]
        if (np.diag(np.linalg.pinv(C) @ C)[problem.used[place]] < 1 - 1e-9).any():
            return True
    return False


def _has_physics(problem: Problem) -> bool:
    """Whether it has a parameter that is not only a weight or a limit."""
    return bool(problem.model.physical.keys() - problem.only_in_terms)
