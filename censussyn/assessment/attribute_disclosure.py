"""What a record's copies, taken together, reveal of its replaced values."""

from typing import Any

import numpy as np
from scipy.special import fdtrc

from censussyn.assessment.linking import Case, Linked

_MIN_GAPS, _BY_CHANCE = 20, 0.001

Sums = dict[tuple[str, ...], np.ndarray]


def reveal(linked: Linked, case: Case) -> Sums:
    """For each replaced column: counts of hits, and cross-products for regressions of its true value."""
    sums: Sums = {}
    filled = {name: gaps for name, gaps in linked.gaps.items() if case.plan.gaps.get(name, case.plan.depths[name])}
    averages = {
        name: case.scales[name].scores(case.released(name, linked.rows)[:, gaps]) for name, gaps in filled.items()
    }
    for name, chosen in linked.chosen.items():
        scale, truth = case.scales[name], linked.truth(name)
        tried = chosen & ~np.isnan(truth) & ~case.outside_universe(name, truth)
        truth, copies = truth[tried], case.released(name, linked.rows)[:, tried]
        guess, unusual = linked.guess[name][tried], truth != scale.commonest
        own = (copies == truth).mean(axis=0)
        hits = (own, own * unusual, guess == truth, (guess == truth) & unusual)
        near = (
            scale.close(its, truth)
            for its in (scale.typical(copies), guess, np.array(scale.commonest), scale.typical(copies, 0))
        )
        sums[name, "hits"] = np.array([len(truth), unusual.sum(), *(its.sum() for its in (*hits, *near))], dtype=float)

        known = np.column_stack([scale.scores(truth[None]), np.ones(len(truth)), linked.guess_scores[name][tried]])
        both = np.column_stack([known, scale.scores(copies)])
        sums[name, "copies"] = both.T @ both
        for other, gaps in filled.items():
            if other != name:
                both = np.column_stack([known[gaps[tried]], averages[other][tried[gaps]]])
                sums[name, "gaps", other] = both.T @ both
    return sums


def add_sums(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    return {key: value + second[key] for key, value in first.items()}


def _explained(products: np.ndarray, responses: int, regressors: int) -> float | None:
    """The adjusted R² of the first columns on the next ones, which begin with a constant."""
    y, x = slice(responses), slice(responses, responses + regressors)
    records = products[responses, responses]
    total = np.trace(products[y, y]) - np.square(products[responses, y]).sum() / max(records, 1)
    slopes, _, rank, _ = np.linalg.lstsq(products[x, x], products[x, y], rcond=1e-10)
    if records <= 2 * rank:
        return None
    if total <= 1e-9 * records:
        return 0.0
    left = np.trace(products[y, y]) - (slopes * products[x, y]).sum()
    return float(np.clip(1 - left / total * (records - 1) / (records - rank), 0, 1))


def _through_gaps(products: np.ndarray, width: int) -> dict[str, Any]:
    records, added = int(products[width, width]), len(products) - 2 * width - 1
    without, using = (_explained(products, width, count) for count in (1 + width, len(products) - width))
    if records < _MIN_GAPS or without is None or using is None:
        return {"records": records, "without": None, "with": None, "gain": None}
    left = records - len(products) + width
    ratio = ((1 - without) * (left + added) / max(1 - using, 1e-12) - left) / added
    beyond_chance = left > 0 and fdtrc(added, left, max(ratio, 0)) < _BY_CHANCE
    return {"records": records, "without": without, "with": using, "gain": max(0.0, using - without) * beyond_chance}


def findings(sums: Sums, case: Case) -> dict[str, Any]:
    return {name: _column(name, sums, case) for name in case.plan.spec.replaced if sums[name, "hits"][0]}


def _column(name: str, sums: Sums, case: Case) -> dict[str, Any]:
    scale, (records, unusual, own, own_unusual, guessed, guessed_unusual, *near) = case.scales[name], sums[name, "hits"]
    width, redrawn = scale.width, case.plan.spec.synthesize and case.plan.spec.synthesize.redraw_gaps

    def beside(release: float | None, guess: float | None) -> dict[str, float | None]:
        return {"release": release, "nothing_replaced": 1.0, "guess": guess}

    gaps = [{"column": key[2]} | _through_gaps(its, width) for key, its in sums.items() if key[:2] == (name, "gaps")]
    # Gaps that are drawn again never see the true value, so too few of them to measure are no cause for doubt.
    through_gaps = [row for row in gaps if row["records"] and (row["gain"] is not None or not redrawn)]
    guess, release = (_explained(sums[name, "copies"], width, 1 + count * width) for count in (1, 2))
    return {
        "records": int(records),
        "own_value": beside(own / records, guessed / records),
        "own_unusual_value": beside(own_unusual / unusual, guessed_unusual / unusual)
        if unusual
        else beside(None, None),
        # An intruder takes whichever way is right more often, and can always guess blindly.
        "across_copies": beside(max(near[0], *near[2:]) / records, max(near[1:3]) / records),
        "blind_guess": near[2] / records,
        "explained": beside(release, guess),
        "gain_over_guess": None if release is None or guess is None else max(0.0, release - guess),
        "through_gaps": through_gaps,
    }
