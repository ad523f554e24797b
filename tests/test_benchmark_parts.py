"""The benchmarks stop when their time is up, and carry on from what they saved."""

import importlib
import json
import os
import signal
import sys
import time

import pytest
from helpers import ROOT


@pytest.fixture
def measuring(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("measuring")


@pytest.fixture
def sitting(measuring, tmp_path, monkeypatch):
    """Runs a part for three seconds at most, and returns the script's exit status or message."""

    def run(part, *options):
        monkeypatch.setattr(sys, "argv", ["bench", "--folder", str(tmp_path), "--minutes", "0.3", *options])
        try:
            importlib.import_module("parts").run_parts({"part": part}, None)
        except SystemExit as stop:
            return stop.code
        return 0

    handler = signal.getsignal(signal.SIGALRM)
    yield run
    signal.signal(signal.SIGALRM, handler)


def test_a_sitting_carries_on_where_the_last_stopped(sitting, tmp_path):
    begun = []

    def step(name):
        begun.append(name)
        if begun == ["a", "b"]:
            signal.raise_signal(signal.SIGALRM)
        return len(begun)

    def part(part):
        for name in "abc":
            part.add(name, value=part.once(name, step, name))

    def figures():
        return {label: row["value"] for label, row in json.loads((tmp_path / "figures.json").read_text()).items()}

    assert (sitting(part, "--minutes", "10"), figures()) == (75, {"part: a": 1})
    assert (sitting(part, "--minutes", "10"), figures()) == (0, {"part: a": 1, "part: b": 3, "part: c": 4})
    assert (sitting(part, "--minutes", "10", "--again"), begun) == (0, list("abbcabc"))


@pytest.mark.slow
def test_a_command_that_outlasts_a_sitting_is_ended_and_named(sitting, measuring, tmp_path):
    command = ["sh", "-c", 'echo $$ > "$0"; exec sleep 60', tmp_path / "pid"]
    assert "'slow' outlasts a sitting" in sitting(lambda part: part.once("slow", measuring.measured_command, command))
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


@pytest.mark.slow
def test_data_that_outlasts_a_sitting_is_not_taken_for_whole(sitting, measuring, tmp_path):
    def write(draft):
        draft.touch()
        time.sleep(60)

    assert "'data' outlasts a sitting" in sitting(lambda _: measuring.made_once(tmp_path / "data", write))
    assert not (tmp_path / "data").exists()


def test_the_projection_follows_the_release_and_adds_the_reading(measuring):
    runs = {1_000: {"seconds": 100}, 4_000: {"seconds": 250, "ingest": 6, "plan": 2}}
    projected = importlib.import_module("bench").projected
    assert projected(runs, 10_000, 0.1) == pytest.approx(250 + 6_000 * 0.05)
    assert projected(runs, 10_000, 0.01) == pytest.approx(100 + 9_000 * 0.002)
