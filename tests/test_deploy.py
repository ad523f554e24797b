"""What can be checked of the deployment files with no container engine, Kubernetes or SLURM."""

import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import jsonschema
import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker
from helpers import ROOT
from starlette.responses import PlainTextResponse
from starlette.testclient import TestClient
from starlette.websockets import WebSocket, WebSocketDisconnect

DEPLOY = ROOT / "deploy"
TOOLS = Path(sys.prefix) / "tools"  # filled by .ci/run
CHART = TOOLS / "operator/dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator"
needs_operator = pytest.mark.skipif(not CHART.is_dir(), reason="needs the Dask operator's chart: see .ci/run")


def resources():
    return [item for path in sorted(DEPLOY.glob("kubernetes/*")) for item in yaml.safe_load_all(path.read_text())]


def resource(kind):
    [found] = [item for item in resources() if item["kind"] == kind]
    return found


def pods():
    cluster, runner = resource("DaskCluster"), resource("Deployment")
    return [cluster["spec"]["scheduler"]["spec"], cluster["spec"]["worker"]["spec"], runner["spec"]["template"]["spec"]]


def test_dask_accepts_every_command_line():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    lines = [shlex.split(services[name]["command"]) for name in ("scheduler", "worker")]
    for _, name, *arguments in lines + [pod["containers"][0]["args"] for pod in pods()[:2]]:
        program = {"scheduler": dask_scheduler, "worker": dask_worker}[name].main
        parsed = click.Command.make_context(program, name, arguments).params
        assert not parsed["dashboard"]
        assert not [value for value in parsed["preload_argv"] if value.startswith("-")]
        assert parsed["protocol"] == "tls" if name == "scheduler" else parsed["scheduler"].startswith("tls://")


def test_every_pod_has_the_certificates_where_dask_looks():
    assert set(re.findall(r"(/[\w/]+)/\w+\.pem", (DEPLOY / "dask.yaml").read_text())) == {"/run/tls"}
    for pod in pods():
        mounts = {mount["name"]: mount["mountPath"] for mount in pod["containers"][0]["volumeMounts"]}
        assert mounts["tls"] == "/run/tls"
        assert mounts.keys() == {volume["name"] for volume in pod["volumes"]}


