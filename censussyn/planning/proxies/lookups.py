"""Guessing a record's value from those of other records that have the same clues."""

from dataclasses import replace

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.tree.kernels import FEATURE
from censussyn.models.tree.structure import Tree
from censussyn.planning.proxies.clues import Clue
from censussyn.planning.proxies.scoring import MIN_ERRORS, Recovery, Score, Truth

_RANK_CORRELATION = 0.9999
_FIRST_LOOK = 100


def by_one_clue(truth: Truth, clue: Clue, training: np.ndarray, tried: np.ndarray) -> Recovery:
    """Any function of one clue, such as a recode or a logarithm."""
    keys, guess = np.maximum(clue.values, -1e300), np.full(len(tried), np.nan)
    known = training[~np.isnan(keys[training])]
    if len(known):
        modes, _ = _modes(keys[known], truth.values[known], keys[tried])
        guess = np.where(np.isnan(keys[tried]), np.nan, modes)
    found = truth.judge([clue], guess, tried)
    if not found.determined and (agreeing := _ranks_agree(truth, clue, np.append(training, tried))):
        return Recovery([clue], agreeing, determined=True)
    return found


def by_tree(truth: Truth, clues: list[Clue], training: np.ndarray, tried: np.ndarray) -> tuple[Recovery, int]:
    """All the clues together. Also returns the number of hits in leaves whose training records all have one value."""
    values = np.column_stack([*(clue.values for clue in clues), truth.values])
    target = Target((*(clue.column for clue in clues), truth.column), len(clues), tuple(range(len(clues))))
    taught, tested = (Rows(values, np.arange(len(values)), rows) for rows in (training, tried))
    tree = Tree(target, taught)
    guess, pure = _modes(tree.leaves(taught), truth.values[training], tree.leaves(tested))
    found = truth.judge([], guess, tried)
    if found.determined:
        split_on = Tree(target, taught, guided=False).nodes[:, FEATURE]
        clues = [clue for at, clue in enumerate(clues) if at in split_on] or clues
    return replace(found, clues=clues), int((pure & (guess == truth.values[tried])).sum())


def as_code_list(truth: Truth, clue: Clue, rows: np.ndarray, units: np.ndarray) -> Recovery | None:
    """Whether each record has the value of the previous one with the same clue. This needs few records for a code."""
    rows = rows[np.argsort(clue.values[rows], kind="stable")]
    keys, values = clue.values[rows], truth.values[rows]
    repeated = (keys[1:] == keys[:-1]) & (np.diff(units[rows]) != 0)
    right = (values[1:] == values[:-1])[repeated]
    if not len(right) or right.mean() < 0.9 or 2 * len(right) < np.isfinite(keys).sum():
        return None
    blind = np.unique(values[1:][repeated], return_counts=True)[1].max()
    score = Score(len(right), int(right.sum()), int(blind))
    return Recovery([clue], score, True) if score.determined and 2 * np.isnan(keys).sum() <= len(keys) else None


def _modes(keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The commonest value at the key nearest to each wanted one, and whether it is the only value there."""
    keys, key_codes = np.unique(keys, return_inverse=True)
    values, value_codes = np.unique(values, return_inverse=True)
    cells, counts = np.unique(key_codes * len(values) + value_codes, return_counts=True)
    cell_keys = cells // len(values)
    best = np.lexsort((counts, cell_keys))[np.flatnonzero(np.diff(cell_keys, append=len(keys)))]
    nearest = np.searchsorted((keys[1:] + keys[:-1]) / 2, wanted)
    return values[cells[best] % len(values)][nearest], (np.bincount(cell_keys) == 1)[nearest]


def _ranks_agree(truth: Truth, clue: Clue, rows: np.ndarray) -> Score | None:
    """The records for which one number is a rising or falling function of the other, if that is most of them."""
    if truth.column.categorical or clue.column.categorical or clue.of_household:
        return None
    unusual = rows[truth.values[rows] != truth.blind]
    usable = unusual[np.isfinite(clue.values[unusual])]
    if len(usable) < max(2 * MIN_ERRORS, len(unusual) / 2):
        return None
    for part, least in ((usable[:: len(usable) // _FIRST_LOOK + 1], 0.99), (usable, _RANK_CORRELATION)):
        first, second = (_ranks(values[part]) for values in (truth.values, clue.values))
        if not (np.ptp(first) and np.ptp(second)) or abs(np.corrcoef(first, second)[0, 1]) < least:
            return None
    blind = len(rows) - len(unusual)
    return Score(len(rows), len(usable) + blind, blind)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Tied values share the mean of their places."""
    ascending = np.sort(values)
    return (np.searchsorted(ascending, values) + np.searchsorted(ascending, values, side="right")) / 2
