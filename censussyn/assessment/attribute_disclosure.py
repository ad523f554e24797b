"""Attribute disclosure: what a record's copies, taken together, reveal of its replaced values.

Three things are measured: how often a synthetic value equals the true one; how often the mode or median over the
copies is close to it; and the adjusted R² of the true value on its mean over the copies, or on the imputations of
another column. Each is set beside a guess from the unchanged columns alone. Blocks of records reduce to counts and
cross-products, which add up.
"""

from typing import NamedTuple, Protocol, Self, TypedDict, TypeVar

import numpy as np
from scipy.special import fdtri

from censussyn.assessment.guessing import MOST_BY_FITTING, PARTS
from censussyn.assessment.linking import Case, Linked

_MIN_RECORDS, _SIGNIFICANCE = 20, 0.001


class _Addable(Protocol):
    def __add__(self, other: Self, /) -> Self: ...


Key = TypeVar("Key")
Summand = TypeVar("Summand", bound=_Addable)
Sums = dict[tuple[str, ...], np.ndarray]
"""Arrays that add up over blocks of records, by what they count."""


class _Hits(NamedTuple):
    """Counts of one column's replaced records. A value is unusual if it is not the column's commonest."""

    records: float
    unusual: float
    copy_equal: float
    """A copy has the true value: the mean over the copies."""
    copy_equal_unusual: float
    guess_equal: float
    guess_equal_unusual: float
    typical_close: float
    """The copies' typical value is within the tolerance of the true one."""
    guess_close: float
    commonest_close: float
    mode_close: float


GapGain = TypedDict(
    "GapGain", {"column": str, "records": int, "without": float | None, "with": float | None, "gain": float | None}
)
"""The adjusted R² of a replaced column's true value, without and with the imputations of `column`."""


def summarize_block(linked: Linked, case: Case) -> Sums:
    """For each replaced column: counts of hits, and cross-products for regressions of its true value."""
    sums: Sums = {}
    imputed = {name: gaps for name, gaps in linked.gaps.items() if case.plan.gaps.get(name, case.plan.depths[name])}
    averages = {
        name: case.scales[name].scores(case.released(name, linked.rows)[:, gaps]) for name, gaps in imputed.items()
    }
    for name, chosen in linked.chosen.items():
        scale, truth = case.scales[name], linked.truth(name)
        measured = chosen & ~np.isnan(truth) & ~case.outside_universe(name, truth)
        truth, copies = truth[measured], case.released(name, linked.rows)[:, measured]
        guess, unusual = linked.guess[name][measured], truth != scale.commonest
        own = (copies == truth).mean(axis=0)
        hits = _Hits(
            records=len(truth),
            unusual=unusual.sum(),
            copy_equal=own.sum(),
            copy_equal_unusual=(own * unusual).sum(),
            guess_equal=(guess == truth).sum(),
            guess_equal_unusual=((guess == truth) & unusual).sum(),
            typical_close=scale.close(scale.typical(copies), truth).sum(),
            guess_close=scale.close(guess, truth).sum(),
            commonest_close=scale.close(np.array(scale.commonest), truth).sum(),
            mode_close=scale.close(scale.typical(copies, 0), truth).sum(),
        )
        sums[name, "hits"] = np.array(hits, dtype=float)

        known = np.column_stack([scale.scores(truth[None]), np.ones(len(truth)), linked.guess_scores[name][measured]])
        both = np.column_stack([known, scale.scores(copies)])
        sums[name, "copies"] = both.T @ both
        for other, gaps in imputed.items():
            if other != name:
                both = np.column_stack([known[gaps[measured]], averages[other][measured[gaps]]])
                sums[name, "gaps", other] = both.T @ both
    return sums


def add_sums(first: dict[Key, Summand], second: dict[Key, Summand]) -> dict[Key, Summand]:
    return {key: value + second[key] for key, value in first.items()}


def _adjusted_r_squared(products: np.ndarray, responses: int, regressors: int) -> float | None:
    """From a matrix of cross-products, the adjusted R² of its first `responses` columns on the next `regressors`.

    The first regressor is the constant. The result is None where there are too few records.
    """
    y, x = slice(responses), slice(responses, responses + regressors)
    records = products[responses, responses]
    total = np.trace(products[y, y]) - np.square(products[responses, y]).sum() / max(records, 1)
    slopes, _, rank, _ = np.linalg.lstsq(products[x, x], products[x, y], rcond=1e-10)
    if records <= 2 * rank:
        return None
    if total <= 1e-9 * records:
        return 0.0
    residual = np.trace(products[y, y]) - (slopes * products[x, y]).sum()
    return float(np.clip(1 - residual / total * (records - 1) / (records - rank), 0, 1))


