"""A store for xarray that checks each file as a query does. Zarr would read a missing chunk as the fill value."""

import asyncio
from collections.abc import AsyncIterator

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import MemoryStore, WrapperStore

from censussyn.io.paths import AnyPath
from censussyn.io.store import Store, kind_of


class StrictStore(WrapperStore):
    """It has the files that the metadata names, so it never lists a folder, which an analyst may not be let do.

    What it wraps is empty, so no read can go round the checks.
    """

    def __init__(self, checked: Store) -> None:
        super().__init__(MemoryStore(read_only=True))
        self._checked, self._files = checked, frozenset(checked.files)

    @classmethod
    def at(cls, path: AnyPath) -> "StrictStore":
        return cls(Store.open(path, kind_of(path)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StrictStore) and self._checked == other._checked

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if key not in self._files:
            return None
        whole = prototype.buffer.from_bytes(await asyncio.to_thread(self._checked.read_file, key))
        return await MemoryStore({key: whole}).get(key, prototype, byte_range)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        start = prefix.rstrip("/") + "/" if prefix else ""
        for name in sorted({key[len(start) :].partition("/")[0] for key in self._files if key.startswith(start)}):
            yield name
