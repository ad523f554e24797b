"""Recognizing a column of dates, and how it is spelled."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from censussyn.io.readers.dates import NOT_A_DATE, OUT_OF_RANGE, SHORT_YEAR, parse_dates
from censussyn.io.readers.protocol import Coding

_DATE_LIKE = re.compile(r"(?=.*\d)(\w{1,9}[-/., ]+\w{1,9}[-/., ]+\d.*|\d\d?[a-z]{3}\d+|(19|20)\d{6})", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ])(\d\d?)\2\d{4}")


@dataclass(frozen=True, repr=False)
class DateColumn:
    days: np.ndarray
    format: str
    remark: str
    codes: np.ndarray
    """The records whose date is a code, such as 9999-12-31."""


def as_date_column(
    cells: pa.ChunkedArray, answers: pd.Index, others: list[str], coding: Coding, encoding: str | None
) -> DateColumn | None:
    """The column as dates, if it holds them. `answers` are its distinct texts, apart from the codes in `others`."""
    typed = coding.clock or pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type)
    if not typed and not (len(answers) and all(map(_DATE_LIKE.fullmatch, answers[:50]))):
        return None
    spelling, remark = ("", "") if typed else _order_of_day_and_month(answers)
    parsed = parse_dates(cells, others, encoding, (), coding, spelling or None)
    if remark:
        spelling = ""  # a guess would be read without a word, where no format stops the run
    faults = {fault: where for fault, where in parsed.faults.items() if where.any()}
    codes = faults.pop(OUT_OF_RANGE, np.zeros(len(cells), bool))
    if SHORT_YEAR in faults and NOT_A_DATE not in faults:
        return DateColumn(parsed.values, "", "its years have two digits, so it needs a format and a max", codes)
    unread = sum(where.sum() for where in faults.values()) + codes.sum() * (not np.isfinite(parsed.values).any())
    if not typed and unread > 0.02 * np.isfinite(parsed.values).sum():
        return None
    if unread and not remark:
        remark = "some cells are not dates, and `check` will list their rows"
    return DateColumn(parsed.values, spelling, remark, codes)


def _order_of_day_and_month(texts: pd.Index) -> tuple[str, str]:
    """A format and a remark, for dates that end in their year. A later part of the file may not prove the order."""
    found = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    if not found or len(found) < 0.98 * len(texts) or len({match[2] for match in found}) > 1:
        return "", ""
    firsts, seconds = ({int(match[at]) for match in found} for at in (1, 3))
    day_first, month_first = (found[0][2].join(parts) for parts in (("%d", "%m", "%Y"), ("%m", "%d", "%Y")))
    proves_day_first, proves_month_first = (any(12 < part <= 31 for part in parts) for parts in (firsts, seconds))
    if proves_day_first != proves_month_first:
        return day_first if proves_day_first else month_first, ""
    return day_first, f'SET THE FORMAT: the dates do not show which is the day. It is "{day_first}" or "{month_first}"'
