"""Turning cells into days since 1970-01-01, from text, from typed dates, and from Stata's, SPSS's and SAS's counts."""

import re
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from censussyn.io.readers.cells import NOT_A_NUMBER, Parsed, name_excel_faults, parse_labels, parse_numbers
from censussyn.io.readers.protocol import Clock, Coding
from censussyn.spec.columns import NOT_APPLICABLE, not_applicable_label
from censussyn.spec.days import as_dates, day_of

NOT_A_DATE = (
    "a value that is not a date. If it marks a gap, list it under missing; otherwise give the column's format, "
    'such as format = "%d.%m.%Y"'
)
NOT_IN_FORMAT = "a value that is not a date in the column's format. If it marks a gap, list it under missing"
AMBIGUOUS = (
    "a date whose day and month can't be told apart. Give the column "
    'format = "%d/%m/%Y" or format = "%m/%d/%Y", with the file\'s own separators'
)
SHORT_YEAR = 'a date with a two-digit year. Give the column a format, such as "%d/%m/%y", and its latest date as max'
OUT_OF_RANGE = "a date outside the years 1678 to 2261. If it is a code, list it under missing or not_applicable"

# The years that xarray can show. A date outside them is a code, such as 9999-12-31, or a slip.
_FIRST_DAY, _LAST_DAY = (np.datetime64(text).astype(int) for text in ("1678-01-01", "2261-12-31"))
_FROM_1960, _FROM_1582, _SECONDS = -3_653, -141_428, 86_400
_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|[BE]8601DA|IS8601DA|JULIAN|MONNAME|MONTH|MONYY"
    r"|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|QTR|WEEKDA(TE|TX|Y)|WORDDAT[EX]|YEAR|YYMON"
)
_SAS_SECONDS = r"DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR)|[BE]8601D[NTXZ]|IS8601D[NTZ]|MDYAMPM|NLDATM[A-Z]*"
_SPSS = r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR"

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: at for at, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_TIME = re.compile(r"[T :]\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AP]M)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)?$", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4})\.?")
_DAY_NAME_YEAR = re.compile(r"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4})")
_NAME_DAY_YEAR = re.compile(r"(?P<month>[a-z]{3,9})[-/. ]*(?P<day>\d\d?)[-/., ]+(?P<year>\d{4})")
_TWO_DIGIT_YEAR = re.compile(r"\d\d?([-/.]\d\d?[-/.]|[- ]?[a-z]{3}[- ]?)\d\d")


def clock_of(program: str | None, display_format: str | None) -> Clock | None:
    """How a variable with this display format counts time, if it holds dates. `program` is as pyreadstat names it."""
    shown = display_format or ""
    if program == "dta":
        if re.match(r"%-?t[cC]", shown):
            return Clock(_FROM_1960, 1000 * _SECONDS)
        return Clock(_FROM_1960, 1) if re.match(r"%-?t?d", shown) else None
    name = shown.upper().rstrip("0123456789.")
    if program in ("sav", "por"):
        return Clock(_FROM_1582, _SECONDS) if re.fullmatch(_SPSS, name) else None
    if re.fullmatch(_SAS_SECONDS, name):
        return Clock(_FROM_1960, _SECONDS)
    return Clock(_FROM_1960, 1) if re.fullmatch(_SAS_DAYS, name) else None


