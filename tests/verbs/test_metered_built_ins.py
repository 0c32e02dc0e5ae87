"""The built-ins with meters, against linear programmes that share no code with us."""

from functools import partial

import numpy as np
import pytest
from metered import built_in_district, net_powers
from parked import BUILT_IN, PRICES, VISITS, Visit

import meshmpc


def episode(name):
    found = meshmpc.evaluate(name, episodes=1, mode="deployment", period=60, runtime="local")
    assert (found.violations, found.unconverged_steps, found.fallback_steps) == ([0], 0, 0)
    return found


def test_the_district_pays_what_a_linear_programme_does():
    town, found = built_in_district(), episode("district")
    ours, theirs = net_powers(found), town.by_linear_programme(48)
    assert town.paid(ours) == pytest.approx(town.paid(theirs), rel=0.01)
    assert found.costs[0] == pytest.approx(town.paid(ours))
    assert found.meters[0]["transformer"].peak == pytest.approx(town.feeder_loads(ours).max())


def test_the_car_parks_usual_day_costs_what_a_linear_programme_does():
    visits, found = [Visit(bay, 16, 34, 20) for bay in BUILT_IN.bays], episode("car-park")
    theirs, _ = BUILT_IN.run(BUILT_IN.by_linear_programme, visits, PRICES, 48)
    assert found.meters[0]["site"].bill == pytest.approx(BUILT_IN.bill(theirs, PRICES), rel=0.01)
    assert BUILT_IN.hours * found.inputs[0][16:34].sum(axis=0) == pytest.approx(20, abs=0.01)


def test_cars_that_arrive_unannounced_are_charged_as_cheaply_as_by_a_linear_programme():
    with meshmpc.Controller("car-park", period=60) as controller:
        decide = partial(BUILT_IN.by_controller, controller)
        ours, given = BUILT_IN.run(decide, VISITS, PRICES, 48)
        account = controller.meters["site"]
    theirs, _ = BUILT_IN.run(BUILT_IN.by_linear_programme, VISITS, PRICES, 48)
    assert given == pytest.approx([visit.wants for visit in VISITS], abs=0.01)
    assert np.max(ours.sum(axis=1)) <= BUILT_IN.limit + 1e-9
    assert BUILT_IN.bill(ours, PRICES) == pytest.approx(BUILT_IN.bill(theirs, PRICES), rel=0.01)
    assert account.bill == pytest.approx(BUILT_IN.bill(ours, PRICES))
