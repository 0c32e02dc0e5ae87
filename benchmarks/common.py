"""What the benchmarks share."""

import contextlib
import platform
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from os import cpu_count, environ
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import meshmpc

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for the random networks


def reference(name: str) -> Path:
    if "MESHMPC_REFERENCE" not in environ:
        sys.exit(f"set MESHMPC_REFERENCE to the folder that holds {name}")
    return Path(environ["MESHMPC_REFERENCE"], name)


def trained(scenario: Any, **options: Any) -> tuple[meshmpc.Policy, bool]:
    """The policy that a run leaves, and whether the run diverged."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            meshmpc.train(scenario, folder, **{"runtime": "local"} | options)
        except meshmpc.DivergedError:
            return meshmpc.Policy.read(folder), True
        return meshmpc.Policy.read(folder), False


def for_evaluation(scenario: Any) -> dict[str, Any]:
    """Costs need actions only, and at this tolerance those are right to about 1e-5."""
    return meshmpc.load(scenario).to_dict() | {"solver": {"tolerance": 1e-3}}


def mean_cost(scenario: Any, policy: Any = None, episodes: int = 20, **options: Any) -> float:
    found = meshmpc.evaluate(scenario, policy, episodes=episodes, runtime="local", **options)
    return float(np.mean(found.costs))


def in_parallel(work: Callable[..., Any], cases: Iterable[Sequence[Any]]) -> Iterator[Any]:
    """For runs that are not timed. JOBS in the environment limits the processes."""
    jobs = int(environ.get("JOBS", cpu_count() or 1))
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        yield from pool.map(work, *zip(*cases, strict=True))


def row(*cells: object) -> None:
    texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def table(title: str, columns: str, work: Any, cases: list[tuple[Any, ...]], seeds: Any) -> None:
    print(f"\n{title}")
    row("case", *columns.split(", "))
    results = []
    for seed, result in zip(seeds, in_parallel(work, cases), strict=True):
        row(seed, *result)
        results.append(result[:2])
    row("median", *np.nanmedian(results, axis=0).tolist())
    row("largest", *np.nanmax(results, axis=0).tolist())


def machine() -> str:
    return f"{cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def memory_mb(process: psutil.Process) -> float:
    """Of a process and all its descendants, with shared pages counted once."""
    total = 0
    for each in (process, *process.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            total += each.memory_full_info().pss
    return total / 2**20
