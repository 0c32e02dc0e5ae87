"""A scenario in which some agents have no model yet, as `fit` and a step test take it."""

from dataclasses import dataclass

from meshmpc.errors import InputError
from meshmpc.scenario import schema
from meshmpc.scenario.loading import Scenario, ScenarioLike, load_with
from meshmpc.scenario.shorthand import all_agents

PLAIN_COST = schema.Cost(output=1, move=1)


@dataclass(frozen=True)
class Draft:
    file: schema.ScenarioFile  # as given, with all agents written out
    network: Scenario  # with a model that does nothing, for each agent that has none
    unmodelled: list[str]


def load_draft(scenario: ScenarioLike) -> Draft:
    given: list[schema.ScenarioFile] = []

    def completed(file: schema.ScenarioFile) -> schema.ScenarioFile:
        file = file.model_copy(update={"agents": all_agents(file), "network": None})
        given.append(_in_continuous_time(file))
        agents = {name: _with_stand_in(name, given[0]) for name in file.agents}
        return given[0].model_copy(update={"agents": agents})

    if isinstance(scenario, Scenario):
        network = Scenario(completed(scenario.file), scenario.source)
    else:
        network = load_with(scenario, completed)
    agents = given[0].agents
    return Draft(given[0], network, [name for name in agents if not agents[name].has_model])


def _in_continuous_time(file: schema.ScenarioFile) -> schema.ScenarioFile:
    modelled = [agent.has_model for agent in file.agents.values()]
    if all(modelled):
        return file
    if any(modelled) and file.time != "continuous":
        raise InputError("time", "must be continuous, as the models that `fit` makes are")
    return file.model_copy(update={"time": "continuous"})


def _with_stand_in(name: str, file: schema.ScenarioFile) -> schema.Agent:
    agent = file.agents[name]
    if agent.has_model:
        return agent
    sources = [signal.name for signal in [*(agent.inputs or []), *(agent.disturbances or [])]]
    for other in agent.depends_on:
        inputs = file.agents[other].inputs if other in file.agents else None
        sources += [f"{other}.{signal.name}" for signal in inputs or []]
    if not agent.outputs or not sources:
        cause = "has no model, so it must name its `outputs`, and some `inputs` that move them"
        raise InputError(f"agents.{name}", cause)
    responses = [nothing(output.name, sources[0], file.dt or 1) for output in agent.outputs]
    cost = PLAIN_COST if agent.cost == schema.Cost() else agent.cost
    model = agent.model.model_copy(update={"responses": responses})
    return agent.model_copy(update={"model": model, "cost": cost})


def nothing(output: str, source: str, dt: float) -> schema.Response:
    """A response without a gain, since every output needs one."""
    return schema.Response(output=output, input=source, gain=0, time_constants=[dt])
