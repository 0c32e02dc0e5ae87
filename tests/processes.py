"""Starting programs for tests and benchmarks, and talking to a service."""

import contextlib
import getpass
import json
import os
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import urlencode

import psutil
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parents[1]
MESHMPC = [sys.executable, "-P", "-m", "meshmpc"]
TOKEN = "a test's token"


def program(name):
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    return found or pytest.skip(f"{name} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, seconds=90):
    """The condition's first true value. The limit only keeps a failing test from hanging."""
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.05)
    return found


def all_ended(processes):
    def ended(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


def run(*arguments, **options):
    command = [*MESHMPC, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


@contextlib.contextmanager
def started(*command, **options):
    """A process that is ended, by its id, when the block ends. `.log()` gives its stderr."""
    with tempfile.NamedTemporaryFile("w+") as log:
        options = {"stdout": subprocess.PIPE, "stderr": log, "text": True} | options
        with subprocess.Popen(list(map(str, command)), **options) as process:
            process.log = Path(log.name).read_text
            try:
                yield process
            except BaseException:
                print(process.log()[-4000:], file=sys.stderr)
                raise
            finally:
                process.terminate()
                try:
                    process.wait(40)
                except subprocess.TimeoutExpired:
                    process.kill()


@contextlib.contextmanager
def broker(folder, port, settings="allow_anonymous true"):
    file = folder / "mosquitto.conf"
    file.write_text(
        f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {port} 127.0.0.1\n{settings}\n"
    )
    with started(program("mosquitto"), "-c", file) as process:
        wait_for(lambda: accepts(port))
        yield process


def fetch(url, method="GET", body=None, token=None, authority=None):
    """The status and the body. The status is 0 if nothing answers."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    headers["Content-Type"] = "application/json"
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if authority:
        context.load_verify_locations(authority)
    trust = urllib.request.HTTPSHandler(context=context)
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({}), trust).open(
            urllib.request.Request(url, data, headers, method=method), timeout=60
        )
    except urllib.error.HTTPError as error:
        response = error
    except OSError:
        return 0, None
    with response:
        text = response.read().decode()
    return response.status, json.loads(text) if "json" in response.headers["content-type"] else text


class Api:
    def __init__(self, url, process=None, authority=None):
        self.url, self.process, self._authority = url, process, authority

    def get(self, path):
        return self.send("GET", path)[1]

    def send(self, method, path, body=None, token=TOKEN):
        return fetch(self.url + path, method, body, token, self._authority)

    def status(self):
        return self.get("/v1/status")

    def ready(self):
        assert self.process is None or self.process.poll() is None, "the service has ended"
        return self.send("GET", "/readyz")[0] == 200

    def wait_steps(self, count):
        until = self.status()["step"] + count
        wait_for(lambda: self.status()["step"] >= until)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics"))
        samples = (sample for family in families for sample in family.samples)
        wanted = f"meshmpc_{name}"
        return sum(
            s.value for s in samples if s.name == wanted and labels.items() <= s.labels.items()
        )


@contextlib.contextmanager
def serving(*arguments, environment=None, ready=True):
    port, settings = free_port(), os.environ | {"MESHMPC_TOKEN": TOKEN} | (environment or {})
    with started(*MESHMPC, "serve", *arguments, "--port", port, "--json", env=settings) as process:
        api = Api(f"http://127.0.0.1:{port}", process)
        if "--tls" in arguments:
            authority = arguments[arguments.index("--tls") + 1] / "ca.crt"
            api = Api(f"https://127.0.0.1:{port}", process, authority)
        if ready:
            wait_for(api.ready)
        yield api


@contextlib.contextmanager
def prometheus(folder, api, rules):
    """A real one that scrapes a service. It gives a function from a query to its results."""
    config, port = (
        yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text()),
        free_port(),
    )
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [api.url.removeprefix("http://")]
    (folder / "prometheus.yml").write_text(yaml.dump(config))
    (folder / config["rule_files"][0]).write_text(yaml.dump(rules))

    def query(text):
        _, answer = fetch(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': text})}")
        return answer["data"]["result"] if isinstance(answer, dict) else []

    options = "--config.file=prometheus.yml", "--storage.tsdb.path=data"
    with started(
        program("prometheus"), *options, f"--web.listen-address=127.0.0.1:{port}", cwd=folder
    ):
        yield query
