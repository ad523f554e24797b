"""Recognizing a file's households, and a survey's weight, strata and clusters."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from censussyn.drafting.guesses import MIN_EVIDENCE, Guess
from censussyn.drafting.identifiers import identifies_households, is_household_key
from censussyn.io.readers.protocol import Roles

_KEY = re.compile(r"serial(no)?|db030|(hh|hhld|h|household|hogar)[_ ]?(id|key|no|num|number|serial)|hh|household", re.I)
_WEIGHT = re.compile(
    r"(.*[_ ])?(\w*wgtp?|\w*wght|(p|h|hh|person|sample|sampling|survey|final)?weight|wt|pw|fexp)([_ ].*)?"
    r"|(per|hh|asec|sl)wt[h]?|h?wt(finl|supp|ss\w*|int\w+|mec\w+)|(rb050|db090|pb040)",
    re.I,
)
_WEIGHT_DESCRIBED = re.compile(r"\b(person|household|sampl\w+|survey|final|design|basic|interview) weight\b", re.I)
_BODY = re.compile(r"\b(kg|kilo\w*|lbs?|pounds|grams|birth|body)\b", re.I)
_OF_HOUSEHOLDS = re.compile(r"^(h|wgtp$|db090$)|wth$|household", re.I)
_REPLICATE = re.compile(r"(.*(?:wt|wgt|weight|rep|brr|jk|boot|bsw)\D*)\d+", re.I)
_STRATA = re.compile(r"(.*_)?(v?strat(a|um)?|sdmvstra|estrato|db050)(_?id)?", re.I)
_CLUSTERS = re.compile(r"(.*_)?(v?psu|sdmvpsu|cluster|upm|db060)(_?id)?", re.I)
_MIN_REPLICATES = 4
_MAX_MEAN_MEMBERS = 15
_SMALL_AREA = 500


@dataclass
class DraftedDesign:
    """The keys of [households] and [survey]. A table that does not apply is empty."""

    households: dict[str, str | list[str]] = field(default_factory=dict)
    survey: dict[str, str | list[str]] = field(default_factory=dict)
    survey_remarks: list[str] = field(default_factory=list)
    shared: set[str] = field(default_factory=set)
    """The household's columns."""
    of_survey: set[str] = field(default_factory=set)
    """The columns that [survey] names."""


def find_design(guesses: list[Guess], roles: Roles) -> DraftedDesign:
    """Also leaves out the columns that the design makes needless or unsafe."""
    design, key = DraftedDesign(), _household_key(guesses, roles)
    household = pd.factorize(key.labels, sort=True)[0] if key else None
    _find_survey(guesses, roles, household, design)
    if key is None or household is None:
        return design
    key.left_out = "it is the household's key, which is released with new numbers"
    _leave_out_addresses(guesses, roles)
    others = [guess for guess in guesses if not guess.left_out and guess.name not in design.of_survey]
    _leave_out_encoded_keys(others, key, household)
    # Chance could make a rare answer the same for all members, unless many households have several.
    testable = (np.bincount(household[household >= 0]) > 1).sum() >= MIN_EVIDENCE
    columns = [
        guess.name
        for guess in others
        if not guess.left_out
        and (guess.name in roles.household_columns or (testable and not roles.household_columns))
        and _is_shared(guess, household)
        and (roles.household_columns or _varies_between(guess, household))
    ]
    design.households, design.shared = {"key": key.name, "columns": columns}, set(columns)
    return design


def _is_shared(guess: Guess, household: np.ndarray) -> bool:
    codes = pd.factorize(guess.labels)[0]
    return len(pd.unique(household * (codes.max() + 2) + codes + 1)) == len(pd.unique(household))


def _varies_between(guess: Guess, household: np.ndarray) -> bool:
    """Whether enough members have other than the commonest value, so that their agreeing means something."""
    codes = pd.factorize(guess.labels)[0][pd.Series(household).duplicated().to_numpy()] + 1
    return bool(len(codes) - np.bincount(codes).max() >= 10)


def _household_key(guesses: list[Guess], roles: Roles) -> Guess | None:
    """The codebook's key, or a column that is named like one, or else one that runs like one."""
    if roles.household_key:
        return next((guess for guess in guesses if guess.name == roles.household_key), None)
    possible = [
        guess
        for guess in guesses
        if not guess.blank.any() and 1.05 < len(guess.labels) / guess.labels.nunique() < _MAX_MEAN_MEMBERS
    ]
    samples = [guess for guess in guesses if guess.name.lower() in ("year", "month", "sample")]
    named = [guess for guess in possible if _KEY.fullmatch(guess.name)]
    running = [
        guess
        for guess in possible
        if guess.left_out and guess.type == "integer" and is_household_key(guess.values.to_numpy(float))
    ]
    for guess in [*named, *running]:
        # A serial number that starts again in each sample would join strangers.
        if all(_is_shared(sample, pd.factorize(guess.labels)[0]) for sample in samples):
            return guess
        guess.left_out = "it looks like a household's key, but is used again in another year or sample"
    return None


