"""Several seeds of one training, and the page that compares runs."""

import html
import json
import re
import shutil
import signal
import threading
import time

import gymnasium
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import meshmpc
from meshmpc.cli.commands import app
from meshmpc.figures.compared import COST, Band

LOCAL = {"runtime": "local", "recipe": "paper"}


def scenario():
    agent = {"model": {"A": 0.9, "B": 1}, "cost": {"Q": 1, "R": 1}}
    agent["plant"] = {"noise": {"lower": 0, "upper": 0.2}}
    simulation = {"episode_steps": 5}
    return {"name": "<b>one", "horizon": 2, "agents": {"a": agent}, "simulation": simulation}


def costs(folder):
    return pd.read_csv(folder / "history.csv")["cost"].to_numpy()


def rows(page):
    found = re.findall(r"<tr>(.*?)</tr>", page.read_text())
    return [[html.unescape(c) for c in re.findall(r"<t[dh]>(.*?)</t[dh]>", row)] for row in found]


def test_each_seed_is_a_run_of_its_own_that_can_be_resumed(tmp_path):
    out = tmp_path / "all"
    first = meshmpc.train(scenario(), out, steps=10, seeds=2, **LOCAL)
    assert (list(first.runs), first.failures, first.folder) == ([0, 1], {}, out)
    with pytest.raises(meshmpc.InputError, match="has runs already"):
        meshmpc.train(scenario(), out, steps=10, seeds=2, **LOCAL)
    meshmpc.train(scenario(), out / "seed-0", steps=15, resume=True, runtime="local")
    more = meshmpc.train(scenario(), out, steps=20, seeds=[0, 1, 7], resume=True, **LOCAL)
    assert [run.steps for run in more.runs.values()] == [20] * 3
    alone = meshmpc.train(scenario(), tmp_path / "alone", steps=20, seed=7, **LOCAL)
    np.testing.assert_array_equal(costs(more.runs[7].folder), costs(alone.folder))
    assert not np.array_equal(costs(more.runs[0].folder), costs(more.runs[1].folder))


def test_one_failure_does_not_lose_the_others(tmp_path, caplog):
    made = []

    def environment():
        made.append(meshmpc.as_environment(scenario()))
        if len(made) == 2:
            raise OSError("the rig is unplugged")
        return made[-1]

    plant = meshmpc.environment_plant(scenario(), environment)
    made.clear()
    found = meshmpc.train(scenario(), tmp_path, steps=10, seeds=3, plant=plant, **LOCAL)
    assert [(seed, run.steps) for seed, run in found.runs.items()] == [(0, 10), (2, 10)]
    assert "the rig is unplugged" in found.failures[1]
    assert "seed 1 failed" in caplog.text
    listed = [row[:3] for row in rows(meshmpc.report(tmp_path))[-3:]]
    assert listed == [["seed-0", "0", "10"], ["seed-1", "1", "0"], ["seed-2", "2", "10"]]
    again = meshmpc.train(scenario(), tmp_path, steps=10, seeds=3, resume=True, **LOCAL)
    assert (len(again.runs), again.failures) == (3, {})


def test_ctrl_c_waits_for_the_runs_to_save_even_if_it_is_pressed_again(tmp_path):
    pressed = []

    class Impatient(gymnasium.Wrapper):
        def step(self, action):
            while len(pressed) < 2:
                pressed.append(signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))
                time.sleep(0.5)
            return super().step(action)

    plant = meshmpc.environment_plant(
        scenario(), lambda: Impatient(meshmpc.as_environment(scenario()))
    )
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            meshmpc.train(scenario(), tmp_path, steps=10**6, seeds=2, plant=plant, **LOCAL)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(pressed) == 2
    assert json.loads((tmp_path / "seed-0/run.json").read_text())["status"] == "interrupted"
    assert not (tmp_path / "seed-1").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "seeds: must be a count"),
        ({"seeds": [1, -1]}, "seeds: must be a count"),
        ({"seeds": 2.5}, "seeds: must be a count"),
        ({"seeds": [1, 1]}, "seeds: must all differ"),
        ({"seeds": 10**12}, "at most 1,000"),
        ({"seeds": 2, "seed": 0}, "seed: is for one run"),
        ({"seeds": 2, "metrics_port": 0}, "metrics_port: is for one run"),
        ({"seeds": 2, "resume": True}, "has no runs of several seeds"),
        ({"seeds": 2, "steps": 0}, "steps: must be a whole number"),
    ],
)
def test_bad_input_is_named(tmp_path, options, message):
    with pytest.raises(meshmpc.InputError, match=message):
        meshmpc.train(scenario(), tmp_path, **LOCAL, **options)
    assert not list(tmp_path.iterdir())


def test_the_commands_train_and_compare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "one.json").write_text(json.dumps(scenario()))

    def command(words):
        return CliRunner().invoke(app, words.split())

    train = "train one.json --steps 20 --recipe paper --runtime local --seeds"
    assert "Seed 9: 20 steps." in command(f"{train} 9,10,11 --out many").stdout
    assert list(json.loads(command(f"{train} 1 --out few --json").stdout)["runs"]) == ["0"]
    assert "--seeds: must be a count" in str(command(f"{train} 1-3").exception)
    (tmp_path / "many/seed-11/checkpoint.bin").write_text("damaged")
    for older in (tmp_path / "many/seed-11").glob("checkpoint*?.*"):
        older.write_text("damaged")
    failed = command(f"{train} 9,11 --out many --resume")
    assert str(failed.exception) == "these seeds failed: 11"
    assert "Seed 9: 20 steps." in failed.stdout

    shutil.copytree("few/seed-0", "few/again")
    assert command("report many few").stdout == "Report: comparison.html\n"
    page = tmp_path / "comparison.html"
    _, many, again, few, _, *each = rows(page)
    assert [row[:2] for row in (many, again, few)] == [
        ["many (paper)", "3"],
        ["few/again (paper)", "1"],
        ["few/seed-0 (paper)", "1"],
    ]
    last = sorted(costs(tmp_path / f"many/seed-{seed}")[-5:].mean() for seed in (9, 10, 11))
    assert many[3] == f"{last[1]:.4g} ({last[0]:.4g} to {last[2]:.4g})"
    assert [row[1] for row in each] == ["9", "10", "11", "0", "0"]
    assert "<b>one" not in page.read_text()
    assert "nothing: is not a run's folder" in str(command("report many nothing").exception)


def test_a_band_goes_on_with_the_runs_that_are_left():
    histories = [np.full((steps, 2), cost) for steps, cost in ((7, 1.0), (4, 5.0), (6, 2.0))]
    band = Band.of(histories, 2)
    assert band.ends.tolist() == [2, 4, 6]
    assert band.quantiles(COST)[::2].T.tolist() == [[1, 2, 5], [1, 2, 5], [1, 1.5, 2]]
