"""The manifests, before a real API server with strict validation and the restricted level."""

import os
import re
import secrets
import subprocess
from pathlib import Path

import pytest
import yaml
from processes import ROOT, fetch, free_port, program, started, wait_for
from servers import certificate, valves

import meshmpc
from meshmpc.driver.runtime import Runtime
from meshmpc.service.settings import Settings
from meshmpc.service.setup import Options, Setup

FILES = "namespace", "redis", "service", "raycluster"
DOCUMENTS = [
    document
    for name in FILES
    for document in yaml.safe_load_all((ROOT / f"deploy/kubernetes/{name}.yaml").read_text())
]
RAY = DOCUMENTS[-1]["spec"]


@pytest.fixture(scope="module")
def create(tmp_path_factory):
    folder, token, (store, peers, port) = (
        tmp_path_factory.mktemp("k"),
        secrets.token_hex(),
        [free_port() for _ in range(3)],
    )
    subprocess.run(
        [ROOT / "deploy/certificates.sh", folder / "tls"], check=True, capture_output=True
    )
    (folder / "tokens").write_text(f"{token},admin,admin,system:masters\n")
    store, peers = (f"http://127.0.0.1:{each}" for each in (store, peers))
    etcd = f"""--listen-client-urls={store} --advertise-client-urls={store}
        --listen-peer-urls={peers}
        --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}"""
    server = f"""--etcd-servers={store} --bind-address=127.0.0.1 --advertise-address=127.0.0.1
        --secure-port={port} --endpoint-reconciler-type=none --token-auth-file=tokens
        --tls-cert-file=tls/tls.crt --tls-private-key-file=tls/tls.key --cert-dir=.
        --service-account-key-file=tls/tls.crt --service-account-signing-key-file=tls/tls.key
        --service-account-issuer=test --disable-admission-plugins=ServiceAccount"""

    def send(path, body=None):
        url, method = f"https://127.0.0.1:{port}{path}", "POST" if body else "GET"
        return fetch(url, method, body, token, folder / "tls/ca.crt")

    def create(document):
        version, kind = document["apiVersion"], document["kind"].lower()
        scope = "" if kind in ("namespace", "customresourcedefinition") else "/namespaces/meshmpc"
        plural = f"{kind[:-1]}ies" if kind.endswith("y") else f"{kind}s"
        root = "apis" if "/" in version else "api"
        return send(f"/{root}/{version}{scope}/{plural}?fieldValidation=Strict", document)

    with (
        started(program("etcd"), *etcd.split(), cwd=folder),
        started(program("kube-apiserver"), *server.split(), cwd=folder) as process,
    ):
        wait_for(lambda: send("/readyz")[0] == 200 or process.poll())
        assert create(DOCUMENTS[0])[0] == 201
        yield create
        process.kill()


def pod(template):
    claims = [{"name": "data", "emptyDir": {}}, *template["spec"].get("volumes", [])]
    spec = template["spec"] | {"volumes": claims}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"generateName": "p"}, "spec": spec}


def test_the_manifests_and_all_their_pods_are_accepted(create):
    """No package has KubeRay's definition, so the RayCluster is sent only if a file gives that."""
    groups = [each["spec"] for each in DOCUMENTS[1:]] + [
        RAY["headGroupSpec"],
        *RAY["workerGroupSpecs"],
    ]
    pods = [pod(each["template"]) for each in groups if "template" in each]
    assert len(pods) == 4
    for document in DOCUMENTS[1:-1] + pods:
        code, answer = create(document)
        assert code == 201, answer
    if file := os.environ.get("MESHMPC_KUBERAY_CRD"):
        assert create(yaml.safe_load(Path(file).read_text()))[0] == 201
        wait_for(lambda: create(DOCUMENTS[-1])[0] == 201, 20)
        rolling = RAY | {"upgradeStrategy": {"type": "RollingUpdate"}}
        code, answer = create(DOCUMENTS[-1] | {"spec": rolling})  # so the manual has a pause
        assert (code, 'supported values: "Recreate", "None"' in answer["message"]) == (422, True)
    assert RAY["upgradeStrategy"] == {"type": "None"}
    head = RAY["headGroupSpec"]["template"]["spec"]["containers"][0]["resources"]
    assert head["requests"]["memory"] == head["limits"]["memory"] == "5Gi"
    assert f"\nray=={RAY['rayVersion']}\n" in (ROOT / "constraints.txt").read_text()


@pytest.mark.parametrize(
    ("fault", "code"), [({"securityContext": {}}, 403), ({"volumse": []}, 400)]
)
def test_the_server_refuses_a_lax_pod_and_an_unknown_key(create, fault, code):
    assert create(pod({"spec": RAY["headGroupSpec"]["template"]["spec"] | fault}))[0] == code


def test_a_link_with_certificates_runs_in_a_workers_pod(tmp_path, monkeypatch):
    """The secrets of the manual reach the workers, and the driver needs none of them."""
    manual = (ROOT / "docs/cluster.md").read_text()
    worker = RAY["workerGroupSpecs"][0]["template"]["spec"]
    (container,), (volume,) = worker["containers"], worker["volumes"]
    for secret in (container["envFrom"][0]["secretRef"]["name"], volume["secret"]["secretName"]):
        assert f"create secret generic {secret} " in manual
        assert secret not in (ROOT / "deploy/kubernetes/service.yaml").read_text()
    variables = dict(re.findall(r"(MESHMPC_EQUIPMENT_PLC_\w+)=(/\S+)", manual))
    folders = {str(Path(path).parent) for path in variables.values()}
    assert (len(variables), folders) == (3, {container["volumeMounts"][0]["mountPath"]})

    data = valves("opc.tcp://plc.invalid:4840", "ns=2;s={}")
    data["equipment"]["credentials"] = "plc"

    def setup():
        return Setup(meshmpc.load(data), Settings(), Options(1.0, Runtime("ray")))

    at_the_driver = setup()
    assert [side.with_driver for side in at_the_driver.members.sides.values()] == [False]
    for name in variables:
        with pytest.raises(ValueError, match="its node"):  # half of them would not encrypt
            at_the_driver.sites[0].login()
        monkeypatch.setenv(name, certificate(tmp_path, "plc")["cert"])
    assert at_the_driver.sites[0].login().ca == str(tmp_path / "plc.crt")
    assert [side.with_driver for side in setup().members.sides.values()] == [True]
