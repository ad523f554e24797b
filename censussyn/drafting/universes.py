"""Finding a questionnaire's skip patterns, and the answers that no child gives."""

import keyword
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from censussyn.drafting.guesses import MIN_EVIDENCE, Guess
from censussyn.spec.columns import label_of, label_order, not_applicable_label

_MAX_FILTER_VALUES = 130
_MAX_LABELS_LISTED = 8
_MAX_TERMS = 3
_SCREENED_RECORDS = 300
_SHORTLIST = 12
_UNLIKELY = 15
"""Where this many records are expected and none is seen, it is not by chance."""
_CHILD_AGES = (15, 10, 5)
_GAP, _ABSENT = 0, 1


@dataclass(frozen=True, repr=False)
class _Term:
    text: str
    outside: np.ndarray
    """The records for which the condition is false."""


class _Filter:
    """A column that may decide who is asked another. Its values are coded from 2, after `_GAP` and `_ABSENT`."""

    def __init__(self, guess: Guess) -> None:
        self.guess, values = guess, guess.values.mask(guess.inapplicable)
        # A limit on an amount would be one person's value, so only its sign is used.
        self._by_sign = guess.type != "category" and (guess.type != "integer" or values.nunique() > _MAX_FILTER_VALUES)
        codes, self.levels = pd.factorize(np.sign(values) if self._by_sign else values, sort=True)
        self.codes = np.where(guess.inapplicable, _ABSENT, np.where(codes < 0, _GAP, codes + 2))

    def terms(self, answered: np.ndarray, inside: np.ndarray) -> list[_Term]:
        """The conditions that every answer meets, and that rule out too many records for chance."""
        answers, records = (
            np.bincount(self.codes[rows], minlength=len(self.levels) + 2) for rows in (answered, inside)
        )
        if answers[_ABSENT] or not answers[2:].any():
            return []
        seen = np.flatnonzero(answers[2:]) + 2
        terms = []
        for text, allowed, edge in self._conditions(seen, answers, records):
            excluded = ~np.isin(np.arange(len(answers)), [_GAP, *allowed])
            count, rate = records[excluded].sum(), answers[edge].sum() / records[edge].sum()
            # Of many rare labels, some have no answer by chance.
            each = count / max(1, np.count_nonzero(records[excluded])) if self.guess.type == "category" else count
            if text and count >= MIN_EVIDENCE and rate * count >= _UNLIKELY and rate * each >= 3:
                terms.append(_Term(text, excluded[self.codes]))
        return terms

    def _conditions(
        self, seen: np.ndarray, answers: np.ndarray, records: np.ndarray
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each is a text, the codes that it allows, and those of them by which to judge how many would answer."""
        name, every = _quoted(self.guess.name), np.arange(2, len(records))
        if self.guess.type == "category":
            yield self._listing(seen, records), seen, seen
            return
        if self._by_sign:
            if self.levels[seen[0] - 2] > 0:
                yield f"{name} > 0", seen, seen
            return
        for sign, limit, order in ((">=", seen[0], every), ("<=", seen[-1], every[::-1])):
            at = int(np.flatnonzero(order == limit)[0])
            edge, beyond = _nearest(order[at:], records), _nearest(order[:at][::-1], records)
            value = self.levels[limit - 2]
            # Where answers merely peter out, the last of them marks no limit. But children were hardly asked.
            if answers[edge].sum() / records[edge].sum() * records[beyond].sum() >= _UNLIKELY:
                yield f"{name} {sign} {label_of(value)}", order[at:], edge
            elif self.guess.is_age and sign == ">=":
                value = min(value, max(_CHILD_AGES))
                yield f"{name} >= {label_of(value)}", every[self.levels >= value], order[at:]

    def _listing(self, seen: np.ndarray, records: np.ndarray) -> str:
        name, labels = _quoted(self.guess.name), [self.levels[code - 2] for code in seen]
        others = [label for code, label in enumerate(self.levels, 2) if code not in seen and records[code]]
        others += [not_applicable_label(self.guess.not_applicable)] if records[_ABSENT] else []
        if len(labels) <= _MAX_LABELS_LISTED:
            return _among(name, labels, True)
        return _among(name, others, False) if 0 < len(others) <= _MAX_LABELS_LISTED else ""


def _nearest(codes: np.ndarray, records: np.ndarray) -> np.ndarray:
    """The first few of these codes, enough to judge a rate by."""
    return codes[: max(3, int(np.searchsorted(records[codes].cumsum(), 2 * MIN_EVIDENCE)) + 1)]


def _among(name: str, labels: list[str], holds: bool) -> str:
    if len(labels) == 1:
        return f"{name} {'==' if holds else '!='} {labels[0]!r}"
    return f"{name} {'in' if holds else 'not in'} {sorted(labels, key=label_order)!r}"


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def find_universes(guesses: list[Guess], shared: set[str]) -> None:
    """Give each column the universe that its answers show. `shared` names the household's columns.

    Where the universe does not explain all that is marked not applicable, it becomes an edit rule instead.
    """
    filters: list[_Filter] = []
    table = np.zeros((len(guesses[0].values), len(guesses)), np.uint8)
    age = next((guess for guess in guesses if guess.is_age), None)
    if age:
        _keep_newborns(age, guesses)
    # A filter is asked of more people than its follow-up, so this order can make no circle.
    for guess in sorted(guesses, key=lambda guess: (guess is not age, guess.absent.sum())):
        absent = guess.absent.to_numpy()
        if guess is not age and min(absent.sum(), guess.values.count()) >= MIN_EVIDENCE:
            usable = [
                at
                for at, other in enumerate(filters)
                if other.guess.absences < guess.absences and (guess.name not in shared or other.guess.name in shared)
            ]
            _settle(guess, _search(absent, filters, table, usable), None if guess.name in shared else age)
        if guess.type != "date" and len((candidate := _Filter(guess)).levels) <= _MAX_FILTER_VALUES:
            candidate.codes = table[:, len(filters)] = candidate.codes.astype(np.uint8)
            filters.append(candidate)


def _keep_newborns(age: Guess, guesses: list[Guess]) -> None:
    """Some surveys give the age -1 to those born after the reference date. As a gap, it would make adults of them."""
    coded, infants, adults = age.numbers == -1, age.values == 0, age.values >= 18
    if "-1" not in age.missing or not (coded.any() and infants.any() and adults.any()):
        return
    for_adults = [guess for guess in guesses if guess.absent[infants].all() and guess.absent[adults].mean() < 0.2]
    if for_adults and all(guess.absent[coded].all() for guess in for_adults):
        age.missing.remove("-1")
        age.values = age.values.mask(coded, -1)
        age.remarks = [
            *(age.remarks if age.missing else []),
            "-1 is kept as an age, since its records are like infants'",
        ]


def _search(absent: np.ndarray, filters: list[_Filter], table: np.ndarray, usable: list[int]) -> list[_Term]:
    """Conditions that together hold for every answer. Age comes first, and then whichever explains most."""
    answered, inside = ~absent, np.ones(len(absent), bool)
    ages = [filters[at] for at in usable if filters[at].guess.is_age][:1]
    chosen = [term for age in ages for term in age.terms(answered, inside)]
    for term in chosen:
        inside &= ~term.outside
    for _ in range(_MAX_TERMS):
        if not usable or (inside & absent).sum() < MIN_EVIDENCE:
            break
        shortlist = _screen(table, answered, inside & absent, usable)
        terms = [term for at in shortlist for term in filters[at].terms(answered, inside)]
        if not terms:
            break
        chosen.append(max(terms, key=lambda term: (term.outside & inside).sum()))
        inside &= ~chosen[-1].outside
    return chosen


def _screen(table: np.ndarray, answered: np.ndarray, unexplained: np.ndarray, usable: list[int]) -> list[int]:
    """The filters that best part a few answers from a few blanks, so that a wide file costs little more."""
    with_answer, without = (
        table[rows[:: 1 + len(rows) // _SCREENED_RECORDS]][:, usable]
        for rows in map(np.flatnonzero, (answered, unexplained))
    )
    seen, columns = np.zeros((_MAX_FILTER_VALUES + 2, len(usable)), bool), np.arange(len(usable))
    seen[_GAP] = seen[with_answer, columns] = True
    return [usable[at] for at in np.argsort(seen[without, columns].sum(axis=0), kind="stable")[:_SHORTLIST]]


def _settle(guess: Guess, terms: list[_Term], age: Guess | None) -> None:
    """Declare the terms as a universe, or else as a rule, and decide what the blanks that remain mean."""
    outside = np.logical_or.reduce([np.zeros(len(guess.values), bool), *(term.outside for term in terms)])
    condition, blanks = " and ".join(term.text for term in terms), guess.blank.to_numpy() & ~outside
    if "" not in guess.not_applicable and age and _children_leave_blank(blanks, ~outside, age):
        guess.not_applicable.append("")
        guess.inapplicable |= guess.blank
        guess.remarks.append("a blank is taken as not applicable, since nearly all children have one")
    marked = guess.inapplicable.to_numpy() & ~outside
    if terms and not marked.any():
        guess.universe = condition
        guess.not_applicable = [code for code in guess.not_applicable if code]
        guess.inapplicable |= outside
        if blanks.any():
            guess.remarks.append(f"{blanks.sum():,} blank(s) inside this universe are gaps, and will be imputed")
    elif terms:
        name = _quoted(guess.name)
        if guess.blank.to_numpy()[outside].any() and "" not in guess.not_applicable:
            guess.remarks.append('its blanks will be imputed; if they do not apply, add "" to not_applicable')
        if guess.type == "category":
            guess.edits.append(f"{condition} or {name} == {not_applicable_label(guess.not_applicable)!r}")
        else:
            guess.edits.append(f"{condition} or {name} != {name}")
            guess.remarks.append(f"in its edit rule, {name} != {name} is met only where the number does not apply")


def _children_leave_blank(blanks: np.ndarray, inside: np.ndarray, age: Guess) -> bool:
    """Whether there is a skip pattern by age, which a few stray answers hide from the exact search."""
    young, adult = inside & (age.values < min(_CHILD_AGES)).to_numpy(), inside & (age.values >= 18).to_numpy()
    if min(young.sum(), adult.sum()) < MIN_EVIDENCE:
        return False
    return bool(blanks[young].mean() > 0.95 and blanks[adult].mean() < 0.8)


def find_adults_answers(guesses: list[Guess], shared: set[str]) -> None:
    """Make an edit rule of the labels, such as "married", that are common and that no child has."""
    age = next((guess for guess in guesses if guess.is_age), None)
    if age is None:
        return
    for guess in guesses:
        if guess.type != "category" or guess.name in shared:
            continue
        known = guess.values.notna() & age.values.notna()
        ages = age.values[known]
        by_label = ages.groupby(guess.values[known]).agg(["min", "size"])
        for limit in _CHILD_AGES:
            lacking = (by_label["min"] >= limit) & (by_label["size"] * (ages < limit).mean() >= _UNLIKELY)
            if lacking.any():
                labels = _among(_quoted(guess.name), list(by_label.index[lacking]), False)
                guess.edits.append(f"{_quoted(age.name)} >= {limit} or {labels}")
            by_label = by_label[~lacking]
