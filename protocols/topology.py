"""An agent's place in the network: who its neighbours are and what it shares with each."""

from dataclasses import dataclass, replace

from meshmpc.mpc.problem import CouplingVariables
from meshmpc.protocols.border.terms import Edge
from meshmpc.protocols.negotiation.turns import Turns


@dataclass(frozen=True)
class Neighbour:
    """One edge of the graph, as one of its ends sees it."""

    name: str
    index: int
    degree: int
    copied: CouplingVariables  # its signals, of which we keep a copy
    owned: CouplingVariables  # our signals, of which it keeps a copy
    edge: Edge | None = None  # if it belongs to another owner. Those come last


@dataclass(frozen=True)
class Place:
    """All that an agent knows of the graph."""

    index: int
    neighbours: tuple[Neighbour, ...]
    agents: int  # in the whole network
    depth: int  # no two agents of its island are more hops apart than this
    root: int = 0  # the first agent of its island: of all that couplings join it to
    greetings: int = 1  # rounds before ADMM's first iteration; more where meters are nested
    turns: Turns | None = None  # if its island has inputs that switch

    @property
    def at_home(self) -> "Place":
        """Without the agents of other owners."""
        return replace(self, neighbours=tuple(each for each in self.neighbours if not each.edge))
