"""Telling an identifier from an amount by its values.

Both can be nearly unique. But amounts tie by chance wherever they lie close together, and are spread unevenly, while
identifiers are handed out once each, or drawn evenly from a range.
"""

import re

import numpy as np
import pandas as pd

KEY_NAME = re.compile(r"(^|[_ ])(id|key|ssn|serial(no)?|name|uuid)($|[_ ])|^(hh|p)id$|^$", re.IGNORECASE)
_NEARLY_ALL = 0.9
_MIN_VALUES = 30
_MOST_DECIMALS = 3
_NEIGHBOURS_PER_TIE = 15  # an amount has two pairs of neighbours for each tied pair
_NEAR = 0.05


def identifies_records(name: str, values: np.ndarray, are_labels: bool) -> bool:
    """Whether nearly every record has a value of its own, which is not an amount. `values` has no gaps."""
    if len(values) <= _MIN_VALUES or len(np.unique(values)) <= _NEARLY_ALL * len(values):
        return False
    if are_labels or KEY_NAME.search(name):
        return True
    whole = _as_whole_numbers(values)
    return whole is not None and (_avoids_ties(whole) or _are_long_codes(values))


def identifies_households(name: str, values: np.ndarray, household: np.ndarray, are_labels: bool) -> bool:
    """Whether the values are a key of the households, or that key with each member's number added to it."""
    homes = pd.Series(values).groupby(household).agg(["min", "max", "size"])
    shared = homes[homes["size"] > 1]
    if len(shared) <= _MIN_VALUES:
        return False
    if (shared["min"] == shared["max"]).mean() > _NEARLY_ALL:
        return identifies_records(name, homes["min"].to_numpy(), are_labels)
    # Sorting by an amount would part the members, and sorting by a key and a suffix doesn't.
    ordered = np.sort(values)
    between = np.searchsorted(ordered, shared["max"], side="right") - np.searchsorted(ordered, shared["min"])
    return bool((between == shared["size"]).mean() > _NEARLY_ALL)


def is_household_key(values: np.ndarray) -> bool:
    """Whether numbers come in short runs, in a file's order, each with a serial number or a long code of its own."""
    firsts = values[np.diff(values, prepend=np.nan) != 0]
    if not max(_MIN_VALUES, len(values) / 10) < len(firsts) == len(np.unique(firsts)) < _NEARLY_ALL * len(values):
        return False
    # In a file that is sorted by an amount, the runs have no ties either. But they don't fill their range.
    return bool((firsts % 1 == 0).all() and (len(firsts) > _NEARLY_ALL * np.ptp(firsts) or _are_long_codes(firsts)))


def _as_whole_numbers(values: np.ndarray) -> np.ndarray | None:
    """Without the decimal mark, since 17.02 can be the second member of household 17."""
    for scaled in (values * 10.0**decimals for decimals in range(_MOST_DECIMALS + 1)):
        if np.abs(scaled - scaled.round()).max() < 1e-4:
            return scaled.round()
    return None


def _avoids_ties(whole: np.ndarray) -> bool:
    distinct = np.unique(whole)
    neighbours = np.unique(np.diff(distinct), return_counts=True)[1].max()
    return bool(neighbours >= max(_MIN_VALUES, _NEIGHBOURS_PER_TIE * (len(whole) - len(distinct))))


def _are_long_codes(values: np.ndarray) -> bool:
    """Whole numbers that are spread evenly and are large, or that all have the same many digits."""
    low, high = values.min(), values.max()
    if low < 0 or (values % 1).any():
        return False
    digits = len(str(int(high)))
    same_width = len(str(int(low))) == digits
    unevenness = np.abs((np.sort(values) - low) / (high - low) - np.linspace(0, 1, len(values))).max()
    is_even = unevenness < min(_NEAR + 1 / np.sqrt(len(values)), 2 * _NEAR)
    return bool((same_width and digits >= 7) or (is_even and digits >= (6 if same_width else 7)))
