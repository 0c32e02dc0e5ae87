"""The tutorial's two owners as real services, over real TLS. West has an embedded Ray."""

import contextlib
import csv
import os
import re
import shlex
import signal
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import pytest
from processes import ROOT, TOKEN, free_port, program, serving, wait_for
from servers import LOCAL

import meshmpc

TUTORIAL = (ROOT / "docs/owners.md").read_text()


@pytest.fixture
def site(tmp_path, monkeypatch):
    """After the tutorial's first commands, on ports that are free."""
    program("openssl")
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    monkeypatch.chdir(tmp_path)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    (commands,) = re.findall(r"```sh\n(.*?)```", TUTORIAL, re.S)
    subprocess.run(["sh", "-ec", commands], env=os.environ | {"PATH": path}, check=True)
    ports = {"7001": free_port(), "7002": free_port()}
    for file in Path("site").glob("*.yaml"):
        file.write_text(re.sub("700[12]", lambda old: str(ports[old[0]]), file.read_text()))
    return ports


def owner(name, *more):
    (command,) = re.findall(rf"^meshmpc serve (site/{name}\.yaml .*)", TUTORIAL, re.M)
    return serving(*shlex.split(re.sub(r"--port \d+", "", command)), *more)


def peer(api):
    (found,) = api.status()["peers"].values()
    return found


def uses(api, amount):
    return api.metric("share_used") == pytest.approx(amount, abs=0.03)


def test_two_owners_share_the_main_and_outlive_each_other(site, page):
    whole = meshmpc.load(ROOT / "deploy/owners/steam-main.yaml")
    best = meshmpc.evaluate(whole, episodes=1, runtime="local").inputs[0][-1]
    with owner("west", "--state", "state") as west:
        with owner("east", *LOCAL) as east:
            wait_for(
                lambda: west.status()["converged"] and uses(west, best[0]) and uses(east, best[1])
            )
            assert west.metric("border_price", signal="dairy.steam") > 1
            assert abs(peer(west)["skew"]) <= peer(west)["round_trip"] + 0.1
            page.goto(west.url)
            page.get_by_text("dairy.steam → laundry").wait_for()
            page.get_by_text("share 5 of the upper limit 10").wait_for()
            wait_for(lambda: {each["kind"] for each in west.status()["alarms"]} <= {"setpoint"})

            os.kill(gateway := west.status()["border"]["pid"], signal.SIGKILL)
            wait_for(lambda: west.status()["border"]["pid"] != gateway and peer(west)["agreed"])

            changed = meshmpc.load("site/west.yaml").to_dict()
            changed["agents"]["laundry"]["cost"]["setpoint"]["state"] = 25
            meshmpc.apply(changed, west.url, token=TOKEN)
            wait_for(lambda: west.metric("share_used") > best[0] + 0.3 and peer(east)["agreed"])
            east.process.kill()
        wait_for(lambda: peer(west)["state"] == "unreachable" and uses(west, 5))
        assert not west.status()["converged"]
        page.get_by_text("east is not in step").wait_for()
        with owner("east", *LOCAL) as east:
            wait_for(lambda: peer(west)["agreed"] and west.metric("share_used") > 6)
        assert west.metric("plant_restarts_total") == west.metric("agent_restarts_total") == 0

    records = [
        csv.DictReader(Path(f"site/{n}.csv").read_text().splitlines()) for n in ("west", "east")
    ]
    ours, theirs = ({r["time"]: r | {"peer": ""} for r in rows if r["actual"]} for rows in records)
    common = ours.keys() & theirs.keys()
    assert len(common) >= 5 and all(ours[time] == theirs[time] for time in common)


def test_only_the_certificate_on_file_is_let_in(site):
    script = ROOT / "deploy/owners/certificate.sh"
    Path("other").mkdir()
    subprocess.run([script, "other/east"], check=True)

    def answers(folder):
        """Whether west hears a caller out, and tells it what it has done wrong."""
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
        if folder:
            tls.load_cert_chain(f"{folder}/east.crt", f"{folder}/east.key")
        address = "127.0.0.1", site["7001"]
        with (
            contextlib.suppress(OSError),
            tls.wrap_socket(socket.create_connection(address, 30)) as plug,
        ):
            plug.sendall(bytes(28))
            return b"a frame before its hello" in plug.recv(1000)

    with owner("west", *LOCAL) as west:
        wait_for(lambda: answers("site"))
        assert not answers("other") and not answers(None)
        wait_for(lambda: "was turned away" in west.process.log())
        wait_for(lambda: peer(west)["drops"] >= 1)

        # East now has another certificate on file for west than the one that west shows.
        subprocess.run([script, "other/west"], check=True)
        Path("site/west.crt").write_text(Path("other/west.crt").read_text())
        with owner("east", *LOCAL) as east:
            wait_for(lambda: "its certificate is not the one on file" in peer(east)["cause"])
            assert peer(west)["state"] != "in_step"
