"""Estimates and variances computed elsewhere, read from tables, nested lists or fitted models into arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress, product
from typing import Any

import numpy as np
import pandas as pd

from censussyn.errors import InputError
from censussyn.inference import fitted_results
from censussyn.inference.estimability import COLLINEAR, undetermined
from censussyn.inference.rules import CENSUS_RULES
from censussyn.spec.columns import label_of

Shape = tuple[int, int, int]
INDICES = ("l", "i", "j")

OTHER_ORIGIN = "this threshold is measured from different ones in different copies, since some lack an outcome"
NO_MAXIMUM = "the fit gave a negative variance in some copies, as it can at a boundary, so its errors may be wrong"


def _numbers(values: object) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError("Estimates and variances must be numbers.") from None


@dataclass(frozen=True, repr=False)
class Answer:
    """One copy's estimates, with their variances or their covariance matrix."""

    terms: list[str]
    estimates: np.ndarray
    variances: np.ndarray
    df: np.ndarray | float | None = None
    """The complete-data degrees of freedom, of all the terms or of each."""
    outcomes: tuple[str, ...] = ()
    """Of a multinomial model, with the reference first. Its terms begin with their equation's number."""
    unnamed: int | None = None
    """The number of estimates or regressors, if they are known only by position."""
    references: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Each factor's reference levels."""
    origins: Mapping[str, str] = field(default_factory=dict)
    """For each threshold of an ordered model, the one from which it is measured."""
    notes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For each caution, the terms that it applies to."""

    @classmethod
    def of(cls, result: object) -> "Answer":
        """From a fitted statsmodels result, or from a pair of estimates and variances."""
        if hasattr(result, "params") and hasattr(result, "cov_params"):
            return cls._of_fit(result)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError(
                "An estimator must return a fitted statsmodels result, or the pair (estimates, variances)."
            )
        estimates, variances = (pd.Series(part) if isinstance(part, Mapping) else part for part in result)
        terms = [str(k) for k in range(np.size(estimates))] if np.ndim(estimates) else ["estimate"]
        unnamed = None if isinstance(estimates, pd.Series) else len(terms)
        if isinstance(estimates, pd.Series):
            terms = [", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in estimates.index]
            if isinstance(variances, pd.Series | pd.DataFrame) and not isinstance(variances.index, pd.RangeIndex):
                if set(variances.index) != set(estimates.index):
                    raise InputError("The estimates and their variances have different names.")
                variances = variances.loc[estimates.index]
                variances = variances[estimates.index] if isinstance(variances, pd.DataFrame) else variances
        estimates, variances = (_numbers(part) for part in (estimates, variances))
        if (
            estimates.ndim > 1
            or variances.shape not in (estimates.shape, estimates.shape * 2)
            or len(set(terms)) < len(terms)
        ):
            raise InputError("Each estimate needs its own name, and a variance or a row of the covariance matrix.")
        return cls(terms, estimates, variances, unnamed=unnamed)

    @classmethod
    def _of_fit(cls, result: object) -> "Answer":
        plain = cls.of(fitted_results.parameters_of(result))
        arbitrary = undetermined(result, len(plain.terms))
        notes = {COLLINEAR: list(compress(plain.terms, arbitrary))} if arbitrary.any() else {}
        # Rounding can leave an arbitrary estimate a negative variance. Any other shows a fit that is not a maximum.
        negative = np.diag(np.atleast_2d(plain.variances)) < 0
        if (negative & ~arbitrary).any():
            notes[NO_MAXIMUM] = plain.terms
        return replace(
            plain,
            estimates=np.where(arbitrary, np.nan, plain.estimates),
            variances=np.where(arbitrary | negative, np.nan, plain.variances),
            df=fitted_results.df_of(result),
            outcomes=fitted_results.outcomes_of(result),
            unnamed=plain.unnamed or fitted_results.unnamed_regressors(result),
            references=fitted_results.references_of(result, plain.terms),
            origins=fitted_results.origins_of(result, plain.terms),
            notes=notes | fitted_results.notes_of(result, plain.terms),
        )


def _check_comparable(answers: Sequence[Answer]) -> None:
    """Refuse copies in which one name would stand for different parameters."""
    if len({answer.unnamed for answer in answers} - {None}) > 1:
        raise InputError(
            "The copies have different numbers of estimates, and no names to match them by. "
            "Give the estimates as a Series, or fit the model on a DataFrame."
        )
    for factor in dict.fromkeys(factor for answer in answers for factor in answer.references):
        if len({answer.references[factor] for answer in answers if factor in answer.references}) > 1:
            raise InputError(
                f"The copies' fits have different reference levels for {factor}, so their coefficients mean "
                "different things. Choose a reference that every copy has, or merge the rare levels."
            )


def _numbered_alike(answers: Sequence[Answer]) -> Sequence[Answer]:
    """So that an equation's number means one outcome in all copies, though some copies lack an outcome."""
    if len({answer.outcomes for answer in answers}) == 1:
        return answers
    if len({answer.outcomes[:1] for answer in answers}) > 1:
        raise InputError("The copies' multinomial fits have different reference outcomes. Put a common one first.")
    fullest_first = sorted((answer.outcomes[1:] for answer in answers), key=len, reverse=True)
    numbers = {outcome: k for k, outcome in enumerate(dict.fromkeys(chain(*fullest_first)))}

    def renumbered(term: str, outcomes: Sequence[str]) -> str:
        equation, name = term.split(": ", 1)
        return f"{numbers[outcomes[int(equation) + 1]]}: {name}"

    return [
        replace(
            one,
            terms=[renumbered(term, one.outcomes) for term in one.terms],
            notes={text: [renumbered(term, one.outcomes) for term in terms] for text, terms in one.notes.items()},
        )
        for one in answers
    ]


