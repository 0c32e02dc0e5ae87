"""The recipe that an agent's spec asks for, begun inside that agent."""

from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning.actor_critic import GradientRecipe
from meshmpc.protocols.learning.foreign import Foreign
from meshmpc.protocols.learning.paper import PaperRecipe
from meshmpc.protocols.learning.recipe import LearningAgent, Recipe
from meshmpc.protocols.learning.robust import RobustRecipe
from meshmpc.protocols.links import Links
from meshmpc.protocols.settings import GradientSettings, PaperSettings, RobustSettings
from meshmpc.protocols.spec import AgentSpec


def make_learner(spec: AgentSpec, links: Links, adder: Adder, *, online: bool) -> Recipe | None:
    recipe: Recipe
    match given := spec.recipe:
        case None:
            return None
        case PaperSettings():
            recipe = PaperRecipe(given)
        case GradientSettings():
            recipe = GradientRecipe(given)
        case RobustSettings():
            recipe = RobustRecipe(given)
        case _:
            recipe = Foreign(given)
    recipe.begin(LearningAgent(spec, links, adder, online))
    return recipe
