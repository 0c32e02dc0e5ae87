"""An agent's place in the network: who its neighbours are and what it shares with each."""

from dataclasses import dataclass

from meshmpc.mpc.problem import CouplingVariables


@dataclass(frozen=True)
class Neighbour:
    name: str
    index: int
    degree: int
    copied: CouplingVariables  # its signals, of which we keep a copy
    owned: CouplingVariables  # our signals, of which it keeps a copy


@dataclass(frozen=True)
class Place:
    index: int
    neighbours: tuple[Neighbour, ...]
    agents: int  # in the whole network
    depth: int  # no two agents of its island are more hops apart than this
    root: int = 0  # the first agent of its island: of all that couplings join it to