def _explained(products: np.ndarray, width: int) -> tuple[float, float, float] | None:
    """The adjusted R² of the guess; that with the further regressors; and how far apart chance could put them.

    The columns are the true scores, a constant, the three parts of the guess, and the further regressors.
    """
    records, first = int(products[width, width]), width + 1
    # A fit with the record less a fit without it is the record's own value. No intruder has both, so they never meet.
    kept = np.r_[:first, first + width : len(products)]
    unseen, seen = _adjusted_r_squared(products, width, 1 + width), products[np.ix_(kept, kept)]
    tables, fitted, every = (_adjusted_r_squared(seen, width, n) for n in (first, first + width, len(seen) - width))
    unfitted = np.r_[: first + width, first + 2 * width : len(seen)]
    released = _adjusted_r_squared(seen[np.ix_(unfitted, unfitted)], width, len(unfitted) - width)
    added, residual_df = len(products) - first - PARTS * width, records - len(seen) + width
    if records < _MIN_RECORDS or residual_df <= 0:
        return None
    if unseen is None or tables is None or fitted is None or every is None or released is None:
        return None
    # The credit for the tree of all the records is bounded, or it would excuse a default model that memorises.
    sound = max(unseen, tables)
    without = max(sound, min(fitted, sound + MOST_BY_FITTING * (1 - sound)))
    # What that tree explains beyond its credit is not the release's doing, unless the release explains it too.
    using = max(released, every - max(0.0, fitted - without))
    # The gap at which the F test of the added regressors becomes significant.
    critical = fdtri(added, residual_df, 1 - _SIGNIFICANCE)
    return (
        without,
        max(using, without),
        float((1 - without) * added * (critical - 1) / (residual_df + added * critical)),
    )


def _gain_through_gaps(column: str, products: np.ndarray, width: int) -> GapGain:
    """The gain counts only if it is significant."""
    records = int(products[width, width])
    if (found := _explained(products, width)) is None:
        return {"column": column, "records": records, "without": None, "with": None, "gain": None}
    without, using, chance = found
    gain = using - without if using - without > chance else 0.0
    return {"column": column, "records": records, "without": without, "with": using, "gain": gain}


def findings(sums: Sums, case: Case) -> dict[str, dict[str, object]]:
    """The measures of each column that has any replaced value."""
    return {name: _column(name, sums, case) for name in case.plan.spec.replaced if _Hits(*sums[name, "hits"]).records}


def _by_file(release: float | None, guess: float | None) -> dict[str, float | None]:
    return {"release": release, "nothing_replaced": 1.0, "guess": guess}


def _column(name: str, sums: Sums, case: Case) -> dict[str, object]:
    hits, width = _Hits(*sums[name, "hits"]), case.scales[name].width
    redrawn = case.plan.spec.synthesize and case.plan.spec.synthesize.redraw_gaps
    gaps = [_gain_through_gaps(key[2], products, width) for key, products in sums.items() if key[:2] == (name, "gaps")]
    # Gaps that are drawn again never see the true value, so too few of them to measure are no cause for doubt.
    through_gaps = [row for row in gaps if row["records"] and (row["gain"] is not None or not redrawn)]
    guess, release, gain = None, None, None
    if found := _explained(sums[name, "copies"], width):
        guess, release, chance = found
        gain = max(0.0, release - guess - chance)
    unusual = _by_file(None, None)
    if hits.unusual:
        unusual = _by_file(hits.copy_equal_unusual / hits.unusual, hits.guess_equal_unusual / hits.unusual)
    # An intruder uses whichever predictor is right most often, and can always name the commonest value.
    with_copies = max(hits.typical_close, hits.commonest_close, hits.mode_close)
    without_copies = max(hits.guess_close, hits.commonest_close)
    return {
        "records": int(hits.records),
        "own_value": _by_file(hits.copy_equal / hits.records, hits.guess_equal / hits.records),
        "own_unusual_value": unusual,
        "across_copies": _by_file(with_copies / hits.records, without_copies / hits.records),
        "blind_guess": hits.commonest_close / hits.records,
        "explained": _by_file(release, guess),
        "gain_over_guess": gain,
        "through_gaps": through_gaps,
    }
