"""Deployment mode under scripted faults, in logical time."""

import asyncio
from functools import partial

import numpy as np
import pytest
from in_memory import Network, run
from networks import like_agents
from plants import cars, shared_resource

import meshmpc
from meshmpc.actors.clocked import Clocked, Start
from meshmpc.driver.arguments import deployment_for
from meshmpc.driver.roles import specs
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.protocols.deployment import DeployedAgent
from meshmpc.protocols.frames import PLANT
from meshmpc.storage.policy import parameters_for

STEPS = 60


def chain(iterations=None):
    """Six agents with the true model, a margin from their limit, and a limit on the rate."""
    data = like_agents(shape="chain", size=6)
    agent = data["network"]["agent"]
    agent["model"] |= {"A": agent["plant"]["A"], "B": agent["plant"]["B"], "b": [-0.05, 0]}
    agent["cost"]["setpoint"] = {"state": [0.3, 0]}
    agent["limits"] |= {"rate": {"lower": -0.6, "upper": 0.6}, "safe_input": 0.1}
    return meshmpc.load(
        data | {"simulation": {"episode_steps": STEPS}, "deployment": {"iterations": iterations}}
    )


def controlled(
    delays=lambda step, sender, receiver: [0.001],
    plant=Simulator,
    scenario=None,
):
    """The ticks and the agents' reports. The period is one second."""
    scenario = scenario or chain()

    async def work():
        clock, world = asyncio.get_running_loop().time, scenario.world
        began = clock()
        network = Network(scenario.places, lambda *ends: delays(int(clock() - began + 1e-6), *ends))
        solving = {
            "admm": scenario.file.solver,
            "deployment": deployment_for(scenario, "deployment", 1),
        }
        everyone = specs(
            scenario.problems, scenario.places, parameters_for(scenario, None), **solving
        )
        agents = [
            DeployedAgent(w, spec, 1, 1.0)
            for w, spec in zip(network.wirings, everyone, strict=True)
        ]
        side = Clocked(
            network.plant, world, partial(plant, world, DrawnNoise(world, 0, EVALUATION)), 1.0
        )
        await side.start(Start(0, 0, 1, OperatorCommands()))
        await asyncio.sleep(STEPS - 0.05)
        return (await side.report()).ticks, [await agent.report() for agent in agents]

    ticks, reports = run(work())
    inputs = np.array([tick.inputs for tick in ticks])
    assert [tick.step for tick in ticks] == list(range(STEPS))
    limits = scenario.world.input_limits
    assert ((limits.lower <= inputs) & (inputs <= limits.upper)).all()
    if scenario.problems[0].inputs.rated:
        assert (np.abs(np.diff(inputs, axis=0, prepend=0.1)) <= 0.6 + 1e-12).all()
    return ticks, reports


def cost(ticks):
    return sum(tick.costs.sum() for tick in ticks)


@pytest.fixture(scope="module")
def clean():
    return controlled()[0]


def test_without_faults_it_costs_what_converged_admm_costs(clean):
    assert not any(tick.missed.any() for tick in clean)
    converged = meshmpc.evaluate(chain(), episodes=1, runtime="local").costs[0]
    assert cost(clean) == pytest.approx(converged, rel=1e-3)


@pytest.mark.parametrize("count", [None, 10])
def test_an_evaluation_in_deployment_mode_predicts_the_service(count):
    ticks, _ = controlled(scenario=chain(count))
    found = meshmpc.evaluate(
        chain(count), episodes=1, mode="deployment", period=100, runtime="local"
    )
    assert cost(ticks) == pytest.approx(found.costs[0], rel=1e-9)


def test_the_first_input_waits_until_admm_has_converged():
    """A period holds 35 rounds, and the first step needs more."""
    data = shared_resource(1) | {"simulation": {"episode_steps": STEPS}}
    scenario, sent = meshmpc.load(data), []

    class Watched(Simulator):
        def apply(self, inputs):
            sent.append(inputs)
            super().apply(inputs)

    ticks, reports = controlled(lambda *_: [0.02], Watched, scenario)
    assert 1 <= STEPS - len(sent) <= 5
    assert all(report.faults["unconverged"] for report in reports)
    supply = data["agents"]["supply"]["limits"]["coupled"][0]["upper"]
    assert sent[0].sum() == pytest.approx(supply, rel=2e-3)
    np.testing.assert_array_equal(ticks[0].readings, ticks[STEPS - len(sent)].readings)


