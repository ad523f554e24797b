"""Writing a table of results as text."""

import json
import math
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from censussyn.errors import InputError
from censussyn.text import printable

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(r"[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")

_Value = TypeVar("_Value")


def spreadsheet_safe(text: _Value) -> _Value | str:
    """Put an apostrophe before text that a spreadsheet would run as a formula. A number is not one."""
    if isinstance(text, str) and text.startswith(_FORMULA_START) and not _SIGNED_NUMBER.fullmatch(text):
        return "'" + text
    return text


def csv_lines(table: pd.DataFrame, header: bool = True) -> str:
    """Lines that end in a line feed, with quotes around any cell whose carriage return would start a new line."""
    # Python quotes a carriage return only if lines end in one. Every other piece lies outside the quotes.
    pieces = table.to_csv(index=False, header=header, lineterminator="\r\n").split('"')
    pieces[::2] = [piece.replace("\r\n", "\n") for piece in pieces[::2]]
    return '"'.join(pieces)


def to_csv(table: pd.DataFrame) -> str:
    return csv_lines(table.map(spreadsheet_safe).rename(columns=spreadsheet_safe))


def to_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows that JSON can hold: null for what is undefined or infinite, and a note only where there is one."""
    return [
        {
            str(name): None if pd.isna(value) or value in (math.inf, -math.inf) else value
            for name, value in row.items()
            if name != "note" or value
        }
        for row in table.to_dict("records")
    ]


def to_json(table: pd.DataFrame) -> str:
    return json.dumps(to_rows(table), indent=2, ensure_ascii=False) + "\n"


def to_aligned(table: pd.DataFrame) -> str:
    """The table in aligned columns, with each row rounded to suit its standard error, and notes as footnotes."""
    rows = table.to_dict("records")
    notes = list(dict.fromkeys(part for row in rows for part in row["note"].split("; ") if part))
    names = [name for name in table.columns if name != "note" or notes]
    lines = [[printable(name) for name in names], *([_cell(name, row, notes) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    numeric = [pd.api.types.is_float_dtype(table[name]) for name in names]
    text = [
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(line, widths, numeric, strict=True)
        ).rstrip()
        for line in lines
    ]
    footnotes = [f"[{number}] {printable(note)}" for number, note in enumerate(notes, 1)]
    if footnotes:
        text += ["", *footnotes]
    return "\n".join(text) + "\n"


def _cell(name: str, row: dict[Hashable, Any], notes: list[str]) -> str:
    value, error = row[name], row.get("std_error", 0)
    if name == "note":
        return "".join(f"[{notes.index(part) + 1}]" for part in value.split("; ") if part)
    if not isinstance(value, float):
        return printable(value).replace("\n", " ")
    if math.isnan(value):
        return "-"
    if name in ("estimate", "std_error", "lower", "upper", "truth"):
        return f"{value:,.{max(0, 2 - math.floor(math.log10(error)))}f}" if error > 1e-9 else f"{value:,.10g}"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


FORMATS = {"table": to_aligned, "csv": to_csv, "json": to_json}
_WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    ".csv": lambda table, path: path.write_text(to_csv(table), encoding="utf-8"),
    ".json": lambda table, path: path.write_text(to_json(table), encoding="utf-8"),
    ".parquet": lambda table, path: table.to_parquet(path, index=False),
}


def check_destination(path: Path, overwrite: bool) -> None:
    if path.suffix not in _WRITERS:
        raise InputError(f"The name {path} must end in {', '.join(_WRITERS)}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or set overwrite.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    _WRITERS[path.suffix](table, partial)
    partial.replace(path)
