"""The commands. Each calls the Python API's verb of the same name."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option, Typer

import meshmpc
from meshmpc.cli import modelling, operating, printing
from meshmpc.cli import seeds as several
from meshmpc.cli.options import (
    Actors,
    Address,
    Centralised,
    Json,
    Kind,
    Links,
    Period,
    PolicyPath,
    Seed,
    Source,
    Tls,
    from_json,
)
from meshmpc.driver.runtime import Runtime
from meshmpc.errors import InputError, RunError
from meshmpc.scenario.loading import load
from meshmpc.verbs.init import schema_text

app = Typer(
    help="Distributed MPC and Q-learning for networks of coupled systems.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@contextlib.contextmanager
def _interruptible(message: str = "interrupted") -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise RunError(message) from None


@app.command()
def check(
    source: Source,
    url: Annotated[str | None, Argument(metavar="[URL]", help="For --equipment.")] = None,
    period: Period = None,
    equipment: Annotated[
        bool, Option("--equipment", help="Try every point without writing, at URL if given.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Validate a scenario, summarise it, and warn of what looks wrong."""
    if url and not equipment:
        raise InputError(url, "is one argument too many; a URL goes after --equipment")
    summary = meshmpc.check(source, period=period, equipment=url or equipment)
    printing.show(summary, printing.summary_lines(summary), as_json)
    if failed := [point.point for point in summary.points if not point.ok]:
        raise RunError(f"these points fail: {', '.join(dict.fromkeys(failed[:20]))}")


@app.command()
def solve(
    source: Source,
    state: Annotated[str, Option(metavar="JSON", help="Each agent's name and its state.")],
    action: Annotated[str | None, Option(metavar="JSON", help="Gives Q(s, a), not V(s).")] = None,
    step: Annotated[int | None, Option(help="Of the schedules. Default: 0.")] = None,
    policy: PolicyPath = None,
    disturbance: Annotated[
        str | None, Option(metavar="JSON", help="Held over the horizon.")
    ] = None,
    previous_input: Annotated[str | None, Option(metavar="JSON", help="For rate limits.")] = None,
    centralised: Centralised = False,
    runtime: Kind = "ray",
    links: Links = "direct",
    address: Address = None,
    actors: Actors = None,
    tls: Tls = None,
    as_json: Json = False,
) -> None:
    """Solve the network's MPC problem at one state, to convergence."""
    with _interruptible():
        scenario = load(source)
        solution = meshmpc.solve(
            scenario,
            from_json("--state", state),
            from_json("--action", action),
            step=step,
            policy=policy,
            disturbance=from_json("--disturbance", disturbance),
            previous_input=from_json("--previous-input", previous_input),
            centralised=centralised,
            runtime=Runtime(runtime, links, address, actors, tls),
        )
    lines = printing.solution_lines(scenario, solution, "Q(s, a)" if action else "V(s)")
    printing.show(solution, lines, as_json)
    if not solution.converged:
        raise RunError("ADMM did not converge; raise solver.max_iterations in the scenario")


@app.command()
def train(
    source: Source,
    out: Annotated[
        Path | None, Option(help="The run's folder. Default: a new one in runs/.")
    ] = None,
    steps: Annotated[int | None, Option(help="Default: 2000, or 30 episodes if episodic.")] = None,
    episodes: Annotated[int | None, Option(help="In place of --steps.")] = None,
    seed: Annotated[int | None, Option(help="Default: 0.")] = None,
    seeds: several.Seeds = None,
    recipe: Annotated[
        Literal["robust", "gradient", "paper"] | None, Option(help="Default: robust.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out.")] = False,
    policy: PolicyPath = None,
    centralised: Centralised = False,
    metrics_port: Annotated[
        int | None, Option(help="Serve /metrics on this loopback port.")
    ] = None,
    runtime: Kind = "ray",
    links: Links = "direct",
    address: Address = None,
    actors: Actors = None,
    tls: Tls = None,
    as_json: Json = False,
) -> None:
    """Learn a policy, with long ADMM runs."""
    scenario = load(source)
    with _interruptible(
        "interrupted; the run's folder holds the policy so far, and --resume goes on"
    ):
        training = meshmpc.train(
            scenario,
            out,
            steps=steps,
            episodes=episodes,
            seed=seed,
            seeds=several.from_text(seeds),
            recipe=recipe,
            resume=resume,
            policy=policy,
            centralised=centralised,
            metrics_port=metrics_port,
            runtime=Runtime(runtime, links, address, actors, tls),
            progress=True,
        )
    episode_steps = scenario.file.simulation.episode_steps
    if isinstance(training, meshmpc.Experiment):
        several.show(training, episode_steps, as_json)
    else:
        printing.show(training, printing.training_lines(training, episode_steps), as_json)


