"""Reading a table's files: labels, figures and periods, with errors that name the file, column and row."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from censussyn.errors import InputError, private
from censussyn.io.readers.cells import parse_labels, parse_numbers
from censussyn.io.readers.formats import naming_options, open_sources
from censussyn.io.readers.protocol import RaggedRow, Reader
from censussyn.spec.load import validate
from censussyn.spec.model import InputSpec

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
PERIODS = ("year", "quarter", "month")
_KNOWN = (*PERIODS, "qtr", "total", "value")
_MARKS = ("S", "D", "C", "X", "*")
_WHOLE = ("", "a", "annual", "year", "total", "all")


@dataclass(frozen=True, repr=False)
class Sheet:
    """The cells of one file, with the number that an editor shows for each row."""

    source: Reader
    cells: pa.Table
    rows: np.ndarray

    @property
    def names(self) -> list[str]:
        return self.cells.column_names

    def refuse(self, name: str, where: np.ndarray, fault: str) -> NoReturn:
        raise InputError(f"{self.source.name}, column {name!r}, row {self.rows[where][0]}: {fault}")

    def labels(self, name: str) -> np.ndarray:
        parsed = parse_labels(self.cells[name], (), self.source.encoding)
        for fault, rows in parsed.faults.items():
            self.refuse(name, rows, f"{fault.replace('input.', '--')}.")
        return np.array([*parsed.labels, ""], dtype=object)[parsed.values]

    def keys(self, name: str) -> np.ndarray:
        if (blank := (labels := self.labels(name)) == "").any():
            self.refuse(name, blank, "an empty cell, where a code should be.")
        return labels

    def figures(self, name: str, marks: Collection[str] = ()) -> np.ndarray:
        """A column as numbers, with NaN where the cell has one of the marks of suppression."""
        labels = self.labels(name)
        marked = np.isin([label.casefold() for label in labels], [mark.casefold() for mark in marks])
        values = parse_numbers(self.cells[name], (), self.source.encoding, self.source.decimal).values
        if (unread := ~marked & ~np.isfinite(values)).any():
            found = _shown(labels[unread][0])
            remedy = " Write S for a suppressed cell, or name your own mark with --suppressed." if any(marks) else ""
            self.refuse(name, unread, f"{found} is not a number.{remedy}")
        if (negative := ~marked & (values < 0)).any():
            self.refuse(name, negative, "a negative figure. The audit's bounds hold for figures of 0 or more.")
        return np.where(marked, np.nan, values)

    def periods(self) -> np.ndarray:
        """Rows of a year, a quarter and a month, with 0 for what a longer period lacks."""
        if "year" not in self.names:
            raise InputError(f"{self.source.name} has no column 'year'.")
        years, months = self._numbered("year", r"(\d{1,4})", 9999, ()), self._numbered("month", r"m?(\d\d?)", 12)
        quarters = self._numbered("qtr" if "qtr" in self.names else "quarter", r"q?(\d)", 4)
        if (astray := (months > 0) & (quarters > 0) & (quarters != (months + 2) // 3)).any():
            self.refuse("month", astray, "the month is not in that quarter.")
        return np.column_stack([years, np.where(months > 0, (months + 2) // 3, quarters), months])

    def _numbered(self, name: str, pattern: str, most: int, whole: Collection[str] = (*_WHOLE, "q")) -> np.ndarray:
        """A column of years, quarters or months as numbers, with 0 for the labels in `whole`, which mean a total."""
        if name not in self.names:
            return np.zeros(len(self.rows), dtype=int)
        numbers, labels = {}, self.labels(name)
        for label in dict.fromkeys(labels):
            match = re.fullmatch(pattern + r"(?:[.,]0+)?", label.casefold())
            if not (match and 1 <= int(match[1]) <= most) and label.casefold() not in whole:
                remedy = f" Write 1 to {most}, or A for the total." if whole else ""
                self.refuse(name, labels == label, f"{_shown(label)} is not a {name}.{remedy}")
            numbers[label] = int(match[1]) if match else 0
        return np.array([numbers[label] for label in labels])


def _shown(label: str) -> str:
    return private(label) if label else "an empty cell"


def usual_marks() -> list[str]:
    return [*_MARKS, *(f"({mark})" for mark in _MARKS)]


def open_files(
    tables: Sequence[TableSource], encoding: str | None, decimal: str | None, also: Collection[str] = ()
) -> list[Reader]:
    """A reader for each file. The period and value columns, and those in `also`, are matched ignoring case."""
    sources, known = [], [*_KNOWN, *also]
    with naming_options():
        for table in tables:
            data = table if isinstance(table, pd.DataFrame) else None
            path = None if isinstance(table, pd.DataFrame) else os.fspath(table)
            settings = validate(InputSpec, {"path": path, "encoding": encoding, "decimal": decimal})
            # The figures show the decimal mark, and only the header shows which columns hold them.
            names = {name for source in open_sources(settings, Path.cwd(), known, (), data) for name in source.names}
            if "value" in names:
                figures = {"value"}
            elif "area_fips" in names:
                figures = names & set(also)
            else:
                figures = names
            sources += open_sources(settings, Path.cwd(), known, figures, data)
    return sources


def read_sheet(source: Reader, names: Sequence[str] | None = None) -> Sheet:
    """Read the named columns or, by default, every column that has a name."""
    names = [name for name in source.names if name] if names is None else names
    for name in (name for name in names if source.names.count(name) > 1):
        raise InputError(f"{source.name} has more than one column named {name!r}. Give each its own name.")
    try:
        pieces = source.partitions() if source.first_row == 0 else [None]
        batches = [batch for piece in pieces for batch in source.read(piece, names)]
    except RaggedRow as ragged:
        raise InputError(ragged.describe(source, source.first_row)) from None
    if not sum(len(batch.rows) for batch in batches):
        raise InputError(f"{source.name} has no rows.")
    cells = pa.concat_tables([batch.cells for batch in batches], promote_options="permissive")
    return Sheet(source, cells, source.first_row + np.concatenate([batch.rows for batch in batches]))
