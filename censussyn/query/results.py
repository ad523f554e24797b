"""Lazy results, and the table of intervals that they compute to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from dask.base import DaskMethodsMixin
from dask.delayed import Delayed

from censussyn.graphs import call
from censussyn.inference.components import mean_over_copies
from censussyn.inference.rules import combine
from censussyn.inference.table import COLUMNS, DETAILS, interval_table
from censussyn.query.factors import joint_levels
from censussyn.query.linearized import Linearized

EMPTY = "no sampled record is in this domain"
SOMETIMES_EMPTY = "the domain is empty in some copies"
TOO_FEW = "too few sampled units for a variance"
UNDEFINED = "records for which a transform has no value, such as log(0), were left out"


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


def row_keys(result: Linearized) -> dict[str, np.ndarray]:
    levels = joint_levels(result.domains.by, result.groups) | result.levels
    named = {f"by_{name}" if name in (*COLUMNS, *DETAILS) else name: values for name, values in levels.items()}
    return named | {"term": result.terms}


def lacks_variance(result: Linearized) -> np.ndarray:
    return (result.units.max(axis=0) < result.records_needed) & (
        (result.unsampled > 0) | (result.units.max(axis=0) == 0)
    )


def tabulate(result: Linearized, options: Options) -> pd.DataFrame:
    records, too_few = result.per_row(result.moments.records), lacks_variance(result)
    variance = combine(options.rule, result.components())
    variance = replace(variance, sampling=np.where(too_few, np.nan, variance.sampling))
    notes = {
        EMPTY: ~records.any(axis=0),
        SOMETIMES_EMPTY: records.any(axis=0) & ~records.all(axis=0),
        TOO_FEW: too_few & records.all(axis=0),
        UNDEFINED: result.per_row(result.moments.undefined).any(axis=0),
        **result.notes,
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        share_of = result.units.mean(axis=0) / result.unsampled if result.shares else None
    estimate = mean_over_copies(result.by_copy)
    table = interval_table(estimate, variance, options.level, notes, details=options.details, share_of=share_of)
    if options.details:
        table.insert(table.columns.get_loc("upper") + 1, "n", records.mean(axis=0))
    return pd.concat([pd.DataFrame(row_keys(result)), table], axis=1)
