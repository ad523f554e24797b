"""What every reader provides."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

BATCH_RECORDS = 1 << 17


@dataclass(frozen=True, repr=False)
class Batch:
    """Cells as the file has them: text not yet decoded or trimmed, or typed values."""

    cells: pa.Table
    rows: np.ndarray
    """Each record's row within its partition, from 0."""
    end: int
    """The partition's rows so far, counting empty ones."""


class RaggedRow(Exception):
    def __init__(self, row: int, fields: int, expected: int) -> None:
        super().__init__(row, fields, expected)
        self.row, self.fields, self.expected = row, fields, expected

    def describe(self, source: "Source", first_row: int) -> str:
        return (
            f"{source.name}, row {first_row + self.row}: {self.fields} fields where {self.expected} are expected. "
            "Put quotes around a field that holds the delimiter."
        )


class NotSplittable(Exception):
    """A partition may begin or end inside a record, so its file must be read in one piece."""


class Source(Protocol):
    """One input file. `partitions` are independent pieces, which `read` yields in bounded batches."""

    @property
    def name(self) -> str: ...

    @property
    def names(self) -> list[str]: ...

    @property
    def first_row(self) -> int:
        """The number that an editor shows for the first record."""

    @property
    def encoding(self) -> str | None: ...

    @property
    def decimal(self) -> str | None: ...

    def partitions(self) -> Sequence[range | None]: ...

    def read(self, partition: range | None, names: Sequence[str]) -> Iterator[Batch]:
        """None is the whole file."""