def _leave_out_addresses(guesses: list[Guess], roles: Roles) -> None:
    """Of the columns that make the key, keep those that together still mark large areas."""
    area = np.zeros(len(guesses[0].labels), np.int64)
    for guess in (guess for name in roles.identifiers for guess in guesses if guess.name == name):
        codes = pd.factorize(guess.labels)[0] + 1
        finer = pd.factorize(area * (codes.max() + 1) + codes)[0]
        numbers_homes = re.search("household|dwelling|building|housing", guess.description, re.IGNORECASE)
        if not numbers_homes and (len(area) / (finer.max() + 1) >= _SMALL_AREA or finer.max() == area.max()):
            area = finer
        elif guess.name != roles.household_key:
            guess.left_out = "it is part of the household's key, and narrows it to a small area or an address"


def _leave_out_encoded_keys(guesses: list[Guess], key: Guess, household: np.ndarray) -> None:
    """Leave out each column that repeats the household's key, or a member's number, or both."""
    if key.type != "category":
        household = pd.factorize(key.values, sort=True)[0]
    member = pd.Series(household).groupby(household).cumcount() + 1
    for guess in guesses:
        known, are_labels = guess.values.notna().to_numpy() & (household >= 0), guess.type in ("category", "date")
        values = pd.factorize(guess.values[known], sort=True)[0] if are_labels else guess.values[known].to_numpy()
        if identifies_households(guess.name, values, household[known], are_labels) or (
            known.sum() > MIN_EVIDENCE and np.array_equal(_ranks(values), _ranks(household[known]))
        ):
            guess.left_out = f"it looks like an identifier, since it encodes {key.name!r}"
        elif member.max() > 2 and (pd.to_numeric(guess.labels, errors="coerce") == member).mean() > 0.98:
            guess.left_out = "it only numbers the household's members"


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _find_survey(guesses: list[Guess], roles: Roles, household: np.ndarray | None, design: DraftedDesign) -> None:
    _leave_out_replicates(guesses)
    weights = _weights(guesses, roles)
    if weights:
        design.survey["weight"] = weights[0].name
        design.of_survey.add(weights[0].name)
        weights[0].left_out = ""
        for other in weights[1:]:
            other.left_out = f"it is another weight; [survey] takes one, and has {weights[0].name!r}"
    # Without a weight, a lone "stratum" or "cluster" may as well be a social class or a district of a census.
    strata, clusters = (
        next((guess for guess in guesses if pattern.fullmatch(guess.name) and not guess.blank.any()), None)
        for pattern in (_STRATA, _CLUSTERS)
    )
    if not weights and not (strata and clusters):
        for guess in filter(None, (strata, clusters)):
            guess.remarks.append("if the file is a sample and this is part of its design, name it under [survey]")
        return
    units = np.arange(len(guesses[0].labels)) if household is None else household
    for key, found in (("clusters", clusters), ("strata", strata)):
        if found is None:
            continue
        codes = pd.factorize(found.labels)[0]
        if household is not None and not _is_shared(found, household):
            design.survey_remarks.append(f"{found.name!r} is not used as {key}, since it varies within households.")
        elif key == "strata" and pd.Series(units).groupby(codes).nunique().min() < 2:
            design.survey_remarks.append(f"{found.name!r} is not used as strata, since one has a single cluster.")
        else:
            design.survey[key], units = [found.name], codes
            design.of_survey.add(found.name)
            found.left_out = "it is part of the design under [survey], and is released with new numbers"


def _leave_out_replicates(guesses: list[Guess]) -> None:
    stems = {guess.name: match[1] for guess in guesses if (match := _REPLICATE.fullmatch(guess.name))}
    sizes = Counter(stems.values())
    for guess in guesses:
        numbered = guess.name in stems and sizes[stems[guess.name]] >= _MIN_REPLICATES and guess.type != "category"
        if numbered or re.search(r"replicate.* weight", guess.description, re.IGNORECASE):
            guess.left_out = (
                "it is a replicate weight; variances come from [survey], and replicates can give clusters away"
            )
            guess.is_replicate = True


def _weights(guesses: list[Guess], roles: Roles) -> list[Guess]:
    """The columns that can serve as a weight, with the codebook's choice first and the households' last."""
    measures_bodies = any(re.search("height|bmi", guess.name, re.IGNORECASE) for guess in guesses)
    found = []
    for guess in guesses:
        words = f"{guess.name} {guess.description}".replace("_", " ")
        of_a_body = _BODY.search(words) or (measures_bodies and guess.name.lower() in ("weight", "wt"))
        named = _WEIGHT_DESCRIBED.search(guess.description) or (_WEIGHT.fullmatch(guess.name) and not of_a_body)
        if (named or guess.name == roles.weight) and not guess.is_replicate:
            numbers = guess.numbers
            if numbers.notna().all() and numbers.min() >= 0 and numbers.max() > 0:
                guess.type, guess.values = "integer" if (numbers % 1 == 0).all() else "number", numbers
                guess.missing, guess.remarks = [], []
                found.append(guess)
            else:
                guess.remarks.append("it is named like a weight, but has gaps or negative values")
    return sorted(found, key=lambda guess: (guess.name != roles.weight, bool(_OF_HOUSEHOLDS.search(guess.name))))
