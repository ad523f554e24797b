"""The user's analyses on the release, on the same records with nothing replaced, and on the whole census."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from censussyn.assessment.linking import Case, Linked
from censussyn.compute.graphs import Compute, map_tasks
from censussyn.io import scratch
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store, as_stored
from censussyn.io.writers.tables import to_rows
from censussyn.query.queryable import Queryable
from censussyn.query.requests import Request, row_names
from censussyn.query.source import Block, Source
from censussyn.spec.columns import Column


def overlap(first: tuple[Any, Any], second: tuple[Any, Any]) -> Any:
    """Karr et al. (2006): the intersection's length over each interval's, averaged. Negative if they are apart."""
    shared = np.minimum(first[1], second[1]) - np.maximum(first[0], second[0])
    return (shared / (first[1] - first[0]) + shared / (second[1] - second[0])) / 2


def true_columns(case: Case) -> dict[str, Column]:
    """A derived number has no range of its own, so it takes the released one."""
    columns = {name: case.plan.logic.columns[name] for name in case.plan.depths}
    return {
        n: case.release.columns[n] if n in case.plan.spec.derived and not c.categorical else c
        for n, c in columns.items()
    }


def _original_block(path: AnyPath, columns: dict[str, Column]) -> Block:
    linked: Linked = scratch.load(path)
    return Block({name: as_stored(linked.original[name]) for name in columns} | linked.design)


def compare(
    case: Case, queries: list[Request], links: list[AnyPath], completed: Store | None, compute: Compute
) -> list[dict[str, Any]]:
    """`completed` is the census with its gaps filled once. A survey has none, and is its own truth."""
    released, columns = Source.of_store(case.release), true_columns(case)
    handles = map_tasks(_original_block, [(path,) for path in links], columns)
    one_copy = {"columns": columns, "depths": {}, "copies": (1, 1, 1), "handles": handles}
    original = replace(released, **one_copy)  # type: ignore[arg-type]
    census = replace(Source.of_store(completed), columns=columns) if completed else original

    rows = []
    for query in queries:
        plain = query.model_copy(update={"rule": None})
        graphs = [query.build(Queryable(released)), *(plain.build(Queryable(its)) for its in (original, census))]
        tables = [
            table.set_axis(row_names(query, table))
            for table in compute("Comparing an analysis", [g._table for g in graphs])
        ]
        ours, theirs, whole = (table[~table.index.duplicated()] for table in tables)
        theirs, truth = theirs.reindex(ours.index), whole.estimate.reindex(ours.index)
        wide = (ours.upper > ours.lower) & (theirs.upper > theirs.lower)
        slack = 1e-9 * truth.abs()
        found = {"estimand": ours.index, "census": truth} | {
            name: ours[name] for name in ("estimate", "lower", "upper")
        }
        found |= {f"original_{name}": theirs[name] for name in ("estimate", "lower", "upper")}
        found["overlap"] = overlap((ours.lower, ours.upper), (theirs.lower, theirs.upper)).where(wide)
        covered = (ours.lower - slack <= truth) & (truth <= ours.upper + slack)
        found["covered"] = covered.astype(object).where(ours.lower.notna() & truth.notna(), None)
        rows += to_rows(pd.DataFrame(found | {"note": ours.note}))
    return rows
