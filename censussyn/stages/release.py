"""Writing the released sample. What it says about a column comes from the released values alone."""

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
from censussyn.stages.extent import Extents, extents_of, widen
from censussyn.stages.plan import Plan
from censussyn.stages.recipe import Recipe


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
    (extents,) = compute("Drawing the release", [fold(widen, each(_draft, calls, recipe))])
    columns = [extents[name].narrowed(column) for name, column in plan.columns.items()]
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


def _draft(records: Records, fitted: Fitted, folder: Path, recipe: Recipe) -> Extents:
    columns = draw_copies(records, fitted, recipe)
    scratch.save(folder / str(fitted.l), columns)
    return extents_of(columns, recipe.columns)


def _write(rows: range, l: int, folder: Path, store: Store, plan: Plan) -> None:
    for name, values in scratch.load(folder / str(l)).items():
        if plan.columns[name].categorical:
            codes = {label: code for code, label in enumerate(store.columns[name].labels)}
            values = np.array([codes.get(label, -1) for label in plan.columns[name].labels])[values.astype(int)]
        store.write(name, rows, values, l)
    if l == 0:
        for name, values in design_columns(rows, plan).items():
            store.write(name, rows, values)
