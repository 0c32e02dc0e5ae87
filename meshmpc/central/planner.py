"""Agents that hand their conditions to one centralised solver, in place of ADMM."""

import asyncio

from meshmpc.central.program import CentralQp
from meshmpc.mpc.arrays import SolveError
from meshmpc.mpc.local import InitialCondition
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import Plan
from meshmpc.mpc.stages import Stages
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.admm.run import WarmStart
from meshmpc.protocols.admm.stopping import Outcome, Stop
from meshmpc.protocols.links import Links
from meshmpc.protocols.planner import Planner, StepSolution
from meshmpc.protocols.settings import AdmmSettings
from meshmpc.protocols.topology import Place


class Centre:
    """Solves once every agent has asked. All agents must be in one event loop."""

    def __init__(self) -> None:
        self._asked: dict[int, tuple[Stages, InitialCondition, asyncio.Future[StepSolution]]] = {}
        self._stages: tuple[Stages, ...] = ()

    def planner(
        self, problem: Problem, place: Place, links: Links, settings: AdmmSettings
    ) -> Planner:
        planner = _CentralPlanner(problem, place, links, settings)
        planner.centre = self
        return planner

    async def ask(self, place: Place, stages: Stages, condition: InitialCondition) -> StepSolution:
        answer: asyncio.Future[StepSolution] = asyncio.get_running_loop().create_future()
        self._asked[place.index] = stages, condition, answer
        if len(self._asked) == place.agents:
            asked = [self._asked.pop(index) for index in range(place.agents)]
            everyone, conditions, waiting = zip(*asked, strict=True)
            if everyone != self._stages:
                self._stages, self._program = everyone, CentralQp(everyone)
            try:
                answers = [*map(_answer, conditions, self._program.solve(conditions))]
            except SolveError:
                answers = [
                    StepSolution(each.known, Outcome(False, 0, Evidence())) for each in conditions
                ]
            for future, result in zip(waiting, answers, strict=True):
                future.set_result(result)
        return await answer


def _answer(condition: InitialCondition, plan: Plan) -> StepSolution:
    return StepSolution(condition.known, Outcome(True, 0, Evidence(0, 0, 0)), plan)


class _CentralPlanner(Planner):
    centre: Centre

    async def _answer(
        self, condition: InitialCondition, start: WarmStart, stop: Stop
    ) -> StepSolution:
        found = await self.centre.ask(self.place, self.qp.stages, condition)
        return found._replace(breaches=self._breaches(found.solution))
