"""Logs of plants whose models are known, simulated apart from meshmpc."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.signal import cont2discrete

import meshmpc

# Wood and Berry: the gain, the time constant and the dead time, by output and input.
COLUMN = {
    ("top", "reflux"): (12.8, 16.7, 1),
    ("top", "steam"): (-18.9, 21, 3),
    ("bottom", "reflux"): (6.6, 10.9, 7),
    ("bottom", "steam"): (-19.4, 14.4, 3),
}


def switching(random, count, hold):
    """Between -1 and 1, after `hold` steps on average."""
    return 1.0 - 2 * (np.cumsum(random.random(count) < 1 / hold) % 2)


def column_log(seed, count=600, noise=0.05, drift=0.0, closed=False):
    """A row for each minute. If `closed`, PI loops follow set-points that switch."""
    random = np.random.default_rng(seed)
    wanted = np.column_stack([switching(random, count, 20) for _ in range(2)])
    errors = random.normal(0, noise, (count, 2)) + random.normal(0, drift, (count, 2)).cumsum(0)
    gains, lags, late = np.transpose([*COLUMN.values()])
    poles, states, summed = np.exp(-1 / lags), np.zeros(4), np.zeros(2)
    inputs, outputs = np.zeros((count + 7, 2)), np.zeros((count, 2))
    for k in range(count):
        outputs[k] = states.reshape(2, 2).sum(axis=1) + errors[k]
        summed += (miss := 0.5 * wanted[k] - outputs[k])
        control = [0.2, -0.04] * (miss + summed / [8, 15])
        inputs[k + 7] = control if closed else 0.05 * wanted[k]
        acting = inputs[k + 7 - late.astype(int), [0, 1, 0, 1]]
        states = poles * states + (1 - poles) * gains * acting
    signals = np.hstack([inputs[7:] + np.array([1.95, 1.71]), outputs + np.array([96.25, 0.5])])
    times = pd.date_range("2025-06-02", periods=count, freq="min")
    return pd.DataFrame(signals, times, ["reflux", "steam", "top.purity", "bottom.purity"])


def column_without_models():
    agents = {
        name: {"inputs": [own], "outputs": ["purity"], "depends_on": [other]}
        for name, own, other in (("top", "reflux", "bottom"), ("bottom", "steam", "top"))
    }
    return {"horizon": 30, "dt": 1, "deployment": {"period": 60}, "agents": agents}


def rooms_log(seed, days=7):
    """The built-in rooms' heaters switch at random, under weather that differs from day to day."""
    random, count = np.random.default_rng(seed), 48 * days
    blocks, gains = [], []
    for k in (0.55, 0.55, 0.45):
        Ra, Ri, Ci, Cm, s = k * np.array([29.38, 0.4788, 1.183, 3.987, 2.845])
        blocks.append([[-(1 / Ra + 1 / Ri) / Ci, 1 / Ri / Ci], [1 / Ri / Cm, -1 / Ri / Cm]])
        gains.append(np.array([[1, 1 / Ra, s], [0, 0, 0]]) / Ci)
    A, heat = block_diag(*blocks), block_diag(*(each[:, :1] for each in gains))
    A[:, ::2] += 0.05 * heat @ [[-1, 1, 0], [1, -2, 1], [0, 1, -1]]
    B = np.hstack([heat, np.vstack(gains)[:, 1:]])
    A, B, *_ = cont2discrete((A, B, np.eye(6), 0 * B), 0.5)
    hours, daily = np.arange(count) / 2, random.uniform(0, 1, (2, days)).repeat(48, axis=1)
    outside = 4 * np.sin(np.pi * (hours - 9) / 12) + 6 * daily[0] - 1
    sun = 0.4 * daily[1] * np.sin(np.pi * (hours % 24 - 8) / 8).clip(0) * (hours % 24 > 8)
    heaters = [1 + switching(random, count, 8) for _ in range(3)]
    signals, state, air = np.column_stack([*heaters, outside, sun]), np.full(6, 19.0), []
    for row in signals:
        air.append(state[::2] + random.normal(0, 0.05, 3))
        state = A @ state + B @ row
    names = ["west", "middle", "east"]
    columns = [*(f"{n}.heater" for n in names), "outside", "sun"]
    columns += [f"{name}.temperature" for name in names]
    return pd.DataFrame(np.hstack([signals, air]), pd.Index(hours, name="time (h)"), columns)


def rooms_off_by(factor):
    """The built-in, whose agents have wrong guesses of the parameters."""
    data = meshmpc.load("rooms").to_dict()
    for agent in data["agents"].values():
        agent["plant"]["parameters"] = truth = agent["parameters"]
        wrong = dict.fromkeys(("Ra", "Ci", "s"), factor) | dict.fromkeys(("Ri", "Cm"), 2 - factor)
        agent["parameters"] = {name: value * wrong.get(name, 1) for name, value in truth.items()}
    return data


def rooms_without_models():
    data = meshmpc.load("rooms").to_dict()
    for agent in data["agents"].values():
        agent["depends_on"] = list(agent["model"]["coupling"])
        for key in ("model", "states", "parameters", "plant", "estimator"):
            del agent[key]
    return data


def bill(scenario):
    """Of two days on the true rooms, and the kelvin hours of discomfort."""
    plant, total, discomfort = meshmpc.as_environment("rooms"), 0.0, 0.0
    (seen, _), names = plant.reset(seed=0), ["west", "middle", "east"]
    with meshmpc.Controller(scenario, period=1000) as controller:
        for step in range(96):
            readings = dict(zip(names, seen[:3], strict=True))
            heat = np.concatenate([*controller.act(readings).values()])
            seen, reward, *_ = plant.step(heat)
            paid = heat.sum() * (0.15 if 12 <= step % 48 < 44 else 0.05)
            total, discomfort = total + paid, discomfort + (-reward - paid) / 10
    return total, discomfort
