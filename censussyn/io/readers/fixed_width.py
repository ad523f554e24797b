"""Reading fixed-width text, in which a household's records may lie among its members'."""

import io
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from censussyn.errors import InputError
from censussyn.io.readers.dialect import MAX_LINE_BYTES
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.layout import Layout, Position, RecordType
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch
from censussyn.text import marked_encoding

_BATCH_BYTES = 1 << 25
_MAX_EMPTY_LINES = 100_000
_REMEMBERED_HOUSEHOLDS = 1 << 19
_SAMPLE_BYTES = 1 << 16


class _Line(NamedTuple):
    row: int
    kind: str
    text: str
    empty_before: int


class _Person(NamedTuple):
    line: _Line
    household: dict[str, str]
    """The text of the household's records, by their type."""


class FixedWidth:
    """A row for each person, with the columns of the household's records and a key."""

    first_row = 1

    def __init__(self, file: InputFile, layout: Layout, encoding: str | None, decimal: str | None) -> None:
        self._file, self._layout = file, layout
        self.name, self.names, self.codings, self.roles = file.path, layout.names, layout.codings, layout.roles
        with file.open() as stream:
            head = stream.read(_SAMPLE_BYTES)
        if not head:
            raise InputError(f"{file} is empty.")
        if head.startswith(b"SQLite format"):
            raise InputError(f"{file} is a database. Have CSPro export it as text data.")
        self._encoding = marked_encoding(head) or encoding or layout.encoding
        self.encoding = "utf-8" if self._encoding else None
        self.decimal = decimal or (None if layout.may_be_long else ".")
        if decimal == "," and any(place.decimals for record in layout.records for place in record.positions.values()):
            raise InputError(f'input.decimal: {file} has implied decimals, so its decimal mark can only be ".".')

    def partitions(self) -> Sequence[None]:
        return [None]

    def read(self, partition: None, names: Sequence[str]) -> Iterator[Batch]:
        people: list[_Person] = []
        size = end = 0
        for person in self._people():
            people.append(person)
            size += len(person.line.text) + sum(map(len, person.household.values()))
            if len(people) == BATCH_RECORDS or size > _BATCH_BYTES:
                end += len(people)
                yield self._batch(people, names, end)
                people, size = [], 0
        if people:
            yield self._batch(people, names, end + len(people))

    def _fault(self, row: int, fault: str) -> InputError:
        return InputError(f"{self.name}, row {row + self.first_row}: {fault}")

    def _texts(self) -> Iterator[tuple[int, str]]:
        """The lines that are not empty. Bytes that can't be decoded matter only in a column that is read."""
        last = -1
        with self._file.open() as stream:
            text = io.TextIOWrapper(stream, self._encoding or "utf-8", errors="surrogateescape")
            try:
                for row, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES + 1), "")):
                    line = line.removesuffix("\n").removeprefix("\ufeff")
                    if len(line) > MAX_LINE_BYTES:
                        raise self._fault(row, f"a record of over {MAX_LINE_BYTES:,} bytes.")
                    if line.strip(" \t\x1a"):
                        last = row
                        yield row, line
                    elif row - last > _MAX_EMPTY_LINES:
                        raise self._fault(row, f"over {_MAX_EMPTY_LINES:,} empty lines in a row. Is it a data file?")
            except UnicodeError:
                raise InputError(f"{self.name} is not {self._encoding}. Set input.encoding.") from None

    def _lines(self) -> Iterator[_Line]:
        layout = self._layout
        widths = {record.code: record.width for record in [*layout.records, *layout.unread]}
        for filled, (row, text) in enumerate(self._texts()):
            if text[0] == layout.deleted_mark:
                continue
            kind = layout.type_position.of(text).strip()
            if kind not in widths:
                raise self._fault(row, "a type of record that the codebook lacks. Is it this file's codebook?")
            width = max(widths[kind], layout.type_position.stop)
            if (len(text) < width and not layout.may_be_short) or (
                len(text.rstrip()) > width and not layout.may_be_long
            ):
                raise self._fault(
                    row, f"{len(text)} characters where the codebook describes {width}. Is it this file's codebook?"
                )
            if layout.may_be_long and "\t" in text[:width]:
                raise self._fault(row, "a tab, which has no fixed width. If tabs part the columns, drop input.layout.")
            if not (row == 0 and set(text.casefold().split()) >= set(map(str.casefold, self.names))):  # a header
                yield _Line(row, kind, text, row - filled)

    def _people(self) -> Iterator[_Person]:
        layout = self._layout
        if not layout.household:
            yield from (
                _Person(line, {}) for line in self._lines() if layout.person and line.kind == layout.person.code
            )
            return
        once = {record.code for record in layout.household}
        for lines in self._households():
            household: dict[str, str] = {}
            for line in (line for line in lines if line.kind in once):
                if line.kind in household:
                    raise self._fault(line.row, "a second household record with the same identifiers.")
                household[line.kind] = line.text
            if layout.household_first and lines[0].kind not in once:
                raise self._fault(lines[0].row, "a person who does not follow their household's record. Is it sorted?")
            members = [line for line in lines if line.kind == layout.person.code] if layout.person else lines[:1]
            yield from (_Person(line, household) for line in members)

    def _households(self) -> Iterator[list[_Line]]:
        layout = self._layout
        begun = 0

        def identity(line: _Line) -> tuple[int, list[str]]:
            nonlocal begun
            begun += layout.household_first and line.kind == layout.household[0].code
            return begun, [place.of(line.text).strip().lstrip("0") for place in layout.identifiers.values()]

        seen: set[int] = set()
        for (_, identifiers), group in groupby(self._lines(), identity):
            lines, size = [], 0
            for line in group:
                lines.append(line)
                size += len(line.text)
                if len(lines) > BATCH_RECORDS or size > _BATCH_BYTES:
                    raise self._fault(lines[0].row, "a household too large to be one. Is it this file's codebook?")
            if not layout.household_first:
                if (digest := hash(tuple(identifiers))) in seen:
                    raise self._fault(lines[0].row, "the identifiers of an earlier household. Sort the file by them.")
                if len(seen) < _REMEMBERED_HOUSEHOLDS:
                    seen.add(digest)
            yield lines

    def _batch(self, people: list[_Person], names: Sequence[str], end: int) -> Batch:
        layout, own = self._layout, [person.line.text for person in people]
        if layout.may_be_long and _padded_by_bytes(own):
            own = [line.encode(errors="surrogateescape").decode("ascii", "surrogateescape") for line in own]
        lines = _as_column(own)
        columns: dict[str, pa.Array] = {}

        def take(record: RecordType, texts: pa.Array | list[str]) -> None:
            for name in names:
                if name in record.positions and name not in columns:
                    columns[name] = _cells(texts, record.positions[name])

        take(layout.person or RecordType("", layout.identifiers), lines)
        for record in layout.household:
            take(record, _as_column([person.household.get(record.code, "") for person in people]))
        if (key := self.roles.household_key) and key in names:
            parts = [
                columns[name] if name in columns else self._identifier(name, people, lines)
                for name in self.roles.identifiers
            ]
            columns[key] = pc.binary_join_element_wise(*parts, b"-")
        rows = np.array([person.line.row for person in people], dtype=np.int64)
        return Batch(pa.table({name: columns[name] for name in names}), rows, end + people[-1].line.empty_before)

    def _identifier(self, name: str, people: list[_Person], lines: pa.Array | list[str]) -> pa.Array:
        if name in self._layout.identifiers:
            return _cells(lines, self._layout.identifiers[name])
        record = next(record for record in self._layout.household if name in record.positions)
        return _cells(_as_column([person.household[record.code] for person in people]), record.positions[name])


def _padded_by_bytes(lines: list[str]) -> bool:
    """Whether the lines are of one length in bytes but not in letters, as SAS writes UTF-8."""
    return len(set(map(len, lines))) > 1 and len({len(line.encode(errors="surrogateescape")) for line in lines}) == 1


def _as_column(lines: list[str]) -> pa.Array | list[str]:
    """Arrow cuts lines faster, but by bytes."""
    return pa.array(lines, pa.large_binary()) if all(map(str.isascii, lines)) else lines


def _cells(lines: pa.Array | list[str], place: Position) -> pa.Array:
    if isinstance(lines, list):
        cut = pa.array([place.of(line).encode(errors="surrogateescape") for line in lines], pa.binary())
    else:
        cut = pc.binary_slice(lines, place.start, place.stop)
    coded = cut.dictionary_encode()
    spelled = (place.spelled(cell.decode(errors="surrogateescape")) for cell in coded.dictionary.to_pylist())
    return pa.array([cell.encode(errors="surrogateescape") for cell in spelled], pa.binary()).take(coded.indices)
