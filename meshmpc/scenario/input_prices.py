"""That every input costs something, so that a plan is unique; and about how much it costs."""

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.problem import InputPrices
from meshmpc.mpc.scales import responses_to_inputs
from meshmpc.mpc.schedules import all_values
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.affine import ONE, Affine, number
from meshmpc.scenario.assembly import Assembly
from meshmpc.scenario.scope import Scope
from meshmpc.scenario.signals import label


def check_has_a_cost(cost: schema.Cost, terms: Scope) -> None:
    own, place = terms.own, f"{terms.place}.cost"
    if cost.move is not None or cost.price is not None or cost.formulas or terms.meters:
        return
    wanted = cost.setpoint.input, cost.setpoint.input_per_disturbance
    tracks_an_input = any(each is not None for each in wanted)
    if cost.Q is None and cost.output is None and not (own.outputs or tracks_an_input):
        raise InputError(
            f"{place}.Q", "is missing; give Q, a weight on the `output`, or `formulas`"
        )
    if own.inputs and cost.R is None:
        cause = f"is missing, but {own.why('inputs')}; give R, `move` or `price`, or meter it"
        raise InputError(f"{place}.R", cause)
    terms.weight("inputs", cost.R, f"{place}.R", definite=True)


def input_prices(terms: Scope, rows: Assembly, layout: Layout, F: Array) -> InputPrices | None:
    """Marks the inputs that have only a price, for which `mpc/ties.py` makes the plan unique.

    Stored policies and checkpoints have an entry in `weights` for each such input. It is kept, on a
    square that is always zero, so that they open as they are.
    """
    assert terms.inputs
    own, place, parameters = terms.own, f"{terms.place}.cost", terms.parameters
    weight = numbers.evaluated(terms.blocks["R"], place, parameters)
    weighed = rows.numbers([signal for signal, _ in terms.weighed_inputs])[:, layout.u]
    weight += weighed.T * [number(each, parameters) for _, each in terms.weighed_inputs] @ weighed

    signals = rows.numbers([each.signal for each in terms.priced])
    gains = np.abs(responses_to_inputs(layout, F, signals, terms.horizon))
    gains = gains[:, gains.shape[1] - layout.inputs :]
    prices = np.array([usual_price(terms, each.price) for each in terms.priced])
    is_rough = np.array([each.is_rough for each in terms.priced], bool)
    gains[is_rough] *= prices[~is_rough] @ gains[~is_rough] == 0
    usual = np.where(weight.diagonal() == 0, prices @ gains, 0)
    for index in np.flatnonzero(weight.diagonal() == 0):
        if not (usual[index] and np.isfinite(terms.inputs.ranges[index])):
            raise InputError(
                place,
                f"{label(own.inputs[index])} needs a weight in R or `move`, or else a price and "
                "both limits. A priced meter or formula that it moves counts as a price",
            )
        terms.squares.append((Affine({}), 1.0))
    numbers.weight(weight + np.diag(usual), layout.inputs, f"{place}.move", "", definite=True)
    if not (layout.inputs and terms.priced):
        return None
    return InputPrices(rows.numbers([each.price for each in terms.priced]), gains, usual)


def usual_price(terms: Scope, price: Affine) -> float:
    """The size of the first that is not zero, since later ones must change no plan."""
    ((source, factor),) = price.at(terms.parameters).coefficients.items()
    if source == ONE:
        return float(abs(factor))
    sizes = np.abs(factor * all_values(terms.values[source.agent])[:, source.number])
    return float(sizes[(sizes > 0).argmax()])
