"""Deployment's ADMM runs: a fixed count of iterations, a deadline, and messages that may not come.

If a network has no odd cycle, its leaders solve in the odd iterations and its followers in the even
ones. News crosses an edge in each iteration all the same, so the plan is about as good, for half
the solves and messages.
"""

from asyncio import get_running_loop
from collections.abc import Callable
from math import inf

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.protocols.admm import Run
from meshmpc.protocols.links import Links
from meshmpc.protocols.topology import Turn

FEWEST_IN_TURNS = 10  # one side's last solve comes an iteration early, which tells in a shorter run

Pinned = tuple[Indices, Array]  # shared entries that are to be held, and at what


def own_iterations(turn: Turn, iterations: int) -> range:
    """Those in which an agent solves and sends, counted from 1."""
    if turn is Turn.TOGETHER or iterations < FEWEST_IN_TURNS:
        return range(1, iterations + 1)
    return range(1 if turn is Turn.LEADS else 2, iterations + 1, 2)


class ShortRun(Run):
    async def until(
        self,
        links: Links,
        turn: Turn,
        iterations: int,
        patience: float = inf,
        deadline: float = inf,
        pinned: Pinned | None = None,
        act: Callable[[], None] = lambda: None,
    ) -> int:
        """Up to a count, but never past the deadline. Returns the iterations made.

        `act` is called once, as soon as the last solve is known and no one waits to solve on it.
        """
        solves = own_iterations(turn, iterations)
        if in_turns := solves.step > 1:
            patience *= 2  # an answer takes a trip there and back
            self._now.take_turns()
        clock, done = get_running_loop().time, 0
        while done < iterations and ((time := clock()) < deadline or done < solves[0]):
            done += 1
            if done in solves:
                sent = self._solve()
                if done == iterations:  # this message serves only the next step's warm start
                    act()
                links.post_all(sent)
                if done == solves[-1] < iterations:
                    act()
                if in_turns:
                    links.skip()
                    continue
            fair = time + patience <= deadline  # else a neighbour that misses it is only slow
            heard = await links.listen_until(time + patience if fair else deadline, fair)
            self._hear(heard, links.silent, pinned, done >= solves[0])
        if done < solves[-1]:
            act()
        return done

    def _hear(
        self, heard: list[bytes | None], gone: set[int], pinned: Pinned | None, solved: bool
    ) -> None:
        """A missing message moves no price: a neighbour that is gone accepts our plan, if any."""
        now = self._now
        for peer, cut in enumerate(self._sharing.cuts):
            message = heard[peer]
            if message is None or len(message) != cut.stop - cut.start:
                answer = now.shared if solved and peer in gone else now.targets
                heard[peer] = answer.tobytes()[cut]
        whole = b"".join(heard)  # type: ignore[arg-type]  # none is missing now
        now.hear(self._insisted(whole, *pinned) if pinned and solved else whole)

    def _insisted(self, heard: bytes, places: Indices, values: Array) -> bytes:
        """What an owner would say that will not move from these values at any price."""
        answers = np.frombuffer(heard).copy()
        answers[places] = 2 * values - self._now.sent[places]
        return answers.tobytes()
