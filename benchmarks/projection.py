"""The task graphs of a national census, loaded into a real scheduler but not run, and a projection of their time.

A run of 10M records on one core gives each kind of task its cost. Its 5% sample makes its training subsamples and
donor pools as large as they ever get. The product's own stages then build the large graphs, and are answered with that
run's results.
"""

import heapq
import math
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest import mock

import cloudpickle
import dask
import numpy as np
import psutil
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.optimization import cull
from distributed import Client
from measuring import workload_file
from parts import Part
from threadpoolctl import threadpool_limits

from censussyn.compute.executor import Executor
from censussyn.compute.graphs import Graph, merged
from censussyn.compute.reporting import Reporter
from censussyn.ingest.census import BLOCK_RECORDS
from censussyn.pipeline import run
from censussyn.spec.load import valid_spec
from censussyn.studies import workload

MEASURED, MEASURED_FRACTION, FRACTION = 10_000_000, 0.05, 0.01
# The kinds of task, named for their functions, whose total work grows with the census or with the release.
BY_RECORD = {"parse-partition", "store-span", "tally", "sample-span", "summarize-span", "write-span", "pick"}
BY_RELEASED_RECORD = {"gather", "draft", "write", "check-files"}
WORKERS = (2, 16, 64, 256, 1024)


def _ignore(_: str) -> None:
    """No lambda, since a `Timing` is saved with its reporter."""


_QUIET = Reporter(say=None, warn=_ignore)


def kind(key: Any) -> str:
    return (key if isinstance(key, str) else key[0]).rpartition("-")[0]


@dataclass(frozen=True)
class Timing(Executor):
    """Runs graphs on one core, and notes the seconds and number of each kind of task, and the results."""

    seconds: Counter[tuple[str, str]] = field(default_factory=Counter)
    tasks: Counter[tuple[str, str]] = field(default_factory=Counter)
    results: dict[str, list[Any]] = field(default_factory=dict)

    def __call__(self, label: str, graphs: Sequence[Delayed]) -> list[Any]:
        def ended(key: Any, *_: Any) -> None:
            self.seconds[label, kind(key)] += time.perf_counter() - clock[0]  # type: ignore[assignment]
            self.tasks[label, kind(key)] += 1
            clock[0] = time.perf_counter()

        graph, keys = with_checkpoints(self, graphs)
        clock = [time.perf_counter()]
        with threadpool_limits(1), Callback(posttask=ended):
            self.results[label] = list(dask.get(graph, keys))
        return self.results[label]


def with_checkpoints(executor: Executor, graphs: Sequence[Delayed]) -> tuple[Graph, list[Any]]:
    graph, keys = merged(graphs)
    assert executor.checkpoints
    return cull(executor.checkpoints.resumed(graph)[0], keys)[0], keys


