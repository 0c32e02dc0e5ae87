"""Plants whose sensors are noisy, or whose agents have wrong models, as plain data."""

import numpy as np

import meshmpc


def noisy_academic(noise=0.02, estimator=None):
    data = meshmpc.load("academic").to_dict()
    agent = data["network"]["agent"]
    agent["plant"]["sensor_noise"] = noise
    if estimator:
        agent["estimator"] = {"sensor_noise": noise} | estimator
    return data


def informed_academic(margin, terminal=0.0, noise=0.02):
    """Its agents know the model, the noise's mean and both noises' sizes, and have a filter."""
    data = noisy_academic(noise, {"process_noise": [0.1 / np.sqrt(12), 0], "bias": False})
    agent = data["network"]["agent"]
    agent["model"] = {key: agent["plant"][key] for key in ("A", "B", "coupling")}
    agent["model"]["b"], agent["plant"]["b"] = [-0.05, 0], [0, 0]
    agent["cost"]["terminal"] = terminal
    policy = meshmpc.Policy.of(*untrained(data, margin), 0)
    return data, policy


def untrained(data, margin):
    from meshmpc.mpc.parameters import initial_parameters

    scenario, shift = meshmpc.load(data), {"lower_shift": np.array([margin, 0])}
    return scenario, [initial_parameters(problem) | shift for problem in scenario.problems]


def tanks_off_by(factor):
    """The built-in, with each pump's own gain and all rates times `factor`, and the gains of the
    other pump as far off the other way."""
    data = meshmpc.load("tanks").to_dict()
    for agent in data["agents"].values():
        model = agent["model"]
        model["A"], model["B"] = (2 - factor) * np.array(model["A"]), factor * np.array(model["B"])
        for name, gains in model["input_coupling"].items():
            model["input_coupling"][name] = (2 - factor) * np.array(gains)
    return data
