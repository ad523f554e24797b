"""Reading one sheet of an Excel workbook."""

import re
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from censussyn.errors import InputError, suggest
from censussyn.io.readers.cells import UNCOMPUTED
from censussyn.io.readers.dialect import MAX_LINE_BYTES, TITLE_LINES, check_unique, header_score, plain_names
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch, Coding
from censussyn.spec.columns import label_of
from censussyn.spec.model import InputSpec

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

_MAX_ROWS = 1 << 20  # Excel's own limit
_BATCH_CHARACTERS = 8 << 20
_MAX_EXPANSION = 100
_SMALL_BYTES = 16 << 20
_MAX_HELD_BYTES = {"sharedstrings": 256 << 20, "styles": 32 << 20, "workbook": 32 << 20, "content_types": 32 << 20}
_MAX_ELEMENT_BYTES = 4 << 20
_ELEMENT = re.compile(rb"<(\w+:)?(row|si|hyperlink|mergeCell)[ >/]")


def is_workbook(file: InputFile) -> bool:
    if file.magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file} is an old or password-protected Excel file. Save it as .xlsx.")
    if file.compression != "zip":
        return False
    with file.open_raw() as raw:
        return zipfile.is_zipfile(raw) and "xl/workbook.xml" in zipfile.ZipFile(raw).namelist()


class Workbook:
    encoding = "utf-8"

    def __init__(self, file: InputFile, settings: InputSpec, wanted: Collection[str]) -> None:
        self._file, self._sheet = file, settings.sheet
        self.name, self.decimal = file.path, settings.decimal
        self.codings: dict[str, Coding] = {}
        self.names, self.first_row = settings.names or [], 1
        _check_expansion(file)
        if not settings.names:
            top = list(islice(self._rows(), TITLE_LINES)) or [[]]
            header = max(range(len(top)), key=lambda row: header_score(top[row], wanted))
            self.names, self.first_row = plain_names(top[header], wanted), header + 2
        check_unique(file, self.names, wanted)

    def _rows(self, width: int | None = None) -> Iterator[list[str]]:
        from openpyxl.cell.read_only import EMPTY_CELL

        # Only a second reading tells an uncomputed formula from a blank. It goes no further than it is needed.
        formulas = enumerate(self._cells(width, computed=False))
        for number, row in enumerate(self._cells(width, computed=True)):
            shown = [_shown(cell) for cell in row]
            if number >= _MAX_ROWS:
                raise InputError(f"{self.name} has more than the {_MAX_ROWS:,} rows that Excel allows.")
            if sum(map(len, shown)) > MAX_LINE_BYTES:
                raise InputError(f"{self.name}, row {number + 1}: a record of over {MAX_LINE_BYTES:,} bytes.")
            unset = [at for at, cell in enumerate(row) if cell is not EMPTY_CELL and _lacks_value(cell)]
            if unset:
                written = next(cells for other, cells in formulas if other == number)
                for at in unset:
                    shown[at] = UNCOMPUTED if written[at].data_type == "f" else ""
            yield shown

    def _cells(self, width: int | None, computed: bool) -> Iterator[Sequence["ReadOnlyCell"]]:
        from openpyxl import load_workbook

        with self._file.open_raw() as raw, _naming_damage(self._file):
            book = load_workbook(raw, read_only=True, data_only=computed, keep_links=False)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if self._sheet is None and len(sheets) > 1:
                raise InputError(f"{self.name} has several sheets. Set input.sheet to one of {', '.join(sheets)}.")
            if self._sheet is not None and self._sheet not in sheets:
                raise InputError(f"{self.name} has no sheet {self._sheet!r}. {suggest(self._sheet, sheets)}")
            sheet = sheets[self._sheet or next(iter(sheets))]
            sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
            yield from sheet.iter_rows(max_col=width)

    def partitions(self) -> Sequence[None]:
        return [None]

    def read(self, partition: None, names: Sequence[str]) -> Iterator[Batch]:
        rows = islice(self._rows(len(self.names)), self.first_row - 1, None)
        positions, end = [self.names.index(name) for name in names], 0
        while True:
            kept, records, start, size = [], [], end, 0
            for row in islice(rows, BATCH_RECORDS):
                if any(row):
                    kept.append(end)
                    records.append([row[at] for at in positions])
                    size += sum(map(len, records[-1])) + len(positions)
                end += 1
                if size > _BATCH_CHARACTERS:
                    break
            if end == start:
                return
            cells = {name: pa.array([record[at] for record in records], pa.string()) for at, name in enumerate(names)}
            yield Batch(pa.table(cells), np.array(kept, dtype=np.int64), end)


@contextmanager
def _naming_damage(file: InputFile) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, SyntaxError):
        raise InputError(f"{file} is damaged or cut short. Copy it again from its source.") from None


def _check_expansion(file: InputFile) -> None:
    """Refuse a workbook that would fill memory. openpyxl holds a sheet's row, and all of most other parts."""
    too_large = InputError(f"{file} expands to more than can be read as a workbook. Save its records as CSV.")
    with file.open_raw() as raw, _naming_damage(file), zipfile.ZipFile(raw) as archive:
        if sum(part.file_size for part in archive.infolist()) > max(_SMALL_BYTES, _MAX_EXPANSION * file.size):
            raise too_large
        for part in archive.infolist():
            name = part.filename.lower()
            if any(kind in name and part.file_size > most for kind, most in _MAX_HELD_BYTES.items()):
                raise too_large
            if part.file_size > _MAX_ELEMENT_BYTES and ("worksheets/" in name or "sharedstrings" in name):
                with archive.open(part) as stream:
                    while len(piece := stream.read(_MAX_ELEMENT_BYTES)) == _MAX_ELEMENT_BYTES:
                        if not _ELEMENT.search(piece):
                            raise too_large


def _lacks_value(cell: "ReadOnlyCell") -> bool:
    """A formula whose result is an empty text has the type "str"."""
    return cell.value is None and cell.data_type not in ("str", "inlineStr")


def _shown(cell: "ReadOnlyCell") -> str:
    """A cell as text, with the zeros that its format adds: a code such as 0301 is often stored as 301."""
    if cell.value is None:
        return ""
    pads = isinstance(cell.value, int) and set(cell.number_format) == {"0"}
    return label_of(cell.value).zfill(len(cell.number_format) if pads else 0)
