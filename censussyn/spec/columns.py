"""What is known of a column once its data has been read."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

ColumnType = Literal["category", "ordinal", "integer", "number", "date"]
CATEGORICAL = ("category", "ordinal")
WHOLE = ("integer", "date")
MAX_LEVELS = 10_000
MAX_CLUSTERS = 1_000_000
RESERVED = ("_stratum", "_weight", "_cluster", "_member")
OTHER = "other"
NOT_APPLICABLE_LABEL = "not applicable"

# On the agency's side NaN is a gap, so a number that does not apply needs a mark of its own.
NOT_APPLICABLE = -math.inf


@dataclass(frozen=True)
class Column:
    """A column's type, labels and range. A label's code is its position in `labels`."""

    name: str
    type: ColumnType
    labels: tuple[str, ...] = field(default=(), repr=False)
    low: float = field(default=-math.inf, repr=False)
    high: float = field(default=math.inf, repr=False)
    decimals: int | None = None
    """None where the values have more decimals than are worth keeping track of."""
    partial: bool = False
    """Whether a number may not apply to some records."""
    absent: float = NOT_APPLICABLE
    """The value, or the label's code, that means not applicable."""
    pooled: frozenset[str] = field(default=frozenset(), repr=False)
    """Rare labels of the input, which were merged into `OTHER`."""
    input_codes: tuple[tuple[str, str], ...] | None = field(default=None, repr=False, compare=False)
    """Each label that the input wrote as a code, with that code. A number has at most its code for not applicable.
    None where the column is not from the input, or its store is too old to tell."""

    @property
    def categorical(self) -> bool:
        return self.type in CATEGORICAL

    def tidy(self, values: np.ndarray) -> np.ndarray:
        """Drawn numbers at the column's precision and within its range."""
        low, high = self.low, self.high
        if self.decimals is not None:
            scale = 10.0**self.decimals
            values = np.round(values, self.decimals)
            low, high = np.ceil(low * scale - 1e-6) / scale, np.floor(high * scale + 1e-6) / scale
        return np.clip(values, low, high) + 0.0  # adding zero turns -0.0 into 0.0


def label_of(value: object) -> str:
    """The label that a number, a truth value or a text stands for."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def not_applicable_label(codes: Sequence[str]) -> str:
    """The label that stands for "not applicable": the first of these codes that is not blank."""
    return next(filter(None, codes), NOT_APPLICABLE_LABEL)


def table_name(names: Sequence[str]) -> str:
    """Such as "income by area and sex"."""
    return f"{names[0]} by {' and '.join(names[1:]) or 'itself'}"


def as_number(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def label_order(label: str) -> tuple[object, ...]:
    """Sorts numbers by value and text as people do (a2 before a10), whatever the input's order."""
    number = as_number(label)
    if number is not None:
        return (0, number, label)
    parts = re.split("([0-9]{1,30})", label)
    return (1, [int(part) if at % 2 else part.casefold() for at, part in enumerate(parts)], label)
