"""The agency's view of the synthetic populations, and lazy samples of them."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import dask
import numpy as np

from censussyn.compute.graphs import call, map_tasks
from censussyn.errors import InputError
from censussyn.io import paths
from censussyn.io.store import Store
from censussyn.query.queryable import Queryable
from censussyn.query.release import StoredCopies, find_store
from censussyn.query.source import Block, Design
from censussyn.randomness import Stream
from censussyn.sampling.allocation import allocate
from censussyn.sampling.strata import Chooser, Key, Strata, count_strata
from censussyn.spec.columns import Column
from censussyn.spec.expressions import find_column
from censussyn.spec.load import validate
from censussyn.spec.model import SampleSpec

if TYPE_CHECKING:
    import xarray

Allocation = tuple[Strata, np.ndarray]
"""The strata, and the number of units to sample from each."""


class Populations(StoredCopies):
    """The synthetic populations: the whole census, completed and synthesized, in all its copies. It is confidential.

    `open_populations` returns it. It has the estimators of a `Release`, and treats each copy as a complete count: the
    variance comes from the imputation and the synthesis, and none from sampling.

    Attributes
    ----------
    columns, copies, dataset
        As for `Release`.
    """

    def sample(
        self,
        fraction: float | None = None,
        *,
        size: int | Mapping[str, int] | None = None,
        strata: str | Sequence[str] = (),
        allocation: str = "proportional",
        min_per_stratum: int | None = None,
        seed: int | str | None = None,
    ) -> "PopulationSample":
        """Take a stratified sample without replacement: the same records from every population.

        It is drawn when a query on it is computed. The options are those of a specification's `[sample]`, and with the
        run's seed the release's options give the release's records. Each further sample that is published adds risk.

        Parameters
        ----------
        fraction : float, optional
            The share to take of each stratum. Give this or `size`.
        size : int or dict of str to int, optional
            The total number of units, or a number for each stratum's label. Where there are households, they are the
            units.
        strata : str or list of str, optional
            Categories, ordinals or integer columns that have no missing values and are not synthesized.
        allocation : {"proportional", "equal"}, default "proportional"
            How a total `size` is shared among the strata.
        min_per_stratum : int, optional
            Smaller strata's samples are raised to this size, which is at least 2.
        seed : int or str, optional
            By default the run's own, which is stored beside the populations.

        Returns
        -------
        PopulationSample
            It is queried like a release.

        Examples
        --------
        >>> sample = cs.open_populations("out").sample(size=300, strata="region", allocation="equal")
        >>> sample.mean("age", by="region", details=True).compute().n.tolist()
        [100.0, 100.0, 100.0]
        """
        options = {
            "fraction": fraction,
            "size": dict(size) if isinstance(size, Mapping) else size,
            "strata": [strata] if isinstance(strata, str) else list(strata),
            "allocation": allocation,
            "min_per_stratum": min_per_stratum,
        }
        spec = validate(SampleSpec, options)
        for name in spec.strata:
            column = find_column(name, self._store.columns)
            if self._store.depths[name] or column.type in ("number", "date") or column.partial:
                raise InputError(
                    f"{name!r} can't be a stratum. Strata are categories, ordinals or integers "
                    "that have no gaps and are not replaced."
                )
        return PopulationSample(self, spec, Stream.from_seed(self._own_seed() if seed is None else seed))

    def _own_seed(self) -> str:
        try:
            return paths.read(self._store.path.parent / "seed").decode()
        except FileNotFoundError:
            raise InputError(f"The run's seed is not beside {self._store.path}. Pass seed= to sample().") from None


class PopulationSample(Queryable):
    """A lazy sample of the synthetic populations, from `Populations.sample`.

    It has the estimators of a `Release`, but it is confidential: its records are in the order of the input.

    Attributes
    ----------
    columns, copies, dataset
        As for `Release`.
    """

    def __init__(self, populations: Populations, spec: SampleSpec, stream: Stream) -> None:
        self._populations, store, whole = populations, populations._store, populations._source
        counts = whole.map(_count, spec.strata)
        allocation = call(_allocate, spec, [store.columns[name] for name in spec.strata], *counts)
        handles = map_tasks(_choose, list(enumerate(whole.handles)), allocation, spec.strata, stream.child("sample"))
        size = sum(spec.size.values()) if isinstance(spec.size, dict) else spec.size
        records = size or int((spec.fraction or 1) * store.records)
        design = call(_design, allocation)
        super().__init__(replace(whole, records=records, design=design, handles=handles, stratum_labels=None))

    @cached_property
    def dataset(self) -> "xarray.Dataset":
        """The sample in xarray, backed by Dask. Its length must be known, so this reads the strata at once."""
        design, *blocks = dask.compute(self._source.design, *self._source.handles)
        records = np.concatenate([block.rows.start + block.chosen for block in blocks])
        stratum, weight = (np.concatenate([block.held[name] for block in blocks]) for name in ("_stratum", "_weight"))
        return self._populations.dataset.isel(record=records).assign(
            _stratum=("record", stratum, {"categories": list(design.labels)}), _weight=("record", weight)
        )


def open_populations(path: str | os.PathLike[str]) -> Populations:
    """Open a run's synthetic populations, which are confidential. Only their description is read.

    Parameters
    ----------
    path : str or path
        The run's folder `OUT`, the folder `OUT/confidential`, or the store `populations.zarr` itself.

    Returns
    -------
    Populations
        The whole census in all its copies.

    Raises
    ------
    InputError
        If they are not there, as when the run had `output.populations = false`.

    Examples
    --------
    >>> populations = cs.open_populations("out")
    >>> populations.dataset.sizes["record"]
    3000
    >>> populations.mean("age").compute().std_error.tolist()  # a complete count of a column that was not changed
    [0.0]
    """
    found = find_store(path, "confidential", "populations.zarr")
    if found is None:
        raise InputError(f"There are no populations in {path}. A run stores them unless output.populations is false.")
    return Populations(Store.open(found, "populations"))


def _units(block: Block) -> np.ndarray:
    """For each record, the number of its sampling unit within the block: itself, or its household."""
    if block.store is None or "_cluster" not in block.store.columns:
        return np.arange(len(block.rows))
    return np.unique(block.read("_cluster")[0, 0, 0], return_inverse=True)[1]


def _stratum_keys(block: Block, names: list[str]) -> np.ndarray:
    """The values of the stratifying columns, in a row for each sampling unit."""
    units = _units(block)
    keys = np.array([block.read(name)[0, 0, 0] for name in names], dtype=float).reshape(len(names), len(units)).T
    by_unit = keys[np.diff(units, prepend=-1) > 0]
    if (by_unit[units] != keys).any():
        raise InputError(
            "Whole households are sampled, so a stratum must be the same for all of a household's members."
        )
    return by_unit


def _count(block: Block, names: list[str]) -> Counter[Key]:
    return count_strata(_stratum_keys(block, names))


def _allocate(spec: SampleSpec, columns: list[Column], *counts: Counter[Key]) -> Allocation:
    strata = Strata.from_counts(counts, columns)
    return strata, allocate(spec, strata)


def _design(allocation: Allocation) -> Design:
    strata, sizes = allocation
    return Design.of(sizes.tolist(), strata.population.tolist(), strata.labels)


def _choose(part: int, block: Block, allocation: Allocation, names: list[str], stream: Stream) -> Block:
    """The block cut down to its sampled records, with their strata and weights."""
    strata, sizes = allocation
    chosen, stratum, _ = Chooser(strata, sizes, stream, part).choose(_stratum_keys(block, names))
    units = _units(block)
    records = np.flatnonzero(np.isin(units, chosen))
    stratum = stratum[np.searchsorted(chosen, units[records])]
    held = {"_stratum": stratum, "_weight": (strata.population / sizes)[stratum]}
    return Block(held, block.store, block.rows, records)
