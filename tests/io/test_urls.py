"""Inputs, releases and exports in an object store and on a web server. Both are on loopback."""

import gzip
import http.server
import io
import os
import shutil
import subprocess
import threading
from functools import partial

import fsspec
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xarray as xr
from clusters import S3Server
from helpers import ROOT, people, release_of, spec_for
from upath import UPath

import censussyn as cs
from censussyn.compute import locking
from censussyn.errors import Stopped
from censussyn.io import paths, shards
from censussyn.io.readers import delimited, files, fixed_width, parquet, remote, statistical
from censussyn.io.readers.formats import open_sources
from censussyn.spec.load import validate
from censussyn.spec.model import InputSpec

TABLE = pd.DataFrame({"ID": range(1000, 1600), "AGE": [10 + at * 7 % 83 for at in range(600)]})
LINES = "".join(f"{number}{age}\n" for number, age in TABLE.to_numpy())
DDI = """<codeBook><fileStrc type="rectangular"/><dataDscr>
<var name="ID"><location StartPos="1" EndPos="4"/></var><var name="AGE"><location StartPos="5" EndPos="6"/></var>
</dataDscr></codeBook>"""
CSPRO = """[Dictionary] RecordTypeStart=0 RecordTypeLen=0 [Level] [IdItems] [Item] Name=ID Start=1 Len=4
[Record] Name=PERSON RecordTypeValue='' [Item] Name=AGE Start=5 Len=2""".replace(" ", "\n")


class ExactServer(S3Server):
    def _answer(self, request, respond):
        body = super()._answer(request, respond)
        # A body after HEAD can make the client report a broken connection in place of the refusal.
        return [] if request["REQUEST_METHOD"] == "HEAD" else body


@pytest.fixture(scope="module")
def running():
    server = ExactServer()
    with pytest.MonkeyPatch.context() as patch:
        nothing = dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"], os.devnull)
        for name, value in (server.environment | nothing).items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": server.environment["AWS_ENDPOINT_URL"]})
        server.files = fsspec.filesystem("s3", use_listings_cache=False)
        server.files.mkdir("urls")
        yield server
    server.stop()


@pytest.fixture
def server(running):
    yield running
    running.refuse = lambda *_: False


