"""Machines fail, on a real cluster, and the release is still the undisturbed one to the byte."""

import os
import shutil
import ssl
import subprocess
import threading
import time
import tomllib
import urllib.error
import urllib.request
from contextlib import suppress

import dask
import pytest
import xarray as xr
from clusters import Cluster, Killer
from distributed import Client, Security
from helpers import command, release_of, spec_for, stored, write_toml

import censussyn as cs
from censussyn.compute.executor import Executor
from censussyn.compute.graphs import map_tasks
from censussyn.compute.reporting import Reporter
from censussyn.pipeline import output, run, stored_run

DRIVER = (
    "import sys, censussyn.ingest.census as c, censussyn.cli.main as m, censussyn.compute.cluster as p;"
    "c.BLOCK_RECORDS = 512; p.CONNECT_SECONDS = 3; sys.exit(m.main(sys.argv[1:]))"
)
POPULATIONS = "confidential/populations.zarr"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster, dask.config.set(cluster.config):
        cluster.add_worker()
        yield cluster


def assert_undisturbed(folder, out):
    assert (folder / "release/SHA256SUMS").read_text() == (out / "release/SHA256SUMS").read_text()
    cs.open_release(folder).verify()
    xr.testing.assert_identical(stored(folder, POPULATIONS), stored(out, POPULATIONS))
    assert not list(folder.rglob("*.partial"))
    assert not (folder / "confidential/scratch").exists()


def finished_chunks(folder):
    """The first `l`'s chunks of income whose tasks are in the journal, each with the identity of its file."""
    numbers = [int(path.name) for path in folder.glob("confidential/scratch/*/stages/populations/journal/*/[0-9]*")]
    chunks = [folder / POPULATIONS / f"income/c/{number // 6}/0/0/{number % 6}" for number in numbers]
    assert 3 <= len(chunks) < 18
    return {chunk: identity(chunk) for chunk in chunks}


def identity(path):
    return path.stat().st_ino, path.stat().st_mtime_ns


@pytest.mark.slow
def test_a_worker_is_killed_in_each_stage_and_others_join(out, tmp_path):
    kinds = ["parse-partition", "store-span", "tally", "run-chain", "shape-models", "write-span", "draft"]
    with Cluster(tmp_path) as cluster, cluster.client() as client:
        client.register_plugin(Killer(tmp_path, kinds))
        ended, workers = threading.Event(), [cluster.add_worker(), cluster.add_worker()]

        def replace_the_dead():
            while not ended.wait(0.05):
                workers[:] = [cluster.add_worker() if worker.poll() else worker for worker in workers]

        (replacer := threading.Thread(target=replace_the_dead)).start()
        try:
            release_of(spec_for(tmp_path), tmp_path / "out")
        finally:
            ended.set()
            replacer.join()
        assert sum(process.poll() == -9 for process in cluster.processes) == len(kinds)
    assert_undisturbed(tmp_path / "out", out)


@pytest.mark.parametrize("victim", ["driver", "scheduler"])
@pytest.mark.slow
def test_a_run_continues_after_its_finished_blocks(cluster, out, tmp_path, victim):
    spec, folder = write_toml(tmp_path / "release.toml", spec_for(tmp_path)), tmp_path / "out"
    cluster.client().close()
    driver = cluster.start("-c", DRIVER, "run", spec, "-o", folder, "--scheduler", cluster.address)
    with suppress(OSError), cluster.client() as client:
        client.register_plugin(
            Killer(tmp_path, ["write-span"], 4, (driver if victim == "driver" else cluster.scheduler).pid)
        )
    assert driver.wait(120) == (-9 if victim == "driver" else 1)
    if victim == "scheduler":
        assert "scheduler was lost. Finished work is kept" in driver.log.read_text()
        cluster.start_scheduler()
        cluster.add_worker()
    cluster.client().close()
    before = finished_chunks(folder)

    changed = write_toml(tmp_path / "other.toml", tomllib.loads(spec.read_text()) | {"impute": {"m1": 4}})
    assert "unfinished run with another specification" in command("run", changed, "-o", folder)[2]
    status, _, progress = command("run", spec, "-o", folder, "--scheduler", cluster.address)
    assert (status, "Reading the input" in progress, "continuing after" in progress) == (0, False, True)
    assert before == {chunk: identity(chunk) for chunk in before}
    assert_undisturbed(folder, out)


def test_a_full_disk_stops_the_run_until_there_is_room(cluster, out, tmp_path, monkeypatch):
    (disk := tmp_path / "disk").mkdir()
    if os.geteuid() or subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", disk]).returncode:
        pytest.skip("making a small disk needs the right to mount")

    def leave(free):
        (disk / "filler").unlink(missing_ok=True)
        (disk / "filler").write_bytes(bytes((room := os.statvfs(disk)).f_bavail * room.f_frsize - free))

    arguments = "run", write_toml(tmp_path / "release.toml", spec_for(tmp_path)), "-o", disk / "out"
    try:
        leave(600_000)
        status, _, message = command(*arguments, "--scheduler", cluster.address)
        assert (status, "The run needs up to" in message) == (1, True)

        (disk / "filler").unlink()
        with monkeypatch.context() as patch:
            stage = run.STAGES["populations"]
            patch.setitem(run.STAGES, "populations", lambda job: (leave(300_000), stage(job)))
            status, _, message = command(*arguments, "--scheduler", cluster.address)
        assert (status, "Reading the input" in message) == (1, False)
        assert "No space left on device. Finished work is kept" in message
        before = finished_chunks(disk / "out")

        (disk / "filler").unlink()
        assert command(*arguments, "--scheduler", cluster.address)[0] == 0
        assert before == {chunk: identity(chunk) for chunk in before}
        assert_undisturbed(disk / "out", out)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_an_unfinished_run_outlasts_a_wrong_address_but_refuses_a_changed_input(tmp_path, monkeypatch):
    spec, folder = spec_for(tmp_path), tmp_path / "out"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setitem(run.STAGES, "plan", lambda job: signal_interrupt())
        release_of(spec, folder)
    with pytest.raises(cs.InputError, match="No Dask scheduler"):
        release_of(spec, folder, scheduler="nonsense://127.0.0.1:1")
    assert (folder / "confidential/census.zarr").exists()
    with (tmp_path / "census.csv").open("a") as file:
        file.write("east,F,30,1.0,clerk,5.0\n")
    with pytest.raises(cs.InputError, match="another specification, input or version"):
        release_of(spec, folder)


