"""One self-contained HTML page of a run."""

import os
from pathlib import Path

import numpy as np

from meshmpc.driver.meters import accounts_after
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.numbers import counted
from meshmpc.storage.atomic import write_text
from meshmpc.storage.policy import Policy, parameters_for
from meshmpc.storage.run import read_summary
from meshmpc.verbs.verdicts import of_summary

MOST_TABLES = 200


def report(folder: str | os.PathLike[str], out: str | os.PathLike[str] | None = None) -> Path:
    """Write the page, by default as ``report.html`` in the run's folder, and return its path."""
    from meshmpc.figures import drawing, run  # matplotlib and pandas are slow to import

    summary, recorded = read_summary(Path(folder)), run.Run.read(Path(folder))
    scenario, learned = recorded.scenario, {}
    policy = parameters_for(scenario, Policy.read(folder))
    for name, final in list(zip(scenario.names, policy, strict=True))[:MOST_TABLES]:
        learned[name] = [("Block", "At the start", "In the policy")] + [
            (block, _text(values[0].reshape(final[block].shape)), _text(final[block]))
            for block, values in recorded.blocks(name).items()
        ]
    length = scenario.file.simulation.episode_steps
    scores = [("", f"Cost of {length} steps", "Steps outside a limit", "Steps seen")] + [
        (
            word.capitalize(),
            f"{length * score['cost']:.4g} ± {length * score['cost_error']:.2g}",
            f"{length * score['violations']:.1f} ± {length * score['violations_error']:.1f}",
            score["steps"],
        )
        for word, score in (summary.get("verdict") or {}).items()
    ]
    accounts = list(accounts_after(scenario.world.accounts, recorded.metered).items())
    meters = [("Meter", "Bill of the run", "Peak at its end")] + [
        (name, f"{each.bill:.5g}", "" if each.peak is None else f"{each.peak:.4g}")
        for name, each in accounts[:MOST_TABLES]
    ]
    facts = (
        f"{counted(len(scenario.names), 'agent')}, {summary['steps']:,} steps, the "
        f"{summary['recipe']} recipe, seed {summary['seed']}. Status: {summary.get('status')}."
    )
    with drawing.styled():
        pictures = run.pictures(recorded)
    text = drawing.page(
        "page.html",
        title=f"meshmpc run: {scenario.file.name}",
        verdict=of_summary(summary),
        lines=[scenario.file.description, facts],
        summary=scores if len(scores) > 1 else None,
        meters=meters if len(meters) > 1 else None,
        pictures=pictures,
        learned=learned,
    )
    path = Path(folder, "report.html") if out is None else Path(out)
    write_text(path, text)
    return path


def _text(block: Array) -> str:
    return "\n".join(
        " ".join(f"{value + 0:10.4g}" for value in row) for row in np.atleast_2d(block)
    )
