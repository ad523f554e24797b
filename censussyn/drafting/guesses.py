"""What a sample of a file's cells, and its codebook, suggest about each column."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from censussyn.drafting import wording
from censussyn.drafting.date_columns import as_date_column
from censussyn.drafting.identifiers import KEY_NAME, identifies_records, is_household_key
from censussyn.io.readers.cells import NOT_A_NUMBER, parse_labels, parse_numbers
from censussyn.io.readers.protocol import Coding, Reader
from censussyn.spec.columns import MAX_LEVELS, as_number, label_of

MIN_EVIDENCE = 30
_GAP_NUMBER = re.compile(r"-[1789]|-?9{2,}[789]?|-9[789]")
_FEW_VALUES = 12


@dataclass(repr=False)
class Guess:
    """What one column appears to be, with the sampled values that suggested it."""

    name: str
    type: str
    labels: pd.Series
    """The cells as text, with None for a blank."""
    numbers: pd.Series
    """The cells as numbers, with NaN for any other."""
    values: pd.Series
    """Numbers, or labels as the release has them, with NaN for a gap and for what does not apply."""
    blank: pd.Series
    inapplicable: pd.Series
    """For each record, whether the column does not apply, by the draft so far."""
    missing: list[str] = field(default_factory=list)
    not_applicable: list[str] = field(default_factory=list)
    universe: str = ""
    format: str = ""
    description: str = ""
    edits: list[str] = field(default_factory=list)
    is_age: bool = False
    is_replicate: bool = False
    left_out: str = ""
    """Why the column should not be released, if it shouldn't."""
    remarks: list[str] = field(default_factory=list)
    """Comments to write above the column."""

    @cached_property
    def absent(self) -> pd.Series:
        """For each record, whether its cell is blank or marked as not applicable."""
        return self.blank | self.inapplicable

    @cached_property
    def absences(self) -> int:
        return int(self.absent.sum())


def guess_column(name: str, cells: pa.ChunkedArray, source: Reader, *, whole: bool, pads_all: bool) -> Guess:
    """`whole` says that the cells are all that the file has, and `pads_all` that its format pads amounts too."""
    coding = source.codings.get(name) or Coding()
    raw = parse_labels(cells, (), source.encoding)
    labels = pd.Series(np.array([*raw.labels, None], dtype=object)[raw.values], dtype=object)
    parsed = parse_numbers(cells, (), source.encoding, source.decimal)
    blank = pd.Series(raw.values < 0)
    guess = Guess(name, "category", labels, pd.Series(parsed.values), labels, blank, blank & False)
    guess.description = coding.description

    # One row for each code that occurs.
    found, first = np.unique(raw.values, return_index=True)
    rows = first[found >= 0]
    codes = pd.DataFrame({"number": parsed.values[rows], "word": parsed.faults[NOT_A_NUMBER][rows]}, labels[rows])
    meanings = _meanings(codes.number, coding)
    skipped = _not_applicable_codes(codes, meanings, coding)
    gaps = [
        code
        for code in codes.index.difference(skipped, sort=False)
        if coding.is_missing(code) or wording.says_missing(meanings.get(code, code))
    ]
    answers = codes.drop([*skipped, *gaps])
    doubtful = [code for code in answers.index[answers.word] if wording.may_say_missing(code)]
    if dates := as_date_column(
        cells, answers.index.drop(doubtful), [*skipped, *gaps, *doubtful], coding, source.encoding
    ):
        guess.type, guess.values, guess.format = "date", pd.Series(dates.days), dates.format
        guess.missing = [
            code for code in [*gaps, *doubtful, *labels[dates.codes].unique()] if not coding.is_missing(code)
        ]
        guess.remarks += filter(None, [dates.remark])
    elif _holds_numbers(guess, answers, coding, pads_all):
        skipped += _guess_number(guess, answers, gaps, meanings, coding)
    else:
        _guess_category(guess, answers, gaps, coding)
    guess.inapplicable = labels.isin(skipped)
    guess.values = guess.values.mask(guess.inapplicable)
    guess.not_applicable = [_as_written(guess, code, coding) for code in sorted(skipped)]
    if "" in coding.not_applicable and (blank.any() or not whole):
        guess.not_applicable.append("")
        guess.inapplicable |= blank
    if not whole and guess.type != "category":
        _add_unseen_codes(guess, coding)
    guess.left_out = _reason_to_leave_out(guess)
    return guess


