"""What a sample of a file's cells suggests about its columns."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from censussyn.drafting.identifiers import KEY_NAME, identifies_households, identifies_records, is_household_key
from censussyn.io.readers.cells import NOT_A_NUMBER, parse_labels, parse_numbers
from censussyn.io.readers.protocol import Coding, Reader
from censussyn.spec.columns import MAX_LEVELS, as_number, label_of

_GAP_WORDS = {"?", ".", "-", "--", "na", "n/a", "nan", "null", "none", "missing", "unknown", "refused", "don't know"}
_SURE_GAPS = {"?", ".", "nan", "null", "missing"}
_NOT_APPLICABLE_WORDS = re.compile(r"n|niu|n\.?a\.?|not applicable|not in universe.*", re.IGNORECASE)
_GAP_NUMBER = re.compile(r"-[1789]|-?9{2,}[789]?|-9[789]")
_FEW_VALUES = 12
_MIN_EVIDENCE = 30
_MAYBE_A_KEY = "it looks like an identifier; if it is a household's, give it as households.key"


@dataclass
class Guess:
    """What one column appears to be, with the sampled values that suggested it."""

    name: str
    type: str
    values: pd.Series
    """Numbers or labels, with NaN for a gap and for what does not apply."""
    absent: pd.Series
    """For each record, whether its cell is blank or marked as not applicable."""
    missing: list[str] = field(default_factory=list)
    not_applicable: list[str] = field(default_factory=list)
    not_applicable_candidates: list[str] = field(default_factory=list)
    """Labels that read like "not applicable"."""
    description: str = ""
    left_out: str = ""
    """Why the column should not be released, if it shouldn't."""
    remarks: list[str] = field(default_factory=list)
    """Comments to write above the column."""


def guess_column(name: str, cells: pa.ChunkedArray, source: Reader) -> Guess:
    coding = source.codings.get(name) or Coding()
    raw = parse_labels(cells, coding.missing, source.encoding, coding=Coding(missing_ranges=coding.missing_ranges))
    labels = pd.Series(np.array([*raw.labels, None], dtype=object)[raw.values])
    parsed = parse_numbers(cells, coding.missing, source.encoding, source.decimal)
    numbers = pd.Series(parsed.values).where(labels.notna())
    words = sorted(labels[parsed.faults[NOT_A_NUMBER]].dropna().unique())
    guess = Guess(name, "category", labels, labels.isna(), description=coding.description)

    distinct = numbers.nunique()
    has_value_labels = labels.isin(coding.labels).mean() > labels.notna().mean() / 2
    padded = labels.dropna().str.fullmatch(r"0\d+").any() and distinct < 50 and np.ptp(numbers.dropna()) > 3 * distinct
    strays = [word for word in words if word.lower() not in _GAP_WORDS and not _NOT_APPLICABLE_WORDS.fullmatch(word)]
    if distinct > max(_FEW_VALUES, 10 * len(strays)) and not has_value_labels and not padded:
        words = [word for word in words if word not in strays]
        if strays:
            guess.remarks.append("some cells are not numbers, and `check` will list their rows")
        guess.not_applicable = [word for word in words if word.lower() not in _GAP_WORDS]
        codes = _outlying_codes(numbers)
        guess.missing = [word for word in words if word not in guess.not_applicable] + list(map(label_of, codes))
        guess.values = numbers.mask(numbers.isin(codes))
        guess.type = "integer" if (guess.values.dropna() % 1 == 0).all() else "number"
        if guess.missing:
            guess.remarks.append("check that the missing codes mean a gap")
    else:
        _guess_label_codes(guess, raw.labels, coding)
        if distinct > 2 and not words and not has_value_labels:
            guess.remarks.append('these are numbers: make it an "integer" if they count something')
    guess.not_applicable_candidates = [
        label for label in raw.labels if _NOT_APPLICABLE_WORDS.fullmatch(coding.labels.get(label, label))
    ]
    guess.absent |= labels.isin(guess.not_applicable_candidates)
    guess.left_out = _reason_to_leave_out(guess, labels)
    return guess


def _guess_label_codes(guess: Guess, found: list[str], coding: Coding) -> None:
    """List the labels that surely mean a missing value, and remark on those that might."""
    for code in sorted(found):
        word = coding.labels.get(code, code).lower()
        if word in _SURE_GAPS or (_GAP_NUMBER.fullmatch(word) and code.startswith("-")):
            guess.missing.append(code)
        elif word in _GAP_WORDS or (_GAP_NUMBER.fullmatch(word) and code not in coding.labels):
            guess.remarks.append(f"if {coding.labels.get(code, code)!r} is a gap, list it under missing")
    guess.values = guess.values.mask(guess.values.isin(guess.missing))


