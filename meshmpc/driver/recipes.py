"""Which recipe a run or a service learns by: one of ours by its name, or a user's object."""

from copy import deepcopy
from dataclasses import replace
from typing import Literal

from meshmpc.driver.arguments import at_least, check_is_convex
from meshmpc.errors import InputError
from meshmpc.protocols.learning.recipe import Recipe
from meshmpc.protocols.settings import RecipeSettings
from meshmpc.scenario.loading import Scenario

RecipeLike = Literal["robust", "gradient", "paper"] | Recipe
SERVED = ("robust", "gradient")  # the paper's has no guards
OURS = (*SERVED, "paper")
OWN = "own "  # before the name of a user's class


def name_of(recipe: RecipeLike, allowed: tuple[str, ...] = OURS) -> str:
    """All that is stored of it. Raises `InputError` if it is none that can be used."""
    if isinstance(recipe, Recipe):
        at_least(1, every=recipe.every)
        try:
            deepcopy(recipe)
        except Exception as error:
            raise InputError("recipe", f"cannot be copied to each agent: {error}") from None
        return OWN + type(recipe).__name__
    if not isinstance(recipe, str) or recipe not in allowed:
        choices = f"{', '.join(allowed)}, or an instance of a subclass of meshmpc.Recipe"
        raise InputError("recipe", f"must be {choices}, not {recipe!r}")
    return recipe


def for_agents(recipe: Recipe | str, network: Scenario) -> RecipeSettings | Recipe:
    """What an agent's spec holds. A user's recipe is taken to know what it can serve."""
    if network.borders:  # a rehearsal or a policy's gradient would need the others to take part
        if recipe != "robust":
            raise InputError("recipe", "must be robust for one of several owners")
        return replace(network.file.learning.robust, rehearsal=False)
    if isinstance(recipe, Recipe):
        return recipe
    if recipe.startswith(OWN):
        cause = f"is {recipe.removeprefix(OWN)} in this run. A recipe is code, and is not stored"
        raise InputError("recipe", f"{cause}; pass it to `meshmpc.train` again")
    if name_of(recipe) != "robust":  # type: ignore[arg-type]
        check_is_convex(network, f"recipe {recipe}", "use the robust recipe")
    settings: RecipeSettings = getattr(network.file.learning, recipe)
    return settings
