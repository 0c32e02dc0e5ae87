import json
import re
import signal
import subprocess

import psutil
import pytest
from processes import MESHMPC, Api, all_ended, free_port, program, run, started, wait_for

import meshmpc

STATE = json.dumps({i: [0, 0.15] for i in "123"})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "gone.yaml"], "gone.yaml: there is no such file"),
        (["train", "acadmic"], "did you mean 'academic'"),
        (["solve", "academic", "--state", "{1: 2"], "--state, line 1"),
        (["evaluate", "academic", "--episodes", "0"], "episodes: must be a whole number from 1"),
        (["serve", "academic", "--period", "0"], "period: must be from"),
        (["report", "."], "is not a run's folder"),
    ],
)
def test_bad_input_exits_with_2_before_ray_is_even_imported(
    tmp_path, monkeypatch, arguments, message
):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    done = run(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert re.search(r"\| +numpy$", done.stderr, re.MULTILINE)
    assert not re.search(r"\| +ray$", done.stderr, re.MULTILINE)
    assert not list(tmp_path.iterdir())


def test_json_output_has_the_promised_keys(tmp_path):
    def output(*arguments):
        return json.loads(run(*arguments, "--runtime", "local", "--json", cwd=tmp_path).stdout)

    assert output("solve", "academic", "--state", STATE).keys() >= {
        "value",
        "action",
        "converged",
        "iterations",
    }
    trained = output("train", "power", "--episodes", 1)
    assert (trained["steps"], trained["seconds_per_step"] > 0) == (100, True)
    found = output(
        "evaluate", "power", "--policy", trained["policy"], "--episodes", 2, "--mode", "deployment"
    )
    assert len(found["costs"]) == len(found["violations"]) == 2


def test_the_embedded_ray_keeps_to_loopback_and_out_of_the_users_home(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    trace = [
        program("strace"),
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=bind,connect",
        "-o",
        tmp_path / "trace",
    ]
    solve = [*MESHMPC, "solve", "academic", "--state", STATE]
    # In a network of its own, so that a call outward would go nowhere.
    isolated = [
        program("unshare"),
        "--net",
        "--map-root-user",
        "sh",
        "-c",
        f'{program("ip")} link set lo up && exec "$@"',
        "-",
    ]
    subprocess.run([*isolated, *trace, *solve], check=True, capture_output=True)
    calls = [line for line in (tmp_path / "trace").read_text().splitlines() if "AF_INET" in line]
    assert len(calls) > 10
    # Ray finds a free port by binding to port 0 and closing again, without listening.
    outward = [c for c in calls if not re.search(r'127\.0\.0\.1|"::1"|bind.*htons\(0\)', c)]
    assert outward == []
    assert not list((tmp_path / "home").iterdir())


def steps_saved(folder):
    file = folder / "run.json"
    return json.loads(file.read_text())["steps"] if file.exists() else 0


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.usefixtures("brief_comparison")
def test_an_interrupted_run_leaves_a_policy_and_no_process_and_resumes(tmp_path, sign):
    folder, port = tmp_path / "run", free_port()
    command = [
        *MESHMPC,
        "train",
        "academic",
        "--out",
        folder,
        "--steps",
        10**6,
        "--metrics-port",
        port,
    ]
    with started(*command) as process:
        wait_for(lambda: steps_saved(folder))
        assert Api(f"http://127.0.0.1:{port}").metric("steps_total") >= 100
        children = psutil.Process(process.pid).children(recursive=True)
        listening = [
            c for child in children for c in child.net_connections() if c.status == "LISTEN"
        ]
        assert {c.laddr.ip.removeprefix("::ffff:") for c in listening} == {"127.0.0.1"}
        helpers = [child for child in children if "Agent" in child.cmdline()[0]]
        process.send_signal(sign)
        assert process.wait(60) == (1 if sign == signal.SIGINT else -9)
        assert "Traceback" not in process.log()
    for helper in helpers if sign == signal.SIGKILL else []:  # these take a minute to notice
        helper.kill()
    wait_for(lambda: all_ended(children))
    assert meshmpc.Policy.read(folder).parameters(meshmpc.load("academic"))
    steps = steps_saved(folder) + 200
    resumed = meshmpc.train("academic", folder, steps=steps, resume=True, runtime="local")
    unbroken = meshmpc.train("academic", tmp_path / "whole", steps=steps, runtime="local")
    assert resumed.policy.read_text() == unbroken.policy.read_text()
