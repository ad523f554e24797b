"""Counter-based random numbers: each is a function of the seed, a path of labels and a record.

No generator has state that outlives a task, so workers, retries and block order can't change a value.
"""

import hashlib
import json
from functools import lru_cache

import numpy as np
from numba import njit

_LOW = np.uint64(0xFFFFFFFF)
_32 = np.uint64(32)
_SHUFFLE_ROUNDS = 12


class Stream:
    """A keyed source of random numbers. Its repr never shows the key."""

    __slots__ = ("_key",)

    def __init__(self, key: bytes) -> None:
        self._key = key

    @classmethod
    def from_seed(cls, seed: int | str) -> "Stream":
        return cls(hashlib.blake2b(str(seed).encode(), digest_size=16).digest())

    def child(self, *labels: int | str) -> "Stream":
        return Stream(hashlib.blake2b(_encoded(*labels), key=self._key, digest_size=16).digest())

    def uniforms(self, records: np.ndarray) -> np.ndarray:
        """Two independent numbers strictly between 0 and 1 for each record number, with shape (2, n)."""
        return _uniforms(self._words(), np.ascontiguousarray(records, dtype=np.int64))

    def generator(self) -> np.random.Generator:
        """For draws that belong to no record, such as a model's parameters."""
        return np.random.Generator(np.random.Philox(key=int.from_bytes(self.child("generator")._key)))

    def shuffle(self, groups: np.ndarray, ranks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Where item `ranks[k]` of group `groups[k]` lands when each group is put in random order.

        Each item is placed by itself, so no task needs a whole group.
        """
        keys = self.generator().integers(0, 2**64, _SHUFFLE_ROUNDS, dtype=np.uint64)
        half_bits = np.maximum(3, np.ceil(np.log2(sizes + 1.0) / 2)).astype(np.uint64)
        return _shuffle(keys, groups.astype(np.int64), ranks.astype(np.int64), sizes.astype(np.int64), half_bits)

    def _words(self) -> np.ndarray:
        return np.frombuffer(self._key, dtype="<u4").astype(np.uint64)


@lru_cache(maxsize=4096, typed=True)
def _encoded(*labels: int | str) -> bytes:
    return json.dumps(labels).encode()


@njit(nogil=True, cache=True, inline="always")
def philox(
    c0: np.uint64, c1: np.uint64, c2: np.uint64, c3: np.uint64, k0: np.uint64, k1: np.uint64
) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    """Philox4x32-10 (Salmon et al. 2011). NumPy's can't jump to a vector of counters."""
    for _ in range(10):
        first, second = np.uint64(0xD2511F53) * c0, np.uint64(0xCD9E8D57) * c2
        c0, c1, c2, c3 = (second >> _32) ^ c1 ^ k0, second & _LOW, (first >> _32) ^ c3 ^ k1, first & _LOW
        k0, k1 = (k0 + np.uint64(0x9E3779B9)) & _LOW, (k1 + np.uint64(0xBB67AE85)) & _LOW
    return c0, c1, c2, c3


@njit(nogil=True, cache=True)
def _uniforms(key: np.ndarray, records: np.ndarray) -> np.ndarray:
    out = np.empty((2, records.size))
    for k in range(records.size):
        record = np.uint64(records[k])
        a, b, c, d = philox(record & _LOW, record >> _32, key[2], key[3], key[0], key[1])
        out[0, k] = (np.int64((a << _32 | b) >> np.uint64(12)) + 0.5) * 2.0**-52
        out[1, k] = (np.int64((c << _32 | d) >> np.uint64(12)) + 0.5) * 2.0**-52
    return out


@njit(nogil=True, cache=True, inline="always")
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@njit(nogil=True, cache=True)
def _shuffle(
    keys: np.ndarray, groups: np.ndarray, ranks: np.ndarray, sizes: np.ndarray, half_bits: np.ndarray
) -> np.ndarray:
    """A Feistel network on the next power of four, repeated until it lands inside the group."""
    places = np.empty(ranks.size, np.int64)
    for k in range(ranks.size):
        bits, size = half_bits[groups[k]], np.uint64(sizes[groups[k]])
        mask = (np.uint64(1) << bits) - np.uint64(1)
        tweak = np.uint64(groups[k]) << _32
        place = np.uint64(ranks[k])
        while True:
            left, right = place >> bits, place & mask
            for key in keys:
                left, right = right, (left + _mix((tweak | right) ^ key)) & mask
            place = left << bits | right
            if place < size:
                break
        places[k] = place
    return places
