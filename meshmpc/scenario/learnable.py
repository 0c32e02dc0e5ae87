"""Which parameters an agent learns, and within what bounds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import (
    PHYSICAL,
    Parameters,
    initial_parameters,
    learned_in_model,
    model_columns,
)
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stepping import has_nonlinear_model
from meshmpc.scenario import schema
from meshmpc.scenario.numbers import shaped
from meshmpc.scenario.validation import suggestion

GROUPS = {
    "coupling": ("coupling.", "ramp."),
    "input_coupling": ("input_coupling.",),
    "physical": (PHYSICAL,),
    "noises": ("noises.",),
}
YIELDING = ("noises", "violation", "setpoint_shift")  # a parameter of the same name goes first
ENTRIES = ["A", "B", "E", "coupling", "input_coupling"]
ALWAYS = ["offset", "lower_shift", "upper_shift", "b", "f"]


def with_learned(
    problem: Problem, agent: schema.Agent, learning: schema.Learning, acting: set[str]
) -> Problem:
    """By default the model is learned: its physical parameters if it has any, else its entries.

    A nonlinear model has no entries. A block that `learn` names is added to its formulas.
    A parameter that stands only in a cost or a limit is learned if `learn` names it.

    `acting` are the neighbours whose inputs the model names. Others are known only from a cost or
    a limit, and a gain is learned for one of those only if it is asked for by name.
    """
    place, blocks = f"agents.{problem.name}", initial_parameters(problem)
    physical = [PHYSICAL + name for name in agent.parameters if name not in problem.only_in_terms]
    by_entries = not (physical or has_nonlinear_model(problem))
    default = [*ALWAYS, *(ENTRIES if by_entries else physical)]
    if (agent.model.dead_time is not None or agent.model.responses) and by_entries:
        default += ["delayed"] * ("delayed" in blocks)
    words, where = agent.learn, f"{place}.learn"
    if words is None:
        words, where = default if learning.learn is None else learning.learn, "learning.learn"
    chosen = {name for word in words for name in named_blocks(word, blocks, where)}
    inert = {f"input_coupling.{name}" for name in problem.layout.input_sources.keys() - acting}
    chosen -= inert - {*words}
    learned = tuple(name for name, block in blocks.items() if name in chosen and block.size)

    bounds: dict[str, tuple[Array, Array]] = {}
    signed = [name for name, block in blocks.items() if name.startswith(PHYSICAL) and block]
    for word, given in agent.bounds.items():
        where = f"{place}.bounds.{word}"
        for name in named_blocks(word, blocks, where):
            if word == "coupling" and name.startswith("ramp."):  # a block of another size
                continue
            block = blocks[name]
            lower = shaped(given.lower, block.shape, f"{where}.lower", -np.inf, open=True)
            upper = shaped(given.upper, block.shape, f"{where}.upper", np.inf, open=True)
            if ((block < lower) | (block > upper)).any():
                raise InputError(where, f"{name} starts outside these bounds")
            if name in signed:
                key, far = ("lower", lower) if block > 0 else ("upper", upper)
                if getattr(given, key) is not None and far * block < 0:
                    signed.remove(name)
            low, high = bounds.get(name, (lower, upper))  # a group's bounds and its own both hold
            bounds[name] = np.maximum(lower, low), np.minimum(upper, high)
    has_riccati = np.diag(problem.cost.R).all() and not problem.layout.lags
    is_open = (words is default and bool(has_riccati)) or "terminal" in learned
    return replace(
        problem,
        learned=learned,
        bounds=bounds,
        signed=tuple(signed),
        terminal_is_open=is_open,
        lists_learned=words is not default,
    )


def unlearned_models(problems: Sequence[Problem]) -> Iterator[str]:
    """A warning, if some nonlinear agents can correct at most a constant of their models."""
    names = [
        each.name
        for each in problems
        if has_nonlinear_model(each)
        and not learned_in_model(each)
        and not (model_columns(each.layout).keys() - {"b"}) & {*each.learned}
    ]
    if names:
        others = f" and {len(names) - 1} more" * (len(names) > 1)
        yield (
            f"agents.{names[0]}{others}: the nonlinear formulas have no parameter that is learned, "
            "so learning can add only a constant to the model; name their uncertain numbers under "
            "`parameters`, or list A and B under `learn`"
        )


def named_blocks(word: str, blocks: Parameters, place: str) -> list[str]:
    """A word is a block, a group of blocks, or the bare name of a physical parameter."""
    if word in YIELDING and PHYSICAL + word in blocks:
        return [PHYSICAL + word]
    if word in GROUPS:
        return [name for name in blocks if name.startswith(GROUPS[word])]
    found = [name for name in (PHYSICAL + word, word) if name in blocks]
    if len(found) > 1:
        raise InputError(place, f"{word!r} is both a block and a parameter; write physical.{word}")
    if not found:
        cause = f"{word!r} is not a parameter" + suggestion(word, [*blocks, *GROUPS])
        raise InputError(place, cause)
    return found
