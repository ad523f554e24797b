"""The areas' released means beside their true ones. The areas are the labels of the column that has the most."""

from typing import TypedDict

from censussyn.assessment.analyses import census_source
from censussyn.assessment.linking import Case
from censussyn.compute.graphs import Compute
from censussyn.errors import InputError
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.query.queryable import Queryable
from censussyn.query.source import Source


class AreaMeans(TypedDict):
    target: str
    label: str | None
    """For a target with labels, the one whose share is compared."""
    by: str
    true: list[float]
    released: list[float]
    covered: list[bool]


def compare_areas(case: Case, links: list[AnyPath], completed: Store | None, compute: Compute) -> AreaMeans | None:
    """The query that an analyst would make, of a changed number if there is one. None if there is no such query."""
    columns, plan = case.release.columns, case.plan
    changed = [name for name, depth in plan.depths.items() if depth]
    changed.sort(key=lambda name: (name not in plan.spec.replaced, len(columns[name].labels)))
    by = max(plan.depths, key=lambda name: len(columns[name].labels))
    target = next((name for name in changed if name != by), None)
    if target is None or len(columns[by].labels) < 2:
        return None
    estimator = Queryable.proportion if columns[target].categorical else Queryable.mean
    sources = Source.of_store(case.release), census_source(case, links, completed)
    try:
        graphs = [estimator(Queryable(source), target, by=by)._table for source in sources]
        released, true = compute("Comparing the areas", graphs)
    except InputError:  # the query has more cells than any may
        return None
    both = released.merge(true, on=[released.columns[0], "term"], suffixes=("", "_true"))
    both = both.dropna(subset=["lower", "upper", "estimate_true"])
    if both.empty:
        return None
    term = both.groupby("term").estimate_true.sum().idxmax()
    both = both[both.term == term]
    slack = 1e-9 * both.estimate_true.abs()
    covered = both.estimate_true.between(both.lower - slack, both.upper + slack)
    return {
        "target": target,
        "label": str(term) if columns[target].categorical else None,
        "by": by,
        "true": both.estimate_true.tolist(),
        "released": both.estimate.tolist(),
        "covered": covered.tolist(),
    }
