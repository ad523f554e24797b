"""Timing commands and whole runs, and keeping the figures."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from public_data import ROOT

from censussyn.io import paths
from censussyn.studies import workload

WALL, CPU, PEAK = "seconds", "cpu_seconds", "peak_gb"
PEERS = Path(__file__).with_name("peers")
_BYTES_PER_RECORD = 45
_RUN = (
    "import json, sys; sys.path.insert(0, sys.argv[1]); import censussyn;"
    "censussyn.run(json.loads(sys.argv[2]), sys.argv[3], workers=json.loads(sys.argv[4]))"
)
# A child starts with its parent's peak, so it is started by a process that has none to speak of.
_MEASURE = """
import os, resource, signal, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[2:], start_new_session=True)
for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
    signal.signal(stop, lambda *_: os.killpg(child.pid, signal.SIGKILL))
status, used = child.wait(), resource.getrusage(resource.RUSAGE_CHILDREN)
with open(sys.argv[1], "w") as file:
    print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9, file=file)
sys.exit(status)
"""


class OutOfTime(BaseException):
    """The sitting is over. It is no Exception, so that the code being measured does not catch it."""

    usage: dict[str, float] | None = None
    """What the command that it cut short had used."""
    resumable = False
    lost: tuple[str, float] = ("", 0)
    """The work that must begin again, and the seconds that it had taken."""


@contextmanager
def all_or_nothing(label: str) -> Iterator[None]:
    start = time.monotonic()
    try:
        yield
    except OutOfTime as stop:
        if not stop.resumable:
            stop.lost = label, time.monotonic() - start
        raise


class Figures:
    """Printed as they come, and kept in a JSON file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.rows: dict[str, dict[str, float]] = json.loads(path.read_text()) if path.exists() else {}

    def add(self, label: str, **values: float) -> None:
        self.rows[label] = values
        (draft := self._path.with_suffix(".new")).write_text(json.dumps(self.rows, indent=2))
        draft.replace(self._path)
        print(f"{label:<58}", "  ".join(f"{name} {value:,.4g}" for name, value in values.items()), flush=True)


def ratios(over: Mapping[str, float], under: Mapping[str, float]) -> dict[str, float]:
    return {"wall_ratio": over[WALL] / under[WALL], "cpu_ratio": over[CPU] / under[CPU]}


def scaled(usage: Mapping[str, float], factor: float) -> dict[str, float]:
    return {name: usage[name] * factor for name in (WALL, CPU)}


def best_of(tries: int, work: Callable[[], object]) -> dict[str, float]:
    """The times of the quickest try, in this process."""

    def once() -> tuple[float, float]:
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        return time.perf_counter() - wall, time.process_time() - cpu

    return dict(zip((WALL, CPU), min(once() for _ in range(tries)), strict=True))


def measured_command(arguments: Sequence[str | Path]) -> tuple[dict[str, float], str]:
    """Its seconds, the CPU seconds of all its processes and the peak gigabytes of any one; and what it printed."""
    with tempfile.NamedTemporaryFile("r") as result:

        def usage() -> dict[str, float]:
            return dict(zip((WALL, CPU, PEAK), map(float, result.read().split()), strict=False))

        command = [sys.executable, "-c", _MEASURE, result.name, *arguments]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            try:
                printed, errors = process.communicate()
            except OutOfTime as stop:
                process.terminate()
                process.wait()
                stop.usage = usage()
                raise
        if process.returncode:
            raise RuntimeError(errors)
        return usage(), printed


def made_once(path: Path, write: Callable[[Path], object]) -> Path:
    """A file or folder that appears only when it is whole."""
    if not path.exists():
        shutil.rmtree(draft := path.with_name(f"{path.name}.new"), ignore_errors=True)
        with all_or_nothing(path.name):
            write(draft)
        draft.rename(path)
    return path


def workload_file(folder: Path, records: int) -> Path:
    def write(path: Path) -> None:
        paths.check_room(folder, records * _BYTES_PER_RECORD, "The simulated census needs")
        workload.write_census(path, records)

    return made_once(folder / f"workload-{records}.parquet", write)


def peer_python(folder: Path) -> Path:
    """The peers get an environment of their own, since they pin other versions."""
    python, installed = folder / "peers" / "bin" / "python", folder / "peers" / "installed"
    if not installed.exists():
        subprocess.run([sys.executable, "-m", "venv", folder / "peers"], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "-r", PEERS / "requirements.txt"], check=True)
        installed.touch()
    return python


def release_command(spec: Mapping[str, object], out: Path, source: Path, workers: int | None) -> list[str]:
    """A whole run by the censussyn that is in the folder `source`."""
    return [sys.executable, "-c", _RUN, str(source), json.dumps(spec), str(out), json.dumps(workers)]


def measured_release(
    spec: Mapping[str, object], out: Path, *, source: Path = ROOT, workers: int | None = None
) -> dict[str, float]:
    """A run in a new process, imports and all, with each stage's seconds. It continues an unfinished one in `out`."""
    os.sync()
    usage = measured_command(release_command(spec, out, source, workers))[0]
    stages = json.loads((out / "confidential" / "manifest.json").read_text())["stages"]
    return usage | {name: stage["seconds"] for name, stage in stages.items()}


def run_release(
    spec: Mapping[str, object], out: Path, *, source: Path = ROOT, workers: int | None = None, keep: bool = False
) -> dict[str, float]:
    """A whole run, from its start."""
    shutil.rmtree(out, ignore_errors=True)
    figures = measured_release(spec, out, source=source, workers=workers)
    if not keep:
        shutil.rmtree(out)
    return figures
