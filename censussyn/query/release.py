"""Opening a release."""

import math
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from censussyn.errors import InputError
from censussyn.io.store import Store, StrictStore
from censussyn.query.estimators import Queryable
from censussyn.query.export import export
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

        return xarray.open_zarr(StrictStore(self._store.path, read_only=True), consolidated=False)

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


def find_store(path: str | os.PathLike[str], parent: str, name: str) -> Path | None:
    """A store, given its own path, its folder's or the run's."""
    path = Path(path)
    if (path / "zarr.json").exists():
        return path
    return next((place for place in (path / name, path / parent / name) if place.exists()), None)


def open_release(path: str | os.PathLike[str]) -> Release:
    """Open the folder `OUT/release`. Only its description is read."""
    found = find_store(path, "release", "sample.zarr")
    if found is None:
        raise InputError(f"There is no release at {path}. Give the folder that holds sample.zarr.")
    return Release(Store.open(found, "release"))
