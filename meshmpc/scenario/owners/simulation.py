"""Whether an owner can simulate its own plant without the other owners'."""

from collections.abc import Collection

import numpy as np

from meshmpc.scenario.loading import Scenario


def foreign_causes(scenario: Scenario, own: Collection[str] | None = None) -> dict[str, list[str]]:
    """For each of the `own` agents whose true plant others move: those others."""
    own, found = {*(scenario.names if own is None else own)}, {}
    for part, truth in zip(scenario.world.parts, scenario.world.truths, strict=True):
        layout, acts = part.layout, np.zeros(part.layout.size, bool)
        for era in truth.eras.values() if part.name in own else ():
            acts |= (era.dynamics.matrix() != 0).any(axis=0)
            acts[list(era.equations.positions.values()) if era.equations else []] = True
        acts = layout.folded(acts[None].astype(float))[0] > 0
        places = [*layout.neighbours.items(), *layout.neighbour_inputs.items()]
        if others := [name for name, at in places if name not in own and acts[at].any()]:
            found[part.name] = others
    return found
