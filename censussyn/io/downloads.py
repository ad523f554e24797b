"""Ranges of a public file on a web server that may ignore the range, and send the whole file.

Such a file is kept in a temporary folder, or a query would download a shard again for each of its chunks.
"""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from censussyn.io import paths

KEPT_BYTES = 1 << 31
_LOCKS = 256


class Downloads:
    """The whole files that were last read from, up to `KEPT_BYTES` in all."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, tuple[Path, int]] = OrderedDict()
        self._kept_bytes = 0
        self._changing = threading.Lock()
        self._first_read = [threading.Lock() for _ in range(_LOCKS)]

    @cached_property
    def _folder(self) -> TemporaryDirectory[str]:
        return TemporaryDirectory(prefix="censussyn-", ignore_cleanup_errors=True)

    def read(self, name: Hashable, start: int, stop: int, fetch: Callable[[], bytes]) -> bytes:
        """The bytes from `start` to `stop` of a file. `fetch` gives either those or all of them."""
        if start:
            return self._read(name, start, stop, fetch)
        # A file's start is read first, often by several threads at once. They wait for one download.
        with self._first_read[hash(name) % _LOCKS]:
            return self._read(name, start, stop, fetch)

    def _read(self, name: Hashable, start: int, stop: int, fetch: Callable[[], bytes]) -> bytes:
        with suppress(KeyError, OSError):
            with self._changing:
                self._kept.move_to_end(name)
                file, _ = self._kept[name]
            return paths.read(file, start, stop)
        if len(data := fetch()) > stop - start:
            with suppress(OSError):  # without room for it, the query is only slower
                self._keep(name, data)
        return paths.part_of(data, start, stop)

    def _keep(self, name: Hashable, data: bytes) -> None:
        with self._changing:
            self._drop(name)
            while self._kept and self._kept_bytes + len(data) > KEPT_BYTES:
                self._drop(next(iter(self._kept)))
            paths.write(file := Path(self._folder.name, uuid.uuid4().hex), data)
            self._kept[name] = file, len(data)
            self._kept_bytes += len(data)

    def _drop(self, name: Hashable) -> None:
        if name in self._kept:
            file, size = self._kept.pop(name)
            self._kept_bytes -= size
            file.unlink(missing_ok=True)
