"""Reading Parquet by row groups."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from censussyn.errors import InputError
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch, Coding

_PARTITION_RECORDS = 500_000


class Parquet:
    first_row = 1
    encoding = "utf-8"

    def __init__(self, file: InputFile, decimal: str | None) -> None:
        self._file = file
        self.name, self.decimal = file.path, decimal
        self.codings: dict[str, Coding] = {}
        with self._open() as parquet:
            self.names: list[str] = parquet.schema_arrow.names
            self._sizes = [parquet.metadata.row_group(at).num_rows for at in range(parquet.num_row_groups)]
        self.records = sum(self._sizes)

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
            for batch in parquet.iter_batches(BATCH_RECORDS, partition, list(names), use_threads=False):
                rows = np.arange(end, end + len(batch))
                end += len(batch)
                yield Batch(pa.Table.from_batches([batch]), rows, end)
