"""Where a query's records come from: a stored release, stored populations, or a lazy sample of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from censussyn.compute.graphs import broadcast, map_tasks
from censussyn.io.store import Copies, Store
from censussyn.spec.columns import RESERVED, Column

_BYTES_HELD = 1 << 27


@dataclass(frozen=True, repr=False)
class Design:
    """The sample design: each stratum's number of sampled units, sampling fraction and label."""

    units: np.ndarray
    fractions: np.ndarray
    labels: Sequence[str]
    single_cluster: str = "adjust"
    """The treatment of a stratum with one sampled unit: see `variance.single_clusters`."""

    @classmethod
    def of(cls, units: ArrayLike, population: ArrayLike | None, labels: Sequence[str]) -> "Design":
        """Without population sizes the fractions are 0, as for sampling with replacement."""
        sizes = np.asarray(units, dtype=float)
        return cls(sizes, np.zeros_like(sizes) if population is None else sizes / np.asarray(population), labels)

    @property
    def inflation(self) -> np.ndarray:
        """n/(n - 1), which turns a sum of squares into the variance of a total."""
        return self.units / np.maximum(self.units - 1, 1)


@dataclass(frozen=True, repr=False)
class Block:
    """The records that one task works on, in all their copies."""

    held: Mapping[str, np.ndarray]
    """Columns that are in memory. The others are read from `rows` of `store`."""
    store: Store | None = None
    rows: range = range(0)
    chosen: np.ndarray | slice = field(default_factory=lambda: slice(None))
    """Which of those rows belong to the block, where it is a sample of them."""

    def read(self, name: str, copy: Copies | None = None) -> np.ndarray:
        """A column with shape (l, i, j, record). An axis on which it doesn't vary, or `copy` fixes, has size 1."""
        if name not in self.held:
            assert self.store is not None
            return self.store.read(name, self.rows, copy)[..., self.chosen]
        values = self.held[name]
        values = values.reshape(*values.shape[:-1], *[1] * (4 - values.ndim), values.shape[-1])
        if copy is not None:
            return values[tuple(at % size for at, size in zip(copy, values.shape, strict=False))][None, None, None]
        return values


@dataclass(repr=False)
class Source:
    """What an estimator needs to know of a set of copies, and the tasks that give its design and its records."""

    columns: dict[str, Column]
    depths: dict[str, int]
    """For each column, over how many of the indices l, i and j it varies: 0 if it is the same in every copy."""
    copies: Copies
    rule: str
    """The combining rule that fits how the copies were made."""
    records: int
    """The number of records in a copy. For a lazy sample it is approximate."""
    design: Delayed
    handles: list[Delayed]
    """A `Block` for each block of records, which has read nothing yet."""
    clustered: bool = False
    stratum_labels: Sequence[str] | None = None
    """None where they are known only once the design is computed."""
    distorted: Sequence[Sequence[str]] = ()
    """The columns of each table that the release's self-check found distorted."""
    _reads: dict[str, list[Delayed]] = field(default_factory=dict, init=False)

    @classmethod
    def of_store(cls, store: Store, single_cluster: str | None = None) -> "Source":
        details = store.details
        if details["kind"] == "populations":
            # A complete count is one stratum, with a sampling fraction of 1.
            units = [details.get("units", store.records)]
            design, rule = Design.of(units, units, ["all"]), "census"
        else:
            labels, rule = store.columns["_stratum"].labels, details["design"]
            design = Design.of(details["stratum_units"], details["stratum_population"], labels)
        if single_cluster is not None:
            design = replace(design, single_cluster=single_cluster)
        columns = {name: column for name, column in store.columns.items() if name not in RESERVED}
        handles = map_tasks(_handle, [(rows,) for rows in store.whole_cluster_blocks], store)
        return cls(
            columns=columns,
            depths=store.depths,
            copies=store.copies,
            rule=rule,
            records=store.records,
            design=broadcast(design),
            handles=handles,
            clustered="_cluster" in store.columns,
            stratum_labels=design.labels,
            distorted=store.distorted_tables,
        )

    @property
    def design_columns(self) -> list[str]:
        return ["_stratum", "_weight", "_cluster"] if self.clustered else ["_stratum", "_weight"]

    def shape(self, names: Sequence[str]) -> Copies:
        """(m1, m2, m3), with 1 for an index along which none of these columns varies."""
        depth = max((self.depths.get(name, 0) for name in names), default=0)
        m1, m2, m3 = (*self.copies[:depth], 1, 1, 1)[:3]
        return m1, m2, m3

    def blocks(self, names: Sequence[str]) -> list[Delayed]:
        """Blocks for a query on these columns.

        Where they fit in memory, each column is read once for every pass and every query computed together.
        Otherwise each pass reads for itself.
        """
        if 8 * self.records * sum(math.prod(self.shape([name])) for name in names) > _BYTES_HELD:
            return self.handles
        names = [*names, *self.design_columns]
        for name in names:
            if name not in self._reads:
                self._reads[name] = map_tasks(_read, [(handle, name) for handle in self.handles])
        return map_tasks(
            _hold, [(names, *columns) for columns in zip(*(self._reads[name] for name in names), strict=True)]
        )

    def map(self, function: Callable[..., object], *common: object) -> list[Delayed]:
        """A task `function(block, *common)` for each block."""
        return map_tasks(function, [(handle,) for handle in self.handles], *common)


def _handle(rows: range, store: Store) -> Block:
    """The populations store no design, so their records get one stratum and a weight of 1."""
    if "_weight" in store.columns:
        return Block({}, store, rows)
    return Block({"_stratum": np.zeros(len(rows), dtype=np.int8), "_weight": np.ones(len(rows))}, store, rows)


def _read(block: Block, name: str) -> np.ndarray:
    return block.read(name)


def _hold(names: list[str], *columns: np.ndarray) -> Block:
    return Block(dict(zip(names, columns, strict=True)))
