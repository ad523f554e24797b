"""Timing commands and whole runs, and keeping the figures."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from censussyn.io import paths
from censussyn.studies import workload

_BYTES_PER_RECORD = 45
_RUN = (
    "import json, sys, censussyn; censussyn.run(json.loads(sys.argv[1]), sys.argv[2], workers=json.loads(sys.argv[3]))"
)


class Figures:
    """Printed as they come, and kept in a JSON file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.rows: dict[str, dict[str, float]] = json.loads(path.read_text()) if path.exists() else {}

    def add(self, label: str, **values: float) -> None:
        self.rows[label] = values
        self._path.write_text(json.dumps(self.rows, indent=2))
        print(f"{label:<58}", "  ".join(f"{name} {value:,.4g}" for name, value in values.items()), flush=True)


def best_of(tries: int, work: Callable[[], object]) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(tries))


def timed_command(arguments: Sequence[str | Path]) -> tuple[float, float, str]:
    """Its seconds, the peak gigabytes of any one of its processes, and what it printed."""
    # A child starts with its parent's peak, so it is started by a process that has none to speak of.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); subprocess.run(sys.argv[2:], check=True);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss,"
        "file=open(sys.argv[1], 'w'))"
    )
    with tempfile.NamedTemporaryFile("r") as result:
        done = subprocess.run([sys.executable, "-c", measure, result.name, *arguments], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        seconds, kilobytes = map(float, result.read().split())
    return seconds, kilobytes * 1024 / 1e9, done.stdout


def workload_file(folder: Path, records: int) -> Path:
    path = folder / f"workload-{records}.parquet"
    if not path.exists():
        paths.check_room(folder, records * _BYTES_PER_RECORD, "The simulated census needs")
        workload.write_census(draft := path.with_suffix(".new"), records)
        draft.rename(path)
    return path


def run_release(
    spec: Mapping[str, object], out: Path, *, workers: int | None = None, keep: bool = False
) -> dict[str, float]:
    """A whole run in a new process, imports and all."""
    shutil.rmtree(out, ignore_errors=True)
    os.sync()
    seconds, gigabytes, _ = timed_command([sys.executable, "-c", _RUN, json.dumps(spec), out, json.dumps(workers)])
    stages = json.loads((out / "confidential" / "manifest.json").read_text())["stages"]
    if not keep:
        shutil.rmtree(out)
    return {"seconds": seconds, "peak_gb": gigabytes} | {name: stage["seconds"] for name, stage in stages.items()}