@dataclass(frozen=True, repr=False)
class Answers:
    """The estimates and variances of all copies, with NaN where a copy lacks a term."""

    terms: list[str]
    estimates: np.ndarray
    """(l, i, j, term)."""
    variances: np.ndarray
    covariances: np.ndarray | None
    """(l, i, j, term, term), or None if some copy gave only variances."""
    df: np.ndarray | None
    """For each term, the smallest complete-data degrees of freedom that a copy reported."""
    notes: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each caution from any copy, whether it applies to each term."""

    @classmethod
    def stack(cls, answers: Sequence[Answer], shape: Shape) -> "Answers":
        _check_comparable(answers)
        answers = _numbered_alike(answers)
        positions = {term: k for k, term in enumerate(dict.fromkeys(t for answer in answers for t in answer.terms))}
        size, full = len(positions), all(answer.variances.ndim == 2 or len(answer.terms) == 1 for answer in answers)
        estimates, variances = np.full((2, len(answers), size), np.nan)
        covariances = np.full((len(answers), size, size), np.nan) if full else None
        df, notes = np.full(size, np.inf), dict[str, np.ndarray]()
        for copy, answer in enumerate(answers):
            at = [positions[term] for term in answer.terms]
            df[at] = np.fmin(df[at], np.inf if answer.df is None else answer.df)
            for text, terms in answer.notes.items():
                notes.setdefault(text, np.zeros(size, dtype=bool))[[positions[term] for term in terms]] = True
            estimates[copy, at] = answer.estimates
            variances[copy, at] = np.diag(answer.variances) if answer.variances.ndim == 2 else answer.variances
            if covariances is not None:
                covariances[copy][np.ix_(at, at)] = answer.variances
        if (variances < 0).any():
            term = list(positions)[np.argwhere(variances < 0)[0, 1]]
            raise InputError(f"The variance of {term!r} is negative in a copy. Give squared standard errors.")
        shifted = np.array([len({a.origins[term] for a in answers if term in a.origins}) > 1 for term in positions])
        if shifted.any():
            estimates[:, shifted], notes[OTHER_ORIGIN] = np.nan, shifted
        nested = None if covariances is None else covariances.reshape(*shape, size, size)
        return cls(
            list(positions),
            estimates.reshape(*shape, size),
            variances.reshape(*shape, size),
            nested,
            np.where(df > 0, df, 1) if np.isfinite(df).any() else None,
            notes,
        )


def arrange(sizes: Sequence[int], rule: str) -> Shape:
    """(m1, m2, m3), from the sizes of the levels at which the copies were given. The rule says which is which."""
    varying = [size for size in sizes if size > 1]
    if not varying:
        raise InputError("Pooling needs at least two copies.")
    if rule in CENSUS_RULES:
        if len(sizes) != 3 or (sizes[0] > 1) != (sizes[1] > 1):
            raise InputError(
                f"The rule {rule!r} needs copies nested as l, i and j, where m1 and m2 are both 1 or both more."
            )
        return sizes[0], sizes[1], sizes[2]
    if rule == "two-stage":
        if len(varying) != 2:
            raise InputError("The rule 'two-stage' needs copies nested as l and j, with at least two of each.")
        return varying[0], 1, varying[1]
    if len(varying) > 1:
        raise InputError(
            f"The rule {rule!r} is for copies that are not nested. These are, so use 'two-stage' or 'census'."
        )
    return (1, 1, varying[0]) if rule == "partial" else (varying[0], 1, 1)


def from_table(table: pd.DataFrame, rule: str) -> Answers:
    """From a row for each copy and term."""
    if "variance" not in table and "std_error" in table:
        table = table.assign(variance=np.sign(table.std_error) * table.std_error**2)
    for name in ("estimate", "variance"):
        if name not in table:
            raise InputError(f"The table has no column {name!r}. It needs l, i, j, term, estimate and variance.")
    defaults = {**dict.fromkeys(INDICES, 0), "term": "estimate"}
    table = table.assign(**{name: default for name, default in defaults.items() if name not in table})
    if table[[*INDICES, "term"]].isna().any(axis=None):
        raise InputError("Every row needs its l, i, j and term.")
    repeated = table[table.duplicated([*INDICES, "term"])]
    if len(repeated):
        row = next(repeated.itertuples())
        raise InputError(
            f"The term {row.term!r} occurs twice in the copy {_copy_name((row.l, row.i, row.j))}. "
            "If the rows are for different groups, put the group's name in the term."
        )
    levels = [_levels(table[name]) for name in INDICES]
    by_copy, answers = table.groupby(list(INDICES)).indices, []
    for copy in product(*levels):
        if copy not in by_copy:
            raise InputError(f"The copy {_copy_name(copy)} is missing. Pooling the others would give a wrong interval.")
        rows = table.iloc[by_copy[copy]]
        answers.append(Answer(list(map(str, rows.term)), _numbers(rows.estimate), _numbers(rows.variance)))
    return Answers.stack(answers, arrange([len(level) for level in levels], rule))


def _levels(index: pd.Series) -> Sequence[object]:
    """An index's values. Whole numbers must be consecutive from 0 or 1, so that a missing copy is noticed."""
    if pd.api.types.is_numeric_dtype(index) and (index % 1 == 0).all() and index.nunique() > 1:
        return range(min(1, int(index.min())), int(index.max()) + 1)
    return sorted(index.unique().tolist())