def test_the_image_is_built_from_files_that_reach_the_builder():
    copied = [line.split()[1:-1] for line in (DEPLOY / "Dockerfile").read_text().splitlines() if line[:4] == "COPY"]
    allowed = re.findall(r"^!(.+)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert sorted(name for names in copied for name in names) == sorted(allowed)
    assert all((ROOT / name).exists() for name in allowed)


@pytest.mark.parametrize("network", [("--host", "127.0.0.1"), ("--interface", "lo")])
def test_the_slurm_jobs_connect_with_tls_on_the_chosen_network(tmp_path, network):
    command = [sys.executable, DEPLOY / "slurm.py", "release.toml", "out", *network, "--show"]
    script = subprocess.run(command, env={"HOME": str(tmp_path)}, check=True, capture_output=True, text=True).stdout
    for expected in ("#SBATCH --cpus-per-task=8", " tls://127.0.0.1:", f"--tls-key {tmp_path}/.cache/censussyn/"):
        assert expected in script


def test_the_slurm_scheduler_is_given_the_interface(tmp_path):
    # Loopback may be the default address too, so only an interface that is not there tells the two apart.
    command = [sys.executable, DEPLOY / "slurm.py", "release.toml", "out", "--interface", "absent0", "--show"]
    done = subprocess.run(command, env={"HOME": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode != 0
    assert "'absent0' is not a valid network interface" in done.stderr


def compose_config(**settings):
    def run(*command):
        environment = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
        return subprocess.run(command, env=environment | settings, capture_output=True, text=True)

    for program in ([TOOLS / "compose/bin/docker-compose"], ["docker", "compose"]):
        if shutil.which(program[0]) and run(*program, "version").returncode == 0:
            return run(*program, "--file", DEPLOY / "compose.yaml", "config", "--format", "json")
    pytest.skip("needs Docker Compose: see .ci/run")


def test_compose_accepts_the_file_and_builds_the_image_once():
    done = compose_config(CENSUSSYN_DATA="/srv/census", CENSUSSYN_TLS="/srv/tls", PREFECT_AUTH="user:password")
    assert done.returncode == 0, done.stderr
    services = json.loads(done.stdout)["services"]
    [build] = [service["build"] for service in services.values() if "build" in service]
    assert Path(build["context"], build["dockerfile"]).samefile(DEPLOY / "Dockerfile")
    assert {service["image"] for service in services.values()} == {"censussyn"}
    assert sorted(service["pull_policy"] for service in services.values()) == ["build", "never", "never", "never"]
    assert [port["host_ip"] for service in services.values() for port in service.get("ports", [])] == ["127.0.0.1"]


def test_compose_refuses_to_go_without_a_password():
    done = compose_config(CENSUSSYN_DATA="/srv/census", CENSUSSYN_TLS="/srv/tls")
    assert done.returncode != 0
    assert "as user:password" in done.stderr


def test_prefect_in_compose_keeps_its_pages_where_the_images_user_can_write(monkeypatch):
    from prefect.settings import Settings

    service = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["prefect"]
    for name, value in service["environment"].items():
        if name != "PREFECT_HOME":
            monkeypatch.setenv(name, value)
    server = Settings().server
    owned = re.search(r"install -d -o censussyn (.+)", (DEPLOY / "Dockerfile").read_text())[1].split()
    assert str(Path(server.ui.static_directory).parent) in owned
    assert "*" not in server.api.cors_allowed_origins


def test_kubernetes_schemas_accept_every_resource():
    validator = pytest.importorskip("kubernetes_validate")
    # The operator makes pods and a service from the parts of a DaskCluster.
    parts = [("Pod", pod) for pod in pods()] + [("Service", resource("DaskCluster")["spec"]["scheduler"]["service"])]
    made = [{"apiVersion": "v1", "kind": kind, "metadata": {"name": "part"}, "spec": spec} for kind, spec in parts]
    for item in made + [item for item in resources() if item["kind"] != "DaskCluster"]:
        assert validator.validate(item, "1.37", strict=True) == "1.37"
    made[0]["spec"]["containers"][0]["volumeMount"] = []
    with pytest.raises(validator.ValidationError, match="volumeMount"):
        validator.validate(made[0], "1.37", strict=True)


@needs_operator
def test_the_operators_schema_accepts_the_cluster():
    definition = yaml.load((CHART / "crds/daskcluster.yaml").read_text(), yaml.CSafeLoader)["spec"]
    cluster = resource("DaskCluster")
    versions = {f"{definition['group']}/{version['name']}": version for version in definition["versions"]}
    validator = jsonschema.Draft4Validator(versions[cluster["apiVersion"]]["schema"]["openAPIV3Schema"])
    validator.validate(cluster)
    cluster["spec"]["worker"]["replicas"] = "eight"
    assert not validator.is_valid(cluster)


@needs_operator
def test_the_network_policy_lets_the_operator_reach_the_scheduler():
    labels = {"app.kubernetes.io/name": yaml.safe_load((CHART / "Chart.yaml").read_text())["name"]}
    operator = {
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "dask-operator"}},
        "podSelector": {"matchLabels": labels},
    }
    [rule] = [rule for rule in resource("NetworkPolicy")["spec"]["ingress"] if operator in rule["from"]]
    served = pods()[0]["containers"][0]["ports"]
    assert {port["port"] for port in rule["ports"]} == {port["containerPort"] for port in served}


def test_the_prefect_workers_folder_can_be_written_and_has_the_specifications():
    pod = pods()[2]
    [container] = pod["containers"]
    workdir = re.search(r"CENSUSSYN_WORKDIR=(\S+)", (DEPLOY / "Dockerfile").read_text())[1]
    mounts = {mount["name"]: mount for mount in container["volumeMounts"]}
    assert mounts["work"] == {"name": "work", "mountPath": workdir}
    assert {"name": "work", "emptyDir": {}} in pod["volumes"]
    assert container["args"][-1].startswith(f"ln -sf {mounts['specifications']['mountPath']}/* {workdir} && ")


@pytest.mark.parametrize(
    ("headers", "allowed"),
    [
        ({}, True),
        ({"origin": "http://127.0.0.1:4200"}, True),
        ({"origin": "http://localhost:4200", "host": "localhost:4200"}, True),
        ({"origin": "https://elsewhere.example"}, False),
        ({"origin": "http://127.0.0.1:8000"}, False),
        ({"origin": "null"}, False),
        ({"host": "elsewhere.example:4200"}, False),
    ],
)
def test_the_local_server_answers_only_programs_and_its_own_pages(headers, allowed):
    reached = []

    async def app(scope, receive, send):
        reached.append(scope["type"])
        if scope["type"] == "http":
            await PlainTextResponse("")(scope, receive, send)
        else:
            await WebSocket(scope, receive, send).close()

    client = TestClient(runpy.run_path(DEPLOY / "local_server.py")["own_pages_only"](app, 4200))
    headers = {"host": "127.0.0.1:4200"} | headers
    assert client.post("/", headers=headers).status_code == (200 if allowed else 403)
    with pytest.raises(WebSocketDisconnect), client.websocket_connect("/", headers=headers):
        pass
    assert reached == (["http", "websocket"] if allowed else [])


@pytest.mark.parametrize("auth", ["", "password", "user:", "user:pässword"])
def test_the_stack_refuses_a_password_that_would_not_work(tmp_path, auth):
    stack = runpy.run_path(DEPLOY / "stack.py")["Stack"](tmp_path, 0, 0, auth)
    with pytest.raises(SystemExit, match="must be user:password"):
        stack.up()
    assert not list(tmp_path.iterdir())
