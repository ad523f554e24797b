"""`deploy/slurm.py` on a real SLURM of one node, which listens on loopback alone."""

import os
import secrets
import shlex
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest
import xarray as xr
from helpers import ROOT, command, spec_for, stored, write_toml

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not os.environ.get("CENSUSSYN_TEST_SLURM"), reason="starts SLURM's daemons as root: set CENSUSSYN_TEST_SLURM=1"
    ),
]

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={node}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/pgid
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={node} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES
"""


def output_of(*arguments):
    return subprocess.run(arguments, capture_output=True, text=True, timeout=60).stdout.strip()


def wait_for(ready):
    for _ in range(200):
        if ready():
            return
        time.sleep(0.3)
    pytest.fail("SLURM never got there")


@pytest.fixture
def slurm(tmp_path_factory, monkeypatch):
    folder, node = tmp_path_factory.mktemp("slurm"), socket.gethostname().split(".")[0]
    assert socket.gethostbyname(node) == "127.0.0.1", "the daemons listen at the address of the machine's name"
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        ports = first.getsockname()[1], second.getsockname()[1]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(node=node, folder=folder, ports=ports))
    (folder / "munge.key").touch(mode=0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))

    with ExitStack() as running:

        def start(*arguments):
            daemon = running.enter_context(subprocess.Popen(arguments))
            running.callback(daemon.terminate)
            return psutil.Process(daemon.pid)

        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        # Forced, since munged expects a folder that all users can enter.
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists)
        daemons = [start("slurmctld", "-D"), start("slurmd", "-D")]
        wait_for(lambda: output_of("sinfo", "--noheader", "--format=%T") == "idle")
        assert {c.laddr.ip for d in daemons for c in d.net_connections() if c.status == "LISTEN"} == {"127.0.0.1"}
        running.callback(wait_for, lambda: not output_of("squeue", "--noheader"))
        running.callback(output_of, "scancel", "--partition=main")
        yield


def test_jobs_give_the_commands_values(slurm, tmp_path, usual_blocks):
    spec = write_toml(tmp_path / "release.toml", spec_for(tmp_path))
    options = "release.toml by-slurm --jobs 1 --cores 1 --interface lo"
    script = f"{shlex.join([sys.executable, str(ROOT / 'deploy/slurm.py')])} {options}"
    submit = ["sbatch", "--wait", "--output=job.log", "--wrap", script]
    done = subprocess.run(submit, cwd=tmp_path, env=os.environ | {"HOME": str(tmp_path)}, timeout=200)
    assert done.returncode == 0, (tmp_path / "job.log").read_text()
    [log] = (tmp_path / ".cache/censussyn").glob("*.err")
    assert "Registered to: tls://127.0.0.1:" in " ".join(log.read_text().split())
    assert command("run", spec, "-o", tmp_path / "by-command")[0] == 0
    xr.testing.assert_identical(stored(tmp_path / "by-slurm"), stored(tmp_path / "by-command"))
