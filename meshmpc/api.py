"""The public Python API. Every other name in the package may change between releases."""

from meshmpc.actors.cluster import cluster
from meshmpc.errors import DivergedError, InputError, RunError
from meshmpc.protocols.learning.score import Score
from meshmpc.protocols.settings import AdmmSettings
from meshmpc.runtime import Runtime
from meshmpc.scenario.loading import Scenario, load
from meshmpc.storage.policy import Policy
from meshmpc.verbs.baselines import Baseline
from meshmpc.verbs.evaluate import Evaluation, evaluate
from meshmpc.verbs.solve import Solution, solve
from meshmpc.verbs.train import Training, train

__all__ = [
    "AdmmSettings",
    "Baseline",
    "DivergedError",
    "Evaluation",
    "InputError",
    "Policy",
    "RunError",
    "Runtime",
    "Scenario",
    "Score",
    "Solution",
    "Training",
    "cluster",
    "evaluate",
    "load",
    "solve",
    "train",
]
