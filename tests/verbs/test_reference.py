"""Against the authors' recorded runs and exact outside solutions."""

import json

import numpy as np
import pandas as pd
import pytest

import meshmpc
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.stage_cost import StageCost
from meshmpc.scenario.noise_files import read_noise


@pytest.mark.parametrize("how", [{"runtime": "local"}, {"centralised": True}], ids=str)
def test_every_exact_solution_is_matched(reference, how):
    cases = sorted((reference / "solve").glob("*.json"))
    assert cases
    for case in cases:
        exact = json.loads(case.read_text())
        found = meshmpc.solve(
            case.with_suffix(".yaml"), exact["state"], exact.get("given_action"), **how
        )
        assert found.converged, case.name
        assert found.value == pytest.approx(exact["value"], rel=1e-6, abs=1e-6), case.name
        assert found.action.keys() == exact["action"].keys()
        for name, action in exact["action"].items():
            assert found.action[name] == pytest.approx(action, rel=1e-6, abs=1e-6), case.name


def test_the_untrained_policy_gives_the_recorded_actions(reference):
    run = pd.read_csv(reference / "academic/untrained-run.csv")
    with meshmpc.Controller("academic", mode="training") as controller:
        for _, row in run.iterrows():
            action = controller.act({i: row[[f"x{i}_1", f"x{i}_2"]].to_numpy() for i in "123"})
            assert [action[i][0] for i in "123"] == pytest.approx(
                row[["u1", "u2", "u3"]].tolist(), abs=1e-5
            )


@pytest.mark.parametrize(
    ("name", "file", "within"),
    [("academic", "untrained-run", 1e-6), ("power", "learned-run", 1e-5)],
)
def test_the_plant_moves_and_charges_as_recorded(reference, name, file, within):
    scenario, run = meshmpc.load(name), pd.read_csv(reference / name / f"{file}.csv")
    plant = Simulator(scenario.world, read_noise(reference / name / "noise.csv", scenario))
    stage_cost, states, inputs = (
        StageCost(scenario.world),
        run.filter(regex="^x"),
        run.filter(regex="^u"),
    )
    for index, row in run.iterrows():
        if row.step == 0:
            plant.reset(int(row.get("episode", 0)))
        state, action = states.loc[index].to_numpy(), inputs.loc[index].to_numpy()
        np.testing.assert_allclose(plant.states, state, atol=within, rtol=0)
        plant.states = state
        costs, _ = stage_cost.charge(state, action, action, plant.measure()[1][0])
        assert costs.sum() == pytest.approx(row.cost, abs=within)
        plant.apply(action)
