"""Giving freed memory back to the system. glibc keeps each thread's, which a later task's large arrays can't use."""

import ctypes
import sys
import time

from dask.callbacks import Callback

if sys.platform == "linux":
    import resource

_SECONDS = 3
"""Between returns, since the next tasks have to fault their pages in again."""
_LARGE_PROCESS_KIB, _LARGE_ARRAY_BYTES = 1_400_000, 1 << 22
"""Once a process has been so large, it returns each such array at once, which costs some time."""
_M_MMAP_THRESHOLD = -3
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


class FreedMemory(Callback):
    def __init__(self) -> None:
        self._last = time.monotonic()

    def _posttask(self, *_: object) -> None:
        if _LIBC and hasattr(_LIBC, "malloc_trim") and time.monotonic() > self._last + _SECONDS:
            _LIBC.malloc_trim(0)
            if resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > _LARGE_PROCESS_KIB:
                _LIBC.mallopt(_M_MMAP_THRESHOLD, _LARGE_ARRAY_BYTES)
            self._last = time.monotonic()
