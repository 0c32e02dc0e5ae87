"""The price of the inputs: a stage costs ``price' u``."""

from meshmpc.scenario.scope import NO_METER, NamedValue, PricedSignal, Scope
from meshmpc.scenario.sections import Section, Varying

KEY = "cost.price"


class PriceKeys(Section):
    """The term for `cost.price`."""

    price: Varying = None
    """Of one unit of each input, for one step."""

    def write(self, agent: Scope) -> None:
        own = agent.own
        prices = agent.value(KEY, self.price, len(own.inputs), own.why("inputs"))
        for index, signal in enumerate(agent.signals("inputs")):
            agent.names[own.agent, f"{own.inputs[index].name}.price"] = NamedValue(KEY, index)
            if self.price is not None or KEY in agent.told:
                agent.products.append((signal, prices[index], NO_METER))
                agent.priced.append(PricedSignal(signal, prices[index]))
