"""One self-contained HTML page of a run, or of several."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from meshmpc.driver.meters import accounts_after
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.numbers import counted
from meshmpc.storage.atomic import write_text
from meshmpc.storage.policy import Policy, parameters_for
from meshmpc.storage.run import read_summary
from meshmpc.verbs import comparing
from meshmpc.verbs.verdicts import of_summary

MOST_TABLES = 200
Folder = str | os.PathLike[str]


def report(folder: Folder | Sequence[Folder], out: Folder | None = None) -> Path:
    """Write the page, and return its path. A list of folders, or a folder of runs, is compared.

    By default the page is ``report.html`` in the one folder, and else ``comparison.html``.
    """
    folders = [Path(folder)] if isinstance(folder, str | os.PathLike) else [*map(Path, folder)]
    runs = comparing.runs_in(folders)
    text = _page(runs[0]) if len(runs) == 1 else comparing.page(runs)
    path = Path(out or (folders[0] / "report.html" if len(folders) == 1 else "comparison.html"))
    write_text(path, text)
    return path


def _page(folder: Path) -> str:
    from meshmpc.figures import drawing, run  # matplotlib and pandas are slow to import

    summary, recorded = read_summary(folder), run.Run.read(folder)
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
    return drawing.page(
        "page.html",
        title=f"meshmpc run: {scenario.file.name}",
        verdict=of_summary(summary),
        lines=[scenario.file.description, facts],
        summary=scores if len(scores) > 1 else None,
        meters=meters if len(meters) > 1 else None,
        pictures=pictures,
        learned=learned,
    )


def _text(block: Array) -> str:
    return "\n".join(
        " ".join(f"{value + 0:10.4g}" for value in row) for row in np.atleast_2d(block)
    )
