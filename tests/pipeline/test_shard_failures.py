"""Workers die and the disk fills while shards are half made, and every store still has the undisturbed bytes."""

import errno
import os
import signal
from contextlib import suppress
from fnmatch import fnmatch

import dask
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from helpers import release_of, spec_for

import censussyn as cs
from censussyn.compute.cluster import WAIT_FOR_RESTARTS
from censussyn.errors import Stopped
from censussyn.io import paths, shards

pytestmark = pytest.mark.slow

STORES = "confidential/census.zarr", "confidential/populations.zarr", "release"
# In each store: when a task sets chunks aside for the second time, and when it has stored some of its shards.
MOMENTS = [
    f"{store}.zarr{moment}"
    for store in ("census", "populations", "sample")
    for moment in (".partial/*/1.partial", "/job/c/*0")
]
HELD_BYTES = 2_000


def bytes_of(out):
    return {
        (store, name): (out / store / name).read_bytes() for store in STORES for name in paths.files_in(out / store)
    }


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """Its tasks hold all their chunks. Those of the other runs set most of them aside."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shards, "blocks_per_shard", lambda blocks, *_: min(blocks, 4))
        folder = tmp_path_factory.mktemp("shards")
        release_of(spec_for(folder), folder / "out")
        yield bytes_of(folder / "out")


def assert_undisturbed(out, undisturbed):
    assert bytes_of(out) == undisturbed
    assert not list(out.rglob("*.partial"))
    assert cs.open_release(out).verify()


def failing_write(notes, fail):
    """A `paths.write` that calls `fail` once at each of `MOMENTS`, in whichever process comes to it first."""
    write = paths.write

    def replacement(place, *arguments, **options):
        for number, moment in enumerate(MOMENTS):
            if fnmatch(str(place), f"*/{moment}"):
                with suppress(FileExistsError):
                    (notes / f"failed-{number}").touch(exist_ok=False)
                    fail(place)
        write(place, *arguments, **options)

    return replacement


def test_several_workers(undisturbed, tmp_path):
    release_of(spec_for(tmp_path), tmp_path / "out", workers=3)
    assert_undisturbed(tmp_path / "out", undisturbed)


def test_killed_workers(undisturbed, tmp_path):
    class Dying(WorkerPlugin):
        def setup(self, worker):
            shards.HELD_BYTES = HELD_BYTES
            paths.write = failing_write(tmp_path, lambda _: os.kill(os.getpid(), signal.SIGKILL))

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    patient = dask.config.set(WAIT_FOR_RESTARTS)
    with patient, LocalCluster(**options, local_directory=tmp_path) as cluster, Client(cluster) as client:
        client.register_plugin(Dying())
        release_of(spec_for(tmp_path), tmp_path / "out")
    assert len(list(tmp_path.glob("failed-*"))) == len(MOMENTS)
    assert_undisturbed(tmp_path / "out", undisturbed)


def test_a_full_disk(undisturbed, tmp_path, monkeypatch):
    def refuse(place):
        with paths.trying("write", place):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(shards, "HELD_BYTES", HELD_BYTES)
    monkeypatch.setattr(paths, "write", failing_write(tmp_path, refuse))
    spec, out = spec_for(tmp_path), tmp_path / "out"
    while len(list(tmp_path.glob("failed-*"))) < len(MOMENTS):
        with pytest.raises(Stopped, match=r"No space left on device\. Finished work is kept"):
            release_of(spec, out)
        assert not (out / "release").exists()
    release_of(spec, out)
    assert_undisturbed(out, undisturbed)
