"""Opening a release."""

import math
import os
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import dask

from censussyn.errors import InputError
from censussyn.io import contained, paths
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.query import checksums
from censussyn.query.export import Export, export
from censussyn.query.queryable import Queryable
from censussyn.query.source import Source
from censussyn.query.variance.single_clusters import check_treatment

if TYPE_CHECKING:
    import xarray


class StoredCopies(Queryable):
    """Copies that are held in a Zarr store: a release, or the populations."""

    def __init__(self, store: Store, single_cluster: str | None = None) -> None:
        if single_cluster is not None:
            check_treatment(single_cluster)
        super().__init__(Source.of_store(store, single_cluster))
        self._store = store

    @cached_property
    def dataset(self) -> "xarray.Dataset":
        """The store in xarray, backed by Dask. `dataset.sel(l=, i=, j=)` is one copy."""
        import xarray  # a slow import, which queries don't need

        from censussyn.io.strict import StrictStore

        return xarray.open_zarr(StrictStore.at(self._store.path), consolidated=False)

    def verify(self) -> str | None:
        """Read every file, and check that it is whole and unchanged.

        Returns
        -------
        str or None
            The SHA-256 of a release's `SHA256SUMS`, to compare with the one that the agency gives. None for a store
            that has no such list, as the populations have not.

        Raises
        ------
        InputError
            It names the files that are missing, damaged, changed or not part of the release.

        Examples
        --------
        >>> len(cs.open_release("out").verify())
        64
        """
        return checksums.verify(self._store, lambda _, graphs: list(dask.compute(*graphs)))

    def __repr__(self) -> str:
        copies = "{} copies (m1={}, m2={}, m3={})".format(math.prod(self.copies), *self.copies)
        return (
            f"<{type(self).__name__}: {self._store.records:,} records, {copies}, rule {self._source.rule!r}; "
            f"columns {', '.join(self.columns)}>"
        )


class Release(StoredCopies):
    """A published sample in all its copies, or implicates. `open_release` and `run` return one.

    Its estimators, such as `mean` and `ols`, estimate in every copy and combine the results by the rule that fits the
    way the copies were made. They are lazy: nothing is read until a result's `compute()`.

    Attributes
    ----------
    columns : list of str
        The names of the released columns.
    copies : tuple of int
        (m1, m2, m3). There are m1 * m2 * m3 copies, indexed by `l`, `i` and `j`.
    dataset : xarray.Dataset
        The data of all the copies, backed by Dask.
    """

    def export(
        self,
        folder: str | os.PathLike[str],
        to: str = "csv",
        *,
        stacked: bool = False,
        codes: str = "sequential",
        record_id: bool = False,
        overwrite: bool = False,
    ) -> "list[AnyPath]":
        """Write the copies for other software, with `codebook.csv` and a README that says how to pool results.

        Parameters
        ----------
        folder : str or path
            A folder, which is made if need be, or an S3 URL.
        to : {"csv", "parquet", "dta", "sav"}, default "csv"
            The format. `dta` is Stata's and `sav` is SPSS's.
        stacked : bool, default False
            Whether to write one file, with the columns `l`, `i` and `j`, in place of a file for each copy.
        codes : {"sequential", "original"}, default "sequential"
            By default CSV and Parquet hold labels, and Stata and SPSS number them from 1, with a warning where the
            input had other codes. With "original", every format holds the input's codes.
        record_id : bool, default False
            Whether to add `_record`, a number that the same record has in every copy.
        overwrite : bool, default False
            Whether to replace files of the same names.

        Returns
        -------
        list of pathlib.Path
            The data files.

        Examples
        --------
        >>> files = cs.open_release("out").export("exported")
        >>> len(files), files[0].name
        (12, 'copy-l0-i0-j0.csv')
        """
        return export(Export(self._store, to, stacked, codes, record_id), paths.destination(folder), overwrite)


def find_store(location: "str | os.PathLike[str] | AnyPath", parent: str, name: str) -> "AnyPath | None":
    """The store `RUN/parent/name`, given its own path, its folder's or the run's. None if it is not there."""
    path = paths.path_of(location)
    places, refusals = (path, path / name, path / parent / name), []
    # Files are asked for first, since only someone who may list a store can see its folders.
    for place in places:
        try:
            if contained.holds(place, "zarr.json"):
                return place
        except paths.Denied as refusal:
            refusals.append(refusal)
    if refusals:
        raise paths.Denied(f"Either there is no {name} at {path}, or you may not read it. {refusals[0]}")
    return next(filter(paths.exists, places[1:]), None)


def open_release(
    path: "str | os.PathLike[str] | AnyPath", *, single_cluster: Literal["adjust", "average", "certainty"] | None = None
) -> Release:
    """Open a release for queries. Only its description is read.

    Parameters
    ----------
    path : str or path
        The folder `OUT/release`, the run's folder `OUT`, or the store `sample.zarr` itself. It may be a URL.
    single_cluster : {"adjust", "average", "certainty"}, optional
        What a survey's stratum with one sampled cluster adds to a variance: the square of that cluster's total, which
        is the default and errs on the wide side; the average of the other strata; or nothing.

    Returns
    -------
    Release
        The sample in all its copies.

    Raises
    ------
    InputError
        If no finished release is there.

    Examples
    --------
    >>> release = cs.open_release("out/release")
    >>> release.columns
    ['region', 'sex', 'age', 'hours', 'job', 'income']
    >>> release.copies
    (3, 2, 2)
    """
    found = find_store(path, "release", "sample.zarr")
    if found is None:
        place = paths.path_of(path)
        if paths.exists((place.parent if place.name == "release" else place) / "confidential"):
            raise InputError(f"There is no release at {path}. Its run is unfinished, or was refused by a limit.")
        raise InputError(f"There is no release at {path}. Give the folder that holds sample.zarr.")
    return Release(Store.open(found, "release"), single_cluster)
