"""Where graphs run: on a given scheduler, on local worker processes, or on this process's threads."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, default_client
from distributed.diagnostics.progressbar import TextProgressBar
from threadpoolctl import threadpool_limits

from censussyn.errors import InputError
from censussyn.pipeline.reporting import Reporter

_CONNECT_SECONDS = 15
# Dask has its workers return freed memory at once, and a third of their time then goes to page faults.
_KEEP_FREED_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator[Client | None]:
    """The client to use. With neither argument it is the one already connected, if any."""
    if workers is not None and scheduler:
        raise InputError("Give either a number of workers or a scheduler's address, not both.")
    if workers is not None and workers < 1:
        raise InputError("The number of workers must be at least 1.")
    with ExitStack() as stack:
        if workers:
            stack.enter_context(dask.config.set(_KEEP_FREED_MEMORY))
            address: Any = stack.enter_context(_local_cluster(workers))
        elif scheduler:
            address = scheduler
        else:
            yield _connected_client()
            return
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError):
            raise InputError(f"No Dask scheduler answers at {scheduler}. Is it running?") from None
        yield client


def _local_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        # A worker under a memory limit spills confidential blocks to the shared temporary folder.
        memory_limit=0,
    )


def _connected_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


@dataclass(frozen=True)
class Executor:
    client: Client | None
    reporter: Reporter

    def __call__(self, label: str, graphs: Sequence[Delayed]) -> list[Any]:
        if not graphs:
            return []
        with self.reporter.task(label) as advance:
            if self.client is None:
                # BLAS rounds differently with more threads, and Dask's workers give it one.
                with threadpool_limits(1):
                    callbacks = [_ThreadProgress(advance)._callback]
                    return list(dask.compute(*graphs, scheduler="threads", num_workers=CPU_COUNT, callbacks=callbacks))
            futures = self.client.compute(list(graphs))
            _ClusterProgress(futures, advance, self.client)
            return self.client.gather(futures)


class _ThreadProgress(Callback):
    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance = advance

    def _posttask(self, key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        done = len(state["finished"])
        self._advance(done / (done + sum(len(state[kind]) for kind in ("ready", "waiting", "running"))))


class _ClusterProgress(TextProgressBar):
    """Making one blocks until its futures end."""

    def __init__(self, futures: list[Any], advance: Callable[[float], None], client: Client) -> None:
        self._advance = advance
        super().__init__(futures, scheduler=client.scheduler.address, interval="50ms")

    def _draw_bar(self, remaining: int, all: int, **_: Any) -> None:
        self._advance(1 - remaining / all if all else 1.0)

    def _draw_stop(self, **_: Any) -> None:
        pass
