"""Nonlinear scenarios whose parameters are guessed wrong, and logs of them in plain numpy."""

import numpy as np
import pandas as pd

RATE, GRAVITY, FRICTION = 0.6667, 9.81, 0.8
NOISES = (0.01, 0.005, 0.003)  # of the reactors' sensors


def reactors(guess, count=3, filtered=True, steps=100):
    """In series. Heat speeds up the reaction that uses up what is `left`."""
    agents, feed = {}, "1"
    for index in range(count):
        wanted = {0: [0.6 ** (index + 1)], 20: [0.25 ** (index + 1)], 60: [0.67 ** (index + 1)]}
        agents[f"r{index + 1}"] = {
            "states": ["left"],
            "inputs": ["heat"],
            "parameters": {"k": guess},
            "model": {"equations": [f"left + 0.1 * ({feed} - left - k * exp(2 * heat) * left)"]},
            "cost": {"Q": 100 * 4**index, "move": 1, "setpoint": {"state": {"steps": wanted}}},
            "limits": {"input": {"lower": -1, "upper": 1.2}, "initial_input": 0},
            "plant": {
                "initial": wanted[0],
                "parameters": {"k": RATE},
                "sensor_noise": NOISES[index],
            },
        } | ({"estimator": {"sensor_noise": NOISES[index]}} if filtered else {})
        feed = f"r{index + 1}.left"
    return {
        "horizon": 8,
        "simulation": {"episode_steps": steps, "episodic": True},
        "agents": agents,
    }


def reactors_log(seed, steps=300, size=0.8):
    random, left, rows = np.random.default_rng(seed), 0.6 ** np.arange(1, 4), []
    for heat in np.repeat(random.uniform(-size, size, (steps // 15, 3)), 15, axis=0):
        rows.append([*(left + random.normal(0, NOISES)), *heat])
        left = left + 0.1 * (np.append(1, left[:-1]) - left - RATE * np.exp(2 * heat) * left)
    return pd.DataFrame(rows, columns=[f"r{i}.{s}" for s in ("left", "heat") for i in (1, 2, 3)])


def pendulum(gravity, friction, wanted=2.6):
    """Only its angle has a sensor. It is unstable above the horizontal."""
    speed = "speed + 0.05 * (torque - g * sin(angle) - friction * speed)"
    agent = {
        "inputs": ["torque"],
        "parameters": {"g": gravity, "friction": friction},
        "model": {
            "equations": {"angle": "angle + 0.05 * speed", "speed": speed},
            "outputs": {"seen": "angle"},
        },
        "estimator": {"sensor_noise": 0.01},
        "cost": {"Q": [10, 0.1], "R": 0.001, "setpoint": {"state": [wanted, 0]}},
        "limits": {"input": {"lower": -20, "upper": 20}},
        "plant": {
            "initial": [0, 0],
            "parameters": {"g": GRAVITY, "friction": FRICTION},
            "sensor_noise": 0.01,
        },
    }
    return {"horizon": 10, "agents": {"p": agent}}


def pendulum_log(seed, steps=400):
    """A PD loop on the noisy angle holds it near the top, and random gusts push it."""
    random, rows = np.random.default_rng(seed), []
    angle, speed, before = 2.8, 0.0, 2.8
    for wanted in np.repeat(random.uniform(2.3, 3.6, steps // 40), 40):
        seen = angle + random.normal(0, 0.01)
        torque, before = 30 * (wanted - seen) - 8 * (seen - before) / 0.05, seen
        rows.append([seen, torque])
        pull = torque - GRAVITY * np.sin(angle) - FRICTION * speed + random.normal(0, 0.2)
        angle, speed = angle + 0.05 * speed, speed + 0.05 * pull
    return pd.DataFrame(rows, columns=["seen", "torque"])