def _meanings(numbers: pd.Series, coding: Coding) -> dict[str, str]:
    """The codebook's words for the codes that occur, from its labels or else its notes."""
    described = wording.codes_in_notes(coding.notes) | coding.labels
    by_number = {number: words for code, words in described.items() if (number := as_number(code)) is not None}
    meanings = numbers.map(by_number).dropna().to_dict() if by_number else {}
    return meanings | {code: words for code, words in coding.labels.items() if code in numbers.index}


def _not_applicable_codes(codes: pd.DataFrame, meanings: dict[str, str], coding: Coding) -> list[str]:
    found = [code for code in coding.not_applicable if code in codes.index]
    found += [code for code, words in meanings.items() if wording.says_not_applicable(words)]
    words = [code for code in codes.index[codes.word] if code not in meanings]
    # With no codebook, "N/A" is as often "not available". "N" is the US Census Bureau's mark among numbers.
    found += [word for word in words if wording.says_not_applicable(word) and word.lower() != "n/a"]
    if words == ["N"] and len(codes) > 1 and "N" not in coding.missing:
        found.append("N")
    return list(dict.fromkeys(found))


def _holds_numbers(guess: Guess, answers: pd.DataFrame, coding: Coding, pads_all: bool) -> bool:
    numeric, named = answers.number.dropna(), (guess.name, guess.description)
    strays = [
        word for word in answers.index[answers.word] if not wording.may_say_missing(coding.labels.get(word, word))
    ]
    if len(numeric) <= max(1, 10 * len(strays)):
        return False
    labelled = {code: coding.labels[code] for code in numeric.index if code in coding.labels}
    spelled = sum(wording.spells_its_code(code, label) for code, label in labelled.items())
    if len(labelled) > len(numeric) / 2:
        return spelled > max(2, 0.6 * len(labelled)) and (len(numeric) > _FEW_VALUES or wording.names_amount(*named))
    if len(numeric) <= _FEW_VALUES:
        spread_out = not labelled and wording.names_amount(*named) and numeric.median() > 2 * _FEW_VALUES
        return bool(spread_out or re.search(r"\bnumber of\b", guess.description, re.IGNORECASE))
    if (numeric % 1 != 0).any() or wording.names_age(*named) or wording.names_amount(*named):
        return True
    padded = any(re.fullmatch(r"0\d+", code) for code in numeric.index)
    return not (wording.names_code(*named) or (padded and not pads_all))


def _guess_number(
    guess: Guess, answers: pd.DataFrame, gaps: list[str], meanings: dict[str, str], coding: Coding
) -> list[str]:
    """Make the column a number. Returns the further codes that are taken as not applicable."""
    marks = [word for word in answers.index[answers.word] if word == "N"]
    for code in answers.index[answers.word | answers.index.isin(meanings)].difference(marks):
        if _is_doubtful(meanings.get(code, code), code in meanings):
            gaps = [*gaps, code]
    answers = answers.drop([*gaps, *marks], errors="ignore")
    if answers.word.any():
        guess.remarks.append("some cells are not numbers, and `check` will list their rows")
    # A code that the codebook explains otherwise, such as a top code, is a value.
    outlying = answers.index[answers.number.isin(_outlying_codes(answers.number))].difference(list(meanings))
    gaps = [*gaps, *outlying]
    guess.values = guess.numbers.where(guess.labels.isin(answers.index.difference(outlying)))
    guess.type = "integer" if (guess.values.dropna() % 1 == 0).all() else "number"
    guess.missing = list(
        dict.fromkeys(_as_written(guess, code, coding) for code in gaps if not coding.is_missing(code))
    )
    if any(code not in meanings and not coding.is_missing(code) for code in gaps):
        guess.remarks.append("check that the missing codes mean a gap")
    guess.is_age = wording.names_age(guess.name, guess.description) and guess.values.max() < 130
    return marks


