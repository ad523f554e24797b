"""Arrays of small numbers, compressed while they wait in memory."""

import numpy as np
from numcodecs import blosc
from numpy.typing import DTypeLike


def packed(values: np.ndarray) -> bytes:
    return blosc.compress(np.ascontiguousarray(values), b"zstd", 1, blosc.SHUFFLE) if values.size else b""


def unpacked(data: bytes, dtype: DTypeLike) -> np.ndarray:
    """Flat, and read-only."""
    return np.frombuffer(data and blosc.decompress(data), dtype)
