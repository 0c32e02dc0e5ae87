"""The scenario with what was fitted, as a file that an engineer can read and correct."""

import textwrap
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np
import yaml
from scipy.sparse import dok_array
from scipy.sparse.linalg import lsqr

from meshmpc.fitting.agents import AgentFit, NetworkFit
from meshmpc.mpc.arrays import Array
from meshmpc.scenario import schema
from meshmpc.scenario.drafts import Draft, nothing
from meshmpc.scenario.signals import Source

FIRST_KEYS = ("states", "inputs", "outputs", "disturbances", "depends_on", "parameters")
CALM = 0.05  # a move costs this share of the error that it would make, where no cost is given


def fitted_scenario(draft: Draft, found: NetworkFit, period: float | None) -> dict[str, Any]:
    """`period` is a step's length in seconds, if the logs have shown it."""
    data: dict[str, Any] = {"format": schema.FORMAT}
    data |= draft.file.model_dump(exclude_defaults=True, warnings=False)
    if period:
        data["deployment"] = data.get("deployment", {}) | {"period": period}
    agents, rest = data.pop("agents"), _operating_inputs(draft, found)
    for name, fit in found.agents.items():
        agent = agents[name]
        if fit.responses:
            agent["model"] = _model(draft, found, name, rest)
            agent.setdefault("cost", _cost(draft, found, name))
            if initial := _initial_input(draft, fit, name, rest):
                agent["limits"] = {"initial_input": initial} | agent.get("limits", {})
        elif fit.parameters:
            guesses = agent["parameters"]
            guesses |= {key: _toward(guesses[key], value) for key, value in fit.parameters.items()}
        else:
            continue
        if draft.network.problems[draft.network.names.index(name)].filter:
            agent["estimator"] = _estimator(fit, draft.file.horizon, agent.get("estimator", {}))
        agents[name] = {
            key: agent[key] for key in (*FIRST_KEYS, "model", "estimator") if key in agent
        } | agent
    return data | {"agents": agents}


def _toward(guess: float, value: float) -> float:
    """Rounded to the side of the guess, which is within the parameter's bounds."""
    side = ROUND_FLOOR if guess < value else ROUND_CEILING
    return float(Context(prec=5, rounding=side).create_decimal(repr(value)))


def _operating_inputs(draft: Draft, found: NetworkFit) -> dict[Source, float]:
    """Each agent's model acts on its neighbours' deviations from their own operating points."""
    rest, free = {}, []
    for name, own in draft.network.signals.items():
        fit, given = found.agents.get(name), draft.file.agents[name].model.operating_point
        for kind in ("inputs", "disturbances"):
            for number, value in enumerate(own.origin[kind]):
                source = Source(name, kind, number)
                if fit and fit.responses and getattr(given, kind[:-1], None) is None:
                    value = fit.responses[0].inputs[fit.sources.index(source)]
                    free += [source] * (kind == "inputs")
                rest[source] = float(value)
    for source, move in zip(free, _to_balance(found, rest, free), strict=True):
        rest[source] += move
    return {source: _rounded(value, 6) for source, value in rest.items()}


def _to_balance(found: NetworkFit, rest: Mapping[Source, float], free: list[Source]) -> Array:
    """The least moves of the `free` inputs after which every integrating output stands still."""
    outputs = [(fit, each) for fit in found.agents.values() for each in fit.responses if each.slope]
    rates, slopes = dok_array((len(outputs), len(free))), np.zeros(len(outputs))
    columns = {source: column for column, source in enumerate(free)}
    for row, (fit, each) in enumerate(outputs):
        gains = {i: each.gains[i][0] for i, shape in each.shapes.items() if shape.ramps.any()}
        size = max(map(abs, gains.values()))
        slopes[row] = each.slope / size
        for index, gain in gains.items():
            source = fit.sources[index]
            slopes[row] += gain / size * (rest[source] - each.inputs[index])
            if source in columns:
                rates[row, columns[source]] = gain / size
    return np.asarray(lsqr(rates.tocsr(), -slopes)[0]) if rates.nnz else np.zeros(len(free))


