"""Two Ray nodes in network namespaces of their own, joined by one cable and with no way out."""

import contextlib
import json
import os
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
from processes import MESHMPC, Api, program, started, wait_for

from meshmpc.actors.cluster import QUIET

HEAD, WORKER = "192.0.2.1", "192.0.2.2"
ADDRESS = f"{HEAD}:6379"


class InsideApi(Api):
    """The service listens on the head's loopback, so requests are made from in there."""

    def __init__(self, prefix, process):
        super().__init__("http://127.0.0.1:8080", process)
        self._prefix = prefix

    def status(self):
        script = (
            f"import urllib.request as r; print(r.urlopen('{self.url}/v1/status').read().decode())"
        )
        done = subprocess.run(
            [*self._prefix, sys.executable, "-IS", "-c", script], capture_output=True
        )
        return json.loads(done.stdout) if done.returncode == 0 else None

    def running(self):
        """Each agent's node, once all are running."""
        assert self.process.poll() is None, "the service has ended"
        agents = (self.status() or {"agents": {}})["agents"]
        well = all(agent["state"] == "running" for agent in agents.values())
        return well and [agent["node"] for agent in agents.values()]


class TwoNodes(contextlib.ExitStack):
    def __enter__(self):
        self._folder = self.enter_context(tempfile.TemporaryDirectory(dir="/tmp", prefix="n"))
        Path(self._folder, "ray_bootstrap_config.yaml").write_text("{}")
        self.environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | QUIET
        self.environment |= {
            "HOME": self._folder,
            "RAY_AUTH_TOKEN": secrets.token_hex(),
            "RAY_worker_niceness": "0",
        }
        self.environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "1"
        self._names = {
            address: f"meshmpc-{os.getpid()}-{address[-1]}" for address in (HEAD, WORKER)
        }
        return self

    def start(self):
        for name in self._names.values():
            self._ip("netns", "add", name)
            self.callback(self._ip, "netns", "delete", name)
        head, worker = self._names.values()
        self._ip(
            "-n", head, "link", "add", "cable", "type", "veth", "peer", "cable", "netns", worker
        )
        for address, name in self._names.items():
            self._ip("-n", name, "address", "add", f"{address}/24", "dev", "cable")
            for link in ("lo", "cable"):
                self._ip("-n", name, "link", "set", link, "up")
            self.callback(self.kill, address)
        self._ray(HEAD, "--head", "--include-dashboard=false", f"--temp-dir={self._folder}/r")
        self._ray(WORKER, f"--address={ADDRESS}", '--resources={"far": 1}')

    def inside(self, address):
        return [program("ip"), "netns", "exec", self._names[address]]

    def serve(self, *arguments):
        command = [*self.inside(HEAD), *MESHMPC, "serve", *arguments, "--address", ADDRESS]
        return InsideApi(
            self.inside(HEAD), self.enter_context(started(*command, env=self.environment))
        )

    def cable(self, state):
        self._ip("-n", self._names[WORKER], "link", "set", "cable", state)

    def kill(self, address):
        """End, by id, the processes in one of our own namespaces."""
        for pid in self._ip("netns", "pids", self._names[address]).split():
            with contextlib.suppress(psutil.NoSuchProcess):
                psutil.Process(int(pid)).kill()
        wait_for(lambda: not self._ip("netns", "pids", self._names[address]))

    def _ray(self, address, *options):
        ray = [Path(sys.executable).with_name("ray"), "start", f"--node-ip-address={address}"]
        command = [*self.inside(address), *ray, "--object-store-memory=100000000", *options]
        with Path(self._folder, "ray.log").open("w+") as log:
            done = subprocess.run(command, env=self.environment, stdout=log, stderr=log)
            assert done.returncode == 0, Path(log.name).read_text()

    def _ip(self, *arguments):
        return subprocess.run(
            [program("ip"), *arguments], check=True, capture_output=True, text=True
        ).stdout
