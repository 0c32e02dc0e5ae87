"""An experiment: the same training with several seeds, each in a run's folder of its own."""

import inspect
import logging
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import update_wrapper
from numbers import Integral
from pathlib import Path
from typing import Any, ParamSpec, Protocol, cast, overload

from meshmpc.driver.runtime import INTERRUPTION, Runtime, as_runtime, hosting
from meshmpc.driver.training import Training
from meshmpc.errors import InputError, RunError
from meshmpc.scenario.loading import Scenario, ScenarioLike, load
from meshmpc.storage.run import unused_folder

MOST_SEEDS = 1000
MOST_AT_ONCE = 32  # on a cluster; an embedded Ray runs one for each core
Options = ParamSpec("Options")
Seeds = int | Iterable[int]


@dataclass(frozen=True)
class Experiment:
    """Both mappings are by seed."""

    folder: Path  # `report` compares the runs in it
    runs: dict[int, Training]
    failures: dict[int, str]  # why each of the others did not finish


class Train(Protocol[Options]):
    """`train`, which gives an `Experiment` if it is given `seeds`."""

    @overload
    def __call__(self, *arguments: Options.args, **options: Options.kwargs) -> Training: ...

    @overload
    def __call__(
        self, scenario: ScenarioLike, out: Any = None, *, seeds: Seeds, **options: Any
    ) -> Experiment: ...

    @overload
    def __call__(
        self, scenario: ScenarioLike, out: Any = None, *, seeds: Seeds | None, **options: Any
    ) -> Training | Experiment: ...


def with_seeds(one: Callable[Options, Training]) -> Train[Options]:
    """Give a function that trains one seed the option `seeds`. All others are passed on to it."""
    signature = inspect.signature(one)

    def train(*arguments: Any, seeds: Seeds | None = None, **options: Any) -> Any:
        if seeds is None:
            return one(*arguments, **options)
        given = signature.bind(*arguments, **options).arguments
        network, out = load(given.pop("scenario")), given.pop("out", None)
        if out is None and given.get("resume"):
            raise InputError("resume", "needs the folder of the runs (--out)")
        folder = unused_folder(network) if out is None else Path(out)
        return _experiment(one, network, folder, _listed(seeds), given)

    more = inspect.Parameter("seeds", inspect.Parameter.KEYWORD_ONLY, default=None)
    update_wrapper(train, one)
    vars(train)["__signature__"] = signature.replace(
        parameters=[*signature.parameters.values(), more],
        return_annotation=Training | Experiment,
    )
    return cast(Train[Options], train)


def _listed(seeds: Any) -> list[int]:
    given = range(min(int(seeds), MOST_SEEDS + 1)) if isinstance(seeds, Integral) else seeds
    found = list(given) if isinstance(given, Iterable) else [None]
    if not found or not all(
        isinstance(each, Integral) and 0 <= int(each) < 2**63 for each in found
    ):
        raise InputError("seeds", f"must be a count, or a list of whole numbers, not {seeds!r}")
    if len(found) > MOST_SEEDS or len(set(found)) < len(found):
        raise InputError("seeds", f"must all differ, and be at most {MOST_SEEDS:,}")
    return [int(cast(int, each)) for each in found]


def _experiment(
    one: Callable[..., Training],
    network: Scenario,
    folder: Path,
    seeds: list[int],
    options: dict[str, Any],
) -> Experiment:
    for key in ("seed", "metrics_port"):
        if options.pop(key, None) is not None:
            raise InputError(key, "is for one run, and cannot be given together with seeds")
    paths, resume = {seed: folder / f"seed-{seed}" for seed in seeds}, options.pop("resume", False)
    begun = {seed for seed, path in paths.items() if (path / "run.json").exists()}
    if (folder / "run.json").exists():
        raise InputError(folder, "is the folder of one run; choose another for several seeds")
    if resume and not any(folder.glob("seed-*/run.json")):
        raise InputError(folder, "has no runs of several seeds to resume")
    if begun and not resume:
        raise InputError(folder, "has runs already; choose another folder, or go on with --resume")
    runtime = as_runtime(options.pop("runtime", "ray"))
    runtime = Runtime("local") if options.get("centralised") else runtime
    if runtime.kind == "ray":  # the seeds keep the cores busy, so one seed's agents share a process
        runtime = replace(runtime, actors=runtime.actors or 1)

    def run(seed: int) -> Training:
        own = {"seed": seed, "resume": seed in begun, "runtime": runtime}
        return one(network, paths[seed], **own, **options)

    with hosting(runtime):
        outcomes = _side_by_side(run, seeds, _at_once(runtime))
    runs = {seed: each for seed, each in outcomes.items() if isinstance(each, Training)}
    errors = {seed: each for seed, each in outcomes.items() if not isinstance(each, Training)}
    if not runs:
        raise errors[seeds[0]]
    return Experiment(folder, runs, {seed: _in_words(error) for seed, error in errors.items()})


def _at_once(runtime: Runtime) -> int:
    if runtime.kind == "local":
        return 1
    return MOST_AT_ONCE if runtime.address else min(MOST_AT_ONCE, os.cpu_count() or 1)


def _side_by_side(
    run: Callable[[int], Training], seeds: list[int], at_once: int
) -> dict[int, Training | Exception]:
    """Each run has a thread for its driver. Ctrl-C lets all of them save, and is then raised."""
    interrupted = threading.Event()

    def outcome(seed: int) -> Training | Exception:
        INTERRUPTION.set(interrupted)
        try:
            return run(seed)
        except Exception as error:  # a user's plant may raise anything
            if not isinstance(error, InputError):  # as a rule that is every seed's, and is raised
                logging.getLogger("meshmpc").warning("seed %d failed: %s", seed, _in_words(error))
            return error

    pool, futures = ThreadPoolExecutor(at_once, "meshmpc-seed"), {}
    try:
        for seed in seeds:
            futures[seed] = pool.submit(outcome, seed)
        while wait(futures.values(), 0.2).not_done:
            pass  # a signal that another thread took is noticed only on waking
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        interrupted.set()
        # A driver that outlived Ray would have Ray start again by itself, and without our settings.
        while running := [each for each in futures.values() if not each.done()]:
            with suppress(KeyboardInterrupt):
                wait(running)
    return {seed: future.result() for seed, future in futures.items()}


def _in_words(error: Exception) -> str:
    is_ours = isinstance(error, InputError | RunError)
    return str(error) if is_ours else f"{type(error).__name__}: {error}"