def signal_interrupt():
    raise KeyboardInterrupt


def test_an_input_that_changes_while_it_is_read_is_refused(tmp_path, monkeypatch):
    spec, ingest = spec_for(tmp_path), stored_run.ingest
    monkeypatch.setattr(
        stored_run, "ingest", lambda *given: (ingest(*given), os.utime(tmp_path / "census.csv", (1, 1)))
    )
    with pytest.raises(cs.InputError, match="changed while"):
        release_of(spec, tmp_path / "out")


@pytest.mark.parametrize("renames", range(4))
def test_replacing_an_output_can_be_cut_off_at_any_rename(out, tmp_path, monkeypatch, renames):
    spec, folder, rename = spec_for(tmp_path), tmp_path / "out", output.Path.rename
    release_of(spec | {"seed": "another seed, long enough for no warning"}, folder)
    allowed = iter(range(renames))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            output.Path, "rename", lambda *p: signal_interrupt() if next(allowed, None) is None else rename(*p)
        )
        release_of(spec, folder, overwrite=True)
    monkeypatch.setitem(run.STAGES, "ingest", None)
    release_of(spec, folder, overwrite=True)
    assert_undisturbed(folder, out)
    assert {path.name for path in folder.iterdir()} == {"confidential", "release"}


def test_a_client_without_the_certificate_is_turned_away(cluster):
    cluster.client().close()
    anonymous = ssl.create_default_context(cafile=cluster.folder / "tls/ca.pem")
    anonymous.check_hostname = False

    class Anonymous(Security):
        def get_connection_args(self, role):
            return {"ssl_context": anonymous, "require_encryption": True}

    stranger = Security.temporary()
    stranger.tls_ca_file = str(cluster.folder / "tls/ca.pem")
    for address, security in [
        (cluster.address, Anonymous()),
        (cluster.address, stranger),
        (cluster.address.replace("tls:", "tcp:"), Security(require_encryption=False)),
    ]:
        with pytest.raises(OSError):
            Client(address, security=security, timeout=1, set_as_default=False)
    assert "PEER_DID_NOT_RETURN_A_CERTIFICATE" in cluster.scheduler.log.read_text()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="404"):
        direct.open(f"http://127.0.0.1:{cluster.http_port}/info/main/workers.html")


def test_a_lost_chunk_stops_the_run_and_costs_no_other_work(out, tmp_path, monkeypatch):
    spec, folder = spec_for(tmp_path), tmp_path / "out"
    chunk, aside = folder / "confidential/census.zarr/age/c/2", tmp_path / "aside"
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"age/c/2 is missing\. If every worker"):
        stage = run.STAGES["sample"]
        patch.setitem(run.STAGES, "sample", lambda job: (chunk.rename(aside), stage(job)))
        release_of(spec, folder, overwrite=True)
    aside.rename(chunk)
    monkeypatch.setitem(run.STAGES, "ingest", None)
    release_of(spec, folder, overwrite=True)
    assert_undisturbed(folder, out)


def test_a_release_kept_without_its_confidential_folder_is_really_replaced(out, tmp_path, monkeypatch):
    spec, folder = spec_for(tmp_path), tmp_path / "out"
    release_of(spec | {"seed": "another seed, long enough for no warning"}, folder)
    shutil.rmtree(folder / "confidential")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(output.Path, "rename", lambda *_: signal_interrupt())
        release_of(spec, folder, overwrite=True)
    release_of(spec, folder, overwrite=True)
    assert_undisturbed(folder, out)


def test_a_run_with_no_worker_left_stops(tmp_path, monkeypatch):
    monkeypatch.setattr("censussyn.compute.cluster.NO_WORKER_SECONDS", 0.5)
    with Cluster(tmp_path) as cluster, cluster.client(), pytest.raises(OSError, match="has had no worker"):
        release_of(spec_for(tmp_path), tmp_path / "out")


def test_no_task_outlives_a_failure(cluster, tmp_path):
    def work(number):
        if not number:
            raise cs.InputError("bad")
        time.sleep(0.3)
        (tmp_path / str(number)).touch()

    with cluster.client() as client:
        with pytest.raises(cs.InputError):
            Executor(client, Reporter(say=None))("", map_tasks(work, [(number % 2 * number,) for number in range(12)]))
        written = set(tmp_path.iterdir())
        time.sleep(1)
    assert set(tmp_path.iterdir()) == written


def test_a_lost_working_file_is_not_said_to_be_resumable(tmp_path, monkeypatch):
    def lose_the_plan(job):
        (job.output.scratch / "plan").unlink()
        signal_interrupt()

    spec = spec_for(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setitem(run.STAGES, "sample", lose_the_plan)
        release_of(spec, tmp_path / "out")
    with pytest.raises(OSError, match=r"plan is missing.*start again.$"):
        release_of(spec, tmp_path / "out")
