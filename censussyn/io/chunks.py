"""The bytes of one Zarr chunk: Blosc, then a CRC-32C.

Zarr's own reads and writes all pass through one event loop, which a process's tasks would queue for.
"""

import google_crc32c
import numpy as np
from numcodecs import blosc

_RESIDUE = 0x48674BC7
"""The CRC-32C of any bytes that are followed by their own CRC-32C."""

blosc.use_threads = False  # threads are Dask's to run, and would order the bytes differently each time


def encode(values: np.ndarray) -> bytes:
    packed = blosc.compress(np.ascontiguousarray(values), b"lz4", 5, blosc.SHUFFLE)
    return packed + google_crc32c.value(packed).to_bytes(4, "little")


def is_intact(data: bytes) -> bool:
    """Whether the checksum matches. Comparing with the residue saves copying the bytes before it."""
    return len(data) > 4 and google_crc32c.value(data) == _RESIDUE


def decode(data: bytes, into: np.ndarray) -> bool:
    """Decompress a chunk into an array. Return False if it is damaged, or its size is not the array's."""
    if not is_intact(data) or int.from_bytes(data[4:8], "little") != into.nbytes:
        return False
    blosc.decompress(data, into)
    return True
