"""The bytes of one Zarr chunk: Blosc, then a CRC-32C.

Zarr's own reads and writes all pass through one event loop, which a process's tasks would queue for.
"""

import google_crc32c
import numpy as np
from numcodecs import blosc

MAX_BYTES = 1 << 30
"""Of a chunk's values. Ours have at most 2**25."""
_HEADER_BYTES, CRC_BYTES = 16, 4
_RESIDUE = 0x48674BC7
"""The CRC-32C of any bytes that are followed by their own CRC-32C."""

blosc.use_threads = False  # threads are Dask's to run, and would order the bytes differently each time


def with_crc(data: bytes) -> bytes:
    return data + google_crc32c.value(data).to_bytes(CRC_BYTES, "little")


def encode(values: np.ndarray) -> bytes:
    return with_crc(blosc.compress(np.ascontiguousarray(values), b"lz4", 5, blosc.SHUFFLE))


def most_bytes(value_bytes: int) -> int:
    """The size of a chunk whose values can't be compressed."""
    return _HEADER_BYTES + value_bytes + CRC_BYTES


def is_intact(data: bytes) -> bool:
    """Whether the checksum matches, and the header gives the true length, which Blosc would read without asking.

    Comparing with the residue saves copying the bytes before the checksum.
    """
    stated = int.from_bytes(data[12:_HEADER_BYTES], "little")
    return _HEADER_BYTES <= stated == len(data) - CRC_BYTES and google_crc32c.value(data) == _RESIDUE


def holds(data: bytes, value_bytes: int) -> bool:
    """Whether a chunk is intact, and unpacks to this size."""
    return is_intact(data) and int.from_bytes(data[4:8], "little") == value_bytes


def decode(data: bytes, into: np.ndarray) -> bool:
    """Decompress a chunk into an array. Return False if it is damaged, or its size is not the array's."""
    if not holds(data, into.nbytes):
        return False
    try:
        blosc.decompress(data, into)
    except RuntimeError:
        return False
    return True
