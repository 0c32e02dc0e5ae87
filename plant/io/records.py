"""What goes into one step of the plant loop, and what comes out."""

from enum import IntFlag, auto
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.plant.told import Told


class Flag(IntFlag):
    """What is to be said of an input, beside its mode."""

    SWITCHED = auto()  # to manual, on the equipment
    WAITING = auto()  # for what is needed to control it
    ASSUMED = auto()  # its value cannot be read, and has not been written
    REFUSED = auto()
    STUCK = auto()


class View(NamedTuple):
    """The plant at the start of a step."""

    step: int
    costs: Array  # by agent, as charged for the step before
    violated: Mask  # by agent: it was outside a limit at the step before
    overruled: Mask  # by agent: at the step before, an input was not written or had no effect
    since: Indices  # by agent: the step from which its equipment has been known, or -1
    held: Mask  # the inputs that no plan can move
    applied: Array  # at the step before; NaN where nothing may be built on a guess
    readings: Array
    disturbances: Array  # by stage
    told: Told
    truth: Array  # as `Simulator.truth`; NaN for what a real plant does not measure
    waits: Array  # steps until each input that has a least time may switch


class Answers(NamedTuple):
    """How each agent stands with its plan, at one step."""

    planned: Mask  # it has made one at this step
    converging: Mask  # its plan is unfinished or late, so a first input should wait
    planless: Mask  # not even an old one is left, so it wants the safe input

    @classmethod
    def complete(cls, agents: int) -> "Answers":
        return cls(np.ones(agents, bool), np.zeros(agents, bool), np.zeros(agents, bool))


class Outcome(NamedTuple):
    """What one step did to the plant."""

    inputs: Array  # as far as is known, what the plant has
    proposed: Array  # what was written, or would have been but for shadow mode
    flags: Indices  # by input
    costs: Array  # by agent
    violated: Mask
    overrides: Mask  # by agent, for each of `OVERRIDES`
    metered: Array  # an entry for each of `World.accounts`


class InputsNow(NamedTuple):
    """Each input at this moment, which may be between two steps."""

    modes: Indices
    values: Array
    is_safe: Mask  # it stands at its safe value
