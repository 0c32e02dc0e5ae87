"""The entry of `border.signals` for a signal of a whole scenario.

What is worked out from one owner's loads or costs is rounded far up, so that it shows their size
and no more. The whole scenario's own `border.signals` go before anything that is worked out.
"""

from math import ceil, log10
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.schedules import all_values
from meshmpc.scenario.affine import ONE
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.network import stake_of
from meshmpc.scenario.signals import Source, valid_range

PRICE_MARGIN = 4  # over the largest cost at stake, for the way that inputs move the signal


class Declarer:
    """It knows the whole scenario."""

    def __init__(self, whole: Scenario) -> None:
        self._whole, self._members = whole, whole.network.members
        self._stakes: dict[str, float] = {}
        for island in whole.islands:
            self._stakes |= dict.fromkeys(island, max(stake_of(self._members[n]) for n in island))
        self._unused = set(range(len(whole.file.border.signals)))

    def entry(self, source: Source, name: str, unit: str, reader: str) -> dict[str, Any]:
        title, ports = f"{source.agent}.{name}", self._whole.signals[source.agent]
        found: dict[str, Any] = {"signal": title, "to": reader, "kind": source.kind[:-1]}
        found |= {"unit": unit} if unit else {}
        given: dict[str, Any] = {}
        for index, each in enumerate(self._whole.file.border.signals):
            if each.signal == title and each.to in (None, reader):
                self._unused.discard(index)
                given |= each.model_dump(exclude_defaults=True, exclude={"signal", "to", "kind"})
        found["range"] = list(given.pop("range", None) or self._range(source, title))
        found["max_price"] = self._most_price(source)
        if source.kind != "meters":
            origin, usual = (e[source.kind][source.number] for e in (ports.origin, ports.typical()))
            found |= {"operating_point": float(origin)} if origin else {}
            is_assumed = source.kind == "states" and usual != origin
            found |= {"usual": float(f"{usual:.2g}")} if is_assumed else {}
        return found | given

    def check_all_were_used(self) -> None:
        for index in sorted(self._unused):
            signal = self._whole.file.border.signals[index].signal
            raise InputError(f"border.signals[{index}]", f"{signal} crosses no border there")

    def _range(self, source: Source, title: str) -> list[float]:
        ends = self._interval(source)
        if not (np.isfinite(ends).all() and ends[0] < ends[1]):
            entry = f"{{signal: {title}, range: [LOWEST, HIGHEST]}}"
            cause = f"{title} crosses a border, and no limit says how far it can go; add {entry}"
            raise InputError("border.signals", cause)
        if source.kind == "meters":
            size = _rounded_up(1.5 * abs(ends).max(), (1, 2, 5))
            return [-size, size]
        return [float(each) for each in ends]

    def _interval(self, source: Source) -> Array:
        member, ports = self._members[source.agent], self._whole.signals[source.agent]
        kind, number, terms = source.kind, source.number, member.agent.terms
        if kind == "meters":
            parts = terms.meters[number].at(terms.parameters).coefficients.items()
            each = [
                np.sort(f * (np.ones(2) if s == ONE else self._interval(s))) for s, f in parts if f
            ]
            return np.asarray(np.sum(each, axis=0))
        if kind == "inputs":
            return np.array([member.part.inputs.lower[number], member.part.inputs.upper[number]])
        if kind not in ("states", "outputs", "disturbances"):
            return np.array([-np.inf, np.inf])
        signal = ports.of(kind)[number]
        if signal.range is not None:
            return valid_range(signal, source.agent)
        if kind == "disturbances":
            loads = all_values(member.part.schedule)[:, number]
            return np.array([loads.min(), loads.max()])
        lower, upper = (
            all_values(terms.values[f"limits.{kind[:-1]}.{side}"])[:, number]
            for side in ("lower", "upper")
        )
        width = upper.max() - lower.min()  # a limit may be broken, and a range may not
        return np.array([lower.min() - 2 * width, upper.max() + 2 * width])

    def _most_price(self, source: Source) -> float:
        problem = self._members[source.agent].agent.problem
        scales = typical_scales(problem)
        sizes = {"states": scales.state, "inputs": scales.input, "meters": problem.meters.sizes / 2}
        price = self._stakes[source.agent] / sizes[source.kind][source.number]
        return _rounded_up(PRICE_MARGIN * price, (1,))


def _rounded_up(value: float, digits: tuple[int, ...]) -> float:
    return min(float(f"{each}e{ceil(log10(value / each))}") for each in digits)
