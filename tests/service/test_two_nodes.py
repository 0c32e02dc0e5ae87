import os
import subprocess
import time

import pandas as pd
import pytest
import yaml
from processes import MESHMPC, wait_for
from two_nodes import ADDRESS, HEAD, WORKER, TwoNodes

import meshmpc


@pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")
def test_the_service_rides_out_a_partition_and_the_loss_of_a_worker_node(tmp_path, academic_run):
    data, record = meshmpc.load("academic").to_dict(), tmp_path / "steps.csv"
    first = yaml.safe_load(yaml.dump(data["network"]["agent"]).replace("neighbour", "'2'"))
    data["agents"] = {"1": first | {"node": HEAD}}
    (tmp_path / "s.yaml").write_text(yaml.dump(data))
    with TwoNodes() as nodes:
        nodes.start()
        stranger = subprocess.run(
            [*nodes.inside(HEAD), *MESHMPC, "evaluate", "academic", "--address", ADDRESS],
            env=nodes.environment | {"RAY_AUTH_TOKEN": "wrong"},
            capture_output=True,
            text=True,
        )
        assert stranger.returncode == 1
        assert "could not join" in stranger.stderr

        api = nodes.serve(
            tmp_path / "s.yaml", "--policy", academic_run, "--period", 0.1, "--record", record
        )
        assert wait_for(api.running) == [HEAD, HEAD, WORKER]
        for seconds in (1, 6):  # too short to be taken for a hang, and long enough
            nodes.cable("down")
            time.sleep(seconds)
            assert api.status()["agents"]["3"]["state"] != "running"
            nodes.cable("up")
            api.wait_steps(10)
            assert wait_for(api.running) == [HEAD, HEAD, WORKER]
        nodes.kill(WORKER)
        wait_for(lambda: api.running() == [HEAD] * 3, 150)
        api.wait_steps(10)
    steps = pd.read_csv(record)
    assert (steps.step.diff()[1:] == 1).all()
    assert (steps.filter(like="input.").abs() <= 1).all(axis=None)
    assert (steps.late == 1).sum() > 50
    assert (steps.late > 1).mean() < 0.1
