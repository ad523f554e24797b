"""Writing the released sample. What it says about a column comes from the released values alone."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import Delayed

from censussyn.graphs import Compute, each, fold
from censussyn.io import scratch
from censussyn.io.store import Store, blocks_of
from censussyn.spec.columns import Column
from censussyn.stages.census import Records
from censussyn.stages.draws import Fitted, draw_copies
from censussyn.stages.plan import Plan
from censussyn.stages.recipe import Recipe


@dataclass(frozen=True, repr=False)
class _Extent:
    codes: frozenset[int] = frozenset()
    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, values: np.ndarray, column: Column) -> "_Extent":
        if column.categorical:
            return cls(frozenset(np.flatnonzero(np.bincount(values.ravel().astype(int))).tolist()))
        values = values[np.isfinite(values)]
        return cls(low=float(values.min(initial=math.inf)), high=float(values.max(initial=-math.inf)))

    def __or__(self, other: "_Extent") -> "_Extent":
        return _Extent(self.codes | other.codes, min(self.low, other.low), max(self.high, other.high))

    def narrow(self, column: Column) -> Column:
        if column.categorical:
            return replace(column, labels=tuple(column.labels[code] for code in sorted(self.codes)))
        return replace(column, low=self.low, high=self.high)


def write_release(
    path: Path,
    drafts: Path,
    blocks: list[Delayed],
    block_size: int,
    plan: Plan,
    recipe: Recipe,
    fitted: list[Delayed],
    compute: Compute,
) -> Store:
    """Two passes, since the labels that no released record uses are known only once all are drawn."""
    calls = [(block, models, drafts / str(number)) for number, block in enumerate(blocks) for models in fitted]
    (extents,) = compute("Drawing the release", [fold(_widen, each(_draft, calls, recipe))])
    columns = [extents[name].narrow(column) for name, column in plan.columns.items()]
    store = Store.create(
        path,
        [*columns, Column("_stratum", "category", tuple(plan.strata.labels)), Column("_weight", "number")],
        plan.sample_size,
        block_size,
        kind="release",
        depths=plan.depths,
        copies=plan.copies,
        details=public_details(plan),
    )
    calls_by_row = [
        (rows, l, drafts / str(number))
        for number, rows in enumerate(blocks_of(plan.sample_size, block_size))
        for l in range(len(fitted))
    ]
    compute("Writing the release", each(_write, calls_by_row, store, plan))
    store.mark_complete()
    return store


def public_details(plan: Plan) -> dict[str, Any]:
    return {
        "design": "census",
        "strata": plan.spec.sample.strata,
        "stratum_population": plan.strata.population.tolist(),
        "stratum_units": plan.sizes.tolist(),
        "imputed": [name for name, gaps in plan.gaps.items() if gaps],
        "replaced": plan.spec.replaced,
        "descriptions": {name: c.description for name, c in plan.spec.columns.items() if c.description},
    }


def design_columns(rows: range, plan: Plan) -> dict[str, np.ndarray]:
    stratum = np.searchsorted(plan.sizes.cumsum(), np.arange(rows.start, rows.stop), side="right")
    return {"_stratum": stratum, "_weight": (plan.strata.population / plan.sizes)[stratum]}


def _draft(records: Records, fitted: Fitted, folder: Path, recipe: Recipe) -> dict[str, _Extent]:
    columns = draw_copies(records, fitted, recipe)
    if fitted.l == 0:
        columns = dict(zip(recipe.columns, records.values.T, strict=True)) | columns
    scratch.save(folder / str(fitted.l), columns)
    return {name: _Extent.of(values, recipe.columns[name]) for name, values in columns.items()}


def _widen(first: dict[str, _Extent], second: dict[str, _Extent]) -> dict[str, _Extent]:
    return {name: first.get(name, _Extent()) | second.get(name, _Extent()) for name in first | second}


def _write(rows: range, l: int, folder: Path, store: Store, plan: Plan) -> None:
    for name, values in scratch.load(folder / str(l)).items():
        if plan.columns[name].categorical:
            codes = {label: code for code, label in enumerate(store.columns[name].labels)}
            values = np.array([codes.get(label, -1) for label in plan.columns[name].labels])[values.astype(int)]
        store.write(name, rows, values, l)
    if l == 0:
        for name, values in design_columns(rows, plan).items():
            store.write(name, rows, values)
