"""Refusing labels, such as areas, that have fewer people than their column's `min_population`."""

from operator import add

import numpy as np
import pandas as pd

from censussyn.compute.graphs import Compute, checkpointed, tree_reduce
from censussyn.errors import private
from censussyn.ingest.census import Census, Records, Span
from censussyn.ingest.findings import Findings
from censussyn.planning.plan import Plan

_LABELS_LISTED = 100


def check_small_areas(plan: Plan, census: Census, compute: Compute, findings: Findings) -> None:
    """A label that no record has is never released, so it is not counted. Nor is a record whose label is missing."""
    for name, settings in plan.spec.columns.items():
        if (least := settings.min_population) is None:
            continue
        parts = checkpointed(_count_span, [(span,) for span in census.spans], census, plan, name)
        ((records, people),) = compute("Counting the people in each area", [tree_reduce(add, parts)])
        small = np.flatnonzero((records > 0) & (people.round(6) < least))
        if len(small):
            labels, smallest = plan.logic.columns[name].labels, small[np.argsort(people[small], kind="stable")]
            listed = ", ".join(private(f"{labels[at]}: {int(people[at]):,}") for at in smallest[:_LABELS_LISTED])
            more = f", and {len(small) - _LABELS_LISTED:,} more" if len(small) > _LABELS_LISTED else ""
            findings.add_problem(
                f"{len(small):,} label(s) have fewer than {least:,} people{' by weight' if plan.spec.survey else ''}: "
                f"{listed}{more}. Merge them with others, by derive or pool_below.",
                key=f"columns.{name}.min_population",
            )


def _count_span(span: Span, census: Census, plan: Plan, name: str) -> np.ndarray:
    """A row of each label's records, and a row of its people."""
    column = plan.logic.columns[name]
    counts = np.zeros((2, len(column.labels)))
    for records in census.read(span):
        values = plan.logic.lookup(census.lookup(records))(name)
        known = np.isfinite(values) & (values != column.absent)
        for row, weights in zip(counts, (None, _weights(records, census, plan)[known]), strict=True):
            row += np.bincount(values[known].astype(np.intp), weights, len(row))
    return counts


def _weights(records: Records, census: Census, plan: Plan) -> np.ndarray:
    """The people that each record of the input stands for."""
    survey, design, lookup = plan.spec.survey, plan.sample_design, census.lookup(records)
    if survey and survey.weight:
        return lookup(survey.weight)
    if not survey or design.population is None:
        return np.ones(len(records.numbers))
    cells = np.zeros(len(records.numbers), dtype=np.intp)
    if plan.spec.cell_columns:
        keys = pd.MultiIndex.from_arrays(list(map(lookup, plan.spec.cell_columns)))
        cells = pd.MultiIndex.from_tuples(design.cells.keys).get_indexer(keys)
    return (design.population / design.units)[design.stratum[cells]]
