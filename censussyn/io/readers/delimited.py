"""Reading delimited text in partitions."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from censussyn.errors import InputError
from censussyn.io.readers.dialect import MAX_LINE_BYTES, Dialect
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.protocol import Batch, Coding, NotSplittable, RaggedRow

PARTITION_BYTES = 64 << 20
_BATCH_BYTES = 8 << 20
_BLANK = r"^([\s\x1a]|\xc2?\xa0)*$"
_MAX_EMPTY_ROWS = 1 << 20  # all that a spreadsheet can leave below its records

# A byte that can't be transcoded becomes one that is not UTF-8, so it is a fault only in a column that is read.
codecs.register_error("censussyn.keep", lambda error: ("\udcff", cast(UnicodeDecodeError, error).end))


@dataclass(frozen=True, repr=False)
class DelimitedText:
    file: InputFile
    dialect: Dialect
    codings: dict[str, Coding] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.file.path

    @property
    def names(self) -> list[str]:
        return self.dialect.names

    @property
    def first_row(self) -> int:
        return self.dialect.skipped + 1

    @property
    def decimal(self) -> str | None:
        return self.dialect.decimal

    @property
    def encoding(self) -> str | None:
        return "utf-8" if self._transcoded else self.dialect.encoding

    @property
    def _transcoded(self) -> bool:
        """Whether to convert to UTF-8 before splitting, since a delimiter's byte could be part of a letter."""
        encoding = self.dialect.encoding or "utf-8"
        return not encoding.startswith(("utf-8", "ascii", "cp125", "iso8859", "cp437", "cp85", "mac-"))

    def partitions(self) -> Sequence[range | None]:
        if self.file.compression or self._transcoded or self.file.size <= PARTITION_BYTES:
            return [None]
        return [range(start, start + PARTITION_BYTES) for start in range(0, self.file.size, PARTITION_BYTES)]

    def read(self, partition: range | None, names: Sequence[str]) -> Iterator[Batch]:
        with self.file.open() as stream:
            skipped = 0 if partition and partition.start else self.dialect.skipped
            chunks = self._chunks(stream) if partition is None else [_whole_lines(stream, partition)]
            end = empty = 0
            for chunk in chunks:
                empty += _surplus_lines(chunk, self.dialect.delimiter)
                if empty > _MAX_EMPTY_ROWS:
                    raise InputError(f"{self.file} has over {_MAX_EMPTY_ROWS:,} empty rows. Is it the right file?")
                if skipped:
                    chunk, skipped = b"".join(chunk.splitlines(keepends=True)[skipped:]), 0
                if chunk:
                    batch = self._parse(chunk, names, end)
                    end = batch.end
                    yield batch

    def _chunks(self, stream: IO[bytes]) -> Iterator[bytes]:
        """The file in pieces that end where a record does."""
        decode = codecs.getincrementaldecoder(self.dialect.encoding or "utf-8")("censussyn.keep").decode
        rest = b""
        while raw := stream.read(_BATCH_BYTES):
            try:
                data = rest + (decode(raw).encode(errors="surrogateescape") if self._transcoded else raw)
            except UnicodeError:
                raise InputError(f"{self.file} is not {self.dialect.encoding}. Set input.encoding.") from None
            ends = _record_ends(data[:-1], self.dialect.delimiter)
            cut = ends[-1] + 1 if len(ends) else 0
            if data[cut - 1 : cut + 1] == b"\r\n":
                cut += 1
            rest = data[cut:]
            if np.diff(ends, prepend=-1, append=len(data) - 1).max() > MAX_LINE_BYTES + 1:
                raise self._open_quote()
            if cut:
                yield data[:cut]
        if rest and not len(_record_ends(rest.rstrip(b"\r\n") + b"\n", self.dialect.delimiter)):
            raise self._open_quote()
        yield rest

    def _open_quote(self) -> InputError:
        return InputError(
            f"{self.file} has a quotation mark that never closes, or a record of over {MAX_LINE_BYTES:,} bytes."
        )

    def _parse(self, chunk: bytes, names: Sequence[str], before: int) -> Batch:
        fields = [str(at) for at in range(len(self.names))]
        chunk = _tighten_quotes(chunk, self.dialect.delimiter)
        if _swallows_records(chunk, self.dialect.delimiter):
            raise self._open_quote()
        blank_rows: list[int] = []
        ragged: list[RaggedRow] = []

        def on_ragged_row(row: pyarrow.csv.InvalidRow) -> str:
            if row.text.strip(f' \xa0\t"\x1a{self.dialect.delimiter}'):
                ragged.append(RaggedRow(before + row.number - 1, row.actual_columns, row.expected_columns))
                return "error"
            blank_rows.append(row.number - 1)
            return "skip"

        try:
            table = pyarrow.csv.read_csv(
                io.BytesIO(chunk),
                pyarrow.csv.ReadOptions(column_names=fields, use_threads=False, block_size=len(chunk) + 1),
                pyarrow.csv.ParseOptions(
                    delimiter=self.dialect.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=on_ragged_row,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.binary())),
            )
        except pa.ArrowInvalid:
            # Arrow's message quotes the record.
            raise (ragged[0] if ragged else InputError(f"{self.file} has a row that can't be split.")) from None
        count = len(table) + len(blank_rows)
        rows = before + np.delete(np.arange(count), blank_rows)
        cells = table.select([self.names.index(name) for name in names]).rename_columns(list(names))
        if len(empty := _empty_rows(table)):
            kept = np.delete(np.arange(len(table)), empty)
            cells, rows = cells.take(kept), rows[kept]
        return Batch(cells, rows, before + count)


