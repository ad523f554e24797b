"""Working out how a delimited text file was written, from its first lines."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from censussyn.errors import InputError
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.protocol import plain_text
from censussyn.spec.model import InputSpec
from censussyn.text import as_western, marked_encoding

MAX_LINE_BYTES = 1 << 20
_DELIMITERS = ",;\t|"
TITLE_LINES = 30
_SAMPLE_LINES = 5_000
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER_WITH_MARKS = re.compile(r"[+-]?\d*(?:[.,]\d+)+(?:[eE][+-]?\d+)?")


@dataclass(frozen=True, repr=False)
class Dialect:
    encoding: str | None
    """None where nothing marks or sets it: UTF-8 is then tried first."""
    delimiter: str
    skipped: int
    """The lines before the first record."""
    names: list[str]
    decimal: str | None
    """None where the first lines show no decimals."""

    def __str__(self) -> str:
        marks = f"delimiter {self.delimiter!r}, decimal mark {self.decimal or '.'!r}"
        return f"{self.encoding or 'utf-8'} text from row {self.skipped + 1}, with {marks}"


class _Header(NamedTuple):
    names: list[str]
    skipped: int
    """The lines before the first record."""
    delimiter: str


def sniff(file: InputFile, settings: InputSpec, wanted: Collection[str], numeric: Collection[str]) -> Dialect:
    with file.open() as stream:
        head = stream.read(2 * MAX_LINE_BYTES)
    encoding = marked_encoding(head) or (settings.encoding and codecs.lookup(settings.encoding).name)
    lines = _lines(file, head, encoding)

    delimiters, start = settings.delimiter or _DELIMITERS, 0
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        delimiters, start = settings.delimiter or declared[1], 1
    if settings.names:
        names, skipped, delimiter = _without_header(lines, start, delimiters, settings.names)
    else:
        names, skipped, delimiter = _find_header(lines, start, delimiters, wanted)
    names = plain_names(names, wanted)
    check_unique(file, names, wanted)
    folded = set(map(str.casefold, numeric))
    positions = [at for at, name in enumerate(names) if name.casefold() in folded]
    rows = [_fields(line, delimiter) for line in lines[skipped:]] if positions else []
    cells = [row[at] for row in rows if len(row) == len(names) for at in positions]
    return Dialect(encoding, delimiter, skipped, names, settings.decimal or _decimal(file, cells, delimiter))


def plain_names(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    """A header's names with ordinary spaces, unless they are wanted as they stand."""
    return [name if name in wanted else plain_text(name) for name in names]


def check_unique(file: InputFile, names: Sequence[str], wanted: Collection[str]) -> None:
    if repeated := [name for name, times in Counter(names).items() if times > 1 and name in wanted]:
        raise InputError(
            f"{file} has more than one column named {repeated[0]!r}. Give each its own name in the header."
        )


def header_score(fields: Sequence[str], wanted: Collection[str]) -> tuple[int, int]:
    """The header is the first line with the most wanted names or, failing that, with the most fields.

    The first field is not counted, since a column of row numbers often has no name.
    """
    found = set(map(str.casefold, plain_names(fields, wanted)))
    return len(found & set(map(str.casefold, wanted))), sum(map(bool, fields[1:]))


def _lines(file: InputFile, head: bytes, encoding: str | None) -> list[str]:
    whole = len(head) < 2 * MAX_LINE_BYTES
    if encoding:
        lines = re.split("\r\n|\r|\n", head.decode(encoding, errors="replace"), maxsplit=_SAMPLE_LINES)
    else:
        lines = [_decoded(line) for line in head.splitlines()[: _SAMPLE_LINES + 1]] or [""]
    if not whole or len(lines) > _SAMPLE_LINES:
        lines.pop()
    if not lines or max(map(len, lines)) > MAX_LINE_BYTES:
        raise InputError(f"{file} has a line of over {MAX_LINE_BYTES:,} bytes. Is it a delimited text file?")
    lines[0] = lines[0].removeprefix("\ufeff")
    if not any(line.strip() for line in lines):
        raise InputError(f"{file} is empty.")
    if "\0" in lines[0]:
        raise InputError(f"{file} is not a text file, nor in any other format that censussyn reads.")
    return lines


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return as_western(line) or line.decode(errors="replace")


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []


def _find_header(lines: Sequence[str], start: int, delimiters: str, wanted: Collection[str]) -> _Header:
    candidates = [
        _Header(_fields(line, delimiter), number + 1, delimiter)
        for number, line in enumerate(lines[start : start + TITLE_LINES], start)
        for delimiter in delimiters
    ]
    return max(
        candidates, key=lambda header: header_score(header.names, wanted), default=_Header([], start, delimiters[0])
    )


def _without_header(lines: Sequence[str], start: int, delimiters: str, names: list[str]) -> _Header:
    first = next((line for line in lines[start:] if line.strip()), "")
    delimiter = min(delimiters, key=lambda delimiter: abs(len(_fields(first, delimiter)) - len(names)))
    repeats_names = _fields(first, delimiter) == names
    return _Header(names, lines.index(first) + 1 if repeats_names else start, delimiter)


def _decimal(file: InputFile, cells: list[str], delimiter: str) -> str | None:
    """The decimal mark that the cells show. A number such as 1,234 is no evidence either way."""
    evidence, doubtful = set(), set()
    for cell in filter(_NUMBER_WITH_MARKS.fullmatch, ("".join(cell.split()) for cell in cells)):
        last = max(",.", key=cell.rfind)
        if _COULD_BE_THOUSANDS.fullmatch(cell):
            doubtful.add(last)
        else:
            evidence.add(last if cell.count(last) == 1 else ",.".replace(last, ""))
    if len(evidence) == 1:
        return evidence.pop()
    if "," in doubtful or (doubtful and delimiter == ";" and not evidence):
        raise InputError(
            f"{file} has numbers like 1,234 or 1.234, where the mark could be for decimals or for thousands. "
            'Set input.decimal to "." or ",".'
        )
    return None
