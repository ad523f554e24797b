"""The records that a query is about, in each copy and group, served as flat tables."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from censussyn.errors import InputError
from censussyn.io.store import Copies
from censussyn.query.factors import Factor, joint_codes
from censussyn.query.source import Block, Source
from censussyn.spec.expressions import TRUE, Condition, Expression

MAX_CELLS = 20_000_000
_SLAB_CELLS = 1 << 19


@dataclass(frozen=True, repr=False)
class Slab:
    """A block's records in some of the copies, one after another, without those outside every domain."""

    columns: dict[str, np.ndarray]
    domain: np.ndarray
    """The copy's number times the number of groups, plus the group's."""
    undefined: np.ndarray
    """The domains of records left out because a transform has no value for them, as log(0) hasn't."""

    def __call__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __len__(self) -> int:
        return len(self.domain)

    def by_domain(self) -> Iterator[tuple[int, np.ndarray]]:
        yield from runs(self.domain)


def runs(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each key that occurs, with its positions."""
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []:
        yield int(keys[rows[0]]), rows


@dataclass(frozen=True, repr=False)
class Domains:
    by: list[Factor]
    where: Condition | None
    needed: Sequence[Expression | Factor]
    """A record to which one of these does not apply is outside the domain."""
    names: list[str]
    design_columns: list[str]
    shape: Copies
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
        return cls(factors, condition, needed, names, source.design_columns, source.shape(names))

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

    def slabs(self, block: Block, width: int = 2) -> Iterator[Slab]:
        """`width` is the numbers that the caller will make for each record, which bounds a slab's length."""
        arrays = {name: block.read(name) for name in [*self.names, *self.design_columns]}
        records = arrays["_weight"].shape[-1]
        step = max(1, _SLAB_CELLS // max(1, records * width))
        for first in range(0, self.copies, step):
            copies = np.arange(first, min(first + step, self.copies))
            index = np.unravel_index(copies, self.shape)
            flat = {name: np.broadcast_to(a, (*self.shape, records))[index].ravel() for name, a in arrays.items()}
            yield self._restrict(flat, np.repeat(copies * self.groups, records))

    def _restrict(self, columns: dict[str, np.ndarray], offsets: np.ndarray) -> Slab:
        lookup = columns.__getitem__
        group = joint_codes(self.by, lookup, len(offsets))
        inside = (group >= 0) & (columns["_weight"] > 0)
        if self.where:
            inside &= self.where.truth(lookup) == TRUE
        defined = np.ones(len(offsets), dtype=bool)
        for part in self.needed:
            if isinstance(part, Factor):
                inside &= part.codes(lookup) >= 0
            elif not (finite := np.isfinite(part.numbers(lookup))).all():
                defined &= finite
                for name in part.names:
                    inside &= finite | ~np.isnan(columns[name])
        domain = offsets + group
        undefined = domain[inside & ~defined]
        if (inside & defined).all():
            return Slab(columns, domain, undefined)
        kept = np.flatnonzero(inside & defined)
        return Slab({name: values[kept] for name, values in columns.items()}, domain[kept], undefined)
