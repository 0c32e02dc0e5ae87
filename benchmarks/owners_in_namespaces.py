"""CityLearn's five houses under three owners, each with a network namespace, a Ray and a broker.

MESHMPC_DATA=FOLDER python benchmarks/owners_in_namespaces.py [STEPS [PERIOD]]

It needs root, iproute2, openssl and Mosquitto, and citylearn/five-houses.csv in that folder. The
batteries are those of docs/district.md, and an hour passes in each period. The namespaces meet at a
bridge, and have no route out.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from common import machine, row
from metered import net_powers
from nodes import within_namespace
from on_citylearn import STEPS, TABLE, bill, case
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from processes import ROOT, broker, program, serving, wait_for

import meshmpc

OWNERS = {"north": ["h1", "h2"], "east": ["h3", "h4"], "south": ["h5"]}
START_SECONDS, EFFICIENCY, CAPACITY = 180, 0.9165, 6.4


def ip(*arguments: str) -> None:
    subprocess.run([program("ip"), *arguments], check=True)


def namespaces(stack: contextlib.ExitStack) -> dict[str, str]:
    names = {each: f"meshmpc-{os.getpid()}-{each}" for each in ("lan", *OWNERS)}
    for name in names.values():
        ip("netns", "add", name)
        stack.callback(ip, "netns", "delete", name)
    lan = names.pop("lan")
    ip("-n", lan, "link", "add", "bridge", "up", "type", "bridge")
    for number, (owner, name) in enumerate(names.items(), 1):
        ip("-n", lan, "link", "add", owner, "type", "veth", "peer", "cable", "netns", name)
        ip("-n", lan, "link", "set", "dev", owner, "up", "master", "bridge")
        ip("-n", name, "address", "add", f"192.0.2.{number}/24", "dev", "cable")
        for link in ("lo", "cable"):
            ip("-n", name, "link", "set", "dev", link, "up")
    return names


def on_the_clock(file: Path, begins: float, period: float) -> dict[str, Any]:
    """The same scenario with its first row at that moment, and no load until then."""
    data = yaml.safe_load(file.read_text())
    table = np.loadtxt(file.with_name(TABLE), delimiter=",", skiprows=1)
    table = np.vstack([[0, 0, 0, 0, 0, table[0, 5]], table])
    times = [begins - 1000 * period, *(begins + period * np.arange(len(table) - 1)).tolist()]
    for column, (name, house) in enumerate(data["agents"].items()):
        load, price = ({"series": table[:, [c]].tolist(), "times": times} for c in (column, 5))
        points = {"states": [f"{name}/energy"], "inputs": [f"{name}/charge", f"{name}/discharge"]}
        grid = house["meters"]["grid"] | {"buy": price, "per": "step"}
        data["agents"][name] = house | {"meters": {"grid": grid}, "points": points}
        data["agents"][name]["schedule"] = load | {"forecast": True}
    owners = {
        name: {"address": f"192.0.2.{number}:7001", "certificate": f"{name}.crt", "agents": own}
        for number, (name, own) in enumerate(OWNERS.items(), 1)
    }
    return data | {"dt": period, "owners": owners, "equipment": {"url": "mqtt://127.0.0.1:1883"}}


class Batteries:
    """One owner's, behind its broker."""

    def __init__(self, houses: list[str]) -> None:
        self.energy, self.inputs = dict.fromkeys(houses, 0.0), dict[str, float]()
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.on_message = lambda _, __, m: self.inputs.update({m.topic: float(m.payload)})
        self._client.connect("127.0.0.1", 1883)
        self._client.subscribe([("+/charge", 0), ("+/discharge", 0)])
        self._client.loop_start()

    def tell(self) -> None:
        for house, energy in self.energy.items():
            self._client.publish(f"{house}/energy", energy)

    def step(self) -> list[float]:
        """The net power of each. It must stay within its limits by the controller's doing."""
        powers = []
        for house in self.energy:
            charge, discharge = (self.inputs[f"{house}/{key}"] for key in ("charge", "discharge"))
            self.energy[house] += EFFICIENCY * charge - discharge / EFFICIENCY
            assert -0.01 < self.energy[house] < CAPACITY + 0.01, self.energy
            powers.append(charge - discharge)
        self.tell()
        return powers


def by_three_owners(file: Path, steps: int, period: float) -> np.ndarray:
    folder, begins = file.parent, (time.time() + START_SECONDS) // period * period
    files = meshmpc.split(on_the_clock(file, begins, period), folder).files
    for owner in OWNERS:
        subprocess.run([ROOT / "deploy/owners/certificate.sh", folder / owner], check=True)
    with contextlib.ExitStack() as stack:
        names, services, batteries = namespaces(stack), {}, []

        def ask(owner: str, method: str, *arguments: Any, **labels: str) -> Any:
            with within_namespace(names[owner]):
                return getattr(services[owner], method)(*arguments, **labels)

        for owner, name in names.items():
            with within_namespace(name):
                stack.enter_context(broker(folder, 1883))
                batteries.append(Batteries(OWNERS[owner]))
                options = "--key", folder / f"{owner}.key", "--settlement", folder / f"{owner}.csv"
                services[owner] = stack.enter_context(serving(files[owner], *options, ready=False))
        for owner in OWNERS:  # no battery has told its energy yet, so nothing has been written
            wait_for(lambda: ask(owner, "ready"), START_SECONDS)  # noqa: B023
            assert ask(owner, "send", "POST", "/v1/pause")[0] == 200
        print(f"All are ready, {begins - time.time():.0f} s before the first step.", flush=True)
        assert time.time() < begins - 5 * period, "the services took too long to start"
        while time.time() < begins - 0.3 * period:
            [each.tell() for each in batteries]
            time.sleep(0.05)
        [ask(owner, "send", "POST", "/v1/resume") for owner in OWNERS]
        powers = []
        for step in range(steps):
            time.sleep(max(0, begins + (step + 0.95) * period - time.time()))
            powers.append([power for each in batteries for power in each.step()])
            if step % 24 == 23:
                print(f"day {step // 24 + 1}, at a load of {os.getloadavg()[0]:.1f}", flush=True)
        late = {owner: ask(owner, "status")["late_steps"] for owner in OWNERS}
        time.sleep(2 * period)
    rows = np.genfromtxt(folder / "south.csv", delimiter=",", names=True, dtype=None, encoding=None)
    moments = np.array([each.removesuffix("+00:00") for each in rows["time"]], "datetime64[ms]")
    at = np.round((moments.astype(float) / 1000 - begins) / period)
    agreed = rows["agreed"][(at >= 0) & (at < steps)].sum()
    print(f"{agreed} of {steps} steps were agreed with south. Late steps: {late}")
    return np.array(powers)


def main(steps: int = STEPS, period: float = 2) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / TABLE).write_bytes(
            Path(os.environ["MESHMPC_DATA"], "citylearn", TABLE).read_bytes()
        )
        file, town = case(folder, peak_price=10)
        print(machine())
        powers = by_three_owners(file, int(steps), period)
        row("", "paid", "peak in kW")
        row("three owners", *bill(town, powers))
        whole = meshmpc.load(file).to_dict() | {"simulation": {"episode_steps": int(steps)}}
        one = meshmpc.evaluate(whole, episodes=1, mode="deployment", runtime="local")
        row("one service", *bill(town, net_powers(one)))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