@dataclass(frozen=True)
class Recording(Executor):
    """Keeps the graphs, and answers as if a census `times` as large had given the measured results."""

    measured: Timing = field(default_factory=lambda: Timing(None, _QUIET))
    times: int = 1
    records: int = MEASURED
    graphs: dict[str, tuple[Graph, list[Any]]] = field(default_factory=dict)

    def __call__(self, label: str, graphs: Sequence[Delayed]) -> list[Any]:
        self.graphs[label] = with_checkpoints(self, graphs)
        results, count = self.measured.results[label], len(graphs)

        def scaled(counts: Counter[Any], factor: float) -> Counter[Any]:
            return Counter({key: round(value * factor) for key, value in counts.items()})

        if label == "Storing the census":
            return [sum(results * (self.times - 1), results[0])]
        if label == "Counting records":
            names = "strata", "selected", "donors", "exposed_gaps"
            totals: dict[str, Any] = {
                name: sum((getattr(result, name) for result in results), Counter()) for name in names
            }
            return [replace(results[0], **{n: scaled(t, self.times / count) for n, t in totals.items()})] * count
        if label == "Drawing the sample":
            size = round(self.records * self.times * FRACTION)
            starts = np.append(np.arange(0, size, BLOCK_RECORDS), size)
            return [replace(results[0], starts=(starts + number) // count) for number in range(count)]
        return (results * math.ceil(count / len(results)))[:count]


def go_through_stages(spec: dict[str, Any], out: Path, executor: Executor) -> float:
    """Up to publishing. Returns the seconds that it took."""
    shutil.rmtree(out, ignore_errors=True)
    start = time.perf_counter()
    with mock.patch.object(run, "Executor", lambda *_: executor), mock.patch("censussyn.io.paths.check_room"):
        run.run_spec(
            *valid_spec(spec),
            out,
            reporter=_QUIET,
            execute=lambda job, stage: None if stage == "publish" else job.execute(stage),
        )
    seconds = time.perf_counter() - start
    shutil.rmtree(out)
    return seconds


def load_into_scheduler(graphs: dict[str, tuple[Graph, list[Any]]], folder: Path) -> tuple[float, float]:
    """The seconds to take them in, one after another, and the scheduler's peak gigabytes. It has no workers."""
    address = folder / "scheduler.json"
    options = ["--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", "dask", "scheduler", *options, "--scheduler-file", str(address)]
    scheduler, seconds = subprocess.Popen(command, stderr=subprocess.DEVNULL), 0.0
    try:
        with Client(scheduler_file=str(address), set_as_default=False) as client:
            for graph, keys in graphs.values():
                start, futures = time.perf_counter(), client.get(graph, keys, sync=False)
                while not client.run_on_scheduler(lambda dask_scheduler, key=keys[-1]: key in dask_scheduler.tasks):
                    time.sleep(0.01)
                seconds += time.perf_counter() - start
                client.cancel(futures)
        peak = psutil.Process(scheduler.pid).memory_info().rss
        with suppress(OSError):
            peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{scheduler.pid}/status").read_text())[0])
    finally:
        scheduler.terminate()
        scheduler.wait()
    return seconds, peak / 1e9


def makespan(graph: Graph, costs: dict[str, float], workers: int) -> float:
    """Each task starts when its inputs are ready and a worker is free. Moving data takes no time."""
    waiting = {key: len(task.dependencies) for key, task in graph.items()}
    dependents: dict[Any, list[Any]] = {key: [] for key in graph}
    for key, task in graph.items():
        for needed in task.dependencies:
            dependents[needed].append(key)
    ready, now = [key for key, count in waiting.items() if not count], 0.0
    running: list[tuple[float, int, Any]] = []
    while ready or running:
        while ready and len(running) < workers:
            heapq.heappush(running, (now + costs[kind(key := ready.pop())], id(key), key))
        now, _, key = heapq.heappop(running)
        for dependent in dependents[key]:
            waiting[dependent] -= 1
            if not waiting[dependent]:
                ready.append(dependent)
    return now


def time_tasks(source: Path, out: Path) -> Timing:
    measured = Timing(None, _QUIET)
    go_through_stages(workload.specification(source, populations=True, fraction=MEASURED_FRACTION), out, measured)
    if unseen := (BY_RECORD | BY_RELEASED_RECORD) - {name for _, name in measured.tasks}:
        raise RuntimeError(f"No task is named {sorted(unseen)}. Mend BY_RECORD and BY_RELEASED_RECORD.")
    return measured


def project(folder: Path, records: int, measured: Timing, times: int) -> dict[str, dict[str, float]]:
    rows = {}
    shutil.rmtree(links := folder / "links", ignore_errors=True)
    links.mkdir()
    for number in range(times):
        (links / f"{number}.parquet").symlink_to(workload_file(folder, records))
    recording = Recording(None, _QUIET, measured=measured, times=times, records=records)
    spec = workload.specification(links / "*.parquet", populations=True, fraction=FRACTION)
    building = go_through_stages(spec, folder / "out", recording)
    loading, gigabytes = load_into_scheduler(recording.graphs, folder)

    costs: dict[str, dict[str, float]] = {}
    for label, (graph, _) in recording.graphs.items():
        for name, count in Counter(map(kind, graph)).items():
            growth = times if name in BY_RECORD else times * FRACTION / MEASURED_FRACTION
            grows = name in BY_RECORD | BY_RELEASED_RECORD
            share = growth / count if grows else 1 / max(1, measured.tasks[label, name])
            costs.setdefault(label, {})[name] = measured.seconds[label, name] * share

    label = f"{times * records / 10**6:,g}M"
    sizes = [len(graph) for graph, _ in recording.graphs.values()]
    largest = max(len(cloudpickle.dumps(graph)) for graph, _ in recording.graphs.values()) / 1e6
    rows[f"{label}, graphs"] = {
        "tasks": sum(sizes),
        "most_at_once": max(sizes),
        "largest_mb": largest,
        "scheduler_gb": gigabytes,
        "building_seconds": building,
        "loading_seconds": loading,
    }
    for name, left_out in (("populations stored", None), ("populations = false", "Writing the populations")):
        spans = {
            workers: building
            + loading
            + sum(
                makespan(graph, costs[stage], workers)
                for stage, (graph, _) in recording.graphs.items()
                if stage != left_out
            )
            for workers in (1, *WORKERS, 10**9)
        }
        minutes = {f"minutes_on_{workers}": spans[workers] / 60 for workers in WORKERS}
        rows[f"{label}, projected, {name}"] = {"serial_share": spans[10**9] / spans[1], **minutes}
    return rows


def measure(part: Part) -> None:
    records = part.size("records", MEASURED)
    measured = part.once("tasks", time_tasks, workload_file(part.folder, records), part.folder / "out")
    for times in (33, 140):
        for label, row in part.once(f"{times} times", project, part.folder, records, measured, times).items():
            part.add(label, **row)
