"""A process that answers the page's queries, one at a time.

It reads the release's `Store` and then each `Request` from its standard input, and writes a table or an error to its
standard output. Only the server that started it holds those pipes.
"""

import os
import pickle
import struct
import sys
import threading
import traceback
from importlib import import_module
from queue import SimpleQueue
from typing import Any, BinaryIO

import pandas as pd
from threadpoolctl import threadpool_limits

from censussyn.errors import InputError, Stopped
from censussyn.io.store import Store
from censussyn.page import limits
from censussyn.query.release import Release
from censussyn.query.requests import Request

LENGTH = struct.Struct("!Q")


def framed(message: object) -> bytes:
    data = pickle.dumps(message)
    return LENGTH.pack(len(data)) + data


def _listen(pipe: BinaryIO, messages: "SimpleQueue[Any]") -> None:
    """The pipe closes when the server ends, however it does. This process then ends too, even in mid-query."""
    try:
        while length := pipe.read(LENGTH.size):
            messages.put(pickle.loads(pipe.read(*LENGTH.unpack(length))))
    finally:
        os._exit(0)


def _answer(store: Store, request: Request) -> pd.DataFrame | Exception:
    try:
        limits.check_formula(request, store.columns)
        return request.build(Release(store)).compute()
    except InputError as error:
        return InputError(*error.problems)
    except OSError as error:
        return Stopped(str(error))
    except Exception:
        traceback.print_exc()
        return Stopped("The query failed. The terminal that runs censussyn serve says why.")


def main() -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing printed can pass for a reply
    messages: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(sys.stdin.buffer, messages), daemon=True).start()
    store, reply = messages.get(), None
    # Queries import these only when they need them, which would slow the first one.
    for module in ("formulaic", "censussyn.query.estimators.ratio_sums"):
        import_module(module)
    threadpool_limits(1)  # Dask's threads already use every core
    while True:
        replies.write(framed(reply))
        replies.flush()
        reply = _answer(store, messages.get())


if __name__ == "__main__":
    main()
