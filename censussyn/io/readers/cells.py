"""Turning a batch's raw cells into numbers and label codes, and noting the rows where that fails."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from censussyn.io.readers.protocol import Coding
from censussyn.spec.columns import NOT_APPLICABLE, OTHER, Column, as_number, label_of, not_applicable_label
from censussyn.text import as_western

MAX_DECIMALS = 6
_EXACT_INTEGERS = 2.0**53
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"

NOT_A_NUMBER = (
    "text where a number should be. If it marks a gap, list it under missing; if the column holds labels, "
    'make it a "category"; if it has a decimal comma, set input.decimal'
)
TOO_LARGE = 'a number beyond 2^53, which can\'t be held exactly. Rescale the column, or make it a "category"'
NOT_DECODED = 'text that is not in the expected encoding. Set input.encoding, such as "cp1250" or "cp1251"'


@dataclass(repr=False)
class Parsed:
    """Numbers with NaN for a gap, or codes into `labels` with -1 for a gap."""

    values: np.ndarray
    labels: list[str] = field(default_factory=list)
    faults: dict[str, np.ndarray] = field(default_factory=dict)
    """For each kind of fault, whether each record has it."""
    assumed_western: bool = False
    """Whether text that was not UTF-8 was read as Western European, with no encoding given."""

    def recoded(self, column: Column, rows: slice = slice(None)) -> np.ndarray:
        """Floats with NaN for a gap, and labels as their codes in `column`."""
        if not column.categorical:
            return self.values[rows]
        codes = {label: code for code, label in enumerate(column.labels)}
        recoding = [codes[OTHER if label in column.pooled else label] for label in self.labels]
        return np.array([*recoding, np.nan]).take(self.values[rows])


def parse_labels(
    cells: pa.ChunkedArray,
    missing: Collection[str],
    encoding: str | None,
    not_applicable: Sequence[str] = (),
    coding: Coding | None = None,
) -> Parsed:
    """Code the cells as labels. Missing values get -1, and all the codes for not applicable share one label."""
    coded = pc.dictionary_encode(_plain(cells), null_encoding="encode")
    parsed = Parsed(np.empty(0))
    codes: dict[str, int] = {}
    recoding, undecoded = [], []
    for value in coded.dictionary.to_pylist():
        if isinstance(value, bytes):
            try:
                value = value.decode(encoding or "utf-8")
            except UnicodeDecodeError:
                value = None if encoding else as_western(value)
                parsed.assumed_western = True
            undecoded.append(value is None)
        else:
            undecoded.append(False)
        label = "" if value is None or value != value else unicodedata.normalize("NFC", label_of(value).rstrip("\0"))
        spellings = {label, re.sub(r"^(-?\d+)\.0+$", r"\1", label)}  # pandas writes the code -9 as -9.0
        if not spellings.isdisjoint(not_applicable):
            label = not_applicable_label(not_applicable)
        elif not spellings.isdisjoint(missing) or (coding and coding.is_missing(label)):
            label = ""
        elif coding:
            label = coding.labels.get(label, label)
        recoding.append(codes.setdefault(label, len(codes)) if label else -1)
    which = coded.indices.fill_null(-1).to_numpy()
    parsed.values, parsed.labels = (
        np.array([*recoding, -1], np.min_scalar_type(-len(codes) - 1)).take(which),
        list(codes),
    )
    if any(undecoded):
        parsed.faults[NOT_DECODED] = np.array([*undecoded, False]).take(which)
    return parsed


def parse_numbers(
    cells: pa.ChunkedArray,
    missing: Collection[str],
    encoding: str | None,
    decimal: str | None,
    not_applicable: Collection[str] = (),
) -> Parsed:
    """Read the cells as floats, with NaN for a missing value and `NOT_APPLICABLE` for one that doesn't apply."""
    plain = _plain(cells)
    if pa.types.is_float32(plain.type) or pa.types.is_decimal(plain.type):
        plain = plain.cast(pa.string())  # 0.1 in single precision must become 0.1, not 0.10000000149
    if any(test(plain.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)):
        values = np.array(plain.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        unreadable, marked = np.isinf(values), np.isnan(values) & ("" in not_applicable)
    else:
        text = pc.utf8_trim_whitespace(_as_text(plain, encoding)).fill_null("")
        values, unreadable = _numbers_in_text(text, [*missing, *not_applicable], decimal)
        marked = pc.is_in(text, pa.array(list(not_applicable), pa.string())).to_numpy(zero_copy_only=False)
    marked = marked | np.isin(values, _numeric_codes(not_applicable, decimal))
    values[unreadable | marked | np.isin(values, _numeric_codes(missing, decimal))] = np.nan
    faults = {NOT_A_NUMBER: unreadable, TOO_LARGE: np.abs(values) >= _EXACT_INTEGERS}
    values[marked] = NOT_APPLICABLE
    return Parsed(values, faults=faults)


def _numeric_codes(codes: Collection[str], decimal: str | None) -> list[float]:
    return [
        number
        for code in codes
        if (number := as_number(code.replace(",", ".") if decimal == "," else code)) is not None
    ]


def decimals_of(values: np.ndarray) -> int:
    """The fewest decimals that write every value exactly, or `MAX_DECIMALS + 1` if that many are not enough."""
    values = values if (finite := np.isfinite(values)).all() else values[finite]
    for decimals in range(MAX_DECIMALS + 1):
        if all((np.round(part, decimals) == part).all() for part in (values[:100], values)):
            return decimals
    return MAX_DECIMALS + 1


def _plain(cells: pa.ChunkedArray) -> pa.Array:
    plain = cells.combine_chunks()
    if pa.types.is_dictionary(plain.type):
        plain = plain.dictionary_decode()
    if pa.types.is_nested(plain.type):
        return pa.array(map(str, plain.to_pylist()), pa.string(), mask=plain.is_null().to_numpy(False))
    return plain.cast(pa.string()) if pa.types.is_null(plain.type) else plain


def _as_text(cells: pa.Array, encoding: str | None) -> pa.Array:
    try:
        return cells.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([cell and cell.decode(encoding or "cp1252", "replace") for cell in cells.to_pylist()])


def _numbers_in_text(text: pa.Array, missing: Collection[str], decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    text = pc.if_else(pc.is_in(text, pa.array(["", *missing])), None, text)
    present = text.is_valid().to_numpy(zero_copy_only=False)
    try:
        numbers = (_standard_form(text, decimal) if decimal == "," else text).cast(pa.float64())
    except pa.ArrowInvalid:
        text = _standard_form(text, decimal)
        numbers = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None).cast(pa.float64())
    values = np.array(numbers.to_numpy(zero_copy_only=False))
    return values, present & ~np.isfinite(values)


def _standard_form(text: pa.Array, decimal: str | None) -> pa.Array:
    """Remove thousands separators and make the decimal mark a point. A misplaced mark stays, so parsing fails."""
    text = pc.replace_substring(text, "\u2212", "-")
    marks = "[ '\u00a0\u202f\u2019" + {".": ",", ",": ".", None: ""}[decimal] + "]"
    grouped = rf"^[+-]?[1-9]\d{{0,2}}({marks}\d{{3}})+({re.escape(decimal or '.')}\d*)?$"
    ungrouped = pc.replace_substring_regex(text, marks, "")
    text = pc.if_else(pc.match_substring_regex(text, grouped), ungrouped, text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
    return text