def _initial_input(
    draft: Draft, fit: AgentFit, name: str, rest: Mapping[Source, float]
) -> list[float] | None:
    """The draft's, or None where the operating point gives the same.

    A default that lies outside all that the logs show is not where the plant runs, and control
    that started there would kick it. The operating point takes its place.
    """
    limits = draft.network.problems[draft.network.names.index(name)].inputs
    own = [i for i, each in enumerate(fit.sources) if (each.agent, each.kind) == (name, "inputs")]
    logged = np.vstack([each.inputs[:, own] for each in fit.segments])
    usual, slack = np.array([rest[fit.sources[i]] for i in own]), 1e-9 * np.ptp(logged, axis=0)
    seen = (logged.min(0) - slack <= limits.initial) & (limits.initial <= logged.max(0) + slack)
    initial = np.where(seen, limits.initial, usual.clip(limits.lower, limits.upper))
    initial = limits.switching.nearest(initial)
    return None if np.array_equal(initial, usual) else initial.tolist()


def _model(
    draft: Draft, found: NetworkFit, name: str, rest: Mapping[Source, float]
) -> dict[str, Any]:
    fit, own, dt = found.agents[name], draft.network.signals[name], draft.file.dt or 1
    sources, responses, offsets = [found.name_of(name, each) for each in fit.sources], [], []
    for output, each in zip(own.outputs, fit.responses, strict=True):
        offsets.append(each.offset)
        for index in sorted(each.shapes):
            shape, gains = each.shapes[index], each.gains[index]
            keys = {k: _rounded(v) for k, v in shape.keys(gains, dt / fit.fine).items() if v}
            responses.append({"output": output.name, "input": sources[index], **keys})
            offsets[-1] += shape.steady(gains) * (rest[fit.sources[index]] - each.inputs[index])
        if not each.shapes:
            first = next((s.name for s in (*own.inputs, *own.disturbances)), sources[0])
            responses.append(nothing(output.name, first, dt).model_dump(exclude_defaults=True))
    point = {
        kind[:-1]: [rest[Source(name, kind, i)] for i in range(len(own.of(kind)))]
        for kind in ("inputs", "disturbances")
        if own.of(kind)
    }
    return {"operating_point": point | {"output": _rounded(offsets, 7)}, "responses": responses}


def _cost(draft: Draft, found: NetworkFit, name: str) -> dict[str, Any]:
    fit, horizon, moves = found.agents[name], draft.file.horizon, []
    for signal in draft.network.signals[name].inputs:
        steps = [s for output in fit.outputs for s in output.steps if s.source == signal.name]
        reach = sum(np.abs(s.values[s.times <= horizon]).max() ** 2 for s in steps)
        moves.append(_rounded(CALM * horizon * reach, 2) or 1)
    return {"output": 1} | ({"move": moves} if moves else {})


def _estimator(fit: AgentFit, horizon: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """Only the ratio of the two matters, so a user's own sensor noise keeps its default drift."""
    sensor, drift = np.transpose([output.noises(horizon) for output in fit.outputs]).tolist()
    if "sensor_noise" in given:
        return dict(given)
    return {"sensor_noise": _rounded(sensor, 2), "drift": _rounded(drift, 2), **given}


def _rounded(value: Any, digits: int = 4) -> Any:
    if isinstance(value, list):
        return [_rounded(each, digits) for each in value]
    return value if isinstance(value, bool) else float(f"{value:.{digits}g}")


class _Dumper(yaml.SafeDumper):
    """A response has one line, a whole number has no point, and nothing is an alias."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, float) and data.is_integer() and abs(data) < 1e15:
            data = int(data)
        node = super().represent_data(data)
        if isinstance(data, dict) and all(map(_is_flat, data.values())):
            node.flow_style = True  # type: ignore[attr-defined]
        return node


def _is_flat(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return len(items) < 9 and not any(isinstance(each, dict | list) for each in items)


def as_yaml(data: Mapping[str, Any], comments: Sequence[str]) -> str:
    printable = ("".join(c if c.isprintable() else " " for c in each) for each in comments)
    lines = [f"# {line}\n" for each in printable for line in textwrap.wrap(each, 98)]
    options: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 140}
    return "".join(lines) + str(yaml.dump(data, Dumper=_Dumper, default_flow_style=None, **options))
