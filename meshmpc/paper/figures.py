"""The paper's figures, drawn from our runs."""

from collections.abc import Mapping

import numpy as np

from meshmpc.figures.drawing import Picture, grid, trace, trace_with_mean
from meshmpc.figures.run import Run, mark_limits
from meshmpc.paper.experiments import Outcome


def duals(curves: Mapping[str, list[float]]) -> Picture:
    figure, ((axes,),) = grid(1, height=3)
    for name, errors in curves.items():
        axes.plot(range(1, len(errors) + 1), errors, "o-", markersize=3, label=name)
    axes.legend()
    axes.set(yscale="log", xlabel="ADMM iteration", ylabel="error of the multipliers")
    caption = "Against the centralised multipliers, at the academic example's first state."
    return Picture.of("Dual error", caption, figure)


def training_signals(runs: Mapping[str, Run]) -> Picture:
    figure, axes = grid(3, 2, height=1.8, sharex="col", sharey="row")
    for (title, run), cells in zip(runs.items(), axes.T, strict=True):
        part, steps = run.scenario.problems[0], run.summary["step"]
        rows = run.readings[:, 0::2], run.readings[:, 1::2], run.inputs
        limits = [
            *zip(part.soft.lower, part.soft.upper, strict=True),
            (*part.inputs.lower, *part.inputs.upper),
        ]
        for cell, values, sides, name in zip(cells, rows, limits, ("x1", "x2", "u"), strict=True):
            for agent, column in zip(run.scenario.names, values.T, strict=True):
                trace(cell, steps, column, linewidth=0.4, alpha=0.7, label=f"agent {agent}")
            mark_limits(cell, *sides)
            cell.set(ylabel=name, ylim=(sides[0] - 0.2, sides[1] + 0.1))
        cells[0].set_title(title)
        cells[-1].set_xlabel("step")
    axes[0, 1].legend(loc="upper right", ncols=3)
    return Picture.of(
        "States and inputs in training", "Academic example. The limits are dashed.", figure
    )


def training_costs(runs: Mapping[str, Run]) -> Picture:
    figure, axes = grid(2, 2, sharex="col", sharey="row")
    for (title, run), (top, bottom) in zip(runs.items(), axes.T, strict=True):
        trace_with_mean(top, run.summary["step"], np.abs(run.summary["td_error"]), "|TD error|")
        trace_with_mean(bottom, run.summary["step"], run.summary["cost"], "cost of a step")
        top.set_title(title)
        bottom.set_xlabel("step")
    caption = (
        "Academic example, one seed. The untrained loop is chaotic, so the two runs may part ways."
    )
    return Picture.of("TD error and cost in training", caption, figure)


def training_parameters(runs: Mapping[str, Run]) -> Picture:
    figure, axes = grid(3, 3, height=1.9, sharex=True)
    for (title, run), style in zip(runs.items(), ("C3--", "C0-"), strict=True):
        for cell, (name, values) in zip(axes.flat, run.blocks("2").items(), strict=True):
            cell.plot(run.parameters[:, 0], values, style)[0].set_label(title)
            cell.set_title(name)
    axes[0, 0].legend()
    return Picture.of("Parameters of agent 2", "Academic example, by step.", figure)


def against_baselines(learned: Mapping[int, Outcome], rivals: Mapping[str, Outcome]) -> Picture:
    figure, ((axes,),) = grid(1, height=3.2)
    means = [np.mean(costs) for costs, _ in learned.values()]
    axes.plot(list(learned), means, "o-", linewidth=1.6, label="learned policy")
    for index, (name, (costs, _)) in enumerate(rivals.items(), 1):
        axes.axhline(np.mean(costs), color=f"C{index}", linestyle="--", label=name)
    axes.set(yscale="log", xlabel="training steps", ylabel="cost of 100 steps")
    axes.legend(loc="center right")
    return Picture.of(
        "Policy against baselines", "Academic example, means over fresh noise.", figure
    )


def power_curves(run: Run) -> Picture:
    figure, ((top,), (bottom,)) = grid(2, sharex=True)
    length = run.scenario.file.simulation.episode_steps
    errors, costs = (run.summary[name].reshape(-1, length) for name in ("td_error", "cost"))
    episodes = np.arange(1, len(costs) + 1)
    top.plot(episodes, np.nanmean(errors, axis=1), "o", markersize=3)
    bottom.plot(episodes, costs.sum(axis=1), "o", markersize=3)
    top.set_ylabel("mean TD error")
    bottom.set(ylabel="cost", xlabel="episode")
    return Picture.of("Learning on the power network", "For each training episode.", figure)


def first_and_last(run: Run) -> Picture:
    figure, ((top,), (bottom,)) = grid(2, sharex=True)
    scenario, length = run.scenario, run.scenario.file.simulation.episode_steps
    third, fourth = (run.readings[:, place.start] for place in scenario.world.states[2:])
    flow = scenario.agents["3"].plant.parameters["P34"] * (third - fourth)
    for name, steps, style in (
        ("first", slice(length), "C1--"),
        ("last", slice(-length, None), "C0-"),
    ):
        top.plot(fourth[steps], style, label=f"{name} episode")
        bottom.plot(flow[steps], style)
    mark_limits(top, scenario.problems[3].soft.lower[0])
    top.set_ylabel("angle of area 4")
    top.legend()
    bottom.set(ylabel="flow from area 3 to 4", xlabel="step")
    return Picture.of("First and last episode", "Power network. The limit is the red line.", figure)


def box_plots(controllers: Mapping[str, Outcome]) -> Picture:
    figure, (cells,) = grid(1, 2, height=3.2)
    for index, (cell, name) in enumerate(
        zip(cells, ("cost", "steps outside a limit"), strict=True)
    ):
        cell.boxplot(
            [outcome[index] for outcome in controllers.values()], tick_labels=list(controllers)
        )
        cell.set_ylabel(name)
    return Picture.of(
        "Power network against baselines", "By episode. The baselines have the true model.", figure
    )
