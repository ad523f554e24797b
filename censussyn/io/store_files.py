"""Reading a store's files and shards, each within its folder, its size and its checksum."""

import hashlib
import uuid
from functools import lru_cache, partial
from typing import NamedTuple

from censussyn.errors import Damaged
from censussyn.io import contained, paths, shards
from censussyn.io.contained import COPY_AGAIN, FaultyFile
from censussyn.io.downloads import Downloads
from censussyn.io.paths import AnyPath

_DOWNLOADS = Downloads()


def bounds_of(store: AnyPath, kind: str) -> AnyPath:
    """The folder that no link may lead out of. A release's store could itself be one."""
    return store.parent if kind == "release" else store


def read_file(store: AnyPath, bounds: AnyPath, key: str, limit: int, span: tuple[int, int] | None = None) -> bytes:
    place = bounds, key if bounds == store else f"{store.name}/{key}", limit
    try:
        return contained.read_range_within(*place, *span) if span else contained.read_within(*place)
    except FaultyFile as fault:
        raise Damaged(f"{store} is incomplete or damaged: {key} {fault}.", advice=COPY_AGAIN) from None


def check_digest(data: bytes, listed: str | None, store: AnyPath, key: str) -> None:
    if listed is not None and hashlib.sha256(data).hexdigest() != listed:
        raise Damaged(f"{store} is damaged: {key} {contained.DIFFERS}.", advice=COPY_AGAIN)


@lru_cache(1024)
def listed_file(store: AnyPath, bounds: AnyPath, key: str, limit: int, digest: str, opening: uuid.UUID) -> bytes:
    check_digest(data := read_file(store, bounds, key, limit), digest, store, key)
    return data


class Shard(NamedTuple):
    store: AnyPath
    bounds: AnyPath
    key: str
    limit: int
    public: bool
    """Whether it is a release's. No other may be kept on the disk of the machine that reads it."""
    opening: uuid.UUID

    def read(self, start: int, stop: int) -> bytes:
        fetch = partial(read_file, self.store, self.bounds, self.key, self.limit, (start, stop))
        return _DOWNLOADS.read(self, start, stop, fetch) if self.public else paths.part_of(fetch(), start, stop)


@lru_cache(4096)
def shard_edges(shard: Shard, blocks: int) -> list[int]:
    """Remembered, so that a chunk costs an object store one request and not two."""
    edges = shards.edges(shard.read(0, shards.index_bytes(blocks)), blocks)
    if edges is None:
        raise bad_index(shard.store, shard.key)
    return edges


def bad_index(store: AnyPath, key: str) -> Damaged:
    return Damaged(f"{store} is damaged: the index of {key} fails its checksum or size.", advice=COPY_AGAIN)


def read_metadata_file(store: AnyPath, kind: str, key: str) -> bytes:
    return read_file(store, bounds_of(store, kind), key, contained.MAX_TEXT_BYTES)
