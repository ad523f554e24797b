"""Giving freed memory back to the system."""

import platform
import subprocess
import sys

import pytest

# In a process of its own, since the setting lasts.
PROGRAM = """
import sys
import numpy as np, psutil
from censussyn.compute import freed_memory

freed_memory._SECONDS, freed_memory._LARGE_PROCESS_KIB = -1, int(sys.argv[1])
np.ones(3_000_000)  # from now on, glibc keeps freed arrays up to this size
freed_memory.FreedMemory()._posttask()
before = psutil.Process().memory_info().rss
arrays = [np.ones(1_000_000) for _ in range(11)]
del arrays[:-1]
print((psutil.Process().memory_info().rss - before) / 8e6)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these settings")
@pytest.mark.parametrize(("large_kib", "held"), [(0, 1), (10**9, 11)])
def test_only_a_large_process_returns_each_large_array_at_once(large_kib, held, monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)  # which a Dask cluster of an earlier test has set
    printed = subprocess.run([sys.executable, "-c", PROGRAM, str(large_kib)], check=True, capture_output=True).stdout
    assert float(printed) == pytest.approx(held, abs=0.5)
