import threading

import dask
import fsspec
import pandas as pd
import pytest
import xarray as xr
from clusters import Cluster, S3Server
from helpers import command, people, release_of, spec_for, stored, write_toml

import censussyn as cs
from censussyn.compute import locking
from censussyn.errors import Stopped
from censussyn.io import paths


@pytest.fixture(scope="module")
def server():
    server = S3Server()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in server.environment.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": server.environment["AWS_ENDPOINT_URL"]})
        fsspec.filesystem("s3").mkdir("census")
        fsspec.filesystem("s3").pipe("census/people.csv", people().to_csv(index=False).encode())
        yield server
    server.stop()


@pytest.mark.slow
def test_a_run_on_s3_outlasts_a_failing_store_and_is_the_local_one(server, out, tmp_path):
    spec = write_toml(tmp_path / "release.toml", spec_for(tmp_path, input={"path": "s3://census/people.csv"}))
    (tmp_path / "census.csv").unlink()
    with Cluster(tmp_path, server.environment) as cluster, dask.config.set(cluster.config):
        cluster.add_worker()
        cluster.client().close()
        arguments = "run", spec, "-o", "s3://census/out", "--scheduler", cluster.address
        for method, ending in [("GET", "census.zarr/age/c/4"), ("PUT", "release/sample.zarr/job/c/2/0/0/0")]:
            server.refuse = lambda its, path, method=method, ending=ending: its == method and path.endswith(ending)
            status, _, message = command(*arguments)
            assert status == 1
            assert f"{ending}: The quota is used up. Finished work is kept" in message
            with pytest.raises(cs.InputError, match=r"no release|zarr.json is missing"):
                cs.open_release("s3://census/out/release")
        server.refuse = lambda *_: False
        assert command(*arguments)[0] == 0

        query = "mean", "income", "--by", "sex", "--format", "csv"
        answer = command("query", "s3://census/out/release", *query, "--scheduler", cluster.address)[1]
        assert answer == command("query", out / "release", *query)[1]
    # The workers and the scheduler each had a folder of their own, and kept no block in it.
    assert {path.name for path in tmp_path.glob("process-*/**/*") if path.is_file() and path.stat().st_size} == {"log"}

    assert command("verify", "s3://census/out/release")[1] == command("verify", out / "release")[1]
    written = [path for method, path in server.requests if method == "PUT" and "/out/release/" in path]
    assert written[-1].endswith("release/sample.zarr/zarr.json")
    assert "COPY" not in dict(server.requests)
    assert [path for _, path in server.requests].count("/census/out/confidential/populations.zarr/age/c/0") == 1
    assert not fsspec.filesystem("s3").glob("census/out/**/scratch/**")

    xr.testing.assert_identical(cs.open_release("s3://census/out").dataset.load(), stored(out))
    again = cs.open_populations("s3://census/out").sample(0.2).mean("income").compute()
    pd.testing.assert_frame_equal(again, cs.open_populations(out).sample(0.2).mean("income").compute())
    with pytest.raises(cs.InputError, match="can't be replaced there"):
        release_of(spec, "s3://census/out", overwrite=True)


def test_parquet_is_read_from_s3_and_a_missing_file_is_named(server, tmp_path):
    for part in range(2):
        fsspec.filesystem("s3").pipe(f"census/parts/{part}.parquet", people(400, part).to_parquet())
    spec = spec_for(tmp_path, input={"path": "s3://census/parts/*.parquet"}, sample={"fraction": 0.5})
    assert cs.check(spec, progress=False).records == 800
    server.refuse = lambda method, path: path.endswith("parts/1.parquet")
    with pytest.raises(Stopped, match="parts/"):
        cs.check(spec, progress=False)
    server.refuse = lambda *_: False
    with pytest.raises(cs.InputError, match=r"no file s3://census/absent\.csv"):
        cs.check(spec | {"input": {"path": "s3://census/absent.csv"}}, progress=False)


def test_a_lease_keeps_a_second_run_out_until_it_lapses(server, tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "RENEWAL_SECONDS", 0.1)
    root = paths.path_of("s3://census/leased")
    spec = spec_for(tmp_path)
    with locking.locked(root), pytest.raises(cs.InputError, match="Another run"):
        release_of(spec, str(root))
    assert paths.files_in(root) == []

    monkeypatch.setattr(locking, "LEASE_SECONDS", 0.3)
    silent = locking._Lease(root)
    with locking.locked(root) as check:
        check()
        with pytest.raises(Stopped, match="took it over"):
            silent.check()
        silent.release()
        check()


def test_of_two_runs_that_find_no_lease_one_gets_it(server, monkeypatch):
    root, together, outcomes = paths.path_of("s3://census/raced"), threading.Barrier(2), []
    content = locking._Lease._content
    monkeypatch.setattr(locking._Lease, "_content", lambda lease: (together.wait(30), content(lease))[1])

    def take():
        try:
            outcomes.append(locking._Lease(root) and "taken")
        except cs.InputError:
            outcomes.append("refused")

    threads = [threading.Thread(target=take) for _ in range(2)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert sorted(outcomes) == ["refused", "taken"]
