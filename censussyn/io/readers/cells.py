"""Turning a batch's raw cells into numbers and label codes, and noting the rows where that fails."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from censussyn.io.readers.protocol import ODD_SPACES, Coding, plain_text
from censussyn.spec.columns import NOT_APPLICABLE, OTHER, Column, as_number, label_of, not_applicable_label
from censussyn.text import as_western

MAX_DECIMALS = 6
_CODE_DECIMALS = 3
_EXACT_INTEGERS = 2.0**53
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"

NOT_A_NUMBER = (
    "text where a number should be. If it marks a gap, list it under missing; if the column holds labels, "
    'make it a "category"; if it has a decimal comma, set input.decimal'
)
TOO_LARGE = 'a number beyond 2^53, which can\'t be held exactly. Rescale the column, or make it a "category"'
NOT_DECODED = 'text that is not in the expected encoding. Set input.encoding, such as "cp1250" or "cp1251"'
NOT_COMPUTED = "a formula that was never computed. Open the workbook in Excel, and save it again"

EXCEL_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
UNCOMPUTED = "#UNCOMPUTED!"
"""What a workbook's reader gives for a formula that has no stored result."""


@dataclass(repr=False)
class Parsed:
    """Numbers with NaN for a gap, or codes into `labels` with -1 for a gap."""

    values: np.ndarray
    labels: list[str] = field(default_factory=list)
    faults: dict[str, np.ndarray] = field(default_factory=dict)
    """For each kind of fault, whether each record has it."""
    assumed_western: bool = False
    """Whether text that was not UTF-8 was read as Western European, with no encoding given."""
    matched: set[str] = field(default_factory=set)
    """Those of the codes for missing and not applicable that some cell holds."""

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
    declared = {*missing, *not_applicable}
    single = pa.types.is_float32(cells.type) or bool(coding and coding.single_precision)
    rounded = {label_of(form): code for code in declared for form in _stored_forms(code, None, single)[1:]}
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
        label = "" if value is None or value != value else plain_text(label_of(value).rstrip("\0"))
        spellings = {label, re.sub(r"^(-?\d+)\.0+$", r"\1", label)}  # pandas writes the code -9 as -9.0
        spellings.add(rounded.get(label, label))
        parsed.matched |= spellings & declared
        if not spellings.isdisjoint(not_applicable):
            label = not_applicable_label(not_applicable)
        elif not spellings.isdisjoint(missing) or (coding and coding.is_missing(label)):
            label = ""
        elif coding:
            label = plain_text(coding.labels.get(label, label))
        recoding.append(codes.setdefault(label, len(codes)) if label else -1)
    which = coded.indices.fill_null(-1).to_numpy()
    parsed.values, parsed.labels = (
        np.array([*recoding, -1], np.min_scalar_type(-len(codes) - 1)).take(which),
        list(codes),
    )
    if any(undecoded):
        parsed.faults[NOT_DECODED] = np.array([*undecoded, False]).take(which)
    if UNCOMPUTED in codes:
        parsed.faults[NOT_COMPUTED] = parsed.values == codes[UNCOMPUTED]
    return parsed


