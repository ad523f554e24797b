"""Opening a release."""

import math
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import dask

from censussyn.errors import InputError
from censussyn.io import paths
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.query import checksums
from censussyn.query.export import export
from censussyn.query.queryable import Queryable
from censussyn.query.source import Source

if TYPE_CHECKING:
    import xarray


class Stored(Queryable):
    def __init__(self, store: Store) -> None:
        super().__init__(Source.of_store(store))
        self._store = store

    @cached_property
    def dataset(self) -> "xarray.Dataset":
        """The store in xarray, backed by Dask. `dataset.sel(l=, i=, j=)` is one copy."""
        import xarray  # a slow import, which queries don't need

        from censussyn.io.strict import StrictStore

        return xarray.open_zarr(StrictStore.at(self._store.path), consolidated=False)

    def verify(self) -> str | None:
        """Read every file and check it. Raises `InputError` with those that are missing, changed or out of place.

        Returns the SHA-256 of a release's `SHA256SUMS`, to compare with the one that the agency gives.
        """
        return checksums.verify(self._store, lambda _, graphs: list(dask.compute(*graphs)))

    def __repr__(self) -> str:
        copies = "{} copies (m1={}, m2={}, m3={})".format(math.prod(self.copies), *self.copies)
        return (
            f"<{type(self).__name__}: {self._store.records:,} records, {copies}, rule {self._source.rule!r}; "
            f"columns {', '.join(self.columns)}>"
        )


class Release(Stored):
    """A published sample in all its copies."""

    def export(
        self, folder: str | os.PathLike[str], to: str = "csv", *, stacked: bool = False, overwrite: bool = False
    ) -> list[Path]:
        """Write the copies as `csv`, `parquet`, `dta` or `sav`, with a codebook, and return their files."""
        return export(self._store, Path(folder), to, stacked, overwrite)


def find_store(location: "str | os.PathLike[str] | AnyPath", parent: str, name: str) -> "AnyPath | None":
    """A store, given its own path, its folder's or the run's."""
    path = paths.path_of(location)
    if paths.exists(path / "zarr.json"):
        return path
    return next(filter(paths.exists, (path / name, path / parent / name)), None)


def open_release(path: "str | os.PathLike[str] | AnyPath") -> Release:
    """Open the folder `OUT/release`, or its URL. Only its description is read."""
    found = find_store(path, "release", "sample.zarr")
    if found is None:
        place = paths.path_of(path)
        if paths.exists((place.parent if place.name == "release" else place) / "confidential"):
            raise InputError(f"There is no release at {path}. Its run is unfinished, or was refused by a limit.")
        raise InputError(f"There is no release at {path}. Give the folder that holds sample.zarr.")
    return Release(Store.open(found, "release"))
