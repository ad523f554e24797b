"""Reading Stata, SPSS and SAS files in chunks, with their value labels and missing codes."""

import string
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from censussyn.errors import InputError
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.frames import as_cells
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch, Coding
from censussyn.spec.columns import label_of, label_order

_PARTITION_RECORDS = 8 * BATCH_RECORDS

_ValueLabels = Mapping[float, str] | Mapping[str, str]


class _ReadstatMetadata(Protocol):
    """What this module uses of pyreadstat's description of a file."""

    column_names: list[str]
    column_names_to_labels: dict[str, str | None]
    number_rows: int | None
    variable_value_labels: Mapping[str, _ValueLabels]
    variable_to_label: dict[str, str]
    readstat_variable_types: dict[str, str]
    missing_ranges: dict[str, list[dict[str, float | str]]]


def format_of(file: InputFile) -> str | None:
    """The name of pyreadstat's reader for this file, if it has one."""
    old_stata = file.path.lower().endswith(".dta") and file.magic[1:3] in (b"\x01\x01", b"\x02\x01")
    if file.magic.startswith(b"<stata_dta>") or old_stata:
        return "dta"
    if file.magic.startswith((b"$FL2", b"$FL3")):
        return "sav"
    if file.magic.startswith(b"HEADER RECORD*******LIB"):
        return "xport"
    return "sas7bdat" if file.magic[12:16] == b"\xc2\xea\x81\x60" else None


def value_labels(labels: _ValueLabels) -> dict[str, str]:
    """The labels in the order of their codes. A label that several codes share gets its code added in brackets."""
    by_code = {label_of(code): str(label).strip() for code, label in labels.items()}
    times = Counter(by_code.values())
    ordered = sorted(by_code.items(), key=lambda item: label_order(item[0]))
    return {code: label if times[label] == 1 else f"{label} ({code})" for code, label in ordered if label}


class StatisticalFile:
    first_row = 1
    encoding = "utf-8"

    def __init__(self, file: InputFile, encoding: str | None, decimal: str | None, catalog: InputFile | None) -> None:
        self._file, self._format, self._encoding = file, format_of(file), encoding
        self.name, self.decimal = file.path, decimal
        _, described = self._read(metadataonly=True)
        self.names: list[str] = described.column_names
        self._records: int | None = described.number_rows
        labels = described.variable_value_labels
        if catalog:
            formats = self._read_catalog(catalog)
            labels = {name: formats.get(label_set, {}) for name, label_set in described.variable_to_label.items()}
        self.codings = {name: self._coding(name, labels.get(name, {}), described) for name in self.names}

    def _coding(self, name: str, labels: _ValueLabels, described: _ReadstatMetadata) -> Coding:
        declared = [(limits["lo"], limits["hi"]) for limits in described.missing_ranges.get(name, [])]
        codes = [low for low, _ in declared if isinstance(low, str)]
        if self._format != "sav" and described.readstat_variable_types[name] != "string":
            codes += [*string.ascii_letters, "_"]  # the missing values .a to .z
        ranges = [(low, high) for low, high in declared if not isinstance(low, str) and not isinstance(high, str)]
        return Coding(value_labels(labels), codes, ranges, described.column_names_to_labels.get(name) or "")

    def _read_catalog(self, catalog: InputFile) -> Mapping[str, _ValueLabels]:
        import pyreadstat

        try:
            return pyreadstat.read_sas7bcat(catalog.path, encoding=self._encoding)[1].value_labels
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError):
            raise InputError(f"input.codebook: {catalog} is not a SAS format catalog.") from None

    def _read(self, **options: object) -> tuple[pd.DataFrame, _ReadstatMetadata]:
        import pyreadstat

        if self._format != "xport":
            options["user_missing"] = True
        try:
            with self._file.open() as stream:
                read = getattr(pyreadstat, f"read_{self._format}")
                return read(stream, encoding=self._encoding, disable_datetime_conversion=True, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
            raise InputError(
                f"{self.name} is damaged, or its text is not in the encoding that it declares. If it is an old file, "
                'set input.encoding, such as "cp1252".'
            ) from None

    def partitions(self) -> Sequence[range | None]:
        if not self._records:
            return [None]
        return [
            range(at, min(at + _PARTITION_RECORDS, self._records)) for at in range(0, self._records, _PARTITION_RECORDS)
        ]

    def read(self, partition: range | None, names: Sequence[str]) -> Iterator[Batch]:
        rows = partition or range(self._records or 1 << 62)
        for start in rows[::BATCH_RECORDS]:
            wanted = min(BATCH_RECORDS, rows.stop - start)
            frame, _ = self._read(usecols=list(names), row_offset=start, row_limit=wanted)
            if len(frame) < wanted and self._records:
                raise InputError(f"{self.name} is damaged or cut short. Copy it again from its source.")
            done = start - rows.start
            yield Batch(as_cells(frame, names), np.arange(done, done + len(frame)), done + len(frame))
            if len(frame) < wanted:
                return