def _surplus_lines(data: bytes, delimiter: str) -> int:
    """How many lines are surely empty, in data that is nearly all blank. Parsing them one by one would take hours."""
    blanks = f' \t\r\n"\x1a{delimiter}'.encode()
    sample = data[::101]
    if 2 * len(sample.translate(None, blanks)) > len(sample):
        return 0
    # A record may have several line breaks after it, so ten are allowed for each byte of content.
    return max(0, max(data.count(b"\n"), data.count(b"\r")) - 10 * len(data.translate(None, blanks)))


def _has_long_line(data: bytes) -> bool:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        stop = start + MAX_LINE_BYTES + 1
        start = 1 + (end if (end := data.rfind(b"\n", start, stop)) >= 0 else data.rfind(b"\r", start, stop))
        if not start:
            return True
    return False


def _empty_rows(table: pa.Table) -> np.ndarray:
    empty = np.arange(len(table))
    for cells in table.columns:
        if len(empty):
            empty = empty[pc.match_substring_regex(cells.take(empty), _BLANK).to_numpy()]
    return empty


def _field_quotes(data: bytes, delimiter: str) -> np.ndarray:
    """Where quoted fields open and close. A mark inside a bare field, as in 5'10", is only text."""
    if b'"' not in data:
        return np.zeros(0, dtype=np.int64)
    letters = np.frombuffer(b"\n" + data, dtype=np.uint8)
    quotes = np.flatnonzero(letters == ord('"'))
    may_open = np.isin(letters[quotes - 1], list(f'\r\n"{delimiter}'.encode()))
    for at in np.flatnonzero(letters[quotes - 1] == ord(" ")):
        before = data[max(0, quotes[at] - 65) : quotes[at] - 1].rstrip(b" ")
        may_open[at] = not before or before[-1:] in f"\r\n{delimiter}".encode()
    if may_open[::2].all():
        return quotes - 1
    kept: list[int] = []
    for position, opens in zip(quotes.tolist(), may_open.tolist(), strict=True):
        doubled_in_bare_field = data[position - 2 : position - 1] == b'"' and kept[-1:] != [position - 2]
        if len(kept) % 2 or (opens and not doubled_in_bare_field):
            kept.append(position - 1)
    return np.array(kept, dtype=np.int64)


def _tighten_quotes(data: bytes, delimiter: str) -> bytes:
    """Drop the spaces before a quoted field, which Arrow would otherwise take as bare text."""
    if b' "' not in data:
        return data
    pieces, start = [], 0
    for opening in _field_quotes(data, delimiter)[::2].tolist():
        pieces.append(data[start:opening].rstrip(b" "))
        start = opening
    return b"".join([*pieces, data[start:]])


def _swallows_records(data: bytes, delimiter: str) -> bool:
    """Whether a stray quotation mark runs over a line end, to another that doesn't end a field."""
    quotes = _field_quotes(data, delimiter)
    if len(quotes) < 2:
        return False
    opening, closing = quotes[: len(quotes) // 2 * 2].reshape(-1, 2).T
    ends_field = np.isin(np.frombuffer(data + b"\n", dtype=np.uint8)[closing + 1], list(f'\r\n" {delimiter}'.encode()))
    return any(re.search(b"[\r\n]", data[a:b]) for a, b in zip(opening[~ends_field], closing[~ends_field], strict=True))


def _line_ends(data: bytes) -> np.ndarray:
    letters = np.frombuffer(data, dtype=np.uint8)
    return np.flatnonzero((letters == ord("\n")) | (letters == ord("\r")))


def _record_ends(data: bytes, delimiter: str) -> np.ndarray:
    ends = _line_ends(data)
    return ends[np.searchsorted(_field_quotes(data, delimiter), ends) % 2 == 0]


def _whole_lines(stream: IO[bytes], partition: range) -> bytes:
    """The lines that begin within a range of bytes."""

    def finish_line() -> bytes:
        line = stream.readline(MAX_LINE_BYTES)
        if len(line) == MAX_LINE_BYTES:
            raise NotSplittable
        return line

    if partition.start:
        stream.seek(partition.start - 1)
        finish_line()
    data = stream.read(max(0, partition.stop - stream.tell()))
    if data and not data.endswith(b"\n"):
        data += finish_line()
    if _has_long_line(data):
        raise NotSplittable  # reading it in one piece names the fault
    if b'"' in data:
        quotes = np.flatnonzero(np.frombuffer(data, dtype=np.uint8) == ord('"'))
        if len(quotes) % 2 or (np.searchsorted(quotes, _line_ends(data)) % 2).any():
            raise NotSplittable
    return data