def _guess_category(guess: Guess, answers: pd.DataFrame, gaps: list[str], coding: Coding) -> None:
    """List the labels that surely mean a missing value, and remark on those that might."""
    for code in sorted(answers.index):
        word = coding.labels.get(code, code)
        if _GAP_NUMBER.fullmatch(word) and code.startswith("-"):
            gaps = [*gaps, code]
        elif _is_doubtful(word, code in coding.labels) or (_GAP_NUMBER.fullmatch(word) and code not in coding.labels):
            guess.remarks.append(f"if {word!r} is a gap, list it under missing")
    guess.missing = [_as_written(guess, code, coding) for code in sorted(gaps) if not coding.is_missing(code)]
    guess.values = guess.labels.map({code: coding.labels.get(code, code) for code in answers.index.difference(gaps)})
    if len(answers) > 2 and not answers.word.any() and not answers.index.isin(coding.labels).any():
        guess.remarks.append('these are numbers: make it an "integer" if they count something')


def _is_doubtful(words: str, in_codebook: bool) -> bool:
    """Whether the words may mean a gap. "None" may in a cell, but in a codebook it is an answer."""
    return wording.may_say_missing(words) and not (in_codebook and words.lower().startswith("none"))


def _as_written(guess: Guess, code: str, coding: Coding) -> str:
    """How the draft names a code: by its label, except for a number among numbers."""
    number = as_number(code)
    if number is None and guess.type != "category":
        number = next(iter(guess.numbers[guess.labels == code].dropna()), None)  # as with a decimal comma
    return coding.labels.get(code, code) if guess.type == "category" or number is None else label_of(number)


def _add_unseen_codes(guess: Guess, coding: Coding) -> None:
    """A code that first occurs after the sampled records must not be read as an amount."""
    for code, words in (wording.codes_in_notes(coding.notes) | coding.labels).items():
        written = _as_written(guess, code, coding)
        if written in guess.not_applicable or written in guess.missing:
            continue
        if code in coding.not_applicable or wording.says_not_applicable(words):
            guess.not_applicable.append(written)
        elif not coding.is_missing(code) and (wording.says_missing(words) or _is_doubtful(words, True)):
            guess.missing.append(written)


def _outlying_codes(numbers: pd.Series) -> list[float]:
    """Likely missing-value codes, such as -9 and 9999999, that lie far from all the other values."""
    distinct = np.unique(numbers.dropna())
    like_codes = np.array([bool(_GAP_NUMBER.fullmatch(label_of(value))) for value in distinct], bool)
    rest = distinct[~like_codes]
    if not len(rest):
        return []
    apart = ((distinct < 0) & (rest[0] >= 0)) | (distinct > 1.5 * rest[-1]) | (distinct < rest[0] - np.ptp(rest))
    return distinct[like_codes & apart].tolist()


def _reason_to_leave_out(guess: Guess) -> str:
    observed, distinct = guess.labels.count(), guess.labels.nunique()
    if guess.type == "date" and observed:
        return ""
    if not guess.values.count():
        return "it has no observed value"
    unique = distinct == observed > MIN_EVIDENCE
    if guess.type == "category":
        looks_so = distinct > MAX_LEVELS / 2 or distinct > 0.9 * observed > MIN_EVIDENCE
    else:
        numbers = guess.values.dropna().to_numpy(float)
        serial = guess.type == "integer" and unique and np.ptp(numbers) < 3 * observed
        looks_so = serial or identifies_records(guess.name, numbers, are_labels=False) or is_household_key(numbers)
    if looks_so or (KEY_NAME.search(guess.name) and distinct > observed / 20) or not guess.name:
        return "it looks like an identifier" + (", since no two records share a value" if unique else "")
    return ""


def looks_like_a_record(names: list[str]) -> bool:
    """Whether a first line is more likely data than a header."""
    numbers = [number for name in names if (number := as_number(name)) is not None]
    return bool(numbers) and not all(1900 <= number <= 2100 and number % 1 == 0 for number in numbers)
