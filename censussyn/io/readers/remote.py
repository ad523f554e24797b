"""A file in an object store or on a web server, read as a local one is."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING

from fsspec.spec import AbstractBufferedFile

from censussyn.errors import Stopped
from censussyn.io import paths

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_LEAST_FETCH, _MOST_AHEAD = 64 << 10, 8 << 20


class _Ranges(io.RawIOBase):
    """Fetches little after a jump, and twice as much each time while the reading goes straight on."""

    def __init__(self, file: AbstractBufferedFile) -> None:
        self._file, self._position = file, 0
        self._start, self._held = 0, b""
        self.failure: Stopped | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._file.size)[whence]
        if position < 0:
            raise OSError("A position before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        if self._position >= self._file.size:
            return 0
        into = memoryview(buffer).cast("B")
        if not 0 <= self._position - self._start < len(self._held):
            self._fetch(len(into))
        part = memoryview(self._held)[self._position - self._start :][: len(into)]
        into[: len(part)] = part
        self._position += len(part)
        return len(part)

    def _fetch(self, wanted: int) -> None:
        straight_on = self._position == self._start + len(self._held)
        count = max(wanted, _LEAST_FETCH, min(2 * len(self._held), _MOST_AHEAD) if straight_on else 0)
        try:
            with paths.trying("fetch", self._file.path):
                self._file.seek(self._position)
                self._start, self._held = self._position, self._file.read(count)
                if not self._held:
                    raise EOFError("it ended early")
        except Stopped as error:
            self.failure = error
            raise


@contextmanager
def buffered(file: AbstractBufferedFile) -> Iterator[IO[bytes]]:
    """The file with Python's own interface. fsspec's has a `readline` that takes no size."""
    ranges = _Ranges(file)
    try:
        with io.BufferedReader(ranges) as stream:
            yield stream
    finally:
        # ReadStat and zipfile take a failed read for a damaged file, or for its end.
        if ranges.failure:
            raise ranges.failure from None
