"""An operator takes inputs and gives them back, and hears of a stuck one."""

import numpy as np
import pytest
import yaml
from processes import ROOT, broker, free_port, prometheus, serving, wait_for
from servers import LOCAL, Gateway, written

import meshmpc


class Column(Gateway):
    """The built-in's true plant. It takes a step at each heartbeat."""

    def __init__(self, port):
        super().__init__(port, {}, ("+/valve", "beat"))
        data = meshmpc.load("column").to_dict() | {"simulation": {"episode_steps": 10**6}}
        for name, agent in data["agents"].items():
            agent["schedule"] = {}
            agent["points"] = {
                "outputs": [f"{name}/purity"],
                "inputs": [f"{name}/valve"],
                "readback": [f"{name}/position"],
            }
        self.data = data | {
            "equipment": {"url": f"mqtt://127.0.0.1:{port}", "heartbeat": "beat", "max_age": 1}
        }
        self.plant, self.valves, self.stuck, self.history = (
            meshmpc.as_environment(data),
            {"top": 0, "bottom": 0},
            None,
            [],
        )
        self._show(self.plant.reset(seed=0)[0])

    def hear(self, topic, value):
        super().hear(topic, value)
        if topic == "beat":
            self._show(self.plant.step(np.array([*self.valves.values()], float))[0])
            self.publish()
        elif (name := topic.removesuffix("/valve")) != self.stuck:
            self.valves[name] = value

    def run(self, steps):
        until = len(self.history) + steps
        wait_for(lambda: len(self.history) >= until)
        return np.array(self.history[until - steps : until])

    def settles_at(self, outputs, within):
        wait_for(lambda: np.abs(self.run(10) - outputs).max() < within, 30)

    def _show(self, seen):
        self.history.append(seen[:2])
        self.values = {
            f"{name}/purity": float(value) for name, value in zip(self.valves, seen, strict=False)
        }
        self.values |= {f"{name}/position": value for name, value in self.valves.items()}


@pytest.fixture
def column(tmp_path):
    column = Column(port := free_port())
    with (
        broker(tmp_path, port),
        column,
        serving(written(column.data, tmp_path), *LOCAL, "--period", 0.08) as api,
    ):
        column.settles_at([1, 0], 0.01)
        yield column, api
        api.process.kill()


def test_an_input_goes_to_manual_is_moved_and_goes_back_to_auto(column):
    column, api = column
    assert api.send("PUT", "/v1/inputs", {"top": {"reflux": {"mode": "manual"}}})[0] == 200
    column.run(2)
    column.writes["top/valve"].clear()
    column.valves["top"] = 0.4
    column.run(60)
    wait_for(lambda: np.abs(column.run(10)[:, 1]).max() < 0.005, 30)
    assert column.valves["bottom"] == pytest.approx(0.4 * 6.6 / 19.4, rel=0.02)
    assert column.history[-1][0] > 1.5  # its own set-point is given up
    assert not column.writes["top/valve"]
    assert api.metric("input_manual", agent="top") == 1

    assert api.send("PUT", "/v1/inputs", {"top": {"reflux": {"mode": "auto"}}})[0] == 200
    column.settles_at([1, 0], 0.05)
    assert np.abs(np.diff(column.writes["top/valve"], prepend=0.4)).max() == pytest.approx(0.1)


def test_a_stuck_actuator_winds_nothing_up_and_its_alert_fires(column, tmp_path):
    column, api = column
    rules = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())
    for rule in rules["groups"][0]["rules"]:
        rule.pop("for", None)
    with prometheus(tmp_path, api, rules) as query:
        wait_for(lambda: query("meshmpc_input_following"))
        assert not query("ALERTS{alertname='MeshmpcActuatorStuck'}")
        column.stuck, at = "top", column.valves["top"]
        assert api.send("PATCH", "/v1/setpoints", {"top": {"output": 2}})[0] == 200
        column.run(50)
        firing = wait_for(
            lambda: query("ALERTS{alertname='MeshmpcActuatorStuck', alertstate='firing'}")
        )
    assert [each["metric"]["signal"] for each in firing] == ["reflux"]

    def plans_from_the_true_state():
        """A plan that is some steps old has counted on the valve, so this may take a few looks."""
        plan = api.get("/v1/recent?agent=top")["signals"][0]["plan"]
        return plan[:1] == pytest.approx([column.history[-1][0]], abs=0.02)

    wait_for(plans_from_the_true_state, 20)
    assert np.abs(np.subtract(column.writes["top/valve"][-45:], at)).max() <= 0.1 + 1e-9
    column.stuck = None
    assert column.run(40)[:, 0].max() < 2.25
    column.settles_at([2, 0], 0.05)
    assert "does not follow" in api.process.log()
    assert "follows again" in api.process.log()
