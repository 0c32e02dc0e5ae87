"""The value of every tag at a step, from that step's tick, in one sparse product."""

import numpy as np
from scipy import sparse

from meshmpc.actors.ticks import Tick
from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.rows.stage import StageRows
from meshmpc.plant.stage_vectors import StageVectors
from meshmpc.scenario.loading import Scenario
from meshmpc.service.trends.tags import READINGS, Tag, soft_row, tags_of


class Gauges:
    """A network's tags, and what is known of them whatever the set-points and limits are."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.tags = scenario, tags_of(scenario)
        world = scenario.world
        self.of_agent: list[list[int]] = [[] for _ in scenario.names]
        for index, tag in enumerate(self.tags):
            self.of_agent[tag.agent].append(index)
        self._kinds = np.array([tag.kind for tag in self.tags])
        self.readings, self.inputs = self.where(*READINGS), self.where("input")

        self._vectors = StageVectors(world)
        rows = {
            id(own): np.array([row_of(scenario, self.tags[i], own) for i in self.of_agent[agent]])
            for agent, own in self._vectors.rows.items()
        }
        self._matrix = self._vectors.matrix(lambda own: rows[id(own)])
        loads = np.zeros(world.disturbances[-1].stop)
        self._profiles = np.zeros(sum(map(len, world.told_columns)) - len(loads))
        self._memory = np.zeros(sum(part.layout.variables for part in world.parts))
        self.on_inputs = self._matrix[:, self._vectors.inputs].tocsc()
        self.setpoint_gains = self._setpoint_gains()

        variances = self._signals(_sensor_noise(scenario) ** 2, np.zeros(len(self.inputs)), loads)
        self._vectors.clear_remainders(variances)
        self.estimated: Mask = np.isnan(self._matrix @ variances)  # no sensor gives it
        variances[-1] = 0  # in place of the stage vectors' closing 1
        self.noise: Array = np.sqrt(self._matrix.power(2) @ np.nan_to_num(variances))

    def where(self, *kinds: str) -> Indices:
        return np.flatnonzero(np.isin(self._kinds, kinds))

    def read(self, tick: Tick) -> Array:
        """NaN for a tag that rests on a signal that was not measured, and 0 for a price."""
        signals = self._signals(tick.readings, tick.inputs, tick.disturbances)
        self._vectors.work_out_remainders(signals)
        return np.asarray(self._matrix @ signals)

    def _signals(self, readings: Array, inputs: Array, loads: Array) -> Array:
        scheduled = np.append(loads, self._profiles)
        truth = self.scenario.world.as_truth(readings)
        return self._vectors.signals(truth, inputs, inputs, scheduled, self._memory)

    def _setpoint_gains(self) -> sparse.csr_matrix:
        """How much each disturbance of the network adds to each tag's set-point."""
        world = self.scenario.world
        gains = sparse.lil_matrix((len(self.tags), world.disturbances[-1].stop))
        for index in self.where("state", "estimate", "input"):
            tag = self.tags[index]
            problem = self.scenario.problems[tag.agent]
            row = tag.number + problem.layout.states * (tag.kind == "input")
            if (errors := problem.cost.errors[row, problem.layout.d]).any():
                gains[index, world.disturbances[tag.agent]] = -errors
        return gains.tocsr()


def row_of(scenario: Scenario, tag: Tag, rows: StageRows) -> Array:
    """The tag as a row on a stage vector. An output is where the plant's side has it."""
    layout = rows.layout
    if tag.kind == "limit":
        return np.asarray(rows.soft.rows[soft_row(scenario, tag, layout.states)])
    if tag.kind == "meter":
        return np.asarray(rows.meters.rows[tag.number])
    row = np.zeros(layout.size)
    if tag.kind == "shared":
        for name, weights in shared_weights(scenario, tag).items():
            row[layout.neighbour_inputs.get(name, layout.u)] += weights
    elif tag.kind != "price":
        is_output = tag.kind == "output" and scenario.signals[tag.owner].outputs
        blocks = {"input": layout.u, "disturbance": layout.d}
        row[blocks.get(tag.kind, layout.bias if is_output else layout.x).start + tag.number] = 1
    return row


def shared_weights(scenario: Scenario, tag: Tag) -> dict[str, Array]:
    """Of a shared limit: the weights on the inputs of each member that has any."""
    given = scenario.shared_limits[tag.number].inputs
    weights = {name: scenario.signals[name].vector("inputs", given[name], name) for name in given}
    return {name: each for name, each in weights.items() if each.any()}


def _sensor_noise(scenario: Scenario) -> Array:
    """The standard deviation of each reading, where the scenario's estimator states one."""
    noise = np.zeros(scenario.world.readings[-1].stop)
    for problem, place in zip(scenario.problems, scenario.world.readings, strict=True):
        estimator = scenario.agents[problem.name].estimator
        if problem.filter and estimator and estimator.sensor_noise is not None:
            noise[place] = problem.filter.sensor
    return noise
