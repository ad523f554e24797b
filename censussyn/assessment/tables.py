"""Utility from one- and two-way tables of the release, beside the true ones.

The standardized pMSE of a table with true counts o and synthetic counts s, the latter a share c of all, is
S_pMSE = sum((s - o c / (1 - c))² / (c (o + s))) / (occupied cells - 1). The k-marginal score is 1,000 times one less
the mean total variation distance between the two-way tables of the release and of the census. The distribution of each
column's imputed values is also set beside that of its observed ones.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
from scipy import sparse

from censussyn.assessment.linking import Case, Linked

_MOST_DENSE_CELLS = 50_000

Counts: TypeAlias = np.ndarray | sparse.csr_array
"""Files by cells. A table of two columns with many labels is mostly empty, and would not fit in memory whole."""
Tables = dict[tuple[str, ...], Counts]


def s_pmse(observed: np.ndarray, synthetic: np.ndarray) -> float | None:
    occupied = observed + synthetic > 0
    if occupied.sum() < 2 or not observed.any():
        return None
    o, s, c = observed[occupied], synthetic[occupied], synthetic.sum() / (observed.sum() + synthetic.sum())
    return float((np.square(s - o * c / (1 - c)) / (c * (o + s))).sum() / (occupied.sum() - 1))


def _pairs(case: Case) -> list[tuple[str, str]]:
    """A column paired with itself is its one-way table."""
    return list(combinations_with_replacement(case.settings.tabulated, 2))


def _table(codes: Mapping[str, np.ndarray], pair: tuple[str, str], weights: np.ndarray, case: Case) -> Counts:
    """The weighted counts of a two-way table, flattened, for each file that `codes` has a row for."""
    rows, columns = (len(case.scales[name].names) for name in pair)
    cells = codes[pair[0]] * columns + codes[pair[1]]
    if rows * columns <= _MOST_DENSE_CELLS:
        return np.array([np.bincount(its, weights, rows * columns) for its in cells])
    files = np.repeat(np.arange(len(cells)), cells.shape[1])
    counts = np.tile(weights.astype(float), len(cells))
    return sparse.csr_array((counts, (files, cells.ravel())), shape=(len(cells), rows * columns))


def _dense(*tables: Counts) -> list[np.ndarray]:
    """Tables with the same cells, as plain arrays. Sparse ones keep the cells that any of them has."""
    if isinstance(tables[0], np.ndarray):
        return [np.asarray(table) for table in tables]
    entries = [sparse.coo_array(table) for table in tables]
    occupied = np.unique(np.concatenate([its.col for its in entries]))
    shapes = [(its.shape[0], len(occupied)) for its in entries]
    return [
        sparse.coo_array((its.data, (its.row, np.searchsorted(occupied, its.col))), shape=shape).toarray()
        for its, shape in zip(entries, shapes, strict=True)
    ]


def tabulate_census(
    completed: Mapping[str, np.ndarray], gaps: Mapping[str, np.ndarray], weights: np.ndarray, case: Case
) -> Tables:
    codes = {name: case.scales[name].groups(completed[name])[None] for name in case.settings.tabulated}
    sums: Tables = {("whole", *pair): _table(codes, pair, weights, case) for pair in _pairs(case)}
    for name in filter(case.plan.gaps.get, codes):
        sums["observed", name] = np.bincount(codes[name][0], weights * ~gaps[name], len(case.scales[name].names))
    return sums


def tabulate_release(linked: Linked, case: Case) -> Tables:
    """Each table has a row for each of a few copies, and a last one of the true values, imputed once.

    Leaving out the records with gaps would select on the true values, and so make a faithful release look distorted.
    """
    codes, sums, selected, weights = {}, Tables(), linked.selected, linked.design["_weight"]
    for name in case.settings.tabulated:
        values = (
            linked.in_files(case, name, case.some_copies)[:-1] if case.plan.depths[name] else [linked.original[name]]
        )
        codes[name] = case.scales[name].groups(np.array(values))
        if case.plan.gaps.get(name):
            sums["filled", name] = np.bincount(
                codes[name][-1], weights * linked.gaps[name], len(case.scales[name].names)
            )
    for pair in _pairs(case):
        sums["weighted", *pair] = _table(codes, pair, weights, case)
        if any(case.plan.depths[name] == 3 for name in pair):
            sums["all", *pair] = _table(codes, pair, np.ones(len(selected)), case)
            sums["replaced", *pair] = sums["all", *pair] if selected.all() else _table(codes, pair, selected, case)
    return sums


def _mean_s_pmse(table: np.ndarray) -> float | None:
    scores = [score for copy in table[:-1] if (score := s_pmse(table[-1], copy)) is not None]
    return float(np.mean(scores)) if scores else None


def _shares(table: np.ndarray) -> np.ndarray:
    return table / np.maximum(table.sum(axis=-1, keepdims=True), 1e-300)


def findings(released: Tables, census: Tables, case: Case) -> dict[str, object]:
    tables = [
        {"columns": list(dict.fromkeys(pair))}
        | {kind: _mean_s_pmse(*_dense(released[kind, *pair])) for kind in ("all", "replaced")}
        for pair in _pairs(case)
        if ("all", *pair) in released
    ]
    two_way = [pair for pair in _pairs(case) if pair[0] != pair[1] or len(case.settings.tabulated) == 1]
    distances = [
        np.abs(_shares(ours) - _shares(whole)).sum(axis=1) / 2
        for ours, whole in (_dense(released["weighted", *pair], census["whole", *pair]) for pair in two_way)
    ]
    # A table of unchanged columns has only its true row, which is then the release's too.
    of_release, of_sample = np.mean(
        [((rows[:-1] if len(rows) > 1 else rows).mean(), rows[-1]) for rows in distances], axis=0
    )
    filled = {}
    for name in filter(lambda name: released.get(("filled", name), np.zeros(1)).any(), case.settings.tabulated):
        observed, imputed = _shares(census["observed", name]), _shares(released["filled", name])
        rows = zip(case.scales[name].names, observed.tolist(), imputed.tolist(), strict=True)
        filled[name] = [{"group": group, "observed": a, "imputed": b} for group, a, b in rows if a or b]
    return {
        "s_pmse": tables,
        "k_marginal": {"release": 1000 * (1 - of_release), "plain_sample": 1000 * (1 - of_sample)},
        "imputed": filled,
    }