def parse_dates(
    cells: pa.ChunkedArray,
    missing: Sequence[str],
    encoding: str | None,
    not_applicable: Sequence[str],
    coding: Coding,
    spelling: str | None = None,
    latest: float = np.inf,
) -> Parsed:
    """Read the cells as days, with NaN for a missing value and `NOT_APPLICABLE` for one that doesn't apply.

    `spelling` is the column's format, and `latest` the day that settles the century of a two-digit year.
    A time of day is dropped.
    """
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        local = pc.local_timestamp(cells) if pa.types.is_timestamp(cells.type) else cells
        days = local.cast(pa.date32(), safe=False).cast(pa.int32()).cast(pa.float64())
        parsed = Parsed(np.array(days.fill_null(NOT_APPLICABLE if "" in not_applicable else np.nan).to_numpy()))
    elif coding.clock:
        counts = parse_numbers(cells, missing, encoding, None, not_applicable)
        days = np.floor(counts.values / coding.clock.per_day) + coding.clock.epoch
        days[coding.marks_missing(counts.values)] = np.nan
        parsed = Parsed(days, faults={NOT_A_DATE: counts.faults[NOT_A_NUMBER]}, matched=counts.matched)
    else:
        texts = parse_labels(cells, missing, encoding, not_applicable, Coding(missing_ranges=coding.missing_ranges))
        absent = not_applicable_label(not_applicable) if not_applicable else None
        read = iter(_read([label for label in texts.labels if label != absent], spelling, latest))
        found = [NOT_APPLICABLE if label == absent else next(read) for label in texts.labels] + [np.nan]
        parsed = Parsed(np.array([np.nan if isinstance(day, str) else day for day in found])[texts.values])
        for fault in sorted({day for day in found if isinstance(day, str)}):
            texts.faults[fault] = np.array([day == fault for day in found])[texts.values]
        parsed.faults, parsed.matched = texts.faults, texts.matched
        for fault in parsed.faults.keys() & {NOT_A_DATE, NOT_IN_FORMAT}:
            name_excel_faults(cells, parsed, fault)
    # A code such as 9999-12-31 matches however the file spells that day.
    for codes, mark in ((not_applicable, NOT_APPLICABLE), (missing, np.nan)):
        for code in codes:
            (day,) = _read([code], spelling, latest)
            if not isinstance(day, str) and (holds := parsed.values == day).any():
                parsed.values[holds] = mark
                parsed.matched.add(code)
    outside = np.isfinite(parsed.values) & ((parsed.values < _FIRST_DAY) | (parsed.values > _LAST_DAY))
    parsed.values[outside], parsed.faults[OUT_OF_RANGE] = np.nan, outside
    return parsed


def _read(texts: Sequence[str], spelling: str | None, latest: float) -> list[float | str]:
    """Each text's day, or else its fault."""
    if spelling:
        return [_in_format(text, spelling, latest) for text in texts]
    texts = [_TIME.sub("", text).strip().lower() for text in texts]
    pairs = [(int(match[1]), int(match[2])) for match in map(_YEAR_LAST.fullmatch, texts) if match]
    # The order is known only where some dates prove it, and none proves the other.
    day_first, month_first = (any(12 < pair[at] <= 31 and 1 <= pair[1 - at] <= 12 for pair in pairs) for at in (0, 1))
    return [_recognized(text, day_first if day_first != month_first else None) for text in texts]


def _recognized(text: str, day_first: bool | None) -> float | str:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in match.groups() if part)
    elif match := _DAY_NAME_YEAR.fullmatch(text) or _NAME_DAY_YEAR.fullmatch(text):
        year, month, day = int(match["year"]), _MONTH_NUMBERS.get(match["month"], 0), int(match["day"])
    elif match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.groups())
        if day_first is None and first != second:
            return AMBIGUOUS
        day, month = (first, second) if day_first else (second, first)
    else:
        return SHORT_YEAR if _TWO_DIGIT_YEAR.fullmatch(text) else NOT_A_DATE
    found = day_of(f"{year:04}-{month:02}-{day:02}")
    return NOT_A_DATE if found is None else found


def _in_format(text: str, spelling: str, latest: float) -> float | str:
    if text.isdigit() and re.fullmatch("(%[dmyY])+", spelling):
        # Held as a number, 01112001 loses its zero, and would be read as the 11th.
        text = text.zfill(len(date(2000, 1, 1).strftime(spelling)))
    try:
        read = datetime.strptime(text, spelling).date()
        if "%y" in spelling and np.isfinite(latest):
            last: date = as_dates(latest).item()
            year = last.year - (last.year - read.year) % 100
            read = read.replace(year=year - 100 * ((year, read.month, read.day) > (last.year, last.month, last.day)))
        found = day_of(read)
    except ValueError:
        # A workbook's true dates arrive as year, month and day, whatever the format of those typed as text.
        found = None if spelling.startswith("%Y-%d") else day_of(_TIME.sub("", text))
    return NOT_IN_FORMAT if found is None else found