def _outlying_codes(numbers: pd.Series) -> list[float]:
    """Likely missing-value codes, such as -9 and 9999999, that lie far from all the other values."""
    distinct = np.unique(numbers.dropna())
    like_codes = np.array([bool(_GAP_NUMBER.fullmatch(label_of(value))) for value in distinct])
    rest = distinct[~like_codes]
    if not len(rest):
        return []
    apart = ((distinct < 0) & (rest[0] >= 0)) | (distinct > 1.5 * rest[-1]) | (distinct < rest[0] - np.ptp(rest))
    return distinct[like_codes & apart].tolist()


def _reason_to_leave_out(guess: Guess, labels: pd.Series) -> str:
    observed, distinct = labels.count(), labels.nunique()
    if not guess.values.count():
        return "it has no observed value"
    unique = distinct == observed > _MIN_EVIDENCE
    if guess.type == "category":
        looks_so = distinct > MAX_LEVELS / 2 or distinct > 0.9 * observed > _MIN_EVIDENCE
    else:
        numbers = guess.values.dropna().to_numpy(float)
        serial = guess.type == "integer" and unique and np.ptp(numbers) < 3 * observed
        looks_so = serial or identifies_records(guess.name, numbers, are_labels=False) or is_household_key(numbers)
    if looks_so or (KEY_NAME.search(guess.name) and distinct > observed / 20) or not guess.name:
        return "it looks like an identifier, since no two records share a value" if unique else _MAYBE_A_KEY
    return ""


def leave_out_encoded_keys(guesses: list[Guess]) -> None:
    """Leave out each column that repeats what looks like a household's key, with or without a member's number."""
    for key in [guess for guess in guesses if guess.left_out == _MAYBE_A_KEY]:
        household = pd.factorize(key.values, sort=True)[0]
        for guess in (guess for guess in guesses if not guess.left_out):
            known, are_labels = guess.values.notna().to_numpy() & (household >= 0), guess.type == "category"
            values = pd.factorize(guess.values[known], sort=True)[0] if are_labels else guess.values[known].to_numpy()
            if identifies_households(guess.name, values, household[known], are_labels) or (
                known.sum() > _MIN_EVIDENCE and np.array_equal(_ranks(values), _ranks(household[known]))
            ):
                guess.left_out = f"it looks like an identifier, since it encodes {key.name!r}"


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def suggest_universe(follow_up: Guess, others: list[Guess]) -> str | None:
    """Look for a skip pattern: a condition on one other column that says to whom this one applies.

    The condition holds for every record that has an answer, and rules out over half of those that have none.
    """
    if min(follow_up.absent.sum(), (~follow_up.absent).sum()) < _MIN_EVIDENCE:
        return None
    best, condition = 0.5 * follow_up.absent.sum(), None
    for other in others:
        inside, name = other.values[~follow_up.absent].dropna(), _quoted(other.name)
        if (
            other is follow_up
            or not len(inside)
            or (other.absent & follow_up.absent).sum() > follow_up.absent.sum() / 2
        ):
            continue
        if other.type == "category":
            levels = sorted(inside.unique())
            options = (
                {f"{name} in {levels!r}": other.values.notna() & ~other.values.isin(levels)} if len(levels) <= 6 else {}
            )
        else:
            options = {f"{name} >= {label_of(inside.min())}": other.values < inside.min()}
            options[f"{name} <= {label_of(inside.max())}"] = other.values > inside.max()
        for text, outside in options.items():
            if outside.sum() > best:
                best, condition = outside.sum(), text
    return condition


def determining_columns(target: Guess, others: list[Guess]) -> list[str]:
    """The columns of which the target is a function, judged only where each value has 10 records on average."""
    codes, levels = pd.factorize(target.values)
    if len(levels) < 2 or np.bincount(codes[codes >= 0]).max() > (codes >= 0).sum() - _MIN_EVIDENCE:
        return []
    found = []
    for other in others:
        keys = pd.factorize(other.values)[0]
        both = (keys >= 0) & (codes >= 0)
        groups = len(pd.unique(keys[both]))
        determines = groups == len(pd.unique(keys[both] * len(levels) + codes[both]))
        if other is not target and both.sum() >= 10 * groups and determines and len(pd.unique(codes[both])) > 1:
            found.append(other.name)
    return found


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def looks_like_a_record(names: list[str]) -> bool:
    """Whether a first line is more likely data than a header."""
    numbers = [number for name in names if (number := as_number(name)) is not None]
    return bool(numbers) and not all(1900 <= number <= 2100 and number % 1 == 0 for number in numbers)
