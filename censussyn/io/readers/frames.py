"""Reading a pandas or Dask DataFrame."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from censussyn.errors import InputError
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch, Coding, Partition
from censussyn.spec.columns import label_of

if TYPE_CHECKING:
    import dask.dataframe

DataFrame: TypeAlias = "pd.DataFrame | dask.dataframe.DataFrame"


def as_cells(frame: pd.DataFrame, names: Sequence[str]) -> pa.Table:
    return pa.table({name: as_array(frame[name]) for name in names})


def as_array(values: pd.Series) -> pa.Array:
    if isinstance(values.dtype, pd.CategoricalDtype):
        # By its categories, so that a cell is spelled as its `Coding` is, whatever their type.
        codes = values.cat.codes.to_numpy()
        return as_array(pd.Series(values.cat.categories)).take(pa.array(codes, mask=codes < 0))
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):  # numbers mixed with text
        return pa.array([None if pd.isna(value) else label_of(value) for value in values], pa.string())


class Frame:
    name = "the DataFrame"
    first_row = 0
    encoding = "utf-8"

    def __init__(self, data: DataFrame, decimal: str | None) -> None:
        if not isinstance(data, pd.DataFrame) and not (hasattr(data, "to_delayed") and hasattr(data, "columns")):
            raise InputError("data must be a pandas or Dask DataFrame.")
        self._data, self.decimal = data, decimal
        self.names = [str(name) for name in data.columns]
        if len(set(self.names)) < len(self.names):
            repeated = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(f"The DataFrame has more than one column named {repeated!r}. Give each its own name.")
        self.codings = {
            str(name): Coding({label_of(level): label_of(level) for level in dtype.categories})
            for name, dtype in data.dtypes.items()
            if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
        }

    def __getstate__(self) -> dict[str, object]:
        """A task is sent its own partition, and must not be sent the whole frame."""
        return vars(self) | {"_data": None}

    def partitions(self) -> Sequence[Partition]:
        if isinstance(self._data, pd.DataFrame):
            return [self._data.iloc[at : at + BATCH_RECORDS] for at in range(0, len(self._data), BATCH_RECORDS)]
        return self._data.to_delayed()

    def read(self, partition: pd.DataFrame, names: Sequence[str]) -> Iterator[Batch]:
        for start in range(0, len(partition), BATCH_RECORDS):
            frame = partition.iloc[start : start + BATCH_RECORDS].rename(columns=str)
            yield Batch(as_cells(frame, names), np.arange(start, start + len(frame)), start + len(frame))
