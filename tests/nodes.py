"""A real Ray cluster with Redis and TLS. Each node is a network namespace, and there is no way out.

The nodes' cables meet at a bridge in a further namespace, in which the test itself then runs.
"""

import contextlib
import ctypes
import os
import re
import secrets
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import psutil
from processes import MESHMPC, ROOT, TOKEN, Api, accepts, program, started, wait_for

from meshmpc.actors import tls
from meshmpc.actors.cluster import QUIET

LAN, HEAD, DRIVER, WEST, EAST = (f"192.0.2.{number}" for number in (100, 1, 2, 3, 4))
NODES = HEAD, DRIVER, WEST, EAST
ADDRESS, REDIS_PORT = f"{HEAD}:6379", 6390
NETWORK = 0x40000000  # the kind of namespace


def settings_of(file):
    """Of a file in deploy/systemd. Where a key is repeated, the last value."""
    return dict(re.findall(r"^(\w+)=(.*)", (ROOT / "deploy/systemd" / file).read_text(), re.M))


@contextlib.contextmanager
def within_namespace(name):
    """This thread, and the threads, processes and sockets that it makes, are in that network."""
    enter = ctypes.CDLL(None, use_errno=True).setns
    with Path("/proc/thread-self/ns/net").open() as before:
        with Path("/run/netns", name).open() as there:
            assert enter(there.fileno(), NETWORK) == 0
        try:
            yield
        finally:
            assert enter(before.fileno(), NETWORK) == 0


class Cluster(contextlib.ExitStack):
    def start(self):
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir="/tmp", prefix="n")))
        self.tls = self.folder / "tls"
        subprocess.run(
            [ROOT / "deploy/certificates.sh", self.tls, *NODES], check=True, capture_output=True
        )
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}")
        self.environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | QUIET
        self.environment |= settings_of("ray.env") | {
            "HOME": str(self.folder),
            "MESHMPC_TOKEN": TOKEN,
            "MESHMPC_TLS": str(self.tls),
            "RAY_AUTH_TOKEN": secrets.token_hex(),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
        }
        self._wire()
        self.enter_context(self.within(LAN))
        self.redis = self.enter_context(contextlib.ExitStack())
        self.start_redis()
        self.head = self._start_head()
        wait_for(self.head.has_started)
        for address in NODES[1:]:
            wait_for(self._ray(address, f"--address={ADDRESS}").has_started)

    def start_redis(self):
        """Closing `redis` ends it. It keeps its data as that of the Kubernetes manifests does."""
        options = f"--port {REDIS_PORT} --appendonly yes --protected-mode no".split()
        command = program("redis-server"), *options
        self.redis.enter_context(started(*command, cwd=self.folder, stdout=subprocess.DEVNULL))
        wait_for(lambda: accepts(REDIS_PORT))

    @contextlib.contextmanager
    def supervising_the_head(self):
        """As systemd would by the unit, which cannot run here: a head that ends is started anew."""
        unit, done = settings_of("meshmpc-ray-head.service"), threading.Event()
        assert (unit["Restart"], unit["StartLimitIntervalSec"]) == ("always", "0")

        def supervise():
            while not done.wait(0.1):
                if self.head.poll() is not None and not done.wait(float(unit["RestartSec"])):
                    self.head = self._start_head()

        (thread := threading.Thread(target=supervise)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def _start_head(self):
        """It must not see the other nodes' processes, or it takes them for a living head."""
        options = settings_of("meshmpc-ray-head.service")["ExecStart"].split()[2:]
        options.append(f"--temp-dir={self.folder}/r")
        alone = program("unshare"), "--pid", "--fork", "--mount-proc"
        return self._ray(HEAD, *options, prefix=alone, RAY_REDIS_ADDRESS=f"{LAN}:{REDIS_PORT}")

    def within(self, address):
        return within_namespace(self._name(address))

    def run(self, *arguments, command=MESHMPC, **environment):
        """On the driver's node."""
        with self.within(DRIVER):
            options = {"env": self.environment | environment, "capture_output": True, "text": True}
            return subprocess.run(
                [*command, *map(str, arguments)], stdin=subprocess.DEVNULL, **options
            )

    @contextlib.contextmanager
    def serving(self, *arguments):
        command = *MESHMPC, "serve", *arguments, "--address", ADDRESS, "--host", DRIVER
        with contextlib.ExitStack() as stack:
            with self.within(DRIVER):
                process = stack.enter_context(started(*command, env=self.environment))
            api = Api(f"https://{DRIVER}:8080", process, self.tls / "ca.crt")
            wait_for(api.ready)
            yield api

    def cable(self, address, state):
        """At the bridge's end, so that the node itself sees no more than silence."""
        self._ip(
            "-n",
            self._name(LAN),
            "link",
            "set",
            f"to{address[-1]}",
            *(["master", "bridge"] if state == "up" else ["nomaster"]),
        )

    def kill(self, address):
        """End, by id, the processes in one of our own namespaces."""

        def remaining():
            pids = {*map(int, self._ip("netns", "pids", self._name(address)).split())} - {
                os.getpid()
            }
            for pid in pids:
                with contextlib.suppress(psutil.NoSuchProcess):
                    psutil.Process(pid).kill()
            return pids

        wait_for(lambda: not remaining())

    def _wire(self):
        lan = self._name(LAN)
        for address in (LAN, *NODES):
            name, link = self._name(address), "bridge" if address == LAN else "cable"
            self._ip("netns", "add", name)
            self.callback(self._ip, "netns", "delete", name)
            if address == LAN:
                self._ip("-n", lan, "link", "add", link, "type", "bridge")
            else:
                self.callback(self.kill, address)
                ends = f"to{address[-1]}", "type", "veth", "peer", link, "netns", name
                self._ip("-n", lan, "link", "add", *ends)
                self._ip("-n", lan, "link", "set", ends[0], "up", "master", "bridge")
            self._ip("-n", name, "address", "add", f"{address}/24", "dev", link)
            for each in ("lo", link):
                self._ip("-n", name, "link", "set", "dev", each, "up")

    def _ray(self, address, *options, prefix=(), **settings):
        """The head and the driver's node have no CPUs, so that no actor is put there."""
        ray = [Path(sys.executable).with_name("ray"), "start", f"--node-ip-address={address}"]
        ray += [f"--num-cpus={int(address in (WEST, EAST))}", "--object-store-memory=100000000"]
        environment = self.environment | tls.ray_settings(self.tls) | settings
        with self.within(address), (log := self.folder / f"{address}.log").open("w") as file:
            process = subprocess.Popen(
                [*prefix, *ray, *options], env=environment, stdout=file, stderr=file
            )
        self.callback(process.wait)
        self.callback(process.kill)

        def has_started():
            assert not process.poll(), log.read_text()
            return "Ray runtime started" in log.read_text()

        process.has_started = has_started
        return process

    @staticmethod
    def _name(address):
        return f"meshmpc-{os.getpid()}-{address.rsplit('.')[-1]}"

    @staticmethod
    def _ip(*arguments):
        return subprocess.run(
            [program("ip"), *arguments], check=True, capture_output=True, text=True
        ).stdout
