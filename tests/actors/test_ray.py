"""On an embedded Ray, which this module's fixture starts as a user's program would."""

import asyncio
import contextlib
import gc
import os
import signal
import types
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from networks import like_agents, random_network

import meshmpc
from meshmpc import Runtime
from meshmpc.actors import handshake, ray_fleet, registry
from meshmpc.actors.fleet import SupersededError
from meshmpc.driver import training
from meshmpc.driver.runtime import blocking, members_of
from meshmpc.mpc.problem import Problem
from meshmpc.plant.world import Subsystem, World
from meshmpc.protocols.frames import HEADER, MAX_PAYLOAD

pytestmark = pytest.mark.usefixtures("ray_cluster")


def test_all_carriers_give_the_same_numbers(tmp_path):
    data = random_network(1, 3, general=True, horizon=3) | {"solver": {"tolerance": 1e-3}}
    runtimes = [Runtime("local"), Runtime(), Runtime(links="handles"), Runtime(actors=2)]
    files = set()
    for index, runtime in enumerate(runtimes):
        run = meshmpc.train(data, tmp_path / str(index), steps=6, recipe="paper", runtime=runtime)
        files.add((run.policy.read_text(), (run.folder / "history.csv").read_text()))
    assert len(files) == 1
    assert pd.read_csv(run.folder / "history.csv").td_error.notna().all()


def after_first_stretch(monkeypatch, action):
    """Run `action(fleet)` once, while the second stretch of a training run is under way."""
    run_stretch, done = training.run_stretch, []

    async def with_action(fleet, first, *rest):
        if not first or done:
            return await run_stretch(fleet, first, *rest)
        done.append(asyncio.ensure_future(action(fleet)))
        return (await asyncio.gather(run_stretch(fleet, first, *rest), done[0]))[0]

    monkeypatch.setattr(training, "run_stretch", with_action)
    return done


def test_an_agent_holds_only_its_neighbours_handles_and_its_own_data(tmp_path, monkeypatch):
    def holdings(actor):
        """Everything that can be reached from the actor, short of code and the event loop."""
        import ray

        opaque = (
            type,
            types.ModuleType,
            types.FunctionType,
            asyncio.AbstractEventLoop,
            ray.actor.ActorHandle,
        )
        seen, queue = {}, [actor]
        while queue:
            item = queue.pop()
            if id(item) not in seen:
                seen[id(item)] = item
                queue += [] if isinstance(item, opaque) else gc.get_referents(item)
        everywhere = gc.get_objects()
        handles = {i._actor_id.hex() for i in seen.values() if type(i) is ray.actor.ActorHandle}
        problems = {i.name for i in [*seen.values(), *everywhere] if type(i) is Problem}
        return handles, problems, any(type(i) in (World, Subsystem) for i in everywhere)

    async def look(fleet):
        ids = [fleet.actors[host]._actor_id.hex() for host in range(5)]
        return ids, [await fleet.actors[host].__ray_call__.remote(holdings) for host in range(5)]

    done = after_first_stretch(monkeypatch, look)
    meshmpc.train(like_agents(shape="chain", size=4), tmp_path, steps=101)
    ids, held = done[0].result()
    for agent, neighbours in enumerate([[1], [0, 2], [1, 3], [2]]):
        assert held[agent] == ({ids[i] for i in [*neighbours, 4]}, {str(agent + 1)}, False)
    assert held[4][1:] == (set(), True)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return meshmpc.train("academic", tmp_path_factory.mktemp("whole"), steps=200, runtime="local")


@pytest.mark.parametrize(
    ("host", "sign"), [(1, signal.SIGKILL), (3, signal.SIGKILL), (0, signal.SIGSTOP)]
)
def test_training_recovers_by_itself_and_ends_with_the_same_policy(
    tmp_path, monkeypatch, unbroken, host, sign
):
    async def harm(fleet):
        await asyncio.sleep(0.05)
        os.kill(fleet.processes[host][0], sign)

    monkeypatch.setattr(ray_fleet, "STALL_SECONDS", 3)
    after_first_stretch(monkeypatch, harm)
    harmed = meshmpc.train("academic", tmp_path / "harmed", steps=200)
    assert harmed.recoveries >= 1
    for file in ("policy.json", "parameters.csv"):
        assert (harmed.folder / file).read_text() == (unbroken.folder / file).read_text()


def test_bad_streams_are_dropped_and_the_agent_goes_on(tmp_path, monkeypatch):
    async def is_dropped(invitation, frame):
        try:
            channel = await handshake.dial(invitation, "elsewhere")
            with channel.plug:
                await channel.send(frame)
                await asyncio.wait_for(channel.read(10**6), 20)
        except ConnectionResetError:
            return True

    async def intrude(fleet):
        invitation = await fleet.actors[1].invite.remote((0, 0))
        assert invitation.host == "127.0.0.1"
        results = [await is_dropped(replace(invitation, secret=bytes(32)), b"")]
        for frame in (
            HEADER.pack(MAX_PAYLOAD + 1, 1, 0, 0, 1, 0),
            HEADER.pack(0, 1, 9, 0, 1, 0),
            HEADER.pack(0, 1, 0, 2, 1, 0),  # in another agent's name
        ):
            results.append(await is_dropped(await fleet.actors[1].invite.remote((0, 0)), frame))
        assert await fleet.actors[0].invite.remote((2, 0)) is None  # not a neighbour
        return results

    run_stretch, found = training.run_stretch, []

    async def intruding_first(fleet, *rest):
        found.extend(await intrude(fleet))
        return await run_stretch(fleet, *rest)

    monkeypatch.setattr(training, "run_stretch", intruding_first)
    run = meshmpc.train("academic", tmp_path, steps=20)
    assert found == [True] * 4
    assert (run.dropped, run.recoveries) == (0, 0)


def test_a_pin_to_a_node_that_is_not_there_is_an_error():
    data = like_agents(shape="chain", size=2)
    data["network"]["agent"]["node"] = "boiler-room"
    with pytest.raises(meshmpc.RunError, match="boiler-room"):
        meshmpc.solve(data, {"1": np.zeros(2), "2": np.zeros(2)})


def test_a_driver_that_wakes_up_superseded_leaves_the_actors_alone(monkeypatch):
    members = members_of(meshmpc.load("column"), Runtime(actors=1))
    monkeypatch.setattr(registry, "LEASE_SECONDS", 0.5)

    async def work():
        old, new = (ray_fleet.RayFleet(members, direct=True, service="twice") for _ in "12")
        await old.start()
        old._attending.cancel()  # as if it were frozen
        await new.start()
        for deed in (old.trim, lambda: old.replace(0), old.close):
            with contextlib.suppress(SupersededError):
                await deed()
            assert [await new.call(host, "traffic") for host in old.groups] == [(0, 0)] * 2
        new.leaves_running = False
        await new.close()

    blocking(work())


def test_seeds_run_side_by_side_as_each_does_alone(tmp_path):
    options = {"steps": 30, "recipe": "paper"}
    found = meshmpc.train("academic", tmp_path / "all", seeds=[3, 4], **options)
    assert not found.failures
    for seed, run in found.runs.items():
        alone = meshmpc.train(
            "academic", tmp_path / str(seed), seed=seed, runtime="local", **options
        )
        assert run.policy.read_text() == alone.policy.read_text()
