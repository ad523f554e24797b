"""A store for xarray that is told its files, since an analyst may be able to get them and not to list them."""

from collections.abc import AsyncIterator, Iterable

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore


class ListedStore(WrapperStore):
    def __init__(self, store: Store, files: Iterable[str]) -> None:
        super().__init__(store)
        self._files = frozenset(files)

    def _with_store(self, store: Store) -> "ListedStore":
        return ListedStore(store, self._files)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        # Zarr also asks for the files of its older format, and S3 would refuse those rather than call them missing.
        return await super().get(key, prototype, byte_range) if key in self._files else None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        start = prefix.rstrip("/") + "/" if prefix else ""
        for name in sorted({key[len(start) :].partition("/")[0] for key in self._files if key.startswith(start)}):
            yield name
