"""The plant loop keeps the rules of inputs that switch, whatever it is asked for."""

from dataclasses import replace

import numpy as np
import pytest
from switched import Load, Site, Unit, drawn

import meshmpc
from meshmpc.plant.io import OperatorCommands, PlantLoop
from meshmpc.plant.io.saving import Saving
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import OVERRIDES

PUMP = Load(0.3, ((0, 0), (3, 3)), min_on=3, min_off=2)
STAGED = Load(0.3, ((0, 0), (1, 1), (2.5, 2.5)), min_on=2, min_off=3)
CHARGER = Load(0.3, ((0, 0), (1.4, 4)), min_on=2)
HEATER, BATTERY = Load(0.3, ((0, 2),)), Load(-0.3, ((0, 2),), draws=-1)


def site_of(*loads, upper):
    units = [Unit((load,), 21, (20, 23), 0.02) for load in loads]
    return Site(units, {"all": ([*range(len(units))], upper)}, horizon=2)


def loop_of(site):
    world = meshmpc.load(site.scenario()).world
    return PlantLoop(Simulator(world, DrawnNoise(world, 0, EVALUATION)), world)


def stepped(loop, step, wanted):
    loop.observe(step)
    return loop.act(np.array(wanted, float))


@pytest.mark.parametrize("seed", range(4))
def test_random_wishes_pauses_fixed_values_and_restarts_break_no_rule(seed):
    random, site = np.random.default_rng(seed), site_of(PUMP, STAGED, CHARGER, HEATER, upper=6.0)
    limits = {"inner": ([0, 2], 5.0), "all": (["inner", 1, 3, 4], 7.0)}
    battery = replace(drawn("batteries", 0).units[2], loads=(HEATER, replace(STAGED, draws=0.5)))
    site = replace(site, units=[*site.units, battery], limits=limits, metered=bool(seed % 2))
    loop, outcomes = loop_of(site), []
    for step in range(120):
        if random.random() < 0.1:
            saved, loop = Saving(loop).snapshot(), loop_of(site)
            Saving(loop).restore(saved)
        fixed = {3: 0.7, 0: 2.0} if step % 40 > 30 else {}
        loop.obey(OperatorCommands(paused=step % 17 > 13, fixed=fixed))
        outcomes.append(stepped(loop, step, random.uniform(-1, 4.5, 6)))
    inputs = np.array([each.inputs for each in outcomes])
    assert site.broken(inputs) == set()
    assert (inputs != 0).any(axis=0).all()
    assert not any(each.overrides[:, OVERRIDES.index("least_time")].any() for each in outcomes)


def test_what_can_be_scaled_yields_first_and_then_the_load_that_would_start():
    loop = loop_of(site_of(PUMP, PUMP, CHARGER, HEATER, upper=5.0))
    assert stepped(loop, 0, [0, 3, 1.4, 2]).inputs == pytest.approx([0, 3, 1.4, 0.6])
    done = stepped(loop, 1, [3, 3, 4, 0])
    assert done.inputs == pytest.approx([0, 3, 2, 0])
    assert done.overrides[:, OVERRIDES.index("shared_limit")].tolist() == [True, False, True, False]


def test_a_load_in_manual_pushes_out_one_that_must_run_and_that_is_reported():
    loop = loop_of(site_of(PUMP, PUMP, upper=4.0))
    stepped(loop, 0, [3, 0])
    loop.obey(OperatorCommands(manual={1: 3.0}))
    done = stepped(loop, 1, [3, 0])
    assert done.inputs.tolist() == [0, 3]
    assert done.overrides[:, OVERRIDES.index("least_time")].tolist() == [True, False]


def test_a_pause_waits_for_the_least_time_and_an_early_stop_does_not():
    loop = loop_of(site_of(PUMP, upper=4.0))
    stepped(loop, 0, [3])
    loop.obey(OperatorCommands(paused=True))
    loop.act_between_steps(0.5)
    assert loop.is_ramping() and loop.now().values == [3]
    assert [stepped(loop, step, [3]).inputs[0] for step in (1, 2, 3)] == [3, 3, 0]
    loop.obey(OperatorCommands())
    assert [stepped(loop, step, [3]).inputs[0] for step in (4, 5)] == [0, 3]
    loop.obey(OperatorCommands(paused=True))
    assert loop.make_safe() and loop.now().values == [0]


def test_a_command_without_effect_starts_no_least_time():
    loop = loop_of(site_of(PUMP, upper=4.0))
    stepped(loop, 0, [3])
    loop.actuators.assume(np.zeros(1))
    assert loop.observe(1).waits == [0]


def test_a_battery_that_falls_short_by_the_tolerance_has_no_load_shed():
    site = site_of(PUMP, PUMP, BATTERY, upper=4.5)
    assert stepped(loop_of(site), 0, [3, 3, 1.497]).inputs == pytest.approx([3, 3, 1.5])
    assert stepped(loop_of(site), 0, [3, 3, 1.4]).inputs == pytest.approx([3, 0, 1.4])
