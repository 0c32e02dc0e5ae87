"""The one plant loop: what the agents are told, and which of their inputs are written."""

from meshmpc.plant.io.commands import OperatorCommands
from meshmpc.plant.io.loop import PlantLoop
from meshmpc.plant.io.modes import Mode
from meshmpc.plant.io.records import Answers, Flag, InputsNow, Outcome, View

__all__ = [
    "Answers",
    "Flag",
    "InputsNow",
    "Mode",
    "OperatorCommands",
    "Outcome",
    "PlantLoop",
    "View",
]
