"""The parameters of an agent whose equations or outputs are not linear.

A free run from poor guesses can end anywhere, so the fit begins with the one-step errors of the
extended Kalman filter. Only then is it known whether the model can run free along the logs. The
rest is as for a linear model.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from meshmpc.errors import InputError
from meshmpc.fitting.findings import DOUBTFUL, VAGUE, Finding
from meshmpc.fitting.physical import PhysicalFit, States
from meshmpc.fitting.stretches import Segment
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.nonlinear_prediction import Predictor, UnsettledError
from meshmpc.mpc.parameters import PHYSICAL, initial_parameters
from meshmpc.mpc.prediction import Record, held
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import transition
from meshmpc.mpc.stepping import linearised_at, with_model

MOST_GROWTH = 10.0  # of a small error over any part of the logs, in a model that can run free
MOVE_FURTHER = "Log the plant at operating points further apart, or fix a parameter that you know."
CHECK_THE_FORMULA = "Keep the formula defined at all logged values, as sqrt(max(level, 0)) is."


class NonlinearFit(PhysicalFit):
    """Its step responses and poles are those of small moves about the logs' most central step."""

    def __init__(self, problem: Problem, segments: Sequence[Segment]) -> None:
        super().__init__(problem, segments)
        assert problem.remainders
        assert problem.filter
        self._remainders, self._filter = problem.remainders, problem.filter
        self._blocks = initial_parameters(problem)
        layout, stages, typical = problem.layout, self._record.stages, problem.filter.rest
        stages[:, : layout.copied_states.stop] = typical[: layout.copied_states.stop]
        misses = held(self._record.readings) - stages @ problem.outputs.T
        stages[:, layout.x] += misses @ np.linalg.pinv(problem.outputs[:, layout.x]).T
        self._predictors = {True: self._predictor()}  # by whether they filter
        self._runs_free = False
        self._centre, self._central_poles = typical, np.zeros(layout.states)

    @property
    def is_unstable(self) -> bool:
        return not self._runs_free

    def states(self) -> States:
        """Before the first fit the neighbours are not known, so the readings must do."""
        return States(self._times, self._record.stages[:, self.problem.layout.x].copy())

    def hear(self, neighbours: Mapping[str, States]) -> None:
        super().hear(neighbours)
        self._predictors = {True: self._predictor()}

    def fit(self) -> None:
        try:
            self._runs_free = self.offsets = False
            self._misses()  # The guesses must give a run, or the fit has nowhere to start.
            self._at, _ = self._tuned(self._record)
            self._follow_the_logs()
            self._runs_free = self._can_run_free()
            super().fit()
            self._follow_the_logs()
        except UnsettledError as error:
            remedy = "check the formulas, the first guesses, and the units of the logs"
            raise InputError(f"agents.{self.problem.name}.model", f"{error}; {remedy}") from None

    def findings(self) -> Iterator[Finding]:
        """Responses at one point do not show a parameter that matters elsewhere."""
        deviations = np.sqrt(self._covariance.diagonal())
        for name, guess, share in zip(self.names, self._guesses, deviations, strict=False):
            if guess and share > VAGUE and name not in self.undetermined:
                remedy = MOVE_FURTHER if share > DOUBTFUL else None
                yield Finding(f"the parameter {name} is uncertain by {share:.0%}", remedy)
        self._misses()
        undefined = self._predictors[self.is_unstable].undefined
        if count := int(undefined.any(axis=1).sum()):
            cause = f"{self._remainders.in_words(undefined)} has no value at {count} logged steps"
            yield Finding(f"{cause}, so its tangent nearby stood in", CHECK_THE_FORMULA)

    def _predictor(self) -> Predictor:
        return Predictor(self._remainders, self._filter, self._record.stages)

    def _follow_the_logs(self) -> None:
        """The record takes the states of the best run. What the sensors show is as it was read."""
        x, stages = self.problem.layout.x, self._record.stages
        stages[:, x], predicted = self._run(self._at, self._record, self.is_unstable)
        involved = stages[:, self._remainders.formulas.involved]
        distances = (involved - np.median(involved, axis=0)) / (involved.std(axis=0) + 1e-100)
        self._centre = stages[np.linalg.norm(distances, axis=1).argmin()].copy()
        poles = np.linalg.eigvals(self._model(self._at)[:, x])
        self._central_poles = poles / np.maximum(np.abs(poles), 1)
        outputs = self._local(self.problem.outputs, self._at, stages)
        misses = self._record.readings - predicted
        if self.is_unstable:  # the filter has taken up part of each miss already
            z = with_model(self._remainders.at(self._all_values(self._at)), stages)
            misses = self._record.readings - z @ self.problem.outputs.T
        inverses = np.linalg.pinv(outputs[..., x])
        stages[:, x] += np.vecdot(inverses, np.nan_to_num(misses)[:, None])

    def _can_run_free(self) -> bool:
        models = self._local(self._transition(self._at), self._at, self._record.stages)
        radii = np.abs(np.linalg.eigvals(models[..., self.problem.layout.x])).max(axis=1)
        growth = np.cumsum(np.log(np.append(1, radii) + 1e-100))
        if (growth - np.minimum.accumulate(growth)).max() > np.log(MOST_GROWTH):
            return False
        self._predictors[False] = self._predictor()
        try:
            self._run(self._at, self._record, filtered=False)
        except UnsettledError:
            return False
        return True

    def _all_values(self, at: Array) -> dict[str, float]:
        return {**self.problem.model.physical, **self._values(at)}

    def _transition(self, at: Array) -> Array:
        values = {PHYSICAL + name: np.array(each) for name, each in self._values(at).items()}
        return transition(self.problem, self._blocks | values)

    def _local(self, rows: Array, at: Array, stages: Array) -> Array:
        return linearised_at(self._remainders.at(self._all_values(at)), rows, stages)

    def _model(self, at: Array) -> Array:
        return np.asarray(self._local(self._transition(at), at, self._centre[None])[0])

    def _outputs(self, at: Array) -> Array:
        return np.asarray(self._local(self.problem.outputs, at, self._centre[None])[0])

    def _poles(self, at: Array) -> Array:
        return self._central_poles

    def _run(self, at: Array, record: Record, filtered: bool) -> tuple[Array, Array]:
        noises = np.exp(2 * at[-2:]) if filtered else None
        model = self._transition(at), self._all_values(at)
        found = self._predictors[filtered].run(*model, record, noises, self.offsets)
        return found.states, found.outputs
