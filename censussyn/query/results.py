"""Lazy results, and the table of intervals that they compute to."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.base import DaskMethodsMixin
from dask.delayed import Delayed

from censussyn.compute.graphs import call
from censussyn.inference.components import mean_over_copies
from censussyn.inference.contrasts import Expressions, by_name
from censussyn.inference.rules import combine
from censussyn.inference.table import COLUMNS, DETAILS, interval_table
from censussyn.query.contrasts import contrasted
from censussyn.query.hypotheses import wald_test
from censussyn.query.variance.linearized import Linearized


@dataclass(frozen=True)
class Options:
    rule: str
    level: float
    details: bool


class Lazy(DaskMethodsMixin):
    """A Dask collection that computes to a pandas DataFrame, on whichever cluster is connected then."""

    def __init__(self, table: Delayed, description: str) -> None:
        self._table, self._description = table, description

    def __repr__(self) -> str:
        return f"<lazy {self._description}; call .compute()>"

    def __dask_graph__(self) -> Any:
        return self._table.__dask_graph__()

    def __dask_keys__(self) -> Any:
        return self._table.__dask_keys__()

    def __dask_layers__(self) -> Any:
        return self._table.__dask_layers__()

    def __dask_tokenize__(self) -> Any:
        return self._table.key

    def __dask_postcompute__(self) -> Any:
        return self._table.__dask_postcompute__()

    def __dask_postpersist__(self) -> Any:
        return self._table.__dask_postpersist__()

    __dask_scheduler__ = staticmethod(Delayed.__dask_scheduler__)
    __dask_optimize__ = staticmethod(Delayed.__dask_optimize__)


class Estimates(Lazy):
    """A table of estimates with their intervals."""

    def __init__(self, linearized: Delayed, options: Options, description: str) -> None:
        super().__init__(call(tabulate, linearized, options), description)
        self._linearized, self._options = linearized, options

    def contrast(self, expressions: Expressions) -> "Estimates":
        """Smooth functions of this table's rows, such as `"male - female"` or `"exp(age)"`.

        A row is named by its groups and term, joined by ", ", leaving out what all rows share. A name with spaces
        or signs goes in backticks. Pass several as a list, or as a dictionary to name them.
        """
        linearized = call(contrasted, self._linearized, by_name(expressions))
        return Estimates(linearized, self._options, f"contrast of {self._description}")

    def test(self, expressions: Expressions) -> Lazy:
        """The Wald test that these functions of the rows are all zero."""
        linearized = self.contrast(expressions)._linearized
        return Lazy(call(wald_test, linearized, self._options.rule), f"test on {self._description}")


def row_keys(result: Linearized) -> dict[str, np.ndarray]:
    levels = result.keys
    named = {f"by_{name}" if name in (*COLUMNS, *DETAILS) else name: values for name, values in levels.items()}
    return named | {"term": result.terms}


def tabulate(result: Linearized, options: Options) -> pd.DataFrame:
    variance = combine(options.rule, result.components())
    variance = replace(variance, sampling=np.where(result.lacks_variance, np.nan, variance.sampling))
    limits = partial(result.limits, result) if result.limits else None
    estimate = mean_over_copies(result.by_copy) if result.pooled is None else result.pooled
    table = interval_table(estimate, variance, options.level, result.cautions, details=options.details, limits=limits)
    if options.details:
        table.insert(table.columns.get_loc("upper") + 1, "n", result.per_row(result.moments.records).mean(axis=0))
    return pd.concat([pd.DataFrame(row_keys(result)), table], axis=1)
