"""Files that a web server sent whole, when it was asked for a range."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from censussyn.io import downloads

FILE = bytes(range(100))


@pytest.fixture
def sent():
    return []


@pytest.fixture
def read(sent, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(downloads, "KEPT_BYTES", 250)
    kept = downloads.Downloads()

    def fetch(name):
        sent.append(name)
        time.sleep(0.01)
        return FILE

    return lambda name, start=0: kept.read(name, start, start + 10, lambda: fetch(name))


def test_the_files_last_read_are_kept_within_a_limit(read, sent, tmp_path):
    assert [read(name, 20) for name in "abacab"] == [FILE[20:30]] * 6
    assert sent == list("abcb")
    assert len(list(tmp_path.glob("*/*"))) == 2


def test_threads_wait_for_one_download(read, sent):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(read, "aaaa")) == [FILE[:10]] * 4
    assert sent == ["a"]


def test_a_file_that_was_removed_is_sent_again(read, sent, tmp_path):
    read("a")
    next(tmp_path.glob("*/*")).unlink()
    assert (read("a"), read("a"), sent) == (FILE[:10], FILE[:10], ["a", "a"])


def test_a_query_needs_no_temporary_folder(read, sent, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert (read("a"), read("a"), sent) == (FILE[:10], FILE[:10], ["a", "a"])
