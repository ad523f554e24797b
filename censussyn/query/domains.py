"""The domains (subpopulations) that a query estimates on: one for each group of `by`, in each copy.

A record's domain can differ between copies, since `by` and `where` may name imputed or synthesized columns.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from censussyn.errors import InputError
from censussyn.io.store import Copies
from censussyn.query.factors import Factor, joint_codes
from censussyn.query.source import Block, Source
from censussyn.spec.columns import table_name
from censussyn.spec.expressions import TRUE, Condition, Expression, Lookup

MAX_CELLS = 20_000_000
_SLAB_CELLS, _PIECE = 1 << 19, 1 << 14


@dataclass(frozen=True, repr=False)
class Slab:
    """A flat table of one block's records in several copies, stacked, without the records outside every domain."""

    columns: dict[str, np.ndarray]
    domain: np.ndarray
    """Each record's domain, numbered as copy * groups + group."""
    undefined: np.ndarray
    """The domain of each record that was left out because a transform has no value for it, such as log(0)."""

    def __call__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __len__(self) -> int:
        return len(self.domain)

    def take(self, rows: np.ndarray) -> "Slab":
        return Slab({name: values[rows] for name, values in self.columns.items()}, self.domain[rows], self.undefined)

    @cached_property
    def by_domain(self) -> list[tuple[int, np.ndarray | slice]]:
        """Each domain that occurs, with the positions of its records."""
        return list(runs(self.domain))

    def in_pieces(self) -> Iterator[tuple[int, np.ndarray | slice]]:
        """The same, in short pieces. Larger arrays cost more to allocate than to multiply."""
        for domain, rows in self.by_domain:
            if isinstance(rows, slice):
                yield from (
                    (domain, slice(at, min(at + _PIECE, rows.stop))) for at in range(rows.start, rows.stop, _PIECE)
                )
            else:
                yield from ((domain, rows[at : at + _PIECE]) for at in range(0, len(rows), _PIECE))


def runs(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray | slice]]:
    """Each key that occurs, with its positions. Keys that are in order get slices, which copy nothing."""
    if not len(keys):
        return
    order = None
    if (keys[1:] < keys[:-1]).any():
        # NumPy sorts keys of up to 16 bits by radix, which is several times as fast.
        offsets = keys - keys.min()
        order = np.argsort(offsets.astype(np.min_scalar_type(offsets.max())), kind="stable")
        keys = keys[order]
    edges = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
    for start, stop in pairwise(edges):
        yield int(keys[start]), slice(start, stop) if order is None else order[start:stop]


def distortion_note(source: Source, names: list[str]) -> str:
    """The note for a query on these columns, if they include all those of a table that the release distorts."""
    tables = [table_name(table) for table in source.distorted if set(table) <= set(names)]
    if not tables:
        return ""
    more = f" and {len(tables) - 1} more table(s)" if len(tables) > 1 else ""
    return f"the release distorts {tables[0]}{more}, so this may be biased"


@dataclass(frozen=True, repr=False)
class Domains:
    """The domains of one query: the records that meet `where`, in each group of `by`, in each copy."""

    by: list[Factor]
    where: Condition | None
    needed: Sequence[Expression | Factor]
    """A record to which one of these does not apply is outside the domain."""
    names: list[str]
    """The columns that the query reads."""
    design_columns: list[str]
    shape: Copies
    """(m1, m2, m3), with 1 for an index along which none of those columns varies."""
    caution: str = ""
    """A note for every row, if the query uses all the columns of a distorted table."""
    groups: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", math.prod(len(factor.levels) for factor in self.by))

    @classmethod
    def of(
        cls, source: Source, by: Sequence[str], where: str | None, needed: Sequence[Expression | Factor]
    ) -> "Domains":
        factors = [Factor.of(text, source.columns) for text in dict.fromkeys(by)]
        condition = None if where is None else Condition(where, source.columns)
        parts = [*factors, *needed, *([condition] if condition else [])]
        names = list(dict.fromkeys(name for part in parts for name in part.names))
        caution = distortion_note(source, names)
        return cls(factors, condition, needed, names, source.design_columns, source.shape(names), caution)

    @property
    def copies(self) -> int:
        return math.prod(self.shape)

    @property
    def count(self) -> int:
        return self.copies * self.groups

    def check_size(self, cells_per_domain: int) -> None:
        if self.count * cells_per_domain > MAX_CELLS:
            raise InputError(
                f"The query needs {self.count * cells_per_domain:,} cells over its groups, terms and copies, and "
                f"the limit is {MAX_CELLS:,}. Group by fewer columns, and pick out the others with where."
            )

    def slabs(self, block: Block, width: int = 2, *, only_first: bool = False) -> Iterator[Slab]:
        """The block's records, a few copies at a time, or in the first copy alone if `only_first`.

        `width` is how many numbers the caller will compute for each record. The wider, the fewer copies in a slab.
        """
        copy, shape = ((0, 0, 0), (1, 1, 1)) if only_first else (None, self.shape)
        arrays = {name: block.read(name, copy) for name in [*self.names, *self.design_columns]}
        records = arrays["_weight"].shape[-1]
        arrays = {name: np.broadcast_to(values, (*shape, records)) for name, values in arrays.items()}
        step = max(1, _SLAB_CELLS // max(1, records * width))
        for first in range(0, math.prod(shape), step):
            copies = np.arange(first, min(first + step, math.prod(shape)))
            index = np.unravel_index(copies if step > 1 else first, shape)
            flat = {name: values[index].ravel() for name, values in arrays.items()}
            yield self._restrict(flat, np.repeat(copies * self.groups, records))

    def membership(self, lookup: Lookup, records: int) -> tuple[np.ndarray, np.ndarray]:
        """Each record's group, and whether it has one and meets the condition."""
        group, inside = joint_codes(self.by, lookup, records), lookup("_weight") > 0
        if self.by:
            inside &= group >= 0
        if self.where:
            inside = inside & (self.where.truth(lookup) == TRUE)
        return group, inside

    def _restrict(self, columns: dict[str, np.ndarray], offsets: np.ndarray) -> Slab:
        """Keep the records that are in a domain. `offsets` is the number of the first domain of each one's copy."""
        lookup = columns.__getitem__
        group, inside = self.membership(lookup, len(offsets))
        defined = np.ones(len(offsets), dtype=bool)
        for part in self.needed:
            if isinstance(part, Factor):
                if not (part.column and part.column.categorical):  # every record has a label
                    inside &= part.codes(lookup) >= 0
            elif not (finite := np.isfinite(part.numbers(lookup))).all():
                defined &= finite
                # A column that does not apply puts a record outside the domain, which needs no note.
                for name in part.names:
                    inside &= finite | ~np.isnan(columns[name])
        domain = offsets + group if self.by else offsets
        undefined = domain[:0] if defined.all() else domain[inside & ~defined]
        if (inside & defined).all():
            return Slab(columns, domain, undefined)
        return Slab(columns, domain, undefined).take(np.flatnonzero(inside & defined))
