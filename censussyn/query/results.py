"""Lazy results, and the table of intervals that they compute to."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from dask.base import DaskMethodsMixin
from dask.delayed import Delayed
from dask.typing import Graph, NestedKeys

from censussyn.compute.graphs import call
from censussyn.errors import InputError
from censussyn.inference.components import mean_over_copies
from censussyn.inference.contrasts import Expressions, by_name
from censussyn.inference.rules import CENSUS_RULES, combine
from censussyn.inference.table import COLUMNS, DETAILS, interval_table
from censussyn.query.contrasts import contrasted
from censussyn.query.hypotheses import wald_test
from censussyn.query.variance.linearized import Linearized
from censussyn.spec.days import date_text


@dataclass(frozen=True)
class Options:
    """How the copies' estimates are combined and shown."""

    rule: str
    level: float
    details: bool
    dates: bool = False
    """Whether the estimates are dates."""
    labels: tuple[str, ...] = ()
    """An ordinal's levels, if the estimates are places among them."""

    @property
    def pooled(self) -> bool:
        """Whether the rule linearizes every copy at the pooled estimate: see `evaluation_point`."""
        return self.rule in CENSUS_RULES


class LazyTable(DaskMethodsMixin):
    """A query's result that is not yet computed. Its `compute()` returns a pandas DataFrame.

    It is a Dask collection, which runs on the client that is connected at that moment, or else on threads. Queries
    that are passed together to `dask.compute` share their reads. Queries make it: don't construct one yourself.

    Examples
    --------
    >>> import dask
    >>> release = cs.open_release("out")
    >>> test = release.independence("sex", "job")
    >>> test
    <lazy test of sex by job; call .compute()>
    >>> [len(table) for table in dask.compute(test, release.proportion("job"))]
    [1, 3]
    """

    def __init__(self, table: Delayed, description: str) -> None:
        self._table, self._description = table, description

    def __repr__(self) -> str:
        return f"<lazy {self._description}; call .compute()>"

    def __dask_graph__(self) -> Graph:
        return self._table.__dask_graph__()

    def __dask_keys__(self) -> NestedKeys:
        return self._table.__dask_keys__()

    def __dask_layers__(self) -> Sequence[str]:
        return self._table.__dask_layers__()

    def __dask_tokenize__(self) -> Hashable:
        return self._table.key

    def __dask_postcompute__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self._table.__dask_postcompute__()

    def __dask_postpersist__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self._table.__dask_postpersist__()

    __dask_scheduler__ = staticmethod(Delayed.__dask_scheduler__)
    __dask_optimize__ = staticmethod(Delayed.__dask_optimize__)


class Estimates(LazyTable):
    """A lazy table of estimates, combined over the copies, with their confidence intervals.

    It computes to a DataFrame with the columns of `by`, then `term`, `estimate`, `std_error`, `df`, `lower`, `upper`
    and `note`. Until then it stands for each copy's estimates and their covariances too, which `contrast` and `test`
    use. The estimators, such as `Release.mean`, make it.
    """

    def __init__(self, linearized: Delayed, options: Options, description: str) -> None:
        super().__init__(call(tabulate, linearized, options), description)
        self._linearized, self._options = linearized, options

    def contrast(self, expressions: Expressions) -> "Estimates":
        """Estimate smooth functions of this table's rows, by the delta method in each copy.

        Parameters
        ----------
        expressions : str, list of str, or dict of str to str
            Such as `"male - female"` or `"exp(age)"`. A row is named by its groups and term, joined by ", ", leaving
            out what all rows share. A name with spaces or signs goes in backticks. A dictionary's keys name the
            new rows.

        Returns
        -------
        Estimates
            A row for each expression, with the degrees of freedom of the smallest domain that it uses.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> release.mean("income", by="sex").contrast({"difference": "M - F", "ratio": "M / F"}).compute().term.tolist()
        ['difference', 'ratio']
        """
        if self._options.labels:
            raise InputError("An ordinal's quantiles are levels, which have no contrast or test. Compare proportions.")
        linearized = call(contrasted, self._linearized, by_name(expressions))
        return Estimates(linearized, replace(self._options, dates=False), f"contrast of {self._description}")

    def test(self, expressions: Expressions) -> LazyTable:
        """Test that some functions of this table's rows are all zero, by a Wald test.

        Parameters
        ----------
        expressions : str, list of str, or dict of str to str
            The functions, written as for `contrast`.

        Returns
        -------
        LazyTable
            One row, with `test`, `statistic` (an F), `df1`, `df2`, `p_value` and `note`.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> release.mean("hours", by="region").test(["east - north", "east - south"]).compute()[["test", "df1"]]
           test  df1
        0  Wald  2.0
        """
        linearized = self.contrast(expressions)._linearized
        return LazyTable(call(wald_test, linearized, self._options.rule), f"test on {self._description}")


def row_keys(result: Linearized, added: Collection[str] = ()) -> dict[str, np.ndarray]:
    """The columns that name each row. A group named like one of the table's own columns gets the prefix `by_`."""
    levels, taken = result.keys, {*COLUMNS, *DETAILS, *added}
    named = {f"by_{name}" if name in taken else name: values for name, values in levels.items()}
    return named | {"term": result.terms}


def tabulate(result: Linearized, options: Options) -> pd.DataFrame:
    """Apply the combining rule to the copies' estimates, and make the intervals."""
    variance = combine(options.rule, result.components())
    variance = replace(variance, sampling=np.where(result.lacks_variance, np.nan, variance.sampling))
    limits = partial(result.limits, result) if result.limits else None
    estimate = mean_over_copies(result.by_copy) if result.pooled is None else result.pooled
    table = interval_table(estimate, variance, options.level, result.cautions, details=options.details, limits=limits)
    if options.details:
        table.insert(table.columns.get_loc("upper") + 1, "n", result.per_row(result.moments.records).mean(axis=0))
    for name in ("estimate", "lower", "upper") if options.dates else ():
        table.insert(table.columns.get_loc("note"), f"{name}_date", [date_text(day) for day in table[name]])
    if result.design_effects is not None:
        table.insert(table.columns.get_loc("note"), "deff", result.design_effects)
    if options.labels:
        _name_levels(table, options.labels)
    return pd.concat([pd.DataFrame(row_keys(result, table.columns)), table], axis=1)


def _name_levels(table: pd.DataFrame, labels: Sequence[str]) -> None:
    """Add the labels of an ordinal's quantiles. Levels have no scale, so they have no variance either."""
    table[[name for name in ("std_error", *DETAILS[1:], "fmi") if name in table]] = np.nan
    for name in ("estimate", "lower", "upper"):
        names = ["" if np.isnan(place) else labels[int(place) - 1] for place in table[name]]
        table.insert(table.columns.get_loc("note"), f"{name}_label", names)