@pytest.fixture
def web(tmp_path, monkeypatch):
    """The address of a web server on `tmp_path`. It honours ranges only under /ranged, and fails under /broken."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            if self.path.startswith("/ranged") and "Range" in self.headers:
                return self.send_range(tmp_path / self.path[1:])
            return self.send_error(503) if self.path.startswith("/broken") else super().send_head()

        def send_range(self, file):
            if not file.is_file():
                return self.send_error(404)
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            if not (part := file.read_bytes()[first : last + 1]):
                return self.send_error(416)
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{file.stat().st_size}")
            self.send_header("Content-Length", str(len(part)))
            self.end_headers()
            return io.BytesIO(part)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def upload(server, folder, prefix):
    server.files.pipe({f"{prefix}/{name}": (folder / name).read_bytes() for name in paths.files_in(folder)})


def write_input(path):
    """Writes TABLE in the format that the name gives, and returns the settings that it needs."""
    match path.name:
        case "c.csv" | "c.csv.gz" | "c.csv.zip" | "c.csv.bz2" | "c.csv.xz":
            TABLE.to_csv(path, index=False)
        case "c.csv.zst":
            path.write_bytes(pa.compress(TABLE.to_csv(index=False).encode(), "zstd", asbytes=True))
        case "c.parquet":
            TABLE.to_parquet(path, row_group_size=100)
        case "folder":
            TABLE.assign(part=TABLE.index // 300).to_parquet(path, partition_cols=["part"], row_group_size=100)
            (path / "_SUCCESS").touch()
        case "c.xlsx":
            TABLE.to_excel(path, index=False)
        case "c.dta" | "c.sav" | "c.por" | "c.xport":
            getattr(pyreadstat, f"write_{path.suffix[1:]}")(TABLE, path)
        case "c.rds":
            if not shutil.which("Rscript"):
                pytest.skip("R is not installed")
            script = "saveRDS(data.frame(ID = 1000:1599, AGE = 10 + (0:599 * 7) %% 83), 'c.rds')"
            subprocess.run(["Rscript", "-e", script], cwd=path.parent, check=True)
        case "ipums.dat.gz":
            path.write_bytes(gzip.compress(LINES.encode()))
            path.with_name("ipums.xml").write_text(DDI)
        case "ipums.dat" | "cspro.dat":
            path.write_text(LINES)
            path.with_name("ipums.xml" if "ipums" in path.name else "cspro.dcf").write_text(
                DDI if "ipums" in path.name else CSPRO
            )
        case "fixed.txt":
            path.write_text(LINES)
            return {"layout": {"ID": [1, 4], "AGE": [5, 6]}}
    return {}


def sources(url, folder, **settings):
    return open_sources(validate(InputSpec, {"path": url, **settings}), folder, list(TABLE), list(TABLE))


def records(found):
    """The records of every partition in turn, and the number of partitions."""
    parts = [(source, part) for source in found for part in source.partitions()]
    batches = [batch.cells.to_pandas() for source, part in parts for batch in source.read(part, list(TABLE))]
    return pd.concat(batches).map(float).to_numpy().tolist(), len(parts)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(delimited, "PARTITION_BYTES", 1500)
    monkeypatch.setattr(parquet, "_PARTITION_RECORDS", 200)
    monkeypatch.setattr(statistical, "_PARTITION_RECORDS", 250)
    monkeypatch.setattr(fixed_width, "BATCH_RECORDS", 250)
    monkeypatch.setattr(fixed_width, "_SAMPLE_BYTES", 500)


SPLIT = ["c.csv", "c.parquet", "folder", "c.dta", "c.sav"]
OTHERS = ["c.csv.gz", "c.csv.zip", "c.csv.bz2", "c.csv.xz", "c.csv.zst", "c.xlsx", "c.por", "c.xport", "c.rds"]
OTHERS += ["ipums.dat.gz"]


@pytest.mark.parametrize(
    "name", [*SPLIT, "ipums.dat", "cspro.dat", "fixed.txt", *(pytest.param(n, marks=pytest.mark.slow) for n in OTHERS)]
)
def test_every_reader_on_s3(server, tmp_path, small_pieces, name):
    settings = write_input(tmp_path / name)
    upload(server, tmp_path, f"urls/{tmp_path.name}")
    found, parts = records(sources(f"s3://urls/{tmp_path.name}/{name}", tmp_path, **settings))
    assert found == TABLE.to_numpy().tolist()
    assert parts > 2 or name not in SPLIT


@pytest.mark.parametrize("name", ["c.csv", "c.parquet", "c.dta", "c.xlsx", "cspro.dat"])
def test_a_failing_store_is_not_taken_for_a_damaged_file(server, tmp_path, name):
    write_input(tmp_path / name)
    upload(server, tmp_path, "urls/failing")
    found = sources(f"s3://urls/failing/{name}", tmp_path)
    server.refuse = lambda method, path: method == "GET" and path.endswith(name)
    with pytest.raises(Stopped, match="quota"):
        records(found)


def test_little_is_fetched_ahead_until_the_reading_goes_straight_on(server, tmp_path, monkeypatch):
    server.files.pipe("urls/bytes", data := os.urandom(3 << 20))
    (file,), counts, fetch = files.find_files("s3://urls/bytes", tmp_path), [], remote._Ranges._fetch
    monkeypatch.setattr(remote._Ranges, "_fetch", lambda its, n: (fetch(its, n), counts.append(len(its._held))))
    with file.open() as stream:
        for start in (2_000_000, 0):
            stream.seek(start)
            assert stream.read(10) == data[start : start + 10]
        assert counts == [65_536, 65_536]
        assert b"".join(iter(lambda: stream.read(1000), b"")) == data[10:]
    assert len(counts) < 10


@pytest.mark.parametrize("field", ["etag", "last_modified", "generation", "Last-Modified", "ETag"])
def test_a_change_is_seen_whatever_the_store_calls_it(tmp_path, monkeypatch, field):
    (tmp_path / "c").write_text("a")
    versions = []
    for mark, read_at in [(1, 1), (1, 2), (2, 2)]:
        info = {"size": 1, "type": "file", field: mark, "last_accessed_on": read_at}
        monkeypatch.setattr(type(fsspec.filesystem("file")), "info", lambda *_, info=info: info)
        versions.append(files.find_files("c", tmp_path)[0].version)
    assert versions[0] == versions[1] != versions[2]


@pytest.mark.parametrize("name", ["c.csv", "c.parquet", "cspro.dat"])
def test_an_input_on_a_server_that_ignores_ranges(web, tmp_path, small_pieces, monkeypatch, name):
    write_input(tmp_path / name)
    assert records(sources(f"{web}/{name}", tmp_path))[0] == TABLE.to_numpy().tolist()
    monkeypatch.setattr(files, "_MAX_WHOLE_BYTES", 1000)
    with pytest.raises(cs.InputError, match="Download it"):
        sources(f"{web}/{name}", tmp_path)


def same_release(url, out):
    here, there = cs.open_release(out), cs.open_release(url)
    pd.testing.assert_frame_equal(there.mean("income").compute(), here.mean("income").compute())
    with pytest.warns(UserWarning, match="can't be listed"):
        assert there.verify() == here.verify()
    xr.testing.assert_identical(there.dataset.load(), here.dataset.load())


def test_a_release_on_a_web_server(web, tmp_path, out):
    shutil.copytree(out / "release", tmp_path / "a b/release")
    same_release(f"{web}/a b", out)
    with pytest.raises(cs.InputError, match="no release"):
        cs.open_release(f"{web}/absent")
    with pytest.raises(Stopped, match="503"):
        cs.open_release(f"{web}/broken")
    with pytest.raises(cs.InputError, match="web server"):
        cs.open_release(out).export(f"{web}/export")


@pytest.mark.slow
def test_a_release_that_may_not_be_listed(server, out):
    upload(server, out / "release", "urls/public/release")
    keys = {f"/urls/public/release/{name}" for name in paths.files_in(out / "release")}
    server.refuse = lambda _, path: path not in keys
    same_release("s3://urls/public", out)
    with pytest.raises(Stopped, match=r"Either there is no sample\.zarr"):
        cs.open_release("s3://urls/absent")


@pytest.mark.parametrize("folder", ["whole", "ranged"])
def test_shards_on_a_web_server(web, tmp_path, folder):
    shutil.unpack_archive(ROOT / "tests/fixtures/format-2.zip", tmp_path / folder)
    same_release(f"{web}/{folder}", tmp_path / folder)

    shard = tmp_path / folder / "release/sample.zarr/income/c/0/0/0/0"
    shard.write_bytes(shard.read_bytes()[: shards.index_bytes(3)])
    with pytest.raises(cs.InputError, match="damaged"):
        cs.open_release(f"{web}/{folder}").mean("income").compute()


def test_a_server_that_ignores_ranges_sends_each_shard_once(web, tmp_path, monkeypatch):
    shutil.unpack_archive(ROOT / "tests/fixtures/format-2.zip", tmp_path / "out")
    asked, read, expected = [], paths.read, cs.open_release(tmp_path / "out").mean("income").compute()
    monkeypatch.setattr(paths, "read", lambda place, *span: (asked.append(str(place)), read(place, *span))[1])
    assert cs.open_release(f"{web}/out").mean("income").compute().equals(expected)
    sent = [place for place in asked if "/income/c/" in place]
    assert len(sent) == len(set(sent)) > 0

    shard = tmp_path / "out/release/sample.zarr/income/c/0/0/0/0"
    shard.write_bytes(shard.read_bytes()[:-1] + b"?")
    with pytest.raises(cs.InputError, match="damaged"):
        cs.open_release(f"{web}/out").mean("income").compute()


@pytest.mark.slow
def test_shards_are_written_to_s3_and_read_by_ranges(server, out, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "blocks_per_shard", lambda blocks, *_: min(blocks, 4))
    monkeypatch.setattr(shards, "HELD_BYTES", 10_000)
    release = release_of(spec_for(tmp_path), "s3://urls/sharded")
    assert release.verify() == release_of(spec_for(tmp_path), tmp_path / "out").verify()
    assert any(path.endswith(".partial") for _, path in server.requests)
    assert not [key for key in server.files.find("urls/sharded") if ".partial" in key]
    populations, key = cs.open_populations("s3://urls/sharded"), "urls/sharded/confidential/populations.zarr/age/c/0"
    xr.testing.assert_equal(populations.dataset.load(), cs.open_populations(out).dataset.load())
    server.files.pipe(key, server.files.cat(key)[: shards.index_bytes(4)])
    with pytest.raises(cs.InputError, match="damaged"):
        populations.mean("age").compute()


def test_a_path_keeps_its_options(server):
    endpoint = server.environment["AWS_ENDPOINT_URL"] + "/"
    place = paths.path_of(UPath("s3://urls/options", endpoint_url=endpoint, key="other", secret="dummy")) / "file"
    assert (place.fs.endpoint_url, place.fs.key) == (endpoint, "other")


@pytest.mark.parametrize("prefix", ["run[1]", "run?", "ru*"])
def test_a_prefix_is_not_a_glob(server, prefix):
    server.files.pipe({f"urls/globs/{name}/a": b"a" for name in (prefix, "run1", f"{prefix}x")})
    paths.remove(paths.path_of(f"s3://urls/globs/{prefix}"))
    left = server.files.find("urls/globs")
    assert f"urls/globs/{prefix}/a" not in left
    assert {"urls/globs/run1/a", f"urls/globs/{prefix}x/a"} <= set(left)


def test_a_delete_that_silently_fails_is_reported(server, monkeypatch):
    folder = paths.path_of("s3://urls/kept")
    paths.write(folder / "a", b"a")
    for method in ("rm", "rm_file"):
        monkeypatch.setattr(folder.fs, method, lambda *_: None)
    with pytest.raises(Stopped, match="kept 1 of its files"):
        paths.remove(folder)


@pytest.mark.slow
def test_a_run_says_that_working_files_remain(server, tmp_path):
    server.refuse = lambda method, _: method in ("POST", "DELETE")
    small = {"impute": {"m1": 2, "m2": 2}, "sample": {"fraction": 0.5}, "synthesize": None}
    spec = spec_for(tmp_path, people(300)[["age", "hours"]], **small)
    with pytest.raises(Stopped, match="published, but confidential working files remain"):
        release_of(spec, "s3://urls/undeleted")
    spec["columns"]["age"] = {"type": "integer", "max": 20}
    with pytest.warns(UserWarning, match="Confidential working files remain"), pytest.raises(cs.InputError):
        cs.run(spec, "s3://urls/refused", progress=False)


def test_a_lease_whose_write_is_repeated_is_kept(server, monkeypatch):
    root = paths.path_of("s3://urls/repeated")
    write = root.fs.pipe_file
    monkeypatch.setattr(root.fs, "pipe_file", lambda *given, **how: [write(*given, **how) for _ in range(2)])
    with locking.locked(root) as check:
        check()
        assert paths.files_in(root) == [".lock/1"]
    assert paths.files_in(root) == []


def test_an_export_to_s3_is_the_local_one(server, out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    release, there = cs.open_release(out), paths.path_of("s3://urls/export[1]")
    server.refuse = lambda method, path: method == "PUT" and path.endswith("codebook.csv")
    with pytest.raises(Stopped, match="quota"):
        release.export(str(there), stacked=True)
    assert paths.files_in(there) == []
    server.refuse = lambda *_: False
    assert list(map(str, release.export(str(there), stacked=True))) == ["s3://urls/export[1]/copies.csv"]
    assert not list(tmp_path.iterdir())
    release.export(tmp_path, stacked=True)
    assert {name: paths.read(there / name) for name in paths.files_in(there)} == {
        path.name: path.read_bytes() for path in tmp_path.iterdir()
    }
    with pytest.raises(cs.InputError, match="exists"):
        release.export(str(there), stacked=True)


@pytest.mark.slow
def test_the_query_flow_writes_to_s3(server, tmp_path, monkeypatch):
    from censussyn_flows import query

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(query, "estimate", lambda *_: pd.DataFrame({"estimate": [1.5]}))
    monkeypatch.setattr(query, "create_table_artifact", lambda *_, **__: None)
    ask = partial(query.release_query.fn, "release", estimator="mean", target="income", out="s3://urls/answer.csv")
    ask()
    assert server.files.cat_file("urls/answer.csv") == b"estimate\n1.5\n"
    assert not list(tmp_path.iterdir())
    with pytest.raises(cs.InputError, match="exists"):
        ask()
