"""Connecting to a Dask cluster, or starting one, and running a graph on it."""

import logging
import ssl
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.typing import Key
from distributed import Client, Future, KilledWorker, LocalCluster, Worker, default_client
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError
from distributed.diagnostics.progressbar import TextProgressBar

from censussyn.compute import local_worker
from censussyn.compute.graphs import Graph, ending_together
from censussyn.errors import InputError, Stopped

WAIT_FOR_RESTARTS = {"distributed.deploy.lost-worker-timeout": "1h"}
"""Otherwise a local cluster retires for good a worker that is absent 15 seconds after a death."""
CONNECT_SECONDS = 15
NO_WORKER_SECONDS = 1_800.0
_HALT_SECONDS = 120
# Dask has its workers return freed memory at once, and a third of their time then goes to page faults.
_KEEP_FREED_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
# A ready task goes to a worker at once. By default an idle one would take it over only after a second.
_SHARE_WORK_SOON = {"distributed.scheduler.work-stealing-interval": "100ms"}


@contextmanager
def client_for(workers: int | None, scheduler: str | None) -> Iterator[Client]:
    """A client of a new local cluster of `workers` processes, or of the given scheduler."""
    with ExitStack() as stack:
        address: str | LocalCluster | None = scheduler
        if workers:
            stack.enter_context(dask.config.set(_KEEP_FREED_MEMORY | _SHARE_WORK_SOON | WAIT_FOR_RESTARTS))
            address = stack.enter_context(_local_cluster(workers))
        try:
            if scheduler:
                # A default client that fails to connect stays the default, and breaks all later work.
                Client(address, timeout=CONNECT_SECONDS, set_as_default=False).close()
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS))
        except (OSError, ValueError, TypeError, RuntimeError, ssl.SSLError):
            advice = " Does it accept this client's certificate?" if str(scheduler).startswith("tls:") else ""
            raise InputError(f"No Dask scheduler answers at {scheduler}. Is it running?{advice}") from None
        yield client


def _local_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        # Without a certificate of its own, any user of the machine could connect and read the census.
        security=True,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        # A worker under a memory limit spills confidential blocks to the shared temporary folder.
        memory_limit=0,
        preload=[*dask.config.get("distributed.worker.preload"), local_worker.__name__],
    )


def connected_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def run_on(client: Client, graph: Graph, keys: list[Key], advance: Callable[[float], None]) -> list[Any]:
    """The results of `keys`. `advance` is called with the share of the tasks that are done."""
    try:
        order = ending_together(graph, keys, max(1, sum(client.nthreads().values())))
        # Below 1, so that a task to which another user of the cluster gives a priority still comes first.
        priorities = {key: 1 - place / len(order) for place, key in enumerate(order, 1)}
        futures = client.get(graph, keys, sync=False, priority=priorities.get)
        try:
            _ClusterProgress(futures, _watching_workers(client, advance), client)
            return client.gather(futures)
        except Exception:
            if client.status == "running":
                _halt(client, futures, set(graph))
            raise
    except KilledWorker:
        raise Stopped("Several workers died on the same task. Give each at least 2 GB of memory a thread.") from None
    except (CancelledError, CommClosedError, ClosedClientError, ConnectionError):
        raise Stopped("The connection to the Dask scheduler was lost.") from None


def _halt(client: Client, futures: list[Future], ours: set[Key]) -> None:
    """Cancel our tasks and wait for them, lest they write confidential files into a folder that has been removed."""
    with suppress(Exception):
        client.cancel(futures, force=True)
        deadline = time.monotonic() + _HALT_SECONDS
        while time.monotonic() < deadline:
            time.sleep(0.1)
            if not any(ours & its for its in client.run(_executing).values()):
                return


def _executing(dask_worker: Worker) -> set[Key]:
    return set(dask_worker.active_keys)


def _watching_workers(client: Client, advance: Callable[[float], None]) -> Callable[[float], None]:
    """`advance`, with a time limit on having no worker: the run would wait for ever, and hold its lock."""
    last_seen = time.monotonic()

    def watch(share: float) -> None:
        nonlocal last_seen
        advance(share)
        # The client's own copy, which it keeps fresh. Asking the scheduler from here would block its event loop.
        if client._scheduler_identity.get("n_workers", 1):
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > NO_WORKER_SECONDS:
            raise Stopped(f"The Dask scheduler has had no worker for {NO_WORKER_SECONDS:,.0f} seconds.")

    return watch


class _ClusterProgress(TextProgressBar):
    """Reports progress. Its constructor returns only when the futures have ended."""

    def __init__(self, futures: list[Future], advance: Callable[[float], None], client: Client) -> None:
        self._advance = advance
        super().__init__(futures, scheduler=client.scheduler.address, interval="20ms")

    def _draw_bar(self, remaining: int, all: int, **_: object) -> None:
        self._advance(1 - remaining / all if all else 1.0)

    def _draw_stop(self, **_: object) -> None:
        pass
