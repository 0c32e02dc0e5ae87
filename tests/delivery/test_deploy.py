"""The files in deploy/, against their schemas and a real Prometheus."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from processes import ROOT, broker, free_port, program, prometheus, serving, wait_for
from servers import Gateway, valves, written
from typer.main import get_command

from meshmpc.actors.cluster import EMBEDDED, QUIET
from meshmpc.cli.commands import app

DEPLOY = ROOT / "deploy"
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]


def passes(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_prometheus_scrapes_the_service_and_every_panel_has_data(tmp_path):
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    queries = [t["expr"].replace("$__rate_interval", "1m") for p in panels for t in p["targets"]]
    data = valves(f"mqtt://127.0.0.1:{(port := free_port())}", prices="price")

    def has_data(text):
        return (found := query(text)) and all(each["value"][1] != "NaN" for each in found)

    with (
        broker(tmp_path, port),
        Gateway(port, {"a/flow": 45, "b/flow": 45}),
        serving(written(data, tmp_path), "--runtime", "local") as api,
        prometheus(tmp_path, api, {"groups": [{"name": "all", "rules": RULES}]}) as query,
    ):
        for text in queries:
            wait_for(lambda: has_data(text), 40)  # noqa: B023
        wait_for(lambda: has_data('meshmpc:events:share{event="violations"}'), 40)
        exposed = api.get("/metrics")
        api.process.kill()
    assert 'meshmpc_state{agent="a",signal="flow",unit=""}' in exposed
    assert not passes(program("promtool"), "check", "metrics", input=exposed)
    names = set(re.findall(r"^# TYPE (\w+)", exposed, re.MULTILINE))
    used = set(re.findall(r"meshmpc_\w+\b(?!\()", " ".join(rule["expr"] for rule in RULES)))
    assert used <= names
    documented = set(re.findall(r"meshmpc_\w+", (ROOT / "docs/metrics.md").read_text()))
    assert documented == names


def test_prometheus_accepts_its_configuration():
    passes(program("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")


def test_the_compose_file_fits_its_schema_and_mounts_files_that_exist():
    compose = DEPLOY / "compose.yaml"
    passes(
        sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", compose
    )
    mounted = re.findall(r"(\./[\w./]+):", compose.read_text())
    assert len(mounted) == 4
    assert all((DEPLOY / path).exists() for path in mounted)


@pytest.mark.parametrize("name", ["meshmpc", "meshmpc-ray-head", "meshmpc-ray-node"])
def test_systemd_accepts_the_unit(tmp_path, name):
    unit, file = (DEPLOY / f"systemd/{name}.service").read_text(), tmp_path / f"{name}.service"
    file.write_text(unit.replace("/opt/meshmpc/bin", str(Path(sys.executable).parent)))
    assert file.name not in passes(program("systemd-analyze"), "verify", file)


@pytest.mark.parametrize("file", ["Dockerfile", "systemd/ray.env", "../docs/cluster.md"])
def test_each_way_to_start_ray_has_the_settings_of_the_embedded_one(file):
    """Compose and Kubernetes get theirs from the image."""
    given = dict(re.findall(r"(RAY_\w+)=(\w+)", (DEPLOY / file).read_text()))
    for name in ("memory_monitor_refresh_ms", "worker_niceness", "USAGE_STATS_ENABLED"):
        assert given[f"RAY_{name}"] == (QUIET | EMBEDDED)[f"RAY_{name}"]


@pytest.mark.parametrize(
    "file", ["Dockerfile", "compose.yaml", "systemd/meshmpc.service", "kubernetes/service.yaml"]
)
def test_the_options_that_the_files_pass_exist(file):
    known = {
        option
        for parameter in get_command(app).commands["serve"].params
        for option in parameter.opts
    }
    command = re.search(r"serve\b.*(\n +--.*)*", (DEPLOY / file).read_text())[0]
    used = set(re.findall(r"--[a-z-]+", command))
    assert used
    assert used <= known
