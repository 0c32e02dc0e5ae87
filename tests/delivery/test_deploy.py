"""The files in deploy/, against their schemas and a real Prometheus."""

import json
import re
import subprocess
import sys
from urllib.parse import urlencode

import kubernetes_validate
import pytest
import yaml
from processes import ROOT, fetch, free_port, program, serving, started, wait_for
from typer.main import get_command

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
    port = free_port()

    def has_data(query):
        _, answer = fetch(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': query})}")
        found = answer["data"]["result"] if isinstance(answer, dict) else []
        return found and all(each["value"][1] != "NaN" for each in found)

    with serving("power", "--runtime", "local", "--period", 0.05) as api:
        exposed = wait_for(
            lambda: "meshmpc_admm_residual{" in (text := api.get("/metrics")) and text
        )
        assert 'meshmpc_state{agent="1",signal="angle",unit="rad"}' in exposed
        assert not passes(program("promtool"), "check", "metrics", input=exposed)
        config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
        config["global"]["scrape_interval"] = "1s"
        config["rule_files"] = [str(DEPLOY / "prometheus" / file) for file in config["rule_files"]]
        config["scrape_configs"][0]["static_configs"][0]["targets"] = [
            api.url.removeprefix("http://")
        ]
        (tmp_path / "prometheus.yml").write_text(yaml.dump(config))
        options = (
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address=127.0.0.1:{port}",
        )
        with started(program("prometheus"), *options, cwd=tmp_path):
            for query in queries:
                wait_for(lambda: has_data(query), 40)  # noqa: B023
    names = set(re.findall(r"^# TYPE (\w+)", exposed, re.MULTILINE))
    assert set(re.findall(r"meshmpc_\w+", " ".join(rule["expr"] for rule in RULES))) <= names
    documented = set(re.findall(r"meshmpc_\w+", (ROOT / "docs/metrics.md").read_text()))
    assert documented == {name for name in names if not name.endswith("_created")}


def test_every_alert_has_passing_unit_tests_and_a_runbook_entry():
    passes(program("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    passes(program("promtool"), "test", "rules", DEPLOY / "prometheus/alerts_test.yml")
    names = [rule["alert"] for rule in RULES]
    assert re.findall(r"^## (\w+)", (DEPLOY / "runbook.md").read_text(), re.MULTILINE) == names
    tested = re.findall(r"alertname: (\w+)", (DEPLOY / "prometheus/alerts_test.yml").read_text())
    assert tested[::2] == tested[1::2] == names


def test_the_kubernetes_manifests_fit_their_schemas():
    """KubeRay's own schema is in no package, so of the RayCluster the pod templates are checked."""
    documents = list(yaml.safe_load_all((DEPLOY / "kubernetes/service.yaml").read_text()))
    spec = yaml.safe_load((DEPLOY / "kubernetes/raycluster.yaml").read_text())["spec"]
    for group in (spec["headGroupSpec"], *spec["workerGroupSpecs"]):
        documents.append({"apiVersion": "v1", "kind": "Pod", **group["template"]})
    for document in documents:
        kubernetes_validate.validate(document, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(
            documents[-1] | {"spec": {"containrs": []}}, "1.33", strict=True
        )
    assert f"\nray=={spec['rayVersion']}\n" in (ROOT / "constraints.txt").read_text()


def test_the_compose_file_fits_its_schema_and_mounts_files_that_exist():
    compose = DEPLOY / "compose.yaml"
    passes(
        sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", compose
    )
    mounted = re.findall(r"(\./[\w./]+):", compose.read_text())
    assert len(mounted) == 4
    assert all((DEPLOY / path).exists() for path in mounted)


def test_systemd_accepts_the_unit(tmp_path):
    unit = (DEPLOY / "systemd/meshmpc.service").read_text()
    (tmp_path / "meshmpc.service").write_text(
        unit.replace("/opt/meshmpc/bin/meshmpc", sys.executable)
    )
    assert "meshmpc.service" not in passes(
        program("systemd-analyze"), "verify", tmp_path / "meshmpc.service"
    )


@pytest.mark.parametrize(
    "file", ["Dockerfile", "compose.yaml", "systemd/meshmpc.service", "kubernetes/raycluster.yaml"]
)
def test_the_options_that_the_files_pass_exist(file):
    known = {
        option
        for parameter in get_command(app).commands["serve"].params
        for option in parameter.opts
    }
    command = re.search(r"serve\b.*(\n +--.*)?", (DEPLOY / file).read_text())[0]
    used = set(re.findall(r"--[a-z-]+", command))
    assert used
    assert used <= known
