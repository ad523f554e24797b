"""What Dask runs as a worker of our own starts and ends: keeping the libraries' objects from the garbage collector.

It would go through them again and again, which takes about a second in every run, and most of another at the end.
"""

import gc
from importlib import import_module

_LARGE_LIBRARIES = ("numba", "pandas", "pyarrow.parquet", "scipy.optimize")


def dask_setup(worker: object) -> None:
    gc.disable()
    try:
        for name in _LARGE_LIBRARIES:
            import_module(name)
        gc.freeze()
    finally:
        gc.enable()


def dask_teardown(worker: object) -> None:
    gc.freeze()
