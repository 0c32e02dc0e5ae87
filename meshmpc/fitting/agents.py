"""Fitting each agent of a network, and saying what its logs could not show."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from meshmpc.errors import InputError
from meshmpc.fitting import trust
from meshmpc.fitting.physical import PhysicalFit
from meshmpc.fitting.responses import Responses, fit_responses
from meshmpc.fitting.stretches import LEAST_ROWS, Segment, Stretch, segments
from meshmpc.mpc.problem import Problem
from meshmpc.scenario.columns import Source
from meshmpc.scenario.drafts import Draft
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.schema import Estimator

MOST_GRID, FINEST = 10_000, 20  # grid steps in all, and to a step
SWEEPS = 4  # over agents whose neighbours' states are hidden
POOR, VAGUE = 0.7, 0.25  # the share of variance explained; a response's deviation over its size
FEW = 0.02  # of the readings, which may be left out without a word
IN_A_LOOP = (
    "; the log is of a closed loop, so move its set-points, or give formulas if it is unstable"
)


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
        self.warnings: list[str] = []
        self._not_shown: set[tuple[str, Source]] = set()  # of which an agent has been warned
        self.agents = {name: self._from_nothing(name) for name in draft.unmodelled}
        self._fit_parameters([name for name in self._network.names if name not in self.agents])
        self.agents = {n: self.agents[n] for n in self._network.names if n in self.agents}
        for name, found in self.agents.items():
            self.warnings += [f"{name}: {each}" for each in self._weaknesses(name, found)]

    def name_of(self, agent: str, source: Source) -> str:
        """As one of the agent's responses names it."""
        name = self._network.signals[source.agent].of(source.kind)[source.number].name
        return name if source.agent == agent else f"{source.agent}.{name}"

    def _of(self, agent: str, kind: str) -> list[Source]:
        return [Source(agent, kind, i) for i in range(len(self._network.signals[agent].of(kind)))]

    def _sources(self, agent: str) -> list[Source]:
        """In the order of its stage vector."""
        layout = self._network.problems[self._network.names.index(agent)].layout
        inputs = [
            each for name in (*layout.input_sources, agent) for each in self._of(name, "inputs")
        ]
        return inputs + self._of(agent, "disturbances")

    def _segments(self, agent: str, fine: int = 1) -> list[Segment]:
        outputs, sources = self._of(agent, "outputs"), self._sources(agent)
        for stretch in self._stretches:
            for source in (*outputs, *sources):
                if source not in stretch.values:
                    cause = f"has no column for {self.name_of('', source)}, which {agent} needs"
                    raise InputError(stretch.log, f"{cause}; call it so, or by its point")
        found = list(segments(self._stretches, outputs, sources, fine))
        for index, output in enumerate(outputs):
            if not any(np.isfinite(each.readings[:, index]).sum() >= LEAST_ROWS for each in found):
                cause = f"has no {LEAST_ROWS} readings of {self.name_of('', output)} in a row"
                raise InputError(self._stretches[0].log, f"{cause} at which its inputs are known")
        return found

    def _from_nothing(self, agent: str) -> AgentFit:
        rows, steps = np.sum([(len(s.times), s.times[-1] + 1) for s in self._stretches], axis=0)
        fine = int(np.clip(round(min(rows, MOST_GRID) / steps), 1, FINEST))
        found, sources = self._segments(agent, fine), self._sources(agent)
        names = self._say_what_did_not_move(agent, found, "the model has no response to")
        horizon, outputs = self._network.file.horizon, range(len(self._of(agent, "outputs")))
        responses = [fit_responses(found, output, names, horizon, fine) for output in outputs]
        return AgentFit(sources, found, [each.fit for each in responses], responses, fine)

    def _say_what_did_not_move(
        self, agent: str, found: Sequence[Segment], result: str
    ) -> list[str]:
        """Returns the names of the agent's sources."""
        sources, (still, groups) = self._sources(agent), trust.excitation(found)
        self._not_shown |= {(agent, sources[i]) for group in (still, *groups) for i in group}
        for source in still:
            name = self.name_of("", sources[source])
            self.warnings.append(f"{agent}: {name} never moved, so {result} it")
        for group in groups:
            names = " and ".join(self.name_of("", sources[source]) for source in group)
            cause = f"{names} always moved together, so {result} either"
            self.warnings.append(f"{agent}: {cause}; move them apart in a step test")
        return [self.name_of(agent, source) for source in sources]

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
        needed = {j for each in problems if each.model.physical for j in each.layout.sources}
        fits: dict[str, PhysicalFit] = {}
        for problem in (each for each in problems if each.name in agents):
            try:
                fits[problem.name] = PhysicalFit(problem, self._segments(problem.name))
            except InputError:  # an agent that has nothing to fit is only judged, if the log allows
                if problem.model.physical or problem.name in needed:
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
                self._say_what_did_not_move(
                    name, each.segments, "only the guesses give the response to"
                )
            self.warnings += [f"{name}: {warning}" for warning in _remarks(each)]
            self.agents[name] = AgentFit(
                self._sources(name), each.segments, each.judged(names), parameters=each.values
            )

    def _weaknesses(self, agent: str, found: AgentFit) -> Iterator[str]:
        for index, output in enumerate(self._of(agent, "outputs")):
            name, fit = self.name_of(agent, output), found.outputs[index]
            responses = found.responses[index] if found.responses else None
            given = sum(np.isfinite(each.values[output]).sum() for each in self._stretches)
            used = sum(np.isfinite(each.readings[:, index]).sum() for each in found.segments)
            if used < (1 - FEW) * given:
                cause = "they are wild or frozen, or the inputs at their time are not known"
                yield f"{given - used} of {given} readings of {name} were left out: {cause}"
            if fit.explained < POOR:
                poor = f"the model explains only {max(0, fit.explained):.0%} of how {name} varies"
                yield poor + IN_A_LOOP * bool(responses and responses.closed_loop)
            for step in fit.steps if responses else ():
                if (share := step.uncertainty(self._network.file.horizon)) > VAGUE:
                    yield f"the response of {name} to {step.source} is uncertain by {share:.0%}"
            for late in responses.too_late if responses else ():
                response = (
                    f"the dead time from {self.name_of(agent, found.sources[late])} to {name}"
                )
                yield f"{response} may be longer; give a longer horizon, or a longer log"
        moving = {source for each in found.responses for source in each.shapes}
        for index, source in enumerate(found.sources if found.responses else ()):
            if index not in moving and (agent, source) not in self._not_shown:
                yield f"{self.name_of(agent, source)} moved, but no response to it could be seen"


def _needs_hidden_states(problem: Problem, fits: Mapping[str, PhysicalFit]) -> bool:
    for name, place in problem.layout.neighbours.items():
        other = fits[name].problem
        C = other.outputs[:, other.layout.x]
        if (np.diag(np.linalg.pinv(C) @ C)[problem.used[place]] < 1 - 1e-9).any():
            return True
    return False


def _remarks(fit: PhysicalFit) -> Iterator[str]:
    if fit.undetermined:
        yield f"the logs do not determine {', '.join(fit.undetermined)}; the guesses stand in"
    if fit.offsets:
        yield "the formulas miss the logs' levels, so each log has an offset of its own"
    if fit.is_unstable:
        yield "the model is unstable and cannot run free, so its errors are those one step ahead"
