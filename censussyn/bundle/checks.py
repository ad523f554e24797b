"""A few estimates by censussyn, against which users of another program can test their own pooling."""

from collections.abc import Iterator
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd

from censussyn.inference.table import critical_value
from censussyn.io.store import Store
from censussyn.query.estimators.skewness import WIDENED
from censussyn.query.release import Release
from censussyn.query.results import Estimates
from censussyn.spec.columns import RESERVED, Column

_KEYS = ["statistic", "column", "label", "x", "domain_column", "domain_label"]
_FIGURES = ["estimate", "std_error", "df", "lower", "upper", "n"]
_PARTS = ["var_sampling", "var_gaps", "var_replacements", "var_copies"]
_FEW_LABELS = 20


class _CheckQuery(NamedTuple):
    statistic: str
    column: str
    estimates: Estimates
    x: str = ""
    """A ratio's denominator, or a slope's predictor."""
    domain_column: str = ""


def example_columns(store: Store) -> tuple[list[Column], list[Column]]:
    """The numbers and the categories that vary, beginning with those that put most of the rule to work."""
    names = [name for name in store.columns if name not in (*RESERVED, *store.details["renumbered"])]
    columns = [store.columns[name] for name in sorted(names, key=lambda name: -store.depths[name])]
    numbers = [column for column in columns if column.type in ("integer", "number") and column.low < column.high]
    categories = [column for column in columns if len(column.labels) > 1]
    return numbers, sorted(categories, key=lambda column: max(len(column.labels), _FEW_LABELS))


def _queries(store: Store) -> Iterator[_CheckQuery]:
    release = Release(store)
    numbers, categories = ([column.name for column in columns] for columns in example_columns(store))
    for y in numbers[:1]:
        yield _CheckQuery("total", y, release.total(y, details=True))
        yield _CheckQuery("mean", y, release.mean(y, details=True))
        for by in categories[:1]:
            yield _CheckQuery("mean", y, release.mean(y, by=by, details=True), domain_column=by)
        for x in numbers[1:2]:
            yield _CheckQuery("ratio", y, release.ratio(y, x, details=True), x)
            if (y + x).isprintable() and not {"`", "\\"} & set(y + x):  # a formula can't quote these
                yield _CheckQuery("slope", y, release.ols(f"`{y}` ~ `{x}`", details=True), x)
    for name in categories[:1]:
        yield _CheckQuery("share", name, release.proportion(name, details=True))
        for by in categories[1:2]:
            if len(store.columns[by].labels) <= _FEW_LABELS:
                yield _CheckQuery("share", name, release.proportion(name, by=by, details=True), domain_column=by)


def check_estimates(store: Store) -> pd.DataFrame:
    """One row from each query: that with the largest domain, among those that have an interval."""
    queries, rows = list(_queries(store)), []
    for query, table in zip(queries, dask.compute(*(query.estimates for query in queries)), strict=True):
        table = table.iloc[1:] if query.statistic == "slope" else table
        table = table[np.isfinite(table[_FIGURES]).all(axis=1) & (table["std_error"] > 0)]
        for _, row in table.nlargest(1, ["n", "estimate"]).iterrows():
            if WIDENED in row["note"]:  # the checks test the pooling, so other programs need only a t interval
                half = critical_value(row["df"], 0.95) * row["std_error"]
                row["lower"], row["upper"] = row["estimate"] - half, row["estimate"] + half
            label = row["term"] if query.statistic == "share" else ""
            domain = query.domain_column, row.iloc[0] if query.domain_column else ""
            rows.append((query.statistic, query.column, label, query.x, *domain, *row[_FIGURES + _PARTS]))
    return pd.DataFrame(rows, columns=_KEYS + _FIGURES + _PARTS)
