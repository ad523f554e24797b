"""Stores whose files each hold several chunks. Only a very large one is sharded, unless a test asks."""

import json
import random
import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, command, people, release_of, spec_for, stored, types_of

import censussyn as cs
from censussyn.errors import Damaged, Stopped
from censussyn.ingest.census import block_size_for
from censussyn.io import chunks, paths, shards
from censussyn.io.store import Store, kind_of
from censussyn.spec.columns import Column
from censussyn.spec.model import Spec

STORES = "release/sample.zarr", "confidential/populations.zarr", "confidential/census.zarr"


@pytest.fixture
def in_shards(monkeypatch):
    """The usual census has a whole shard and half of one. Its chunks are too many to be held."""
    monkeypatch.setattr(shards, "blocks_per_shard", lambda blocks, *_: min(blocks, 4))
    monkeypatch.setattr(shards, "HELD_BYTES", 10_000)


@pytest.fixture
def release(tmp_path):
    """Five blocks, in shards of three."""
    shutil.unpack_archive(ROOT / "tests/fixtures/format-2.zip", tmp_path)
    return tmp_path / "release"


def assert_same_values(sharded, plain):
    for name in STORES:
        found = stored(sharded, name)
        assert found.attrs["format_version"] == 2
        xr.testing.assert_equal(found, stored(plain, name))
        assert sorted(paths.files_in(path := sharded / name)) == sorted(Store.open(path, kind_of(path)).files)
    assert not list(sharded.rglob("*.partial"))
    assert json.loads((sharded / "confidential/manifest.json").read_text())["format_version"] == 1


