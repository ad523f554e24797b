"""Zarr's shards: one file for several consecutive chunks of an array, so that a large store has few files.

A shard is an index, and then its chunks in order. The index has each chunk's offset and length, and then a CRC-32C.
"""

import io
import uuid
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from censussyn.errors import Damaged, Stopped
from censussyn.io import chunks, paths
from censussyn.io.paths import AnyPath

USUAL_FILES = 20_000
"""A store with more chunks is sharded. Its shards are as short as this allows: each is one task's work."""
MIN_SHARDS = 32
"""Of an array, however many columns the store has, so that there are tasks to share out."""
MAX_VALUE_BYTES = 1 << 28
"""In one shard, which is held whole to be written or verified."""
HELD_BYTES = 1 << 27
_ENTRY_BYTES = 16
_NO_CHUNK = 2**64 - 1
_SETTINGS = {
    "index_codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
    "index_location": "start",  # so that it can be read without knowing the file's size
}


def blocks_per_shard(blocks: int, chunks_per_block: int, largest_chunk_bytes: int) -> int:
    shards = max(MIN_SHARDS, USUAL_FILES // chunks_per_block)
    return max(1, min(-(-blocks // shards), MAX_VALUE_BYTES // largest_chunk_bytes))


def _grid(shape: list[int]) -> dict[str, Any]:
    return {"name": "regular", "configuration": {"chunk_shape": shape}}


def sharded(array: dict[str, Any], blocks: int) -> dict[str, Any]:
    """The Zarr metadata of an array, with this many of its chunks in each shard."""
    *copies, records = shape = array["chunk_grid"]["configuration"]["chunk_shape"]
    codec = {"name": "sharding_indexed", "configuration": {"chunk_shape": shape, "codecs": array["codecs"]} | _SETTINGS}
    return array | {"chunk_grid": _grid([*copies, records * blocks]), "codecs": [codec]}


def unsharded(array: dict[str, Any], blocks: int) -> dict[str, Any] | None:
    """The metadata from which `sharded` makes this. None if there is none."""
    with suppress(LookupError, TypeError):
        inner = array["codecs"][0]["configuration"]
        plain = array | {"chunk_grid": _grid(inner["chunk_shape"]), "codecs": inner["codecs"]}
        if type(inner["chunk_shape"][-1]) is int and sharded(plain, blocks) == array:
            return plain
    return None


def index_bytes(blocks: int) -> int:
    return _ENTRY_BYTES * blocks + chunks.CRC_BYTES


def _index(lengths: Sequence[int], blocks: int) -> bytes:
    """An array's last shard may have fewer chunks than `blocks`."""
    entries = np.full((blocks, 2), _NO_CHUNK, "<u8")
    entries[: len(lengths)] = list(zip(accumulate(lengths, initial=index_bytes(blocks)), lengths, strict=False))
    return chunks.with_crc(entries.tobytes())


def edges(index: bytes, blocks: int) -> list[int] | None:
    """Where each chunk starts, and where the last ends. None unless the index is just as it would be written."""
    if len(index) != index_bytes(blocks):
        return None
    lengths = [length for length in np.frombuffer(index, "<u8", 2 * blocks)[1::2].tolist() if length != _NO_CHUNK]
    if not lengths or sum(lengths) > 2 * chunks.MAX_BYTES or index != _index(lengths, blocks):
        return None
    return list(accumulate(lengths, initial=len(index)))


def is_intact(data: bytes) -> bool:
    """Whether a whole shard is a sound index and sound chunks, and nothing more."""
    first = int.from_bytes(data[:8], "little")
    found = edges(data[:first], first // _ENTRY_BYTES)
    return bool(found and found[-1] == len(data) and all(chunks.is_intact(data[a:b]) for a, b in pairwise(found)))


class PendingShards:
    """One task's chunks, by their shard's key, until each shard can be written whole.

    Those beyond `HELD_BYTES` wait in files of `folder`. It is beside the store, so a worker's own disk gets no record.
    """

    def __init__(self, folder: AnyPath) -> None:
        # A worker that was given up for dead may be doing the same task, and must have files of its own.
        self._folder = folder / uuid.uuid4().hex
        self.lengths: dict[str, list[int]] = defaultdict(list)
        self._held: dict[str, list[bytes]] = defaultdict(list)
        self._waiting: dict[str, list[tuple[AnyPath, int, int]]] = defaultdict(list)
        self._held_bytes = self._files = 0

    def add(self, key: str, chunk: bytes) -> None:
        self.lengths[key].append(len(chunk))
        self._held[key].append(chunk)
        self._held_bytes += len(chunk)
        if self._held_bytes > HELD_BYTES:
            self._set_aside()

    def _set_aside(self) -> None:
        file, start = self._folder / f"{self._files}{paths.PARTIAL}", 0
        self._files += 1
        paths.write(file, b"".join(chunk for held in self._held.values() for chunk in held))
        for key, held in self._held.items():
            self._waiting[key].append((file, start, start := start + sum(map(len, held))))
        self._held.clear()
        self._held_bytes = 0

    def shard(self, key: str, blocks: int) -> bytes:
        whole = io.BytesIO()  # joining the pieces would hold the shard twice
        whole.write(_index(self.lengths[key], blocks))
        try:
            whole.writelines(paths.read(*place) for place in self._waiting[key])
        except FileNotFoundError as missing:
            raise Stopped(f"The working file {missing} is missing.") from None
        whole.writelines(self._held.pop(key, []))
        data = whole.getvalue()
        if self._waiting[key] and not is_intact(data):
            raise Damaged(f"A working file in {self._folder} is altered or cut short.")
        return data

    def discard(self) -> None:
        """What a failing store keeps is removed when the store is complete."""
        if self._files:
            with suppress(Stopped):
                paths.remove(self._folder)
