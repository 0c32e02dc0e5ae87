"""The pictures of docs/district.md and docs/car-park.md, and their figures on the built-ins.

python benchmarks/meters_drawn.py [FOLDER]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from common import row
from matplotlib.figure import Figure
from metered import built_in_district, net_powers
from parked import BUILT_IN, PRICES, VISITS

import meshmpc
from meshmpc.figures.drawing import LIMIT, grid, styled


def district() -> Figure:
    town = built_in_district()
    found = meshmpc.evaluate("district", episodes=1, mode="deployment", runtime="local")
    ours = net_powers(found)
    cases = [
        ("no batteries", 0 * ours, {"color": "grey"}),
        ("receding LP", town.by_linear_programme(len(ours)), {"color": "C3", "linestyle": ":"}),
        ("meshmpc", ours, {"color": "black"}),
    ]
    figure, ((left, right),) = grid(1, 2, height=2.8)
    row("district", "paid", "peak in kW")
    for name, powers, style in cases:
        readings = town.feeder_loads(powers)[:, 0]
        row(name, town.paid(powers), readings.max())
        left.stairs(readings, baseline=None, label=name, **style)
    right.plot(found.states[0], label=meshmpc.load("district").names)
    left.set(xlabel="hour", ylabel="transformer [kW]")
    right.set(xlabel="hour", ylabel="stored energy [kWh]")
    for axes in (left, right):
        axes.set_xticks(range(0, len(ours) + 1, 6))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure


def car_park() -> Figure:
    park, steps = BUILT_IN, 48
    with meshmpc.Controller("car-park") as controller:
        ours = park.run(partial(park.by_controller, controller), VISITS, PRICES, steps)
    theirs = park.run(park.by_linear_programme, VISITS, PRICES, steps)
    row("car-park", "bill", "kWh delivered", "highest kW")
    for name, (powers, given) in {"receding LP": theirs, "meshmpc": ours}.items():
        row(name, park.bill(powers, PRICES), given.sum(), powers.sum(axis=1).max())

    figure, ((left, right),) = grid(1, 2, height=2.8, sharex=True)
    powers, hours = ours[0], park.hours * np.arange(steps + 1)
    for index, bay in enumerate(park.bays):
        below, top = (powers[:, :count].sum(axis=1) for count in (index, index + 1))
        left.stairs(top, hours, baseline=below, fill=True, color=f"C{index}", label=bay)
    for visit in VISITS:
        index = park.bays.index(visit.bay)
        given = park.hours * np.cumsum([0, *powers[visit.arrives : visit.leaves, index]])
        right.plot(hours[visit.arrives : visit.leaves + 1], given, color=f"C{index}")
        right.plot(hours[visit.leaves], visit.wants, "o", color=f"C{index}")
    left.axhline(park.limit, **LIMIT)
    left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    left.set(xlabel="hour", ylabel="power [kW]", xlim=(6, 20), ylim=(0, 20))
    right.set(xlabel="hour", ylabel="energy given [kWh]")
    price = left.twinx()
    price.stairs(PRICES[:steps], hours, baseline=None, color="black")
    price.set(ylabel="price of a kWh (black line)", ylim=(0, 0.4))
    price.grid(visible=False)
    return figure


if __name__ == "__main__":
    for name, drawn in {"district": district, "car-park": car_park}.items():
        with styled():
            drawn().savefig(Path(*sys.argv[1:], f"{name}.png"), dpi=80, metadata={"Software": None})
