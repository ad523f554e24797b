"""Analysis-specific utility: the agency's analyses on the release, beside the same on the confidential data.

Each is run on the release, on the same records with nothing replaced, and on the whole census. The first two
confidence intervals are compared by the interval overlap of Karr et al. (2006).
"""

from dataclasses import replace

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


def overlap(first: tuple[pd.Series, pd.Series], second: tuple[pd.Series, pd.Series]) -> pd.Series:
    """The length of two intervals' intersection as a share of each, averaged. It is negative if they are disjoint."""
    shared = np.minimum(first[1], second[1]) - np.maximum(first[0], second[0])
    return (shared / (first[1] - first[0]) + shared / (second[1] - second[0])) / 2


def true_columns(case: Case) -> dict[str, Column]:
    """The released columns as the census codes them. A derived number has no range, so it takes the released one."""
    columns = {name: case.plan.logic.columns[name] for name in case.plan.depths}
    return {
        n: case.release.columns[n] if n in case.plan.spec.derived and not c.categorical else c
        for n, c in columns.items()
    }


def _original_block(path: AnyPath, columns: dict[str, Column]) -> Block:
    linked: Linked = scratch.load(path)
    return Block({name: as_stored(linked.original[name]) for name in columns} | linked.design)


def _original_source(case: Case, links: list[AnyPath]) -> Source:
    """The released records with their true values."""
    columns = true_columns(case)
    handles = map_tasks(_original_block, [(path,) for path in links], columns)
    return replace(
        Source.of_store(case.release), columns=columns, depths={}, copies=(1, 1, 1), handles=handles, distorted=()
    )


def census_source(case: Case, links: list[AnyPath], completed: Store | None) -> Source:
    """`completed` is the census with its gaps imputed once. A survey has none, and stands as its own truth."""
    return (
        replace(Source.of_store(completed), columns=true_columns(case)) if completed else _original_source(case, links)
    )


def compare(
    case: Case, queries: list[Request], links: list[AnyPath], completed: Store | None, compute: Compute
) -> list[dict[str, object]]:
    """A row for each estimand: its census value, both intervals, their overlap, and whether the release's covers."""
    released, original = Source.of_store(case.release), _original_source(case, links)
    census = census_source(case, links, completed)

    rows = []
    for query in queries:
        under_own_rule = query.model_copy(update={"rule": None})
        graphs = [
            query.build(Queryable(released)),
            *(under_own_rule.build(Queryable(its)) for its in (original, census)),
        ]
        tables = [
            table.set_axis(row_names(query, table))
            for table in compute("Comparing an analysis", [g._table for g in graphs])
        ]
        on_release, on_original, on_census = (table[~table.index.duplicated()] for table in tables)
        on_original, truth = on_original.reindex(on_release.index), on_census.estimate.reindex(on_release.index)
        have_width = (on_release.upper > on_release.lower) & (on_original.upper > on_original.lower)
        slack = 1e-9 * truth.abs()
        found = {"estimand": on_release.index, "census": truth} | {
            name: on_release[name] for name in ("estimate", "lower", "upper")
        }
        found |= {f"original_{name}": on_original[name] for name in ("estimate", "lower", "upper")}
        found["overlap"] = overlap((on_release.lower, on_release.upper), (on_original.lower, on_original.upper)).where(
            have_width
        )
        covered = (on_release.lower - slack <= truth) & (truth <= on_release.upper + slack)
        found["covered"] = covered.astype(object).where(on_release.lower.notna() & truth.notna(), None)
        rows += to_rows(pd.DataFrame(found | {"note": on_release.note}))
    return rows