def parse_numbers(
    cells: pa.ChunkedArray,
    missing: Collection[str],
    encoding: str | None,
    decimal: str | None,
    not_applicable: Collection[str] = (),
    single_precision: bool = False,
) -> Parsed:
    """Read the cells as floats, with NaN for a missing value and `NOT_APPLICABLE` for one that doesn't apply."""
    plain = _plain(cells)
    single, matched = single_precision or pa.types.is_float32(cells.type), set[str]()
    if pa.types.is_decimal(plain.type):
        plain = plain.cast(pa.string())
    if any(test(plain.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)):
        values = np.array(plain.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        unreadable, marked = np.isinf(values), np.isnan(values) & ("" in not_applicable)
    else:
        text = pc.utf8_trim_whitespace(_as_text(plain, encoding)).fill_null("")
        text = _with_plain_spaces(text)
        values, unreadable = _numbers_in_text(text, [*missing, *not_applicable], decimal)
        marked = pc.is_in(text, pa.array(list(not_applicable), pa.string())).to_numpy(zero_copy_only=False)
        matched = set(pc.unique(text.filter(np.isnan(values) & ~unreadable)).to_pylist())
    gaps, marked = unreadable.copy(), marked.copy()
    for codes, found in ((not_applicable, marked), (missing, gaps)):
        for code in codes:
            if (forms := _stored_forms(code, decimal, single)) and (holds := np.isin(values, forms)).any():
                found |= holds
                matched.add(code)
    values[gaps | marked] = np.nan
    faults = {NOT_A_NUMBER: unreadable, TOO_LARGE: np.abs(values) >= _EXACT_INTEGERS}
    values[marked] = NOT_APPLICABLE
    return Parsed(values, faults=faults, matched=matched)


def name_excel_faults(cells: pa.ChunkedArray, parsed: Parsed, among: str = NOT_A_NUMBER) -> None:
    """Give the cells that are not numbers because a formula failed, or was never computed, faults of their own."""
    unreadable = parsed.faults[among]
    if not unreadable.any():
        return
    text = pc.utf8_trim_whitespace(_as_text(_plain(cells), None)).fill_null("")
    faults = {error: f"Excel's error {error}. Mend the cell, or list it under missing" for error in EXCEL_ERRORS}
    for error, fault in (faults | {UNCOMPUTED: NOT_COMPUTED}).items():
        parsed.faults[fault] = unreadable & pc.equal(text, error).to_numpy(zero_copy_only=False)
        unreadable &= ~parsed.faults[fault]


def _stored_forms(code: str, decimal: str | None, single: bool) -> list[float]:
    """The number that a code stands for, and then what it becomes in four bytes."""
    number = as_number(code.replace(",", ".") if decimal == "," else code)
    if number is None or abs(number) >= _EXACT_INTEGERS:
        return [] if number is None else [number]
    rounded = np.array([number], np.float32)
    cut = (np.array([number]).view(np.uint64) >> 32 << 32).view(np.float64)  # as SAS stores a length of 4
    # A file converted from such a column has 999.989990234375 for 999.99, which is no coincidence.
    telling = [float(form[0]) for form in (rounded, cut) if decimals_of(form.astype(float)) > _CODE_DECIMALS]
    return [number, *telling, *(widened(pa.array(rounded)).to_pylist() if single else [])]


def widened(singles: pa.Array) -> pa.Array:
    """4-byte floats as the numbers that were typed: 0.1, and not 0.10000000149. Whole numbers stay exact."""
    exact = singles.cast(pa.float64())
    return pc.if_else(pc.equal(pc.floor(exact), exact), exact, singles.cast(pa.string()).cast(pa.float64()))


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
    if isinstance(plain.type, pa.BaseExtensionType):
        plain = _extension_cells(plain)
    if pa.types.is_float32(plain.type):
        return widened(plain)
    if pa.types.is_nested(plain.type):
        return pa.array(map(str, plain.to_pylist()), pa.string(), mask=plain.is_null().to_numpy(False))
    return plain.cast(pa.string()) if pa.types.is_null(plain.type) else plain


def _extension_cells(cells: pa.ExtensionArray) -> pa.Array:
    """UUIDs, intervals and periods as people write them. Their storage would show 2020-01 as 600."""
    match cells.type.extension_name:
        case "pandas.period" | "pandas.interval":
            values = cells.type.to_pandas_dtype().__from_arrow__(cells)
        case "arrow.uuid":
            values = cells.to_pylist()
        case _:
            return cells.storage
    return pa.array(list(map(str, values)), pa.string(), mask=cells.is_null().to_numpy(zero_copy_only=False))


def _with_plain_spaces(text: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    return pc.replace_substring_regex(text, ODD_SPACES, " ")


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
    marks = "[ '\u2019" + {".": ",", ",": ".", None: ""}[decimal] + "]"
    grouped = rf"^[+-]?[1-9]\d{{0,2}}({marks}\d{{3}})+({re.escape(decimal or '.')}\d*)?$"
    ungrouped = pc.replace_substring_regex(text, marks, "")
    text = pc.if_else(pc.match_substring_regex(text, grouped), ungrouped, text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
    return text
