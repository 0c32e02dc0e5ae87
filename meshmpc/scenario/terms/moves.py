"""The cost of moving the inputs: ``(u(k) - u(k-1))' move (u(k) - u(k-1))`` at each stage."""

from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.scope import PREVIOUS_INPUT, Scope
from meshmpc.scenario.sections import Section
from meshmpc.scenario.terms.tracking import as_squares


class MoveKeys(Section):
    """The term for `cost.move`."""

    move: Numbers = None
    """The weight on the change of the input from one step to the next."""

    def write(self, agent: Scope) -> None:
        if self.move is not None:
            pairs = zip(agent.signals("inputs"), agent.signals(PREVIOUS_INPUT), strict=True)
            weight = agent.weight("inputs", self.move, f"{agent.place}.cost.move")
            squares = as_squares(agent, [now - before for now, before in pairs], weight)
            agent.squares += squares
            agent.weighed_inputs += squares
