"""A training run, stretch by stretch: its record, its checkpoints, and recovery."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meshmpc.actors.fleet import Fleet, HostLostError, Roles
from meshmpc.driver.comparison import Comparison, compare
from meshmpc.driver.metrics import Metrics
from meshmpc.driver.progress import progress_bar
from meshmpc.driver.stretch import Stretch, run_stretch, stretch_steps
from meshmpc.driver.watch import Watch
from meshmpc.errors import DivergedError, InputError
from meshmpc.mpc.parameters import Parameters, flatten, with_all_blocks
from meshmpc.mpc.scales import typical_scales
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.learning.foreign import cause_of_stop
from meshmpc.protocols.learning.score import Score
from meshmpc.scenario.loading import Scenario
from meshmpc.storage.policy import Policy, check_agent
from meshmpc.storage.run import RunFolder

SAVE_SECONDS = 2.0
RECOVERIES = 5  # in a row, without a stretch being finished
_POLICIES = "start", "policy", "candidate"  # the keys of a checkpoint that hold one
log = logging.getLogger("meshmpc")


@dataclass(frozen=True)
class Training:
    steps: int
    seconds_per_step: float  # start-up left out
    policy: Path
    folder: Path
    before: Score | None  # as seen on the plant; None if the run was too short to tell
    after: Score | None  # of the policy that is handed over
    dropped: int  # transitions that were not learned from
    recoveries: int  # from the loss of a process
    rejected: Score | None = None  # of what was learned, if the start had to be kept in its place
    better: bool = False  # on the same noise it beat the start, beyond doubt
    stopped: str | None = None  # why learning gave up before its last step, if it did
    harmful: bool = False  # what was learned had clearly more violations, or more offset


class TrainingRun:
    """`state` is what a checkpoint holds. It is replaced whole after each stretch."""

    def __init__(
        self,
        network: Scenario,
        folder: RunFolder,
        summary: dict[str, Any],
        start: list[Parameters],
        saved: dict[str, Any] | None,
    ) -> None:
        self._network, self._folder, self._summary = network, folder, summary
        self._episode_steps = network.file.simulation.episode_steps
        usual = sum(typical_scales(problem).cost for problem in network.problems)
        self._watch = Watch(**saved["watch"]) if saved else Watch(self._episode_steps, usual, start)
        fresh = {"step": 0, "members": {}, "policy": start, "verdict": None, "dropped": 0}
        self.state: dict[str, Any] = {"start": start} | (saved or fresh)
        stored: list[Any] = [self._watch.good, *(self.state.get(key, []) for key in _POLICIES)]
        for sets in stored:
            sets[:] = map(with_all_blocks, sets, start)
        if not saved:
            folder.add_parameters(0, start)
        self._recoveries, self._seconds_per_step = 0, 0.0

    @property
    def is_done(self) -> bool:
        """It has taken its steps or given up, and its candidate has been judged."""
        ended = self.state["step"] >= self._summary["target_steps"] or self.state.get("stopped")
        return bool(ended) and "candidate" not in self.state

    async def go(
        self,
        fleet: Fleet,
        roles: Roles,
        trying: Callable[[list[Parameters]], Roles],
        progress: bool,
        metrics: Metrics | None,
    ) -> None:
        """`trying` gives the roles that run a policy without learning."""
        target, first = self._summary["target_steps"], self.state["step"]
        self._folder.describe(self._summary)
        self.save("running")
        await self._begin(fleet, roles)
        started = time.perf_counter()
        save_at, status = started + SAVE_SECONDS, "interrupted"
        try:
            with progress_bar(target, progress, first) as bar:
                while self.state["step"] < target and not self.state.get("stopped"):
                    began = time.perf_counter()
                    stretch, members = await self._advance(fleet, roles)
                    self._take(stretch, members)
                    now = time.perf_counter()
                    self._seconds_per_step = (now - started) / (self.state["step"] - first)
                    errors = np.abs(stretch.td_errors[np.isfinite(stretch.td_errors)])
                    td = errors.mean() if errors.size else np.nan
                    bar.set_postfix(cost=stretch.costs.sum(axis=1).mean(), td=td, refresh=False)
                    bar.update(len(stretch.costs))
                    if metrics:
                        metrics.trained(stretch, now - began)
                    if now > save_at:
                        self.save("running")
                        save_at = now + max(SAVE_SECONDS, 20 * (time.perf_counter() - now))
            if stopped := self.state.get("stopped"):
                log.warning("learning has stopped at step %d: %s", self.state["step"], stopped)
                if metrics:
                    metrics.learning_stopped.set(1)
            self._summary["steps"] = self.state["step"]  # the plant is compared as it is by now
            await self._compare(fleet, trying)
            del self.state["candidate"]
            status = "finished"
        except DivergedError:
            status = "diverged"
            raise
        finally:
            self.save(status)

    def save(self, status: str) -> None:
        state = self.state
        policy = Policy.of(self._network, state["policy"], state["step"])
        news = {"status": status, "steps": state["step"], "dropped": state["dropped"]}
        outcome = {key: state.get(key) for key in ("verdict", "better", "stopped", "harmful")}
        self._summary |= news | outcome
        self._folder.save(state | {"watch": vars(self._watch)}, policy, self._summary)

    def result(self) -> Training:
        verdict, folder = self.state["verdict"], self._folder
        scores = {word: Score(**score) for word, score in (verdict or {}).items()}
        return Training(
            self.state["step"],
            self._seconds_per_step,
            folder.policy_path,
            folder.path,
            scores.get("before"),
            scores.get("after"),
            self.state["dropped"],
            self._recoveries,
            scores.get("rejected"),
            self.state.get("better", False),
            self.state.get("stopped"),
            self.state.get("harmful", False),
        )

    async def _compare(self, fleet: Fleet, trying: Callable[[list[Parameters]], Roles]) -> None:
        """The last champion is handed over if it passes the acceptance test on fresh episodes.

        If it does not, an earlier one that was proven during the run gets its turn.
        """
        recipe, guards = self._summary["recipe"], self._network.file.learning.robust.guards
        if recipe == "paper" or (recipe == "robust" and not guards):
            return
        start, latest, proven = (self.state[key] for key in ("start", "candidate", "policy"))
        outcome: dict[str, Any] = {}
        for candidate in [latest] if _same(latest, proven) else [latest, proven]:
            if _same(start, candidate):
                continue
            found = await self._compared(fleet, trying, candidate)
            passed = found.judgement.passed
            scores = {"before": found.start, "after": found.candidate}
            if not passed:
                scores |= {"after": found.start, "rejected": found.candidate}
            outcome = {
                "policy": candidate if passed else start,
                "verdict": {word: asdict(score) for word, score in scores.items()},
                "better": found.judgement.better,
                "harmful": found.judgement.harmful,
            }
            if passed:
                break
        self.state |= outcome

    async def _compared(
        self, fleet: Fleet, trying: Callable[[list[Parameters]], Roles], candidate: list[Parameters]
    ) -> Comparison:
        failures = 0
        while True:
            try:
                return await compare(fleet, self._network, trying, (self.state["start"], candidate))
            except HostLostError as error:
                failures += 1
                self._note_loss(error, failures)
                await fleet.repair()

    def _note_loss(self, error: HostLostError, failures: int) -> None:
        self._recoveries += 1
        if failures > RECOVERIES:
            raise error
        log.warning("%s; going back to step %d", error, self.state["step"])

    async def _begin(self, fleet: Fleet, roles: Roles) -> None:
        await fleet.begin(roles)
        await fleet.each("restore", {m: (saved,) for m, saved in self.state["members"].items()})

    async def _advance(self, fleet: Fleet, roles: Roles) -> tuple[Stretch, dict[int, Any]]:
        """The next stretch. If a process is lost, all go back to where the stretch began."""
        step, episodic = self.state["step"], self._network.file.simulation.episodic
        episode, within = divmod(step, self._episode_steps) if episodic else (0, step)
        most = stretch_steps(self._network)
        steps = min(most - within % most, self._summary["target_steps"] - step)
        steps = min(steps, self._episode_steps - within) if episodic else steps
        failures = 0
        while True:
            try:
                if failures:
                    await fleet.repair()
                    await fleet.watched(self._begin(fleet, roles))
                return await run_stretch(fleet, step, steps, None if within else episode)
            except HostLostError as error:
                failures += 1
                self._note_loss(error, failures)

    def _unreadable(self, agents: list[dict[str, Any]]) -> str | None:
        """Nothing is stored as a policy that could not be read back."""
        try:
            for problem, agent in zip(self._network.problems, agents, strict=True):
                check_agent(problem, agent["policy"])
                check_agent(problem, agent["candidate"])
        except InputError as error:
            return str(error)
        return None

    def _take(self, stretch: Stretch, members: dict[int, Any]) -> None:
        first, last = self.state["step"], self.state["step"] + len(stretch.costs)
        steps = np.arange(first, last)
        episodes = steps // self._episode_steps * self._network.file.simulation.episodic
        with np.errstate(all="ignore"):
            summary = [
                steps,
                episodes,
                stretch.costs.sum(axis=1),
                stretch.violated.any(axis=1),
                stretch.td_errors,
            ]
        details = [
            stretch.iterations,
            stretch.evidence[..., :2].max(axis=(1, 2)),
            stretch.readings,
            stretch.inputs,
            stretch.costs,
            stretch.metered,
        ]
        self._folder.add_steps(np.column_stack([*summary, *details]))
        agents = [members[index] for index in sorted(members) if index != PLANT]
        if fault := self._watch.fault(stretch, self.state["policy"]) or self._unreadable(agents):
            self.state = self.state | {"step": last, "policy": self._watch.good, "verdict": None}
            raise DivergedError(
                f"training diverged by step {last}: {fault}. "
                f"The last good policy is in {self._folder.policy_path}"
            )
        self._folder.add_parameters(last, [agent["learner"]["parameters"] for agent in agents])
        validates = self._summary["recipe"] != "paper"
        self.state = {
            "step": last,
            "start": self.state["start"],
            "members": members,
            "candidate": [agent.pop("candidate") for agent in agents],
            "policy": [agent.pop("policy") for agent in agents],
            "better": False,
            "stopped": cause_of_stop([agent["stopped"] for agent in agents]),
            "verdict": agents[0]["verdict"] if validates else self._watch.verdict(),
            "dropped": self.state["dropped"] + int((~np.isfinite(stretch.td_errors)).sum()),
        }


def _same(first: list[Parameters], second: list[Parameters]) -> bool:
    pairs = zip(first, second, strict=True)
    return all(np.array_equal(flatten(a, a), flatten(b, a)) for a, b in pairs)
