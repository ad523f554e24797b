"""What can be checked of the deployment files with no container engine, Kubernetes or SLURM."""

import re
import shlex
import subprocess
import sys

import click
import yaml
from distributed.cli import dask_scheduler, dask_worker
from helpers import ROOT

DEPLOY = ROOT / "deploy"


def pods():
    cluster, _ = yaml.safe_load_all((DEPLOY / "kubernetes/dask-cluster.yaml").read_text())
    runner = yaml.safe_load((DEPLOY / "kubernetes/prefect-worker.yaml").read_text())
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


def test_the_slurm_jobs_connect_with_tls(tmp_path):
    command = [sys.executable, DEPLOY / "slurm.py", "release.toml", "out", "--host", "127.0.0.1", "--show"]
    script = subprocess.run(command, env={"HOME": str(tmp_path)}, check=True, capture_output=True, text=True).stdout
    for expected in ("#SBATCH --cpus-per-task=8", " tls://127.0.0.1:", f"--tls-key {tmp_path}/.cache/censussyn/"):
        assert expected in script
