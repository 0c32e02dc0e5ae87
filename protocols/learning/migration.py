"""Reading the robust learner's state from checkpoints of formats 1 and 2."""

from typing import Any

import numpy as np

from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.learning.referee import Role


def upgraded(saved: dict[str, Any], problem: Problem, start: Parameters) -> dict[str, Any]:
    """The parameters, the model's data and the trial under way are kept.

    Those formats have scores where today's has whole trials. So the trial under way counts as one
    of the champion, and the start is then measured anew. `start` is for format 1, which has none,
    and which handed over whatever its guard had passed.
    """
    if "turn" in saved:
        return saved
    contest = saved.get("contest", {"start": start, "won": True})
    start, champion = contest["start"], saved["guard"]["policy"]
    seen, explore_until, _, *pace = saved["clock"]
    learned = any(not np.array_equal(start[name], champion[name]) for name in start)
    proven = learned and bool(contest["won"])
    block, scenes, _, totals = saved["lists"]
    width = 2 * len(problem.outputs) + problem.layout.inputs
    return {
        "parameters": champion,
        "turn": {
            "role": Role.CHAMPION,
            "proposal": champion,
            "seen": seen,
            "must_explore": not learned or seen < explore_until,
        },
        "standing": {
            "start": start,
            "champion": champion,
            "policy": champion if proven else start,
            "learned": learned,
            "proven": proven,
        },
        "identifier": saved["identifier"],
        "pace": pace,
        "log": {
            "open": _with_no_flaws(block),
            "measured": saved.get("measured", np.zeros((len(block), width))),
            "totals": _with_no_flaws([row for each in totals for row in each]),
            "scenes": scenes,
            "samples": [],
            "pressure": saved["pressure"],
        },
    }


def _with_no_flaws(rows: Any) -> Any:
    return np.pad(np.reshape(rows, (-1, 2)), ((0, 0), (0, 2)))
