"""The figures of docs/borders.md.

python benchmarks/several_owners.py plants           # against one service, in logical time
python benchmarks/several_owners.py faults [STEPS]   # loss, delay, partitions and kills, likewise
python benchmarks/several_owners.py delay            # 50 ms between 3 owners, and between 100
"""

import asyncio
import contextlib
import logging
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import machine, row
from in_memory import run
from owners import Town, as_one_service, owned, steam_main, together, under_faults
from processes import ROOT, free_port, serving, wait_for

import meshmpc
from meshmpc.protocols.frames import PLANT

DELAY = 0.05  # seconds, each way
FURTHER_TRIPS = 4  # the greeting, the question, a lender's report, and the allowance


def plants() -> None:
    def ranges(names: str, ends: list[float]) -> list[dict[str, Any]]:
        return [{"signal": name, "range": ends} for name in names.split()]

    air = ranges("west.air middle.air east.air", [0, 40])
    cases = {
        "chargers": (owned("chargers", a=["first", "second"], b=["third"], c=["fourth"]), 25),
        "district": (owned("district", a=["north"], b=["east"], c=["south"]), 48),
        "tanks": (owned("tanks", a=["north"], b=["south"]), 60),
        "column": (owned("column", a=["top"], b=["bottom"]), 60),
        "rooms": (owned("rooms", air, a=["west", "east"], b=["middle"]), 48),
    }

    async def work(data: Any, steps: int) -> tuple[float, int, float]:
        town, agreed = await together(data, steps)
        iterations = [each[1] for each in (await town.report("a", 0)).solves]
        await town.close()
        return town.cost(), sum(agreed), float(np.median(iterations))

    row("plant", "steps", "agreed", "cost", "of one service", "iterations", "of one service")
    for name, (data, steps) in cases.items():
        (cost, agreed, iterations), one = run(work(data, steps)), as_one_service(data, steps)
        row(
            name, steps, agreed, cost, float(one.costs[0]), iterations, np.median(one.rounds[0]) - 1
        )


def faults(steps: str = "10000") -> None:
    town, weather, unwritten = run(under_faults(steam_main(), int(steps), seed=1))
    sums = np.sum(town.history, axis=1)
    print(f"{town.position:.0f} steps with these spells: {dict(weather.spells)}")
    print(f"The highest sum after any of {len(sums)} writes is {sums.max():.12g}, of 9.9.")
    print(f"Steps at which a running service wrote no input: {len(unwritten)}")
    print(f"{len(weather.returns)} returns took at most {max(weather.returns):.2f} periods.")
    print(f"After {weather.bans} more, a peer that had been slow was still kept out.")


def computing(data: Any, steps: int) -> float:
    """The processor time of one iteration of all agents, with their gateways."""

    async def work() -> float:
        town = Town(data)
        await town.start()
        began = time.process_time()
        await town.until(steps)
        spent, report = time.process_time() - began, await town.report("owner0", 0)
        await town.close()
        return spent / sum(each[1] for each in report.solves)

    return run(work())


def beside_the_formula(title: str, seconds: float, iterations: float, each: float) -> None:
    formula = iterations * each + (iterations + FURTHER_TRIPS) * DELAY
    row(title, iterations, 1000 * each, formula, seconds)


@contextlib.contextmanager
def delaying(ports: dict[int, int]) -> Iterator[None]:
    """What comes to each first port goes on to the second, and back, `DELAY` later."""
    loop = asyncio.new_event_loop()

    async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(2**16):
                loop.call_later(DELAY, writer.write, data)
        loop.call_later(DELAY, writer.close)

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        port = ports[writer.get_extra_info("sockname")[1]]
        with contextlib.suppress(OSError):
            back, onward = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(copy(reader, onward), copy(back, writer))
        writer.close()

    for port in ports:
        loop.run_until_complete(asyncio.start_server(relay, "127.0.0.1", port))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(loop.stop)


def three_services(folder: Path, steps: int = 10, period: float = 4) -> None:
    """Each on its own Ray, over TLS. A step lasts until the last of them has written."""
    data, ports = steam_main(3), {free_port(): free_port() for _ in range(3)}
    for (name, keys), (outer, inner) in zip(data["owners"].items(), ports.items(), strict=True):
        subprocess.run([ROOT / "deploy/owners/certificate.sh", folder / name], check=True)
        keys |= {"address": f"127.0.0.1:{outer}", "listen": f"127.0.0.1:{inner}"}
        keys["certificate"] = f"{name}.crt"
    with delaying(ports), contextlib.ExitStack() as stack:
        services = []
        for file in meshmpc.split(data, folder).files.values():
            options = "--key", file.with_suffix(".key"), "--record", file.with_suffix(".csv")
            started = serving(file, *options, "--period", period, ready=False)
            services.append(stack.enter_context(started))
        wait_for(lambda: all(each.ready() for each in services), 300)
        wait_for(lambda: services[0].status()["converged"])
        names = "admm_iterations_sum", "admm_iterations_count"
        before = np.array([services[0].metric(name) for name in names])
        services[0].wait_steps(steps)
        total, count = np.array([services[0].metric(name) for name in names]) - before
        records = [np.genfromtxt(f, delimiter=",", names=True) for f in folder.glob("*.csv")]
    seconds = np.max([each["seconds"][-steps:] for each in records], axis=0).mean()
    beside_the_formula("3 services", seconds, total / count, computing(steam_main(3), 20))


def in_one_process(owners: int, steps: int = 4, period: float = 20) -> None:
    """On the real clock, without TLS. The first step starts cold, and is left out."""

    async def work() -> tuple[float, float]:
        town = Town(steam_main(owners), period, delay=lambda *ends: DELAY)
        for name in town.parts:
            town.setup(name)
        town.restart_clock()
        await town.start()
        await town.until(steps - 0.02)
        assert {*(await town.states("owner0")).values()} == {"in_step"}
        sides = [await town.report(name, PLANT) for name in town.parts]
        solves = (await town.report("owner0", 0)).solves
        await town.close()
        seconds = np.max([[tick.seconds for tick in each.ticks[1:]] for each in sides], axis=0)
        return seconds.mean(), np.mean([each[1] for each in solves][1:])

    each = computing(steam_main(owners), 2)
    beside_the_formula(f"{owners} in one process", *asyncio.run(work()), each)


def delay() -> None:
    print(machine())
    row("owners", "K", "a c in ms", "formula in s", "measured in s")
    with tempfile.TemporaryDirectory() as folder:
        three_services(Path(folder))
    in_one_process(100)


if __name__ == "__main__":
    logging.getLogger("meshmpc").setLevel(logging.ERROR)
    {"plants": plants, "faults": faults, "delay": delay}[sys.argv[1]](*sys.argv[2:])
