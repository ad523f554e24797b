"""One run at a time in an output: by the system's lock on a disk, and by a lease in an object store."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psutil
from filelock import FileLock, Timeout

from censussyn.errors import InputError, Stopped
from censussyn.io import paths
from censussyn.io.paths import AnyPath

if TYPE_CHECKING:
    from upath import UPath

RENEWAL_SECONDS, LEASE_SECONDS = 3.0, 30.0


def locked(root: AnyPath) -> AbstractContextManager[Callable[[], None]]:
    """Hold the lock on an output. The context gives a function that raises if the lock has been lost."""
    return _locked_on_disk(root) if isinstance(root, Path) else _leased(root)


def _in_use_error(root: AnyPath) -> InputError:
    return InputError(f"Another run is writing to {root}. Wait for it, or choose another folder.")


@contextmanager
def _locked_on_disk(root: Path) -> Iterator[Callable[[], None]]:
    existed = root.exists()
    try:
        root.mkdir(parents=True, exist_ok=True)
        lock = FileLock(root / ".lock", timeout=0)
        lock.acquire()
    except Timeout:
        raise _in_use_error(root) from None
    except OSError as error:
        raise InputError(f"Can't write to {root}: {error.strerror}.") from None
    try:
        yield lambda: None
    finally:
        (root / ".lock").unlink(missing_ok=True)
        lock.release()
        if not existed:
            with suppress(OSError):
                root.rmdir()


class _Lease:
    """Leases are numbered, the highest holds, and the store lets only one run create each number."""

    def __init__(self, root: "UPath") -> None:
        self._root, self._folder, self._token = root, root / ".lock", uuid.uuid4().hex
        held = self._highest()
        if held and not self._is_abandoned(self._folder / str(held)):
            raise _in_use_error(root)
        self._number = held + 1
        self._file = self._folder / str(self._number)
        with paths.trying("write", self._file):
            try:
                root.fs.pipe_file(self._file.path, self._content(), mode="create")
            except FileExistsError:
                # If the answer to a write is lost, the client tries again, and meets its own file.
                if not self._holds():
                    raise _in_use_error(root) from None
        self.check()

    def _numbers(self) -> list[int]:
        return sorted(map(int, filter(str.isdigit, paths.files_in(self._folder))))

    def _highest(self) -> int:
        return max(self._numbers(), default=0)

    def _content(self) -> bytes:
        return json.dumps([_machine(), os.getpid(), self._token, uuid.uuid4().hex]).encode()

    def _is_abandoned(self, file: AnyPath) -> bool:
        """Whether its holder has died, or lets a whole term pass without renewal. Clocks need not agree."""
        try:
            first, deadline = paths.read(file), time.monotonic() + LEASE_SECONDS
            machine, process, *_ = json.loads(first)
            if machine == _machine() and not psutil.pid_exists(process):
                return True
            while time.monotonic() < deadline:
                time.sleep(RENEWAL_SECONDS / 3)
                if paths.read(file) != first:
                    return False
        except FileNotFoundError:
            pass
        return True

    def _holds(self) -> bool:
        try:
            return self._highest() == self._number and json.loads(paths.read(self._file))[2] == self._token
        except FileNotFoundError:
            return False

    def check(self) -> None:
        if not self._holds():
            raise Stopped(f"This run could not renew its lease on {self._root}, and another took it over.")

    def renew_until(self, ended: threading.Event) -> None:
        while not ended.wait(RENEWAL_SECONDS):
            with suppress(Stopped):
                if self._holds():
                    paths.write(self._file, self._content())

    def release(self) -> None:
        """A lease that can't be removed lapses. This run's goes last, since the next run may then take any number."""
        with suppress(Stopped), paths.trying("remove", self._folder):
            if self._holds():
                for number in self._numbers():
                    if number <= self._number:
                        self._root.fs.rm_file((self._folder / str(number)).path)


def _machine() -> list[object]:
    """What identifies this machine. Containers can share a host's name and not see each other's processes."""
    namespace = Path("/proc/self/ns/pid")
    return [socket.gethostname(), psutil.boot_time(), str(namespace.readlink()) if namespace.exists() else None]


@contextmanager
def _leased(root: "UPath") -> Iterator[Callable[[], None]]:
    lease, ended = _Lease(root), threading.Event()
    renewer = threading.Thread(target=lease.renew_until, args=[ended], daemon=True)
    renewer.start()
    try:
        yield lease.check
    finally:
        ended.set()
        renewer.join()
        lease.release()