def test_it_starts_all_the_same_if_admm_never_converges():
    ticks, reports = controlled(lambda _, *ends: [0.001 if PLANT in ends else 0.3])
    moved = [not np.array_equal(tick.readings, ticks[0].readings) for tick in ticks]
    assert moved.index(True) == 6
    assert all(report.latest == ("unconverged",) for report in reports)


@pytest.mark.parametrize("dead", [None, 0, 3], ids=["none", "the holder", "a member"])
@pytest.mark.parametrize("count", [None, 2])
def test_a_shared_limit_holds_at_every_step_whoever_is_dead(count, dead):
    scenario = meshmpc.load(cars(0, 6, hard=True) | {"deployment": {"iterations": count}})
    ticks, _ = controlled(
        lambda step, *ends: [] if step >= 3 and dead in ends else [1e-4], scenario=scenario
    )
    assert 7.9 < max(tick.inputs.sum() for tick in ticks) <= 8
    if dead is None:
        assert any(tick.fallbacks["shared_limit"].any() for tick in ticks) == bool(count)


def test_the_service_estimates_as_an_evaluation_does():
    data = meshmpc.load("column").to_dict() | {"simulation": {"episode_steps": STEPS}}
    ticks, _ = controlled(scenario=meshmpc.load(data))
    found = meshmpc.evaluate(data, episodes=1, mode="deployment", period=1000, runtime="local")
    np.testing.assert_allclose([tick.inputs for tick in ticks], found.inputs[0], atol=1e-9)


def test_a_dead_agent_holds_up_no_stopping_test(clean):
    ticks, reports = controlled(lambda step, *ends: [] if step >= 10 and 2 in ends else [0.001])
    assert not np.delete([tick.missed for tick in ticks], 2, axis=1).any()
    for report in (reports[1], reports[3]):
        assert report.faults["neighbour"] == STEPS - 10
        assert not report.faults["unconverged"]
        assert np.median([made for _, made, _ in report.solves]) < 50


