"""Recorded noise in a CSV file: the columns `episode`, `step`, and one for each noisy signal."""

from pathlib import Path

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.names import plain
from meshmpc.files.tables import Table
from meshmpc.files.time_columns import time_columns
from meshmpc.mpc.arrays import Array
from meshmpc.plant.noise import EVALUATION, DrawnNoise, RecordedNoise, noise_sizes
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.validation import suggestion


def read_noise(path: Path, scenario: Scenario, seed: int = 0) -> RecordedNoise:
    """A column is called AGENT.SIGNAL, or just AGENT if only one of its signals is noisy."""
    table, (places, noisy) = Table(path), _places(scenario)
    known = {plain(name): name for name in ("episode", "step", *places)} | {
        name: name for name in places
    }
    named = [c for c, label in enumerate(table.labels) if label in known or c in table.numeric]
    clock = time_columns(table, [c for c in named if table.labels[c] in places])
    found = [c for c in named if c not in clock]
    header = [
        known.get(table.labels[c]) or known.get(plain(table.names[c]), table.labels[c])
        for c in found
    ]
    if "step" not in header or len(set(header)) < len(header):
        raise InputError(path, "needs a header that names `step` and each other column once")
    if not np.isfinite(numbers := table.numbers(found)).all():
        raise InputError(path, "holds a value that is not finite")
    columns = dict(zip(header, numbers.T, strict=True))
    steps, episodes = columns.pop("step"), columns.pop("episode", np.zeros(len(numbers)))
    noise = np.zeros((len(steps), len(noise_sizes(scenario.world)[0])))
    for name, values in columns.items():
        if name not in places:
            cause = f"the column {name!r} is no agent's noise" + suggestion(name, list(places))
            raise InputError(path, cause)
        noise[:, places[name]] = values
        noisy.pop(places[name], None)
    if noisy:
        raise InputError(path, f"has no column for {next(iter(noisy.values()))}, which is noisy")
    recorded = [_in_order(path, e, steps, episodes, noise) for e in np.unique(episodes)]
    return RecordedNoise(recorded, DrawnNoise(scenario.world, seed, EVALUATION))


def _places(scenario: Scenario) -> tuple[dict[str, int], dict[int, str]]:
    """Where each possible column goes in the noise vector, and the signals that need one."""
    world = scenario.world
    is_noisy, states = np.any(noise_sizes(world), axis=0), world.states[-1].stop
    places: dict[str, int] = {}
    noisy: dict[int, str] = {}
    for (name, own), x, d in zip(
        scenario.signals.items(), world.states, world.disturbances, strict=True
    ):
        signals = dict(zip(range(states + d.start, states + d.stop), own.disturbances, strict=True))
        if not own.hidden:
            signals = dict(zip(range(x.start, x.stop), own.states, strict=True)) | signals
        places |= {f"{name}.{signal.name}": position for position, signal in signals.items()}
        needed = {p: f"{name}.{signal.name}" for p, signal in signals.items() if is_noisy[p]}
        if len(needed) == 1 or len(signals) == 1:
            places[name] = next(iter(needed or signals))
        noisy |= needed
    return places, noisy


def _in_order(path: Path, episode: float, steps: Array, episodes: Array, noise: Array) -> Array:
    rows = np.flatnonzero(episodes == episode)
    rows = rows[np.argsort(steps[rows])]
    expected = np.arange(len(rows)) + (steps[rows[0]] == 1)
    for wanted, found in zip(expected, steps[rows], strict=True):
        if found != wanted:
            cause = (
                f"step {wanted} is missing" if found > wanted else f"step {found:g} is out of place"
            )
            raise InputError(f"{path}, episode {episode:g}", cause)
    return noise[rows]
