"""Finding a linear relation that holds exactly for some of the records, whatever the others do."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

_SHORTLIST, _IN_TRIPLES = 12, 10
_SCREENED_RECORDS = 250
_MAX_TERMS = 300
_REWEIGHTINGS = 14
_LEAST_SHARE = 0.02
_MIN_T = 4.5


@dataclass(frozen=True, repr=False)
class Relation:
    terms: np.ndarray
    coefficients: np.ndarray
    constant: float

    def __call__(self, terms: np.ndarray) -> np.ndarray:
        return terms[:, self.terms] @ self.coefficients + self.constant


def shortlist(terms: np.ndarray, response: np.ndarray) -> list[int]:
    """The terms that forward selection takes first, then those that are most correlated with the response."""
    values = _filled(np.column_stack([terms, response]))
    values = np.clip(values, *np.quantile(values, [0.002, 0.998], axis=0))
    values -= values.mean(axis=0)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    left = values.T @ values
    correlated = np.argsort(-np.abs(left[:-1, -1]), kind="stable")[:_SHORTLIST].tolist()
    picked: list[int] = []
    for _ in range(_SHORTLIST):
        sizes = np.diag(left)[:-1]
        gains = np.where(sizes > 1e-9, left[:-1, -1] ** 2 / np.maximum(sizes, 1e-9), -1)
        if gains[best := int(gains.argmax())] < 0:
            break
        picked.append(best)
        left = left - np.outer(left[best], left[best]) / left[best, best]
    return list(dict.fromkeys([*picked[:5], *correlated[:5], *picked, *correlated]))


def signed_sums(terms: np.ndarray, response: np.ndarray, likely: list[int], width: float) -> list[Relation]:
    """The best sum or difference of one term, of two and of three. Trying each finds those that hold for a few."""
    step = len(response) // _SCREENED_RECORDS + 1
    found = []
    for count, pool in enumerate((list(range(terms.shape[1])), likely, likely[:_IN_TRIPLES]), 1):
        if len(pool) < count:
            break
        sets, signs = np.array(list(combinations(pool, count))), np.array(list(product([1.0, -1.0], repeat=count)))
        left = (response[::step] - signs @ terms[::step].T[sets]).reshape(-1, len(response[::step]))
        chosen, signed = divmod(int(_longest_runs(np.sort(np.rint(left / width))).argmax()), len(signs))
        offsets = response - terms[:, sets[chosen]] @ signs[signed]
        if len(offsets := np.sort(offsets[np.isfinite(offsets)])):
            ends = np.searchsorted(offsets, offsets + width, "right")
            start = int((ends - np.arange(len(offsets))).argmax())
            found.append(Relation(sets[chosen], signs[signed], float(np.median(offsets[start : ends[start]]))))
    return found


def weighted_sum(terms: np.ndarray, response: np.ndarray, likely: list[int], width: float) -> list[Relation]:
    """Any number of terms, with any coefficients: least squares that gives ever less weight to the worst fitted."""
    pool = np.array(list(dict.fromkeys([*likely, *range(terms.shape[1])]))[: min(_MAX_TERMS, len(response) // 3)])
    pool = np.sort(pool)  # of terms that say the same, the plainest is kept
    values = _filled(terms[:, pool])
    centre, scale = values.mean(axis=0), np.maximum(values.std(axis=0), 1e-300)
    design = np.column_stack([np.ones(len(values)), (values - centre) / scale])
    kept = _independent(design)
    # Top codes spoil the very records that have the most leverage.
    leverage = 1 / np.square(design).sum(axis=1)
    weights, regressors = leverage, design[:, kept]
    for _ in range(_REWEIGHTINGS):
        errors = np.abs(response - regressors @ _solve(regressors, response, weights)[0])
        if (errors <= width / 10).mean() > 0.9:
            break
        weights = leverage / (errors**2 + max(np.quantile(errors, 0.25), width / 100) ** 2)
    fits = errors <= min(width, max(10 * np.quantile(errors, 0.25), width / 100))
    if fits.sum() < max(_LEAST_SHARE * len(fits), 2 * len(kept)):
        return []
    design, response, even = design[fits], response[fits], np.ones(fits.sum())
    kept = kept[_independent(design[:, kept])]
    coefficients, inverse = _solve(design[:, kept], response, even)
    noise = max(np.std(response - design[:, kept] @ coefficients), width / 100)
    kept = kept[(np.abs(coefficients) > _MIN_T * noise * np.sqrt(np.abs(np.diag(inverse)))) | (kept == 0)]
    coefficients, used = _solve(design[:, kept], response, even)[0], kept[1:] - 1
    slopes = coefficients[1:] / scale[used]
    return [Relation(pool[used], slopes, coefficients[0] - slopes @ centre[used])] if len(used) else []


def _solve(design: np.ndarray, response: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least squares: the coefficients, and the inverse of the cross products."""
    weighted = design.T * (weights / weights.mean())
    squares = weighted @ design
    inverse = np.linalg.inv(squares + 1e-12 * np.diag(np.diag(squares) + 1))
    return inverse @ (weighted @ response), inverse


def _independent(design: np.ndarray) -> np.ndarray:
    """The columns that are not linear functions of those before them."""
    left, kept = design.T @ design, []
    for at in range(len(left)):
        if left[at, at] > 1e-9 * len(design):
            kept.append(at)
            left[at:, at:] -= np.outer(left[at, at:], left[at, at:]) / left[at, at]
    return np.array(kept)


def _filled(values: np.ndarray) -> np.ndarray:
    """With each column's mean in its gaps. Those records are then among the ones that a relation misses."""
    known = np.isfinite(values)
    return np.where(known, values, np.where(known, values, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1))


def _longest_runs(ordered: np.ndarray) -> np.ndarray:
    """For each sorted row, the most times that one value is repeated."""
    places = np.arange(1, ordered.shape[1], dtype=np.int16)
    starts = np.maximum.accumulate((ordered[:, 1:] != ordered[:, :-1]) * places, axis=1)
    return (places - starts).max(axis=1)
