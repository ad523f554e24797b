"""Reading Parquet by row groups."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import unquote

import numpy as np
import pandas.core.arrays.arrow.extension_types  # noqa: F401  # or Arrow gives a period as a bare number
import pyarrow as pa
import pyarrow.parquet as pq

from censussyn.errors import InputError
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch, Coding
from censussyn.spec.columns import label_of

_PARTITION_RECORDS = 500_000
_BATCH_CELLS = 1 << 22
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Parquet:
    first_row = 1
    encoding = "utf-8"

    def __init__(self, file: InputFile, decimal: str | None) -> None:
        self._file = file
        self.name, self.decimal = file.path, decimal
        with self._open() as parquet:
            self.names: list[str] = parquet.schema_arrow.names
            self._sizes = [parquet.metadata.row_group(at).num_rows for at in range(parquet.num_row_groups)]
            ordered = [field.name for field in parquet.schema_arrow if getattr(field.type, "ordered", False)]
            self.codings = {name: _order_of(parquet, name) for name in ordered}
            self._spans = {column.path for column in parquet.schema if str(column.logical_type) == "Interval"}
        self.records = sum(self._sizes)
        self._from_path = {name: value for name, value in _hive_values(file.path).items() if name not in self.names}
        self.names += self._from_path

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        with self._file.open() as stream:
            try:
                yield pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
            except pa.ArrowInvalid:
                raise InputError(f"{self.name} is damaged or cut short. Copy it again from its source.") from None

    def partitions(self) -> Sequence[range | None]:
        _, starts = np.unique((np.cumsum(self._sizes) - 1) // _PARTITION_RECORDS, return_index=True)
        return list(map(range, starts, [*starts[1:], len(self._sizes)]))

    def read(self, partition: range | None, names: Sequence[str]) -> Iterator[Batch]:
        end = 0
        with self._open() as parquet:
            stored = [name for name in names if name not in self._from_path]
            records = min(BATCH_RECORDS, _BATCH_CELLS // max(1, len(stored)))
            for batch in parquet.iter_batches(records, partition, stored, use_threads=False):
                rows = np.arange(end, end + len(batch))
                end += len(batch)
                yield Batch(pa.table({name: self._cells(batch, name) for name in names}), rows, end)

    def _cells(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        if name in self._from_path:
            return pa.repeat(pa.scalar(self._from_path[name], pa.string()), len(batch))
        cells = batch[name]
        if name in self._spans:
            return pa.array([cell and _duration(cell) for cell in cells.to_pylist()], pa.string())
        try:
            cells.validate(full=True)
        except pa.ArrowInvalid:  # text that is not UTF-8: as bytes, its rows get named
            return cells.cast(pa.binary())
        return cells


def _hive_values(path: str) -> dict[str, str | None]:
    """The columns that folders such as state=01 give. They stay text, and so keep their zeros."""
    pairs = [folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder]
    return {unquote(name): None if value == _HIVE_NULL else unquote(value) for name, value in pairs}


def _order_of(parquet: pq.ParquetFile, name: str) -> Coding:
    """An ordered column's levels, which its dictionary lists."""
    batch = next(parquet.iter_batches(1, columns=[name], use_threads=False), None)
    if batch is None or not pa.types.is_dictionary(batch[0].type):
        return Coding()
    levels = [label_of(level.decode(errors="replace")) for level in batch[0].dictionary.cast(pa.binary()).to_pylist()]
    return Coding({level: level for level in levels})


def _duration(cell: bytes) -> str:
    """Parquet's own INTERVAL, as ISO 8601 writes it."""
    months, days, milliseconds = struct.unpack("<3I", cell)
    return f"P{months}M{days}DT{label_of(milliseconds / 1000)}S"
