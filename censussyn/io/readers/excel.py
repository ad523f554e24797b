"""Reading one sheet of an Excel workbook."""

import zipfile
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from censussyn.errors import InputError, suggest
from censussyn.io.readers.dialect import TITLE_LINES, check_unique, header_score
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch, Coding
from censussyn.spec.columns import label_of
from censussyn.spec.model import InputSpec

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell


def is_workbook(file: InputFile) -> bool:
    if file.magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file} is an old or password-protected Excel file. Save it as .xlsx.")
    if file.compression != "zip":
        return False
    with file.filesystem.open(file.path, "rb") as raw:
        return zipfile.is_zipfile(raw) and "xl/workbook.xml" in zipfile.ZipFile(raw).namelist()


class Workbook:
    encoding = "utf-8"

    def __init__(self, file: InputFile, settings: InputSpec, wanted: Collection[str]) -> None:
        self._file, self._sheet = file, settings.sheet
        self.name, self.decimal = file.path, settings.decimal
        self.codings: dict[str, Coding] = {}
        self.names, self.first_row = settings.names or [], 1
        if not settings.names:
            top = list(islice(self._rows(), TITLE_LINES)) or [[]]
            header = max(range(len(top)), key=lambda row: header_score(top[row], wanted))
            self.names, self.first_row = top[header], header + 2
        check_unique(file, self.names, wanted)

    def _rows(self) -> Iterator[list[str]]:
        from openpyxl import load_workbook

        with self._file.filesystem.open(self._file.path, "rb") as raw:
            try:
                book = load_workbook(raw, read_only=True, data_only=True)
            except (zipfile.BadZipFile, KeyError, SyntaxError):
                raise InputError(f"{self.name} is damaged or cut short. Copy it again from its source.") from None
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if self._sheet is None and len(sheets) > 1:
                raise InputError(f"{self.name} has several sheets. Set input.sheet to one of {', '.join(sheets)}.")
            if self._sheet is not None and self._sheet not in sheets:
                raise InputError(f"{self.name} has no sheet {self._sheet!r}. {suggest(self._sheet, sheets)}")
            sheet = sheets[self._sheet or next(iter(sheets))]
            sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
            for row in sheet.iter_rows():
                yield [_shown(cell) for cell in row]

    def partitions(self) -> Sequence[None]:
        return [None]

    def read(self, partition: None, names: Sequence[str]) -> Iterator[Batch]:
        rows, end = islice(self._rows(), self.first_row - 1, None), 0
        positions = {name: self.names.index(name) for name in names}
        while batch := list(islice(rows, BATCH_RECORDS)):
            kept = [number for number, row in enumerate(batch) if any(row)]
            cells = {name: [(batch[k][at : at + 1] or [""])[0] for k in kept] for name, at in positions.items()}
            table = pa.table({name: pa.array(values, pa.string()) for name, values in cells.items()})
            yield Batch(table, end + np.array(kept, dtype=np.int64), end + len(batch))
            end += len(batch)


def _shown(cell: "ReadOnlyCell") -> str:
    """A cell as text, with the zeros that its format adds: a code such as 0301 is often stored as 301."""
    if cell.value is None:
        return ""
    pads = isinstance(cell.value, int) and set(cell.number_format) == {"0"}
    return label_of(cell.value).zfill(len(cell.number_format) if pads else 0)
