"""Where graphs run: on a given scheduler, on local worker processes, or on this process's threads."""

import gc
import sys
from collections.abc import Callable, Iterator, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dask import threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.typing import Key
from threadpoolctl import threadpool_limits

from censussyn.compute.checkpoints import Checkpoints
from censussyn.compute.freed_memory import FreedMemory
from censussyn.compute.graphs import Graph, depth_first, merged
from censussyn.compute.reporting import Reporter
from censussyn.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_FROZEN_BY_PYTHON = 1_000
"""Python 3.12 keeps a few hundred objects of its own among the frozen ones."""


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator["Client | None"]:
    """The client to use. With neither argument it is the one already connected, if any."""
    if workers is not None and scheduler:
        raise InputError("Give either a number of workers or a scheduler's address, not both.")
    if workers is not None and workers < 1:
        raise InputError("The number of workers must be at least 1.")
    if not (workers or scheduler or "distributed" in sys.modules):
        yield None
        return
    from censussyn.compute import cluster  # a slow import, which work on threads can skip

    if workers or scheduler:
        with cluster.client_for(workers, scheduler) as client:
            yield client
    else:
        yield cluster.connected_client()


@dataclass(frozen=True)
class Executor:
    """A `Compute` that runs graphs on the client's cluster or, with no client, on this process's threads."""

    client: "Client | None"
    reporter: Reporter
    checkpoints: Checkpoints | None = None
    threads: int | None = None
    """By default, one for each core."""

    def __call__(self, label: str, graphs: Sequence[Delayed]) -> list[Any]:
        if not graphs:
            return []
        graph, keys = merged(graphs)
        if self.checkpoints:
            graph, finished = self.checkpoints.resumed(graph)
            if finished and self.reporter.say:
                self.reporter.say(f"{label:<32}continuing after {finished:,} finished task(s)")
        graph = cull(graph, keys)[0]
        with self.reporter.task(label) as advance, _older_objects_frozen():
            if self.client is not None:
                from censussyn.compute.cluster import run_on

                return run_on(self.client, graph, keys, advance)
            # BLAS rounds differently with more threads, and Dask's workers give it one.
            with threadpool_limits(1), ThreadPoolExecutor(self.threads or CPU_COUNT) as pool:
                callbacks = [its._callback for its in (_InOrder(keys), _ThreadProgress(advance), FreedMemory())]
                return list(threaded.get(graph, keys, pool=pool, callbacks=callbacks))


@contextmanager
def _older_objects_frozen() -> Iterator[None]:
    """Keep the garbage collector from going through the libraries' objects, as every thread waits while it does."""
    if gc.get_freeze_count() > _FROZEN_BY_PYTHON:  # by the caller's program, whose objects must stay so
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


class _InOrder(Callback):
    """Dask's own order may take a fold's parts from the end, so that all of them wait in memory for the first."""

    def __init__(self, keys: list[Key]) -> None:
        self._keys = keys

    def _start_state(self, graph: Graph, state: dict[str, list[Key]]) -> None:
        self._places = depth_first(graph, self._keys)
        self._posttask(None, None, graph, state, None)

    def _posttask(self, key: object, result: object, graph: Graph, state: dict[str, list[Key]], worker: object) -> None:
        state["ready"].sort(key=self._places.__getitem__, reverse=True)  # the next task is taken from the end


class _ThreadProgress(Callback):
    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance = advance

    def _posttask(self, key: object, result: object, graph: object, state: dict[str, Sized], worker: object) -> None:
        done = len(state["finished"])
        self._advance(done / (done + sum(len(state[kind]) for kind in ("ready", "waiting", "running"))))
