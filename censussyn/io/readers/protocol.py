"""What every reader provides."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

from censussyn.spec.columns import as_number

BATCH_RECORDS = 1 << 17
ODD_SPACES = "[\u00a0\u2000-\u200a\u202f]"

Partition: TypeAlias = Any
"""A piece of a file, such as a range of bytes or of row groups. Only the reader that made it looks inside."""


def plain_text(text: str) -> str:
    """With composed accents, and an ordinary space for each no-break or thin one."""
    return text if text.isascii() else unicodedata.normalize("NFC", re.sub(ODD_SPACES, " ", text))


@dataclass(frozen=True, repr=False)
class Batch:
    """Cells as the file has them: text not yet decoded or trimmed, or typed values."""

    cells: pa.Table
    rows: np.ndarray
    """Each record's row within its partition, from 0."""
    end: int
    """How many of the partition's rows have been read, counting empty ones but not households' own records."""


@dataclass(frozen=True)
class Clock:
    """How a program counts time: the day from which, as days since 1970-01-01, and how many counts make a day."""

    epoch: int
    per_day: int


@dataclass(frozen=True, repr=False)
class Coding:
    """What a file says about a column's codes."""

    labels: dict[str, str] = field(default_factory=dict)
    """The value label of each code, in the codes' order."""
    missing: Sequence[str] = ()
    missing_ranges: Sequence[tuple[float, float]] = ()
    description: str = ""
    not_applicable: Sequence[str] = ()
    """The codes that the codebook marks as not applicable, with "" for a blank. A draft lists them."""
    notes: str = ""
    """The codebook's coding notes, which may name codes that have no label."""
    clock: Clock | None = None
    """Set where the file marks the column's numbers as dates."""
    single_precision: bool = False
    """Whether the file holds the column as 4-byte floats, in which the code 99999999 is 100000000."""

    def with_codes(self, values: Sequence[str]) -> list[str]:
        """The values, and the code of each that is a label, since a specification may name either."""
        values = [*values, *(plain for value in values if (plain := plain_text(value)) != value)]
        # Stata writes a lettered missing value as .i and SAS as .I, and their files hold the letter alone.
        letters = {value.removeprefix(".").lower() for value in values if re.fullmatch(r"\.[A-Za-z_]", value)}
        return [
            *values,
            *(code for code, label in self.labels.items() if plain_text(label) in values),
            *(code for code in self.missing if code.lower() in letters),
        ]

    def marks_missing(self, numbers: np.ndarray) -> np.ndarray:
        inside = [(low <= numbers) & (numbers <= high) & np.isfinite(numbers) for low, high in self.missing_ranges]
        return np.logical_or.reduce([np.zeros(np.shape(numbers), dtype=bool), *inside])

    def is_missing(self, code: str) -> bool:
        number = as_number(code) if self.missing_ranges else None
        return code in self.missing or (number is not None and bool(self.marks_missing(np.array(number))))


@dataclass(frozen=True)
class Roles:
    """The parts that a codebook gives to columns. A reader that knows any has them as `roles`."""

    household_key: str | None = None
    household_columns: Sequence[str] = ()
    """The columns of the household's record, which its members share. The key is not among them."""
    identifiers: Sequence[str] = ()
    """The columns that together make the key. Some may be areas."""
    weight: str | None = None


class RaggedRow(Exception):
    """A row has more or fewer fields than the header."""

    def __init__(self, row: int, fields: int, expected: int) -> None:
        super().__init__(row, fields, expected)
        self.row, self.fields, self.expected = row, fields, expected

    def describe(self, source: "Reader", first_row: int) -> str:
        return (
            f"{source.name}, row {first_row + self.row}: {self.fields} fields where {self.expected} are expected. "
            "Put quotes around a field that holds the delimiter."
        )


class NotSplittable(Exception):
    """A partition may begin or end inside a record, so its file must be read in one piece."""


class Reader(Protocol):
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

    @property
    def codings(self) -> Mapping[str, Coding]: ...

    def partitions(self) -> Sequence[Partition]: ...

    def read(self, partition: Partition, names: Sequence[str]) -> Iterator[Batch]:
        """The named columns of one partition, or of the whole file if `partition` is None."""


def roles_of(source: Reader) -> Roles:
    return getattr(source, "roles", Roles())
