"""One copy as a table with labels."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from censussyn.compute.graphs import map_tasks
from censussyn.errors import InputError
from censussyn.io.store import COPY_DIMENSIONS, Copies
from censussyn.query.source import Block, Design, Source
from censussyn.spec.columns import Column
from censussyn.spec.days import as_dates
from censussyn.spec.expressions import find_column

if TYPE_CHECKING:
    import dask.dataframe


def check_copy(copy: Copies, copies: Copies) -> None:
    for name, index, size in zip(COPY_DIMENSIONS, copy, copies, strict=True):
        if not isinstance(index, Integral) or not 0 <= index < size:
            raise InputError(f"There is no copy {name} = {index!r}: {name} runs from 0 to {size - 1}.")


def chosen_columns(source: Source, names: Sequence[str] | None) -> dict[str, Column | None]:
    """The columns asked for, then the design's, which have no `Column`."""
    names = [names] if isinstance(names, str) else names
    names = list(source.columns) if names is None else [name for name in names if name not in source.design_columns]
    return {name: find_column(name, source.columns) for name in names} | dict.fromkeys(source.design_columns)


def labelled(values: np.ndarray, column: Column) -> pd.Categorical | np.ndarray:
    """Stored values in the type that pandas should show. Integers that may not apply are floats, to hold NaN."""
    if column.categorical:
        labels = pd.Index(column.labels, dtype="str")
        return pd.Categorical.from_codes(values.astype(np.int32), labels, ordered=column.type == "ordinal")
    if column.type == "date":
        return as_dates(values).astype("datetime64[s]")
    return values.astype(np.int64 if column.type == "integer" and not column.partial else float)


def block_frame(block: Block, design: Design, columns: Mapping[str, Column | None], copy: Copies) -> pd.DataFrame:
    described = _with_design_columns(columns, design.labels)
    return pd.DataFrame({name: labelled(block.read(name, copy)[0, 0, 0], described[name]) for name in described})


def _with_design_columns(columns: Mapping[str, Column | None], strata: Sequence[str]) -> dict[str, Column]:
    design = {
        "_stratum": Column("_stratum", "category", tuple(strata)),
        "_weight": Column("_weight", "number"),
        "_cluster": Column("_cluster", "integer"),
    }
    return {name: column or design[name] for name, column in columns.items()}


def lazy_frame(source: Source, copy: Copies, names: Sequence[str] | None) -> "dask.dataframe.DataFrame":
    import dask.dataframe as dd  # a slow import, which queries don't need
    from dask.dataframe.utils import UNKNOWN_CATEGORIES

    check_copy(copy, source.copies)
    columns = chosen_columns(source, names)
    described = _with_design_columns(columns, source.stratum_labels or [UNKNOWN_CATEGORIES])
    meta = pd.DataFrame({name: labelled(np.zeros(0, dtype=int), column) for name, column in described.items()})
    parts = map_tasks(block_frame, [(handle,) for handle in source.handles], source.design, columns, copy)
    return dd.from_delayed(parts, meta=meta, verify_meta=False)
