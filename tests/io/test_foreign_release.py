"""A release from someone else: whatever was done to its files, it is refused or gives the same answers."""

import copy
import hashlib
import json
import os
import random
import shutil

import google_crc32c
import numpy as np
import pytest
from helpers import ROOT, command

import censussyn as cs
from censussyn.io import chunks

JUNK = [None, True, -1, 0, 1, 2, 10**30, 1.5, float("nan"), "", "..", "/etc", "\0", "\ud800", [], [0], [[]], {}]


@pytest.fixture
def release(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/0.3.0-households.zip", tmp_path)
    return tmp_path / "release"


def relist(release):
    """As a forger would, who leaves only the validation to refuse the files."""
    files = sorted(path for path in release.rglob("*") if path.is_file() and path.name != "SHA256SUMS")
    lines = [f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.relative_to(release)}\n" for path in files]
    (release / "SHA256SUMS").write_text("".join(lines))


def alter(path, **attributes):
    document = json.loads(path.read_text())
    document["attributes"] = {k: v for k, v in (document["attributes"] | attributes).items() if v is not ...}
    path.write_text(json.dumps(document))


def answers(release):
    """None if it is refused."""
    try:
        opened = cs.open_release(release)
        return opened.frame(1, 1, 1).compute().to_csv() + opened.mean("income", by="sex").compute().to_csv()
    except cs.InputError:
        return None


def with_one_value_changed(data, choose):
    node = document = json.loads(data)
    node = document["attributes"] if document["attributes"] and choose.random() < 0.8 else document
    while True:
        key = choose.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not (isinstance(node[key], dict | list) and node[key] and choose.random() < 0.6):
            break
        node = node[key]
    if choose.random() < 0.2:
        del node[key]
    else:
        node[key] = copy.deepcopy(choose.choice(JUNK))
    return json.dumps(document).encode()


def test_any_change_is_refused_or_changes_no_answer(release):
    choose, expected, outcomes = random.Random(1), answers(release), set()
    files = sorted(path for path in release.rglob("*") if path.is_file())
    for path in files:
        data = path.read_bytes()
        at = choose.randrange(len(data))
        changes = [None, data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]]
        if path.name == "zarr.json":
            changes += [with_one_value_changed(data, choose) for _ in range(3)]
        elif "/c/" in str(path):
            changes += [other.read_bytes() for other in path.parents[3].glob("[01]/0/0/0")]  # whole, in the wrong place
        changed = choose.choice([change for change in changes if change != data])
        path.unlink() if changed is None else path.write_bytes(changed)
        outcomes.add(found := answers(release))
        assert found in (None, expected), path
        with pytest.raises(cs.InputError):
            cs.open_release(release).verify()
        path.write_bytes(data)
    assert outcomes == {None, expected}


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_forged_metadata_is_refused_or_works(release):
    choose, refused = random.Random(2), []
    names = ["", "", "", "_stratum", "_cluster", "_weight", "income", "sex"]
    for _ in range(int(os.environ.get("FUZZ_ROUNDS", 60))):
        data = (path := release / "sample.zarr" / choose.choice(names) / "zarr.json").read_bytes()
        path.write_bytes(with_one_value_changed(data, choose))
        relist(release)
        refused.append(answers(release) is None)
        path.write_bytes(data)
    assert set(refused) == {True, False}


def test_a_chunk_in_another_s_place_is_refused(release):
    shutil.copy(release / "sample.zarr/income/c/0/0/0/0", release / "sample.zarr/income/c/1/0/0/0")
    status, _, message = command("query", release, "mean", "income")
    assert (status, "differs from its checksum" in message) == (2, True)
    with pytest.raises(cs.InputError, match="differs from its checksum"):
        cs.open_release(release).dataset.income.load()


def test_the_list_counts_whatever_the_store_says(release):
    alter(release / "sample.zarr/zarr.json", checksums=..., stratum_population=[800, 80])
    with pytest.raises(cs.InputError, match="differs from its checksum"):
        cs.open_release(release)


@pytest.mark.parametrize(
    ("attributes", "fault"),
    [
        ({"m1": ...}, "m1: Field required"),
        ({"records": 10**14, "block_lengths": [10**14]}, "too many blocks"),
        ({"m2": 10**9}, "too many copies"),
        ({"m1": 1}, "the shape of"),
        ({"variables": ["../../elsewhere"]}, "not a name"),
        ({"variables": ["age"]}, "lacks _stratum"),
        ({"block_lengths": [100]}, "do not add up"),
        ({"stratum_population": [80, 39]}, "stratum_population"),
        ({"design": "other"}, "rule is unknown"),
    ],
)
def test_malformed_metadata_is_named(release, attributes, fault):
    alter(release / "sample.zarr/zarr.json", **attributes)
    relist(release)
    with pytest.raises(cs.InputError, match=fault):
        cs.open_release(release)


def test_a_code_without_a_label_is_refused(release):
    alter(release / "sample.zarr/sex/zarr.json", categories=["F"])
    relist(release)
    with pytest.raises(cs.InputError, match="stands for nothing"):
        cs.open_release(release).mean("age", by="sex").compute()


@pytest.mark.parametrize("name", ["sample.zarr", "sample.zarr/age", "sample.zarr/age/c/0", "SHA256SUMS"])
def test_a_link_may_not_lead_outside(release, tmp_path, name):
    (release / name).symlink_to((release / name).rename(tmp_path / "outside"))
    for arguments in (["query", release, "mean", "age"], ["verify", release]):
        status, _, message = command(*arguments)
        assert (status, "leads outside" in message) == (2, True)


def test_the_release_s_folder_may_be_a_link(release, tmp_path):
    (tmp_path / "link").symlink_to(release)
    assert command("verify", tmp_path / "link")[0] == 0


@pytest.mark.parametrize("name", ["{}/outside", "../outside", "..\\outside", "sample.zarr/../../outside"])
def test_the_list_may_not_lead_outside(release, tmp_path, name):
    (tmp_path / "outside").write_bytes(b"")
    with (release / "SHA256SUMS").open("a") as listed:
        listed.write(f"{hashlib.sha256().hexdigest()}  {name.format(tmp_path)}\n")
    status, _, message = command("verify", release)
    assert (status, "SHA256SUMS is damaged" in message) == (2, True)


@pytest.mark.parametrize("name", ["sample.zarr/zarr.json", "sample.zarr/age/c/0", "SHA256SUMS"])
def test_a_huge_file_or_a_pipe_is_not_read(release, name):
    os.truncate(release / name, 1 << 32)
    assert "too large" in command("query", release, "mean", "age")[2]
    (release / name).unlink()
    os.mkfifo(release / name)
    assert "not a regular file" in command("query", release, "mean", "age")[2]


def test_a_chunk_s_header_is_not_trusted():
    choose, values = random.Random(3), np.arange(500) % 7
    packed = chunks.encode(values)[:-4]

    def decodes(body):
        guarded = np.full(len(values) + 16, -1)
        done = chunks.decode(body + google_crc32c.value(body).to_bytes(4, "little"), guarded[8:-8])
        assert (guarded[:8] == -1).all() and (guarded[-8:] == -1).all()
        return done

    assert decodes(packed)
    assert not any(decodes(packed[:length]) for length in range(len(packed)))
    for at in (4, 12):
        assert not decodes(packed[:at] + (2**31 - 1).to_bytes(4, "little") + packed[at + 4 :])
    changed = [choose.randrange(40) for _ in range(2000)]
    assert {decodes(packed[:at] + choose.randbytes(1) + packed[at + 1 :]) for at in changed} == {True, False}