def _copy_name(copy: Sequence[object]) -> str:
    return ", ".join(f"{name} = {label_of(value)}" for name, value in zip(INDICES, copy, strict=True))


def from_nested(estimates: object, variances: object, rule: str, copies: Sequence[int] | None) -> Answers:
    """From lists or arrays nested as deep as the rule's copies are, or flat with `copies` giving the nesting."""
    depth = 1 if copies else _nesting_depth(rule)
    flat, sizes = _flatten(estimates, depth)
    if variances is not None:
        flat_variances, variance_sizes = _flatten(variances, depth)
        if variance_sizes != sizes:
            raise InputError("The estimates and the variances must be for the same copies.")
        flat = list(zip(flat, flat_variances, strict=True))
    if copies and np.prod(copies) != len(flat):
        raise InputError(f"copies = {tuple(copies)} does not match the {len(flat)} that were given.")
    return Answers.stack([Answer.of(result) for result in flat], arrange(copies or sizes, rule))


def _nesting_depth(rule: str) -> int:
    if rule in CENSUS_RULES:
        return 3
    return 2 if rule == "two-stage" else 1


def _flatten(nested: object, depth: int) -> tuple[list[object], list[int]]:
    """The items `depth` levels down, in order, and the size of each level."""
    items: list[Any] = [nested]  # whatever the user passed
    sizes = []
    for _ in range(depth):
        items = [[row for _, row in item.iterrows()] if isinstance(item, pd.DataFrame) else item for item in items]
        if not all(hasattr(item, "__len__") for item in items) or len({len(item) for item in items}) != 1:
            raise InputError(
                f"The copies must be nested {depth} deep, equally many in each. Or pass them flat, with copies=."
            )
        sizes.append(len(items[0]))
        items = [inner for item in items for inner in item]
    return items, sizes
