"""Clues that place a value without giving it: a design that marks a tail, and members who are listed in order."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from censussyn.ingest.households import Households
from censussyn.planning.proxies.clues import Clue
from censussyn.planning.proxies.scoring import Truth

_TAILS = (0.001, 0.003, 0.01, 0.02, 0.05, 0.1)
_RARE_LABELS = 20
_PURE, _CHANCE = 0.8, 1e-6
_IN_ORDER, _MIN_PAIRS = 0.98, 30


@dataclass(frozen=True, repr=False)
class MarkedTail:
    clue: Clue
    words: str
    size: int
    marked: int

    @property
    def share(self) -> float:
        return self.marked / self.size


def marked_tail(truth: Truth, clues: list[Clue], rows: np.ndarray, units: np.ndarray) -> MarkedTail | None:
    """The tail, or rare label, of which a weight or a stratum picks out the greatest share."""
    design = [clue for clue in clues if clue.of_design]
    groupings = [(clue, groups) for clue in design for groups in _groupings(clue, design, rows)]
    found = []
    for words, tail in _tails(truth, rows) if design else ():
        for clue, groups in groupings:
            sizes, inside = np.bincount(groups), np.bincount(groups, tail)
            if (pure := (inside >= _PURE * sizes) & (sizes > 1)).any():
                # Housemates are alike, so the evidence is counted in households.
                rate = len(np.unique(units[rows])) / len(rows)
                chance = bdtrc(np.floor(inside * rate) - 1, np.ceil(sizes * rate).astype(int), tail.mean())
                if marked := int(inside[pure & (chance * len(sizes) < _CHANCE)].sum()):
                    found.append(MarkedTail(clue, words, int(tail.sum()), marked))
    return max(found, key=lambda each: round(each.share, 1), default=None)


def _tails(truth: Truth, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    values = truth.values[rows]
    if truth.column.categorical:
        codes, counts = np.unique(values, return_counts=True)
        rare = [codes[at] for at in np.argsort(-counts, kind="stable") if counts[at] <= _TAILS[-1] * len(rows)]
        yield from (("a rare label", values == code) for code in rare[:_RARE_LABELS])
        return
    for side, signed in (("top", -values), ("bottom", values)):
        ranks = np.searchsorted(np.sort(signed), signed, "right")
        yield from ((f"the {side} {100 * share:g}%", ranks <= share * len(rows)) for share in _TAILS)


def _groupings(clue: Clue, design: list[Clue], rows: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of equal values. For a weight also bands that narrow towards both ends, overall and within strata."""
    values = pd.Series(clue.values[rows])
    yield np.unique(values, return_inverse=True)[1]
    if not clue.column.categorical:
        strata = [other.values[rows] for other in design if other.column.categorical]
        for weights in (values, *(values / values.groupby(cells).transform("median") for cells in strata[:1])):
            shares = weights.fillna(0).rank(pct=True).to_numpy()
            yield np.digitize(shares, [*_TAILS, *(1 - share for share in reversed(_TAILS))], right=True)


def pairs_in_order(truth: Truth, households: Households, rows: np.ndarray) -> tuple[int, int] | None:
    """If members are listed by their true values: the pairs of neighbours that are in order, and all that differ."""
    if truth.column.type == "category":
        return None
    selected = np.isin(np.arange(len(truth.values)), rows)
    values = np.where(truth.values == truth.column.absent, np.nan, truth.values)
    steps = np.diff(values)[(households.member[1:] > 0) & (selected[1:] | selected[:-1])]
    rising, falling = int((steps > 0).sum()), int((steps < 0).sum())
    pairs, in_order = rising + falling, max(rising, falling)
    return (in_order, pairs) if pairs >= _MIN_PAIRS and in_order >= _IN_ORDER * pairs else None
