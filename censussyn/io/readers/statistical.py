"""Reading Stata, SPSS and SAS files in chunks, with their value labels and missing codes."""

import io
import re
import string
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Protocol, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from censussyn.errors import InputError
from censussyn.io.readers.cells import widened
from censussyn.io.readers.dates import clock_of
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.frames import as_array
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch, Coding, plain_text
from censussyn.spec.columns import label_of, label_order

_PARTITION_RECORDS = 8 * BATCH_RECORDS
_PARTITION_CELLS = 4_000_000
_WIDE_PARTITIONS = 16
_BYTE_FOR_BYTE = "iso-8859-1"

_ValueLabels = Mapping[float, str] | Mapping[str, str]


class _ReadstatMetadata(Protocol):
    """What this module uses of pyreadstat's description of a file."""

    file_encoding: str | None
    column_names: list[str]
    column_names_to_labels: dict[str, str | None]
    number_rows: int | None
    variable_value_labels: Mapping[str, _ValueLabels]
    variable_to_label: dict[str, str]
    readstat_variable_types: dict[str, str]
    original_variable_types: dict[str, str | None]
    missing_ranges: dict[str, list[dict[str, float | str]]]


def format_of(file: InputFile) -> str | None:
    """The name of pyreadstat's reader for this file, if it has one."""
    old_stata = file.path.lower().endswith(".dta") and file.magic[1:3] in (b"\x01\x01", b"\x02\x01")
    if file.magic.startswith(b"<stata_dta>") or old_stata:
        return "dta"
    if file.magic.startswith((b"$FL2", b"$FL3")):
        return "sav"
    name = file.path.lower().rpartition(".")[0] if file.compression else file.path.lower()
    if b"SPSS PORT FILE" in file.magic or name.endswith(".por"):
        return "por"
    if file.magic.startswith(b"HEADER RECORD*******LIB"):
        return "xport"
    return "sas7bdat" if file.magic[12:16] == b"\xc2\xea\x81\x60" else None


def _usual_encoding(file: InputFile) -> str:
    """For a file that declares none. Stata has used UTF-8 since format 118."""
    old_stata = format_of(file) == "dta" and not re.search(rb"<release>(11[89]|12\d)", file.magic)
    return "cp1252" if old_stata else "utf-8"


def value_labels(labels: _ValueLabels) -> dict[str, str]:
    """The labels in the order of their codes. A label that several codes share gets its code added in brackets."""
    by_code = {label_of(code): plain_text(str(label)).strip() for code, label in labels.items()}
    times = Counter(by_code.values())
    ordered = sorted(by_code.items(), key=lambda item: label_order(item[0]))
    return {code: label if times[label] == 1 else f"{label} ({code})" for code, label in ordered if label}