@app.command()
def evaluate(
    source: Source,
    policy: PolicyPath = None,
    baseline: Annotated[
        Literal["nominal", "scenario"] | None, Option(help="In place of a policy.")
    ] = None,
    model: Annotated[Literal["believed", "true"], Option(help="The baseline's.")] = "believed",
    samples: Annotated[int, Option(help="Of the scenario baseline.")] = 25,
    episodes: Annotated[int | None, Option(help="Default: 10, or all of --noise.")] = None,
    seed: Seed = 0,
    noise: Annotated[Path | None, Option(metavar="CSV", help="Replay recorded noise.")] = None,
    mode: Annotated[
        Literal["training", "deployment"], Option(help="Converged ADMM, or runs as in `serve`.")
    ] = "training",
    period: Period = None,
    changes: Annotated[bool, Option("--changes", help="Apply the plant's `changes`.")] = False,
    runtime: Kind = "ray",
    links: Links = "direct",
    address: Address = None,
    actors: Actors = None,
    tls: Tls = None,
    as_json: Json = False,
) -> None:
    """Run closed-loop episodes, without learning."""
    if model == "true" and baseline is None:
        raise InputError("--model", "applies to a baseline; give --baseline too")
    with _interruptible():
        evaluation = meshmpc.evaluate(
            source,
            policy,
            baseline=meshmpc.Baseline(baseline, model, samples) if baseline else None,
            episodes=episodes,
            seed=seed,
            noise=noise,
            mode=mode,
            period=period,
            changes=changes,
            runtime=Runtime(runtime, links, address, actors, tls),
            progress=True,
        )
    by_step = "states", "inputs", "rounds", "outputs"
    printing.show(evaluation, printing.evaluation_lines(evaluation), as_json, by_step)


@app.command()
def report(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="A run's folder, or one that holds several.")
    ],
    out: Annotated[
        Path | None, Option(help="Default: report.html in the one folder, or comparison.html.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page of a run, or one that compares several."""
    path = meshmpc.report(folders, out)
    printing.show({"report": path}, [f"Report: {path}"], as_json)


@app.command()
def reproduce(
    out: Annotated[Path, Option(help="A new folder.")] = Path("reproduction"),
    quick: Annotated[
        bool, Option("--quick", help="Short runs that show only that it works.")
    ] = False,
    reference: Annotated[
        Path | None, Option(metavar="DIR", help="The authors' recorded noise, in place of fresh.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Make every figure of the paper, and a table of our results beside its own."""
    with _interruptible():
        done = meshmpc.reproduce(out, quick=quick, reference=reference, seed=seed, progress=True)
    printing.show(done, [done.table, f"Figures: {done.page}"], as_json, ("table",))


@app.command()
def init(
    path: Annotated[Path, Argument(metavar="FILE")] = Path("scenario.yaml"), as_json: Json = False
) -> None:
    """Write a commented scenario to start from, and its JSON Schema for your editor."""
    meshmpc.init(path)
    printing.show(
        {"scenario": path}, [f"Wrote {path}. Edit it, then: meshmpc check {path}"], as_json
    )


@app.command()
def schema() -> None:
    """Print the JSON Schema of scenario files."""
    print(schema_text())


app.command()(modelling.step_test)
app.command()(modelling.fit)
app.command()(operating.split)
app.command()(operating.serve)
app.command()(operating.simulate)
app.command()(operating.apply)
app.command()(operating.stop)
