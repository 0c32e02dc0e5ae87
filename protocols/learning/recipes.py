"""The learner that an agent's recipe asks for."""

from dataclasses import replace

from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning.experience import Learner
from meshmpc.protocols.learning.paper import PaperLearner
from meshmpc.protocols.learning.robust import RobustLearner
from meshmpc.protocols.links import Links
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.settings import PaperSettings, RobustSettings
from meshmpc.protocols.spec import AgentSpec


def make_learner(spec: AgentSpec, links: Links, adder: Adder, *, online: bool) -> Learner | None:
    problem, index, recipe = spec.problem, spec.place.index, spec.recipe
    if isinstance(recipe, PaperSettings):
        return PaperLearner(problem, index, adder, spec.parameters, recipe, spec.seed)
    if isinstance(recipe, RobustSettings):
        if spec.place.turns:  # a plan that switches has no gradient, and is too slow to rehearse
            recipe = replace(recipe, q_learning=False, rehearsal=False)
        planner = Planner(problem, spec.place, links, spec.admm)
        timing = spec.episode_steps, spec.episodic, online
        return RobustLearner(planner, adder, spec.parameters, recipe, spec.seed, *timing)
    return None
