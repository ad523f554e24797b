"""The processes that run the page's queries. Unlike a thread, a process can be stopped when its time is up."""

import asyncio
import os
import pickle
import sys
from asyncio.subprocess import PIPE, Process
from contextlib import suppress
from typing import Any

import pandas as pd

from censussyn.errors import InputError, Stopped
from censussyn.io.store import Store
from censussyn.page import limits, worker
from censussyn.query.requests import Request


class PageBusy(Exception):
    """Every worker stayed busy for as long as a query may wait."""


class PageWorkers:
    """Workers start as they are needed. One is kept spare, so that a query seldom waits for the imports."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._places = asyncio.Semaphore(limits.MAX_RUNNING)
        self._idle: list[asyncio.Task[Process]] = []
        """Each gives a process once it is ready. The last is the most recently used."""
        self._running = 0
        self._processes: set[Process] = set()

    async def start(self) -> None:
        self._idle = [asyncio.create_task(self._spawn()) for _ in range(2)]
        await asyncio.gather(*self._idle)

    async def close(self) -> None:
        for starting in self._idle:
            starting.cancel()
        await asyncio.gather(*self._idle, return_exceptions=True)
        await asyncio.gather(*map(self._end, list(self._processes)))

    async def compute(self, request: Request) -> pd.DataFrame:
        """Cancelling this stops the query."""
        try:
            await asyncio.wait_for(self._places.acquire(), limits.MAX_WAIT)
        except TimeoutError:
            raise PageBusy(f"The page is busy with {limits.MAX_RUNNING} other queries. Try again shortly.") from None
        try:
            reply = await self._ask_one(request)
        finally:
            self._places.release()
        if isinstance(reply, Exception):
            raise reply
        return reply

    async def _ask_one(self, request: Request) -> pd.DataFrame | Exception:
        self._idle = [task for task in self._idle if not _has_ended(task)]
        self._keep_spare()
        started = self._idle.pop()
        self._running += 1
        self._keep_spare()
        try:
            reply = await asyncio.wait_for(self._exchange(await started, request), limits.MAX_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The query was stopped at the page's limit of {limits.MAX_SECONDS} seconds. "
                "The command censussyn query has no such limit."
            ) from None
        finally:
            self._running -= 1
        self._idle.append(started)
        return reply

    def _keep_spare(self) -> None:
        if not self._idle and self._running < limits.MAX_RUNNING:
            self._idle.append(asyncio.create_task(self._spawn()))

    async def _spawn(self) -> Process:
        # It imports from where this process does, and not from the current folder, which may be a stranger's release.
        # A session of its own keeps Ctrl-C from it.
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", worker.__name__),
            stdin=PIPE,
            stdout=PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )
        self._processes.add(process)
        await self._exchange(process, self._store)
        return process

    async def _exchange(self, process: Process, message: object) -> Any:
        """A process that doesn't get to reply is ended, so that its reply can't be taken for a later query's."""
        assert process.stdin and process.stdout
        try:
            process.stdin.write(worker.framed(message))
            (length,) = worker.LENGTH.unpack(await process.stdout.readexactly(worker.LENGTH.size))
            return pickle.loads(await process.stdout.readexactly(length))
        except asyncio.IncompleteReadError:
            await self._end(process)
            raise Stopped("The process that ran the query ended, perhaps for lack of memory.") from None
        except asyncio.CancelledError:
            await self._end(process)
            raise

    async def _end(self, process: Process) -> None:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
        self._processes.discard(process)


def _has_ended(started: asyncio.Task[Process]) -> bool:
    return started.done() and (started.exception() is not None or started.result().returncode is not None)
