import hashlib
import shutil
import subprocess

import pytest
from helpers import ROOT, command

import censussyn as cs


@pytest.fixture
def release(out, tmp_path):
    return shutil.copytree(out / "release", tmp_path / "release")


def test_the_list_is_what_sha256sum_reads_and_has_every_file(release):
    status, printed, _ = command("verify", release)
    assert status == 0
    assert hashlib.sha256((release / "SHA256SUMS").read_bytes()).hexdigest() in printed
    if not shutil.which("sha256sum"):
        pytest.skip("sha256sum is not installed")
    checked = subprocess.run(["sha256sum", "-c", "SHA256SUMS"], cwd=release, check=True, capture_output=True).stdout
    assert checked.count(b": OK") == sum(path.is_file() for path in release.rglob("*")) - 1


def test_every_fault_is_named(release):
    store = release / "sample.zarr"
    (store / "age/c/1").unlink()
    (store / "job/c/1/0/0/0").write_bytes(b"")
    shutil.copy(store / "income/c/0/0/0/0", store / "income/c/1/0/0/0")
    (store / "sex/zarr.json").write_text((store / "sex/zarr.json").read_text().replace('"F"', '"W"'))
    (release / "seed").write_text("left here by mistake")
    status, _, message = command("verify", release)
    assert (status, "5 problems" in message) == (2, True)
    for fault in (
        "age/c/1 is missing",
        "job/c/1/0/0/0 is damaged",
        "income/c/1/0/0/0 differs",
        "sex/zarr.json differs",
    ):
        assert fault in message
    assert "seed is not part of the release" in message


@pytest.mark.parametrize("text", ["", "nonsense\n"])
def test_a_damaged_list_is_refused(release, text):
    (release / "SHA256SUMS").write_text(text)
    with pytest.raises(cs.InputError, match="SHA256SUMS is"):
        cs.open_release(release)


@pytest.mark.parametrize("place", ["../alone.zarr", "renamed.zarr"])
def test_a_store_parted_from_its_list_answers_with_a_warning_and_is_no_pass(release, place):
    mean = cs.open_release(release).mean("income").compute()["estimate"].to_list()
    moved = (release / "sample.zarr").rename((release / place).resolve())
    with pytest.warns(UserWarning, match="changes to its files would go unnoticed"):
        opened = cs.open_release(moved)
    assert opened.mean("income").compute()["estimate"].to_list() == mean
    with pytest.raises(cs.InputError, match="SHA256SUMS is"):
        opened.verify()


def test_populations_and_a_release_without_a_list_have_their_chunks_checked(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/format-1.zip", tmp_path)
    for store in ("release/sample.zarr", "confidential/populations.zarr"):
        assert command("verify", tmp_path / store)[:2] == (0, "Every chunk is intact.\n")
        (tmp_path / store / "age/c/0").write_bytes(b"\0" * 100)
        assert "age/c/0 is damaged" in command("verify", tmp_path / store)[2]


@pytest.mark.parametrize("harm", [lambda chunk: chunk.unlink(), lambda chunk: chunk.write_bytes(b"\0" * 100)])
def test_a_harmed_chunk_fails_in_xarray_too(release, harm):
    harm(release / "sample.zarr/age/c/1")
    with pytest.raises(ValueError, match=r"incomplete|checksum"):
        cs.open_release(release).dataset.age.load()
