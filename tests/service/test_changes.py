"""A new scenario for a running service, in one process."""

import copy

import numpy as np
import pandas as pd
import pytest
from networks import islands
from processes import TOKEN, broker, free_port, serving, wait_for
from servers import LOCAL, Gateway, valves, written

import meshmpc


def test_a_leaver_ends_safe_a_joiner_starts_without_a_bump_and_the_change_is_saved(tmp_path):
    port = free_port()
    old = valves(f"mqtt://127.0.0.1:{port}", readback="position")
    old["agents"]["b"]["limits"]["rate"] = {"lower": -10, "upper": 10}
    points = {"states": ["c/flow"], "inputs": ["c/valve"], "readback": ["c/position"]}
    new = old | {"agents": {"c": old["agents"]["a"] | {"points": points}, "a": old["agents"]["a"]}}

    class Following(Gateway):
        def hear(self, topic, value):
            super().hear(topic, value)
            self.values[topic.replace("valve", "position")] = value
            self.publish()

    at_rest = {f"{name}/{signal}": 45 for name in "abc" for signal in ("flow", "position")}
    options = written(old, tmp_path), *LOCAL, "--state", tmp_path / "state"
    with broker(tmp_path, port), Following(port, at_rest) as gateway:
        with serving(*options) as api:
            wait_for(lambda: gateway.writes["b/valve"])
            shown = meshmpc.apply(new, api.url, token=TOKEN, dry_run=True)
            assert (shown.joining, shown.leaving, shown.changed, shown.step) == (
                ["c"],
                ["b"],
                {},
                None,
            )
            assert meshmpc.apply(new, api.url, token=TOKEN).step
            gateway.writes["b/valve"].append(None)
            api.wait_steps(5)
            assert list(api.status()["agents"]) == ["c", "a"]
            assert 'agent="b"' not in api.get("/metrics")
            api.process.kill()
        assert gateway.writes["b/valve"][-6:] == pytest.approx([35, 25, 15, 5, 0, None], abs=0.01)
        np.testing.assert_allclose(
            gateway.writes["a/valve"] + gateway.writes["c/valve"], 45, atol=0.01
        )
        gaps = np.diff(gateway.times["a/valve"])  # none is doubled or waits for the change
        assert 0.09 < gaps.mean() <= gaps.max() < 0.5
        with serving(*options) as api:
            assert list(api.status()["agents"]) == ["c", "a"]
            assert api.send("PUT", "/v1/inputs", {"a": {"valve": {"mode": "manual"}}})[0] == 200
            meshmpc.apply(new | {"agents": {"z": new["agents"]["a"]}}, api.url, token=TOKEN)
            assert api.status()["agents"]["z"]["inputs"]["valve"]["mode"] == "manual"
            api.process.kill()


def test_those_that_stay_keep_what_they_learned_and_what_operators_set(academic_run):
    new, learned = meshmpc.load("academic").to_dict(), meshmpc.Policy.read(academic_run)
    new["network"]["size"] = 4
    with serving("academic", "--policy", academic_run, *LOCAL, "--period", 0.05) as api:
        assert api.send("PATCH", "/v1/setpoints", {"1": {"state": [0.2, 0]}})[0] == 200
        assert meshmpc.apply(new, api.url, token=TOKEN).joining == ["4"]
        api.wait_steps(5)
        now = meshmpc.Policy.from_dict(api.get("/v1/policy"))
        for block in ("A", "coupling.2", "lower_shift"):
            np.testing.assert_array_equal(now.blocks("3")[block], learned.blocks("3")[block])
        assert api.get("/v1/setpoints")["1"]["state"] == [0.2, 0]

        new["network"]["agent"]["cost"]["setpoint"] = {"state": [0.4, 0]}
        assert meshmpc.apply(new, api.url, token=TOKEN).changed["1"] == ["cost.setpoint"]
        assert api.get("/v1/setpoints")["1"]["state"] == [0.4, 0]
        for bad, cause in (
            ({"dt": 7}, "needs a restart"),
            ({"equipment": {"url": "mqtt://127.0.0.1:1"}}, "simulator"),
        ):
            with pytest.raises(meshmpc.InputError, match=cause):
                meshmpc.apply(new | bad, api.url, token=TOKEN)
        assert api.send("POST", "/v1/leave")[0] == 409
        alone = {"agents": {"alone": {"model": {"A": 0.5, "B": 1}, "cost": {"Q": 1, "R": 1}}}}
        assert "alone" in meshmpc.apply(new | alone, api.url, token=TOKEN).warnings[0]
        assert api.send("PUT", "/v1/mode", {"mode": "learning"})[0] == 422


def test_estimates_outlive_a_change_of_neighbours(tmp_path):
    """The column is in motion, so a filter that started anew would move the inputs."""
    old = meshmpc.load("column").to_dict()
    new = copy.deepcopy(old)
    idle = {"inputs": ["vent"], "model": {"A": -1, "B": 1}, "cost": {"Q": 1, "R": 1e6}}
    new["agents"] = {"a third": idle} | new["agents"]
    vent = {"weight": 1e-9, "neighbour_inputs": {"a third": 1}}
    new["agents"]["bottom"]["cost"] = old["agents"]["bottom"]["cost"] | {"terms": [vent]}
    expected = meshmpc.evaluate(old, episodes=1, mode="deployment", runtime="local").inputs[0]
    with serving("column", *LOCAL, "--period", 0.5, "--record", tmp_path / "steps.csv") as api:
        api.wait_steps(4)
        step = meshmpc.apply(new, api.url, token=TOKEN).step
        api.wait_steps(10)
    before = pd.read_csv(tmp_path / "steps.csv").filter(like="input.")
    step -= before.to_numpy().any(axis=1).argmax()  # the first plan may take more than a period
    found = pd.read_csv(tmp_path / "steps-2.csv").filter(regex="input.(top|bottom)")[:8]
    assert step < 25
    np.testing.assert_allclose(found, expected[step : step + 8], atol=1e-3)


def test_the_service_charges_the_cost_of_all_islands():
    whole = meshmpc.evaluate(islands(), episodes=1, runtime="local").costs[0]
    served = meshmpc.serve(islands(), period=0.2, steps=8, port=0, runtime="local")
    assert served.cost == pytest.approx(whole, rel=0.05)
