"""Step 4: gathering the sampled census records, in the release's random order.

Draws depend on the record and not on its block, so drawing for these records alone gives the values that
they have in the populations.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dask.delayed import Delayed

from censussyn.graphs import Compute, each
from censussyn.io.store import blocks_of
from censussyn.randomness import Stream
from censussyn.sampling.strata import Chooser
from censussyn.stages.census import Census, Records, Span
from censussyn.stages.plan import Plan

_ROW, _NUMBER, _VALUES = 0, 1, slice(2, None)


@dataclass(frozen=True, repr=False)
class _Spill:
    """One span's sampled records, sorted by their rows in the release, and where each release block starts."""

    table: Path | np.ndarray
    starts: np.ndarray

    def block(self, number: int) -> np.ndarray:
        table = np.load(self.table, mmap_mode="r") if isinstance(self.table, Path) else self.table
        return np.array(table[self.starts[number] : self.starts[number + 1]])


def sampled_blocks(census: Census, plan: Plan, stream: Stream, compute: Compute, spills: Path | None) -> list[Delayed]:
    """`Records` for each block of the release. They pass through the folder `spills`, if there is one."""
    if spills:
        spills.mkdir(parents=True, exist_ok=True)
    picks = each(_pick, list(enumerate(census.spans)), census, plan, stream.child("sample"), spills)
    picked = compute("Drawing the sample", picks)
    blocks = blocks_of(plan.sample_size, census.block_size)
    return each(_gather, [(number,) for number in range(len(blocks))], picked)


def _pick(part: int, span: Span, census: Census, plan: Plan, stream: Stream, spills: Path | None) -> _Spill:
    chooser = Chooser(plan.strata, plan.sizes, stream, part)
    stratifiers = [list(census.columns).index(name) for name in plan.spec.sample.strata]
    tables = []
    for records in census.read(span):
        chosen, _, rows = chooser.choose(records.values[:, stratifiers])
        tables.append(np.column_stack([rows, records.numbers[chosen], records.values[chosen]]))
    table = _in_release_order(tables)
    starts = np.searchsorted(table[:, _ROW], np.arange(0, plan.sample_size + census.block_size, census.block_size))
    if spills is None:
        return _Spill(table, starts)
    np.save(spills / f"{part}.npy", table)
    return _Spill(spills / f"{part}.npy", starts)


def _gather(number: int, spills: list[_Spill]) -> Records:
    table = _in_release_order([spill.block(number) for spill in spills])
    return Records(np.ascontiguousarray(table[:, _VALUES]), table[:, _NUMBER].astype(np.int64))


def _in_release_order(tables: list[np.ndarray]) -> np.ndarray:
    table = np.concatenate(tables)
    return table[np.argsort(table[:, _ROW])]
