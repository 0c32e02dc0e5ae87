"""The five houses of docs/district.md, on CityLearn (Vázquez-Canteli, Nweye and Nagy).

pip install --no-deps citylearn==2.1.2
pip install gym==0.26.2 pandas simplejson
python benchmarks/on_citylearn.py              # on the simulator
python benchmarks/on_citylearn.py model        # on the scenario's own model
python benchmarks/on_citylearn.py write FILE   # only write five-houses.csv

`model` needs no simulator if MESHMPC_DATA is a folder that holds citylearn/five-houses.csv.
"""

import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from os import environ
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import yaml
from common import row
from metered import Town, net_powers

import meshmpc

FIRST_ROW, STEPS, ROWS, TABLE = 168, 21 * 24, 23 * 24, "five-houses.csv"
PEAK_PRICES = (0, 10)

Decide = Callable[[int, np.ndarray, float], np.ndarray]  # step, energies and peak, to net powers


def simulator(steps: int) -> Any:
    """CityLearn imports torch for models of buildings that this data does not use."""
    if "torch" not in sys.modules and not find_spec("torch"):
        torch: Any = ModuleType("torch")
        torch.nn = SimpleNamespace(Module=object, LSTM=object, Linear=object)
        torch.Tensor = type("Tensor", (), {})
        sys.modules.update({"torch": torch, "torch.nn": torch.nn})
    from citylearn.citylearn import CityLearnEnv

    world = CityLearnEnv(
        "citylearn_challenge_2022_phase_1",
        simulation_start_time_step=FIRST_ROW,
        simulation_end_time_step=FIRST_ROW + steps,
    )
    world.reset()
    return world


def write_table(file: Path) -> None:
    """From the row after the first, since CityLearn's action at step t acts on row t + 1."""
    houses = simulator(ROWS).buildings
    columns = [
        each.energy_simulation.non_shiftable_load
        - each.pv.get_generation(each.energy_simulation.solar_generation)
        for each in houses
    ]
    table = np.column_stack([*columns, houses[0].pricing.electricity_pricing])[1:]
    np.savetxt(file, table, "%.4f", ",", header="h1,h2,h3,h4,h5,price", comments="")


def case(folder: Path, peak_price: float) -> tuple[Path, Town]:
    """The scenario that the page prints, and the same for the LP."""
    page = (Path(__file__).parents[1] / "docs/district.md").read_text()
    (text,) = (b for b in re.findall(r"```yaml\n(.*?)```", page, re.DOTALL) if TABLE in b)
    data = yaml.safe_load(text)
    if not peak_price:
        del data["meters"]["district"]["peak"]
        text = yaml.safe_dump(data)
    (folder / "five-houses.yaml").write_text(text)
    table = np.loadtxt(folder / TABLE, delimiter=",", skiprows=1)
    return folder / "five-houses.yaml", Town(table[:, :5], table[:, 5], peak_price=peak_price)


def bill(town: Town, powers: np.ndarray) -> tuple[str, str]:
    return f"{town.paid(powers):.2f}", f"{town.feeder_loads(powers).max():.2f}"


def on_the_model(file: Path, town: Town) -> None:
    row("", "paid", "peak in kW")
    row("no batteries", *bill(town, np.zeros((STEPS, 5))))
    row("receding LP", *bill(town, town.by_linear_programme(STEPS)))
    found = meshmpc.evaluate(file, episodes=1, mode="deployment", runtime="local")
    row("meshmpc", *bill(town, net_powers(found)))
    print(f"Its own account is {found.costs[0]:.2f}, with {found.violations[0]} violations.")
    tell(found.rounds[0], found.unconverged_steps, found.fallback_steps)


def tell(rounds: Any, unconverged: int, fallbacks: int) -> None:
    print(f"Rounds: median {np.median(rounds):.0f}, most {max(rounds)}.")
    print(f"Of {len(rounds)} steps, {unconverged} did not converge and {fallbacks} fell back.")


def controlled(decide: Decide) -> Any:
    """An action is the share of its capacity that a battery is to take in the hour."""
    world, peak = simulator(STEPS), 0.0
    batteries = [each.electrical_storage for each in world.buildings]
    for step in range(STEPS):
        energies = np.array([each.soc[step] * each.capacity for each in batteries], dtype=float)
        powers = decide(step, energies, peak)
        world.step([[power / each.capacity] for power, each in zip(powers, batteries, strict=True)])
        peak = max(peak, float(world.net_electricity_consumption[-1]))
    return world


def ruled(name: str) -> Any:
    world = simulator(STEPS)
    from citylearn.agents import rbc

    rules, seen = getattr(rbc, name)(world), world.reset()
    for _ in range(STEPS):
        seen, *_ = world.step(rules.predict(seen))
    return world


def on_the_simulator(file: Path, town: Town) -> None:
    def score(name: str, world: Any) -> None:
        scores = world.evaluate().query("level == 'district' and cost_function == 'cost_total'")
        grid = np.transpose([each.net_electricity_consumption[1:] for each in world.buildings])
        row(name, f"{scores['value'].item():.4f}", *bill(town, grid - town.loads[:STEPS]))

    def by_linear_programme(step: int, energies: np.ndarray, peak: float) -> np.ndarray:
        return np.subtract(*town.first_inputs(step, energies, peak))

    def by_controller(step: int, energies: np.ndarray, peak: float) -> np.ndarray:
        inputs = controller.act(dict(zip(town.houses, energies[:, None], strict=True)))
        notes.append([controller.rounds, not controller.converged, bool(controller.fallback)])
        return np.array([np.subtract(*inputs[house]) for house in town.houses])

    notes: list[list[int]] = []
    row("", "CityLearn's cost", "paid", "peak in kW")
    score("no batteries", controlled(lambda *_: np.zeros(5)))
    for rules in ("BasicRBC", "OptimizedRBC", "BasicBatteryRBC"):
        score(rules, ruled(rules))
    score("receding LP", controlled(by_linear_programme))
    with meshmpc.Controller(file) as controller:
        score("meshmpc", controlled(by_controller))
    rounds, unconverged, fallbacks = np.transpose(notes)
    tell(rounds, unconverged.sum(), fallbacks.sum())


def compare(run: Callable[[Path, Town], None]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if run is on_the_model and "MESHMPC_DATA" in environ:
            shutil.copy(Path(environ["MESHMPC_DATA"], "citylearn", TABLE), folder)
        else:
            write_table(Path(folder, TABLE))
        for price in PEAK_PRICES:
            print(f"\nA demand charge of {price} a kW")
            run(*case(Path(folder), price))


if __name__ == "__main__":
    match sys.argv[1:]:
        case []:
            compare(on_the_simulator)
        case ["model"]:
            compare(on_the_model)
        case ["write", file]:
            write_table(Path(file))
        case _:
            sys.exit(__doc__)