@pytest.mark.parametrize("seed", range(4))
def test_lost_messages_do_not_drive_the_penalties_of_an_edge_apart(seed):
    scenario, rng = meshmpc.load(shared_resource(seed)), np.random.default_rng(seed)
    lossy, sound = (
        controlled(
            lambda step, *ends, share=share: (
                [] if PLANT not in ends and 5 < step < 30 and rng.random() < share else [1e-4]
            ),
            scenario=scenario,
        )[0][45:]
        for share in (0.01, 0)
    )
    assert cost(lossy) == pytest.approx(cost(sound), rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_duplication_and_reordering_change_nothing(clean, seed):
    rng = np.random.default_rng(seed)
    ticks, _ = controlled(lambda *_: [*rng.uniform(0, 0.01, 2), rng.uniform(0, 3)])
    np.testing.assert_array_equal([t.inputs for t in ticks], [t.inputs for t in clean])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", ["loss", "delay"])
@pytest.mark.parametrize("count", [None, 10])
def test_lost_and_late_messages_cost_little(clean, count, fault, seed):
    rng = np.random.default_rng(seed)
    bad = [] if fault == "loss" else [0.6]
    ticks, reports = controlled(
        lambda *_: bad if rng.random() < 0.05 else [0.001], scenario=chain(count)
    )
    assert sum(report.faults.total() for report in reports) > 0
    assert cost(ticks) < 1.3 * cost(clean)


@pytest.mark.parametrize(
    ("count", "delay", "made"), [(10, 0.11, {6}), (10, 0.2, {3}), (20, 0.04, {17})]
)
def test_a_run_that_the_deadline_cuts_short_still_gives_its_input(clean, count, delay, made):
    ticks, reports = controlled(
        lambda _, *ends: [0.001 if PLANT in ends else delay], scenario=chain(count)
    )
    assert {iterations for report in reports for _, iterations, _ in report.solves} == made
    assert not any(tick.missed.any() for tick in ticks)
    assert cost(ticks) < 1.1 * cost(clean)


@pytest.mark.parametrize("count", [None, 10])
def test_a_neighbour_that_only_the_deadline_cut_off_does_not_count_as_gone(count):
    rng = np.random.default_rng(0)
    _, reports = controlled(
        lambda _, *ends: [0.001 if PLANT in ends else rng.uniform(0.05, 0.15)],
        scenario=chain(count),
    )
    assert all(min(made for _, made, _ in report.solves) < 10 for report in reports)
    assert {fault for report in reports for fault in report.faults} == {"unconverged"}


@pytest.mark.parametrize("count", [None, 10])
def test_a_partition_makes_no_one_late_and_heals(clean, count):
    ticks, reports = controlled(
        lambda step, *ends: [] if 10 <= step < 30 and set(ends) == {2, 3} else [0.001],
        scenario=chain(count),
    )
    assert not any(tick.missed.any() for tick in ticks)
    assert min(reports[agent].faults["neighbour"] for agent in (2, 3)) >= 20
    assert not reports[0].faults
    assert not reports[5].faults
    assert cost(ticks) < 1.1 * cost(clean)
    np.testing.assert_allclose(ticks[-1].inputs, clean[-1].inputs, atol=0.01)


@pytest.mark.parametrize("lost", [2, 3])
@pytest.mark.parametrize("last_words", range(0, 12, 3))
def test_an_agent_that_falls_silent_within_a_run_makes_no_one_else_late(lost, last_words):
    words = iter(range(last_words))

    def delays(step, sender, _):
        silent = sender == lost and (10 < step < 15 or (step == 10 and next(words, None) is None))
        return [] if silent else [0.001]

    ticks, reports = controlled(delays)
    assert np.argwhere([tick.missed for tick in ticks]).tolist() == [
        [s, lost] for s in range(10, 15)
    ]
    assert max(report.solves[12][1] for report in reports) < 60


def test_a_silent_agent_gets_its_last_plan_and_then_the_safe_input():
    ticks, _ = controlled(lambda step, *ends: [] if 10 <= step < 24 and 1 in ends else [0.001])
    missed = np.array([tick.missed for tick in ticks])
    assert np.flatnonzero(missed[:, 1]).tolist() == list(range(10, 24))
    assert not np.delete(missed, 1, axis=1).any()
    assert [tick.step for tick in ticks if tick.on_safe_input[1]] == list(range(19, 24))
    state = {str(i + 1): x for i, x in enumerate(ticks[9].readings.reshape(6, 2))}
    previous = {str(i + 1): u for i, u in enumerate(ticks[8].inputs)}
    plan = meshmpc.solve(chain(), state, previous_input=previous, runtime="local").inputs["2"]
    np.testing.assert_allclose([t.inputs[1] for t in ticks[9:19]], plan.ravel(), atol=0.01)
    assert ticks[23].inputs[1] == 0.1


def test_agents_go_on_by_prediction_while_no_measurement_comes(clean):
    ticks, reports = controlled(
        lambda step, sender, _: [] if sender == PLANT and 10 <= step < 14 else [0.001]
    )
    assert [report.faults["measurement"] for report in reports] == [4] * 6
    assert not any(tick.missed.any() for tick in ticks)
    assert cost(ticks) < 1.2 * cost(clean)


def test_a_nan_measurement_is_replaced_by_the_prediction_and_counted(clean):
    class Faulty(Simulator):
        def measure(self):
            states, loads = super().measure()
            broken = (np.arange(len(states)) == 3) & (self.step % 5 == 4)
            return np.where(broken, np.nan, states), loads

    ticks, reports = controlled(plant=Faulty)
    assert [dict(report.faults) for report in reports[:3]] == [{}, {"measurement": 12}, {}]
    # That state has no noise, so its prediction is right.
    np.testing.assert_allclose([t.inputs for t in ticks], [t.inputs for t in clean], atol=1e-6)


@pytest.mark.parametrize("measured_before", [False, True])
def test_a_paused_plant_side_sends_the_safe_input_without_a_reading(measured_before):
    scenario, sent = chain(), []

    class Blind(Simulator):
        def measure(self):
            states, loads = super().measure()
            return states * np.nan, loads

        def apply(self, inputs):
            sent.append(inputs)

    async def work():
        world, saved = scenario.world, None
        for kind in (Simulator if measured_before else Blind, Blind):
            plant = partial(kind, world, DrawnNoise(world, 0, EVALUATION))
            side = Clocked(Network(scenario.places).plant, world, plant, 1.0)
            await side.start(Start(0, 0, 1, OperatorCommands(paused=True), saved))
            await asyncio.sleep(2.95)
            saved = (await side.report()).snapshot
            await side.close()

    run(work())
    np.testing.assert_array_equal(
        np.reshape(sent, (-1, 6)), np.full((6 - 3 * measured_before, 6), 0.1)
    )
