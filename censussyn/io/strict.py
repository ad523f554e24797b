"""A store for xarray in which a missing chunk is an error. Zarr would read it as the fill value."""

import re
from pathlib import Path

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from censussyn.errors import InputError
from censussyn.io.paths import AnyPath


class StrictStore(WrapperStore):
    @classmethod
    def at(cls, path: AnyPath) -> "StrictStore":
        if isinstance(path, Path):
            return cls(LocalStore(path, read_only=True))
        return cls(FsspecStore.from_url(str(path), dict(path.storage_options), read_only=True))

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        found = await super().get(key, prototype, byte_range)
        if found is None and re.search(r"/c(/\d+)+$", key):
            raise InputError(f"{self._store} is incomplete: {key} is missing. Copy it again from its source.")
        return found