class StatisticalFile:
    first_row = 1
    encoding = "utf-8"

    def __init__(
        self,
        file: InputFile,
        encoding: str | None,
        decimal: str | None,
        catalog: InputFile | None,
        wanted: Collection[str] = (),
    ) -> None:
        self._file, self._format, self._encoding = file, format_of(file), encoding
        self.name, self.decimal, self._width = file.path, decimal, max(1, len(wanted))
        _, described, raw = self._read(metadataonly=True)
        self._actual = encoding or (None if raw else described.file_encoding) or _usual_encoding(file)
        self.names: list[str] = [self._text(name, raw) for name in described.column_names]
        self._records: int | None = described.number_rows
        labels: dict[str, _ValueLabels] = {
            name: {self._text(code, raw): self._text(label, raw) for code, label in own.items()}
            for name, own in described.variable_value_labels.items()
        }
        if catalog:
            formats = self._read_catalog(catalog)
            labels = {name: formats.get(own, {}) for name, own in described.variable_to_label.items()}
        self.codings = {
            name: self._coding(theirs, labels.get(theirs, {}), described, raw)
            for name, theirs in zip(self.names, described.column_names, strict=True)
        }

    def _text(self, value: object, raw: bool) -> str:
        """A name, label or code as text. If it is `raw`, it was read byte for byte and is still to be decoded."""
        if raw and isinstance(value, str):
            return value.encode(_BYTE_FOR_BYTE).decode(self._actual, "replace")
        return label_of(value)

    def _coding(self, name: str, labels: _ValueLabels, described: _ReadstatMetadata, raw: bool) -> Coding:
        declared = [(limits["lo"], limits["hi"]) for limits in described.missing_ranges.get(name, [])]
        codes = [self._text(low, raw) for low, _ in declared if isinstance(low, str)]
        kind = described.readstat_variable_types[name]
        if self._format not in ("sav", "por") and kind != "string":
            codes += [*string.ascii_letters, "_"]  # the missing values .a to .z
        ranges = [(low, high) for low, high in declared if not isinstance(low, str) and not isinstance(high, str)]
        description = self._text(described.column_names_to_labels.get(name) or "", raw)
        clock = clock_of(self._format, described.original_variable_types.get(name))
        return Coding(value_labels(labels), codes, ranges, description, clock=clock, single_precision=kind == "float")

    def _read_catalog(self, catalog: InputFile) -> Mapping[str, _ValueLabels]:
        import pyreadstat

        try:
            with catalog.open() as stream:
                _, described = pyreadstat.read_sas7bcat(cast(io.BufferedIOBase, stream), encoding=self._encoding)
            return described.value_labels
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError):
            raise InputError(f"input.codebook: {catalog} is not a SAS format catalog.") from None

    def _read(
        self, names: Sequence[str] | None = None, **options: object
    ) -> tuple[pd.DataFrame, _ReadstatMetadata, bool]:
        """The named columns, the file's description, and whether their text had to be read byte for byte.

        ReadStat stops at one bad byte, even in the label of a column that is not read.
        """
        import pyreadstat

        if self._format not in ("xport", "por"):
            options["user_missing"] = True
        read = getattr(pyreadstat, f"read_{self._format}")
        for raw in (False, True):
            with suppress(pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
                if self._format != "por":  # a portable file has its own table of characters
                    options["encoding"] = _BYTE_FOR_BYTE if raw else self._encoding
                if names is not None:
                    theirs = [name.encode(self._actual).decode(_BYTE_FOR_BYTE) if raw else name for name in names]
                    options["usecols"] = theirs
                with self._file.open() as stream:
                    frame, described = read(stream, disable_datetime_conversion=True, **options)
                if names is not None and (lost := set(theirs) - set(frame.columns)):
                    raise InputError(f"{self.name}: {len(lost)} column name(s) can't be decoded. Set input.encoding.")
                return frame if names is None else frame[theirs].set_axis(list(names), axis=1), described, raw
        raise InputError(f"{self.name} is damaged or cut short. Copy it again from its source.")

    def _cells(self, values: pd.Series, coding: Coding, raw: bool) -> pa.Array:
        if values.dtype.kind in "fiu":
            return as_array(values.astype(np.float32) if coding.single_precision else values)
        # Text, or numbers among lettered missing values. Each distinct value is converted once.
        which, distinct = pd.factorize(values)
        cells = list(distinct)
        if coding.single_precision:
            numbers = widened(pa.array([None if isinstance(cell, str) else cell for cell in cells], pa.float32()))
            cells = [cell if new is None else new for cell, new in zip(cells, numbers.to_pylist(), strict=True)]
        if raw:
            found = pa.array([self._as_utf8(cell) for cell in cells], pa.binary())
        else:
            found = pa.array(list(map(label_of, cells)), pa.string())
        return found.take(pa.array(which, mask=which < 0))

    def _as_utf8(self, cell: object) -> bytes:
        try:
            text = cell if isinstance(cell, str) else label_of(cell)
            return text.encode(_BYTE_FOR_BYTE).decode(self._actual).encode()
        except UnicodeError:
            return b"\xff"  # not UTF-8 either, so its rows get named

    def partitions(self) -> Sequence[range | None]:
        if not self._records:
            return [None]
        # Many columns get more pieces, which show progress; but few, since a compressed file has no random access.
        size = min(_PARTITION_RECORDS, max(_PARTITION_CELLS // self._width, -(-self._records // _WIDE_PARTITIONS)))
        return [range(at, min(at + size, self._records)) for at in range(0, self._records, size)]

    def read(self, partition: range | None, names: Sequence[str]) -> Iterator[Batch]:
        rows = partition or range(self._records or 1 << 62)
        for start in rows[::BATCH_RECORDS]:
            wanted = min(BATCH_RECORDS, rows.stop - start)
            frame, _, raw = self._read(names, row_offset=start, row_limit=wanted)
            if len(frame) < wanted and self._records:
                raise InputError(f"{self.name} is damaged or cut short. Copy it again from its source.")
            done = start - rows.start
            cells = pa.table({name: self._cells(frame[name], self.codings[name], raw) for name in names})
            yield Batch(cells, np.arange(done, done + len(frame)), done + len(frame))
            if len(frame) < wanted:
                return
