"""Giving freed memory back to the system. glibc keeps each thread's, which a later task's large arrays can't use."""

import ctypes
import sys
import time

from dask.callbacks import Callback

_SECONDS = 3
"""Between returns, since the next tasks have to fault their pages in again."""
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


class FreedMemory(Callback):
    def __init__(self) -> None:
        self._last = time.monotonic()

    def _posttask(self, *_: object) -> None:
        if _TRIM and time.monotonic() > self._last + _SECONDS:
            _TRIM(0)
            self._last = time.monotonic()
