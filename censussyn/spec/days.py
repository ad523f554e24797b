"""Dates as they are held: whole numbers of days since 1970-01-01, so that models treat them as integers."""

import re
from datetime import date

import numpy as np

UNITS = "days since 1970-01-01"
_EPOCH = date(1970, 1, 1)
_NO_DATE = np.datetime64("NaT", "D")


def day_of(value: object) -> float | None:
    """The day of a date, or of a text such as 2001-05-17. None for anything else."""
    if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value):
        try:
            value = date.fromisoformat(value)
        except ValueError:
            return None
    return float(value.toordinal() - _EPOCH.toordinal()) if isinstance(value, date) else None


def as_dates(days: np.ndarray | float) -> np.ndarray:
    """The nearest dates, with NaT where there is no number."""
    known = np.abs(days) < 2**31
    return np.where(known, np.rint(np.where(known, days, 0)).astype(np.int64).astype("datetime64[D]"), _NO_DATE)


def date_text(day: float) -> str:
    """Such as 2001-05-17, or nothing where there is no number."""
    return str(as_dates(day)).replace("NaT", "")


def _year(days: np.ndarray | float) -> np.ndarray:
    return np.where(np.isfinite(days), as_dates(days).astype("datetime64[Y]").astype(np.int64) + 1970, np.nan)


def _month(days: np.ndarray | float) -> np.ndarray:
    return np.where(np.isfinite(days), as_dates(days).astype("datetime64[M]").astype(np.int64) % 12 + 1, np.nan)


def _day(days: np.ndarray | float) -> np.ndarray:
    dates = as_dates(days)
    return np.where(np.isfinite(days), (dates - dates.astype("datetime64[M]")).astype(np.int64) + 1, np.nan)


DATE_PARTS = {"year": _year, "month": _month, "day": _day}
