"""Plants whose sensors are noisy, or whose agents have wrong models, as plain data."""

import numpy as np

import meshmpc


def noisy_academic(noise=0.02, filtered=False):
    data = meshmpc.load("academic").to_dict()
    agent = data["network"]["agent"]
    agent["plant"]["sensor_noise"] = noise
    if filtered:
        agent["estimator"] = {"sensor_noise": noise}
    return data


def informed_academic(noise=0.02):
    """Its agents know the model, the noise's mean and both noises' sizes, and have a filter."""
    data = noisy_academic(noise, filtered=True)
    agent = data["network"]["agent"]
    # The second state has no noise of its own, but is moved by the neighbours' errors.
    agent["estimator"] |= {"process_noise": [0.1 / np.sqrt(12), noise / 4], "bias": False}
    agent["model"] = {key: agent["plant"][key] for key in ("A", "B", "coupling")}
    agent["model"]["b"], agent["plant"]["b"] = [-0.05, 0], [0, 0]
    return data


def tanks_off_by(factor):
    """The built-in, with the gain of each agent's own pump times `factor`. Its rates, and the gain
    of the other pump, are as far off the other way."""
    data = meshmpc.load("tanks").to_dict()
    for agent in data["agents"].values():
        model = agent["model"]
        model["A"], model["B"] = (2 - factor) * np.array(model["A"]), factor * np.array(model["B"])
        for name, gains in model["input_coupling"].items():
            model["input_coupling"][name] = (2 - factor) * np.array(gains)
    return data