def test_a_sharded_run_outlasts_a_failed_write_and_has_the_same_values(out, tmp_path, in_shards, monkeypatch):
    spec, folder, write = spec_for(tmp_path), tmp_path / "out", paths.write

    def write_until_full(place, *arguments, **options):
        if str(place).endswith("populations.zarr/income/c/1/0/0/1"):
            raise Stopped("The disk is full.")
        write(place, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(Stopped, match="full"):
        patch.setattr(paths, "write", write_until_full)
        release_of(spec, folder)
    release = release_of(spec, folder)
    assert_same_values(folder, out)
    assert sorted(path.name for path in (folder / STORES[1] / "age/c").iterdir()) == ["0", "1"]
    assert release.verify()
    assert release.mean("income").compute().equals(cs.open_release(out).mean("income").compute())
    xr.testing.assert_equal(cs.open_populations(folder).dataset.load(), stored(out, STORES[1]))


@pytest.mark.slow
def test_households_are_stored_and_assessed_alike_in_shards(tmp_path, request):
    frame = people().assign(home=np.arange(3_000) // 3)
    tables = {"columns": types_of(people()), "households": {"key": "home"}, "sample": {"fraction": 0.9}}
    release_of(spec := spec_for(tmp_path, frame, **tables), tmp_path / "plain")
    plain = cs.assess(tmp_path / "plain", progress=False).findings["headlines"]
    request.getfixturevalue("in_shards")
    release_of(spec, tmp_path / "sharded")
    assert_same_values(tmp_path / "sharded", tmp_path / "plain")
    assert cs.assess(tmp_path / "sharded", progress=False).findings["headlines"] == plain


@pytest.mark.parametrize(
    ("kind", "records", "replaced", "shard_blocks", "files"),
    [
        # Shards of each array and l, then the arrays' metadata and digests, then the store's own with l, i and j.
        ("census", 330_000_000, 0, 51, 198 * 100 + 100 + 1),
        ("populations", 330_000_000, 10, 71, 142 * (10 * 5 + 90) + 100 + 7),
        ("populations", 330_000_000, 100, 113, 90 * 100 * 5 + 100 + 7),
        ("release", 33_000_000, 100, 26, 39 * (100 * 5 + 2) + 2 * 102 + 7),
    ],
)
@pytest.mark.usefixtures("usual_blocks")
def test_a_national_store_has_under_100_000_files(tmp_path, kind, records, replaced, shard_blocks, files):
    names = [f"x{at}" for at in range(100)]
    spec = Spec.model_validate({"columns": dict.fromkeys(names, "number"), "sample": {"fraction": 0.1}})
    columns = [Column(name, "number") for name in names + ["_stratum", "_weight"] * (kind == "release")]
    layout = {"depths": dict.fromkeys(names[:replaced], 3), "copies": (5, 3, 3), "may_shard": True}
    store = Store.create(tmp_path / kind, columns, records, block_size_for(spec), kind=kind, **layout)
    assert store.shard_blocks == shard_blocks
    assert len(set(store.files)) == files < 100_000


def test_only_a_store_of_many_chunks_is_sharded():
    assert [shards.blocks_per_shard(blocks, 100, 8_192) for blocks in (1, 200, 201, 400, 401)] == [1, 1, 2, 2, 3]


def test_a_very_wide_store_still_has_tasks_to_share_out():
    assert shards.blocks_per_shard(320, 15_000, 8_192) == 10
    assert shards.blocks_per_shard(32, 15_000, 8_192) == 1


@pytest.mark.parametrize("blocks", [[0, 1], [1, 2, 3], [0, 2, 1, 3], [0, 1, 1, 2, 3], [0, 1, 2, 3, 4]])
def test_no_part_of_a_shard_can_be_written(tmp_path, in_shards, blocks):
    store = Store.create(tmp_path / "store", [Column("x", "number")], 60, 10, kind="census", may_shard=True)
    with pytest.raises(RuntimeError, match="whole shards"), store.writing() as write:
        for block in blocks:
            write("x", store.blocks[block], np.ones(10))
    with pytest.raises(RuntimeError, match="whole shards"):
        store.write("x", store.blocks[0], np.ones(10))
    assert not (store.path / "x/c").exists()


@pytest.mark.parametrize("harm", [lambda file: file.unlink(), lambda file: file.write_bytes(b"short")])
def test_chunks_that_were_harmed_while_they_waited_are_not_stored(tmp_path, in_shards, harm):
    store = Store.create(tmp_path / "store", [Column("x", "number")], 4_000, 1_000, kind="census", may_shard=True)
    with pytest.raises((Damaged, Stopped), match="working file"), store.writing() as write:
        for block in store.blocks:
            write("x", block, np.random.default_rng(0).random(1_000))
        harm(next(tmp_path.glob("store.partial/*/*")))
    assert not (store.path / "x/c").exists()


def test_another_attempt_frees_the_room_that_a_killed_task_took(tmp_path, in_shards):
    paths.write(left := tmp_path / "store.partial/task/0.partial", b"chunks")
    Store.create(tmp_path / "store", [Column("x", "number")], 60, 10, kind="census", may_shard=True)
    assert not left.exists()


def test_any_harm_to_a_shard_fails_verify_and_gives_no_wrong_value(tmp_path, release):
    choose = random.Random(1)
    for name, kind in zip(STORES, ("release", "populations"), strict=False):
        path = tmp_path / name
        for file in [path / "income/c/1/0/0/1", *path.glob("income/sha256")]:
            data = file.read_bytes()
            flipped = [*range(0, shards.index_bytes(3), 7), *choose.sample(range(len(data)), 5)]
            changes = [data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in flipped]
            for changed in [*changes, b"", data[:20], data[: shards.index_bytes(3)], data[:-1], None]:
                file.unlink() if changed is None else file.write_bytes(changed)
                with pytest.raises(Damaged):
                    (store := Store.open(path, kind)).read("income", range(store.records))
            for changed in (changes[0], changes[-1], data + b"\0"):
                file.write_bytes(changed)
                assert command("verify", path)[0] == 2
            file.write_bytes(data)


def test_sound_chunks_in_the_wrong_order_are_refused(release):
    shard = release / "sample.zarr/income/c/0/0/0/0"
    data, pending = shard.read_bytes(), shards.PendingShards(release)
    edges = shards.edges(data[: shards.index_bytes(3)], 3)
    for at in (1, 0, 2):
        pending.add("", data[edges[at] : edges[at + 1]])
    shard.write_bytes(forged := pending.shard("", 3))
    assert shards.is_intact(forged)
    assert "differs from its checksum" in command("query", release, "mean", "income")[2]
    with pytest.raises(cs.InputError, match="differs from its checksum"):
        cs.open_release(release).dataset.income.load()


@pytest.mark.parametrize(
    "entries", [[52, 2**40] * 3, [0, 9] * 3, [2**64 - 1] * 6, [52, 0] * 3, [52, 2**30, *[2**64 - 1] * 4]]
)
def test_a_forged_index_is_refused(release, entries):
    shard = release / "sample.zarr/age/c/0"
    shard.write_bytes(chunks.with_crc(np.array(entries, "<u8").tobytes()) + shard.read_bytes()[52:])
    with pytest.raises(cs.InputError, match="the index of age/c/0"):
        cs.open_release(release).mean("age").compute()


@pytest.mark.parametrize(
    ("file", "old", "new", "fault"),
    [
        ("zarr.json", '"shard_blocks": 3', '"shard_blocks": 2', "the shards are not ours"),
        ("zarr.json", '"shard_blocks": 3', '"shard_blocks": 999999999999', "more blocks than the store"),
        ("zarr.json", '"format_version": 2', '"format_version": 1', "does not fit the format"),
        ("age/zarr.json", '"start"', '"end"', "the shards are not ours"),
        ("age/zarr.json", '"blosc"', '"gzip"', "the codecs are not ours"),
        ("age/zarr.json", '"codecs"', '"others"', "the shards are not ours"),
    ],
)
def test_metadata_of_other_shards_is_refused(release, file, old, new, fault):
    path = release / "sample.zarr" / file
    path.write_text(json.dumps(json.loads(path.read_text())).replace(old, new))
    with pytest.raises(cs.InputError, match=fault):
        cs.open_release(release)


def test_a_shard_may_not_be_a_link_that_leads_outside(release, tmp_path):
    (shard := release / "sample.zarr/age/c/1").symlink_to(shard.rename(tmp_path / "outside"))
    assert "leads outside" in command("query", release, "mean", "age")[2]
