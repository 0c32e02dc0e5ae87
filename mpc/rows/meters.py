"""Sums of signals that have a name, and a place of their own in the stage vector."""

from dataclasses import dataclass

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.rows.parametric import Parametric


@dataclass(frozen=True)
class Meters(Parametric):
    """The agent's meters are ``rows @ z``. A neighbour may copy one, and never sees its parts.

    Some are only the agent's share of a meter that another agent holds. Those have no title.
    """

    rows: Array
    titles: tuple[str | None, ...]  # as in results: AGENT.METER, or the name of a network's meter
    sizes: Array  # how far the inputs can move each
    copied_sizes: Array  # the same for the neighbours' meters in z

    def __len__(self) -> int:
        return len(self.rows)
