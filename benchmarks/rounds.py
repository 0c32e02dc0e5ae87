"""Deployment's rounds and cost beside converged ADMM's, and what the relaxation saves.

python benchmarks/rounds.py [SCENARIO ...]   # those files, in place of the usual cases
"""

import sys
from typing import Any

import numpy as np
from common import in_parallel, row, trained
from plants import canal, cars, chargers, shared_resource

import meshmpc
from meshmpc.protocols.admm import run


def measured(scenario: Any, policy: Any) -> list[Any]:
    data = meshmpc.load(scenario).to_dict() | {"deployment": {"period": 1000}}

    def both() -> list[meshmpc.Evaluation]:
        options = {"episodes": 1, "runtime": "local"}
        return [
            meshmpc.evaluate(data, policy, mode=m, **options) for m in ("deployment", "training")
        ]

    (short, converged), usual = both(), run.HALF_WAY_AFTER
    run.HALF_WAY_AFTER = 0
    textbook = both()
    run.HALF_WAY_AFTER = usual
    rounds = short.rounds[0]
    savings = [
        a.rounds[0].sum() / b.rounds[0].sum()
        for a, b in zip((short, converged), textbook, strict=True)
    ]
    counts = (
        rounds[0],
        round(np.median(rounds[1:])),
        rounds[1:].max(),
        round(np.median(converged.rounds[0])),
    )
    return [short.costs[0], converged.costs[0], *counts, *savings]


if __name__ == "__main__":
    cases = {name: (name, None) for name in sys.argv[1:]} or {
        "academic, trained": ("academic", trained("academic")[0]),
        **{name: (name, None) for name in ("power", "platoon", "building")},
        "canal": (canal(), None),
        "shared supply": (shared_resource(0), None),
        "three chargers": (chargers(), None),
        "ten cars": (cars(0), None),
    }
    row(
        "",
        "cost",
        "converged",
        "first",
        "median",
        "most",
        "training",
        "relaxed / half way",
        "in training",
    )
    for name, found in zip(cases, in_parallel(measured, cases.values()), strict=True):
        row(name, *found)
