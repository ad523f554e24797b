"""A store for xarray that checks each file as a query does. Zarr would read a missing chunk as the fill value."""

import asyncio
import json
from collections.abc import AsyncIterator

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import MemoryStore, WrapperStore

from censussyn.io import shards
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store, kind_of


class StrictStore(WrapperStore):
    """It has the files that the metadata names, so it never lists a folder, which an analyst may not be let do.

    What it wraps is empty, so no read can go round the checks. It shows a sharded store as one without shards, so
    that Zarr asks for whole chunks, which can be checked.
    """

    def __init__(self, checked: Store) -> None:
        super().__init__(MemoryStore(read_only=True))
        self._checked, self._files = checked, frozenset(checked.metadata_files)
        self._names = {variable: name for name, variable in checked.variables.items()}

    @classmethod
    def at(cls, path: AnyPath) -> "StrictStore":
        return cls(Store.open(path, kind_of(path)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StrictStore) and self._checked == other._checked

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if (data := await asyncio.to_thread(self._read, key)) is None:
            return None
        whole = prototype.buffer.from_bytes(data)
        return await MemoryStore({key: whole}).get(key, prototype, byte_range)

    def _read(self, key: str) -> bytes | None:
        store, (variable, *rest) = self._checked, key.split("/")
        name = self._names.get(variable)
        if name is not None and rest[:1] == ["c"]:
            return store.chunk_bytes(name, int(rest[1]) if store.depths[name] else 0, int(rest[-1]))
        if key not in self._files:
            return None
        text = store.read_metadata(key)
        if name is not None and store.sharded:
            return json.dumps(shards.unsharded(json.loads(text), store.shard_blocks)).encode()
        return text

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        start = prefix.rstrip("/") + "/" if prefix else ""
        for name in sorted({key[len(start) :].partition("/")[0] for key in self._files if key.startswith(start)}):
            yield name
