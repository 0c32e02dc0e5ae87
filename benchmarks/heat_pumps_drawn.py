"""The picture of docs/heat-pumps.md, and its figures on the built-in.

python benchmarks/heat_pumps_drawn.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from common import row
from matplotlib.figure import Figure
from switched import built_in

import meshmpc
from meshmpc.figures.drawing import LIMIT, grid, styled


def heat_pumps() -> Figure:
    site, names = built_in(), meshmpc.load("heat-pumps").names
    found = meshmpc.evaluate("heat-pumps", episodes=1, mode="deployment", runtime="local")
    ours, hours = found.inputs[0], np.arange(len(found.inputs[0]) + 1) / 2
    row("heat-pumps", "cost", "starts", "rules broken")
    for name, inputs in {"meshmpc": ours, "central MILP": site.central_run(len(ours))}.items():
        starts = (np.diff(inputs, axis=0, prepend=0) > 0).sum()
        row(name, site.cost(inputs), starts, ", ".join(site.broken(inputs)) or "none")
    print(f"the plant charged {found.costs[0]:.4g}; {found.unconverged_steps} steps did not settle")

    figure, ((left, right),) = grid(1, 2, height=2.8, sharex=True)
    for index, name in enumerate(names):
        below, top = (ours[:, :count].sum(axis=1) for count in (index, index + 1))
        left.stairs(top, hours, baseline=below, fill=True, color=f"C{index}", label=name)
    left.axhline(site.limits["feeder"][1], **LIMIT)
    left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    left.set(xlabel="hour", ylabel="power [kW]", ylim=(0, 9), xticks=range(0, 25, 6))
    price = left.twinx()
    price.stairs(site.prices, hours, baseline=None, color="black")
    price.set(ylabel="price (black line)", ylim=(-0.4, 0.22), yticks=[0, 0.1, 0.2])
    price.grid(visible=False)
    right.plot(hours[:-1], found.states[0])
    for limit in site.units[0].band:
        right.axhline(limit, **LIMIT)
    right.set(xlabel="hour", ylabel="room [°C]")
    return figure


if __name__ == "__main__":
    with styled():
        file = Path(*sys.argv[1:], "heat-pumps.png")
        heat_pumps().savefig(file, dpi=80, metadata={"Software": None})
