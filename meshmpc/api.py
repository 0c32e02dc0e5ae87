"""The public Python API. Every other name in the package may change between releases."""

from meshmpc.actors.cluster import cluster
from meshmpc.driver.baselines import Baseline
from meshmpc.driver.meters import Account
from meshmpc.driver.runtime import Runtime
from meshmpc.driver.training import Training
from meshmpc.ecosystem.models import agent, cut, network
from meshmpc.ecosystem.optional import as_environment, environment_plant
from meshmpc.errors import DivergedError, InputError, RunError
from meshmpc.paper.reproduce import Reproduction, reproduce
from meshmpc.protocols.learning.experience import Transitions
from meshmpc.protocols.learning.recipe import LearningAgent, Recipe
from meshmpc.protocols.learning.score import Score
from meshmpc.protocols.settings import AdmmSettings
from meshmpc.scenario.loading import Scenario, load
from meshmpc.service.changes import Change
from meshmpc.storage.policy import Policy
from meshmpc.verbs.check import Summary, check
from meshmpc.verbs.control import Controller
from meshmpc.verbs.evaluate import Evaluation, evaluate
from meshmpc.verbs.fit import Fit, fit
from meshmpc.verbs.init import init
from meshmpc.verbs.operate import Stopped, apply, stop
from meshmpc.verbs.report import report
from meshmpc.verbs.seeds import Experiment
from meshmpc.verbs.serve import Served, serve
from meshmpc.verbs.simulate import Simulated, simulate
from meshmpc.verbs.solve import Solution, solve
from meshmpc.verbs.split import Split, split
from meshmpc.verbs.step_test import StepTest, step_test
from meshmpc.verbs.train import train
from meshmpc.verbs.values import Gradient, Value

__all__ = [
    "Account",
    "AdmmSettings",
    "Baseline",
    "Change",
    "Controller",
    "DivergedError",
    "Evaluation",
    "Experiment",
    "Fit",
    "Gradient",
    "InputError",
    "LearningAgent",
    "Policy",
    "Recipe",
    "Reproduction",
    "RunError",
    "Runtime",
    "Scenario",
    "Score",
    "Served",
    "Simulated",
    "Solution",
    "Split",
    "StepTest",
    "Stopped",
    "Summary",
    "Training",
    "Transitions",
    "Value",
    "agent",
    "apply",
    "as_environment",
    "check",
    "cluster",
    "cut",
    "environment_plant",
    "evaluate",
    "fit",
    "init",
    "load",
    "network",
    "report",
    "reproduce",
    "serve",
    "simulate",
    "solve",
    "split",
    "step_test",
    "stop",
    "train",
]
