"""One BLAS thread for the tasks that multiply tall matrices.

Dask's threads already use every core, and BLAS's own would spend more time in waiting than the products take.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMIT = ExitStack()
_TASKS: list[int] = []
"""The threads that are inside `one_blas_thread`."""


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the first task to enter sets it, and the last to leave lifts it."""
    with _LOCK:
        if not _TASKS:
            _LIMIT.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _TASKS.append(threading.get_ident())
    try:
        yield
    finally:
        with _LOCK:
            _TASKS.remove(threading.get_ident())
            if not _TASKS:
                _LIMIT.close()
