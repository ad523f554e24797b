"""Values that the rules leave no choice about, so that every copy must hold the true one."""

from collections.abc import Collection, Iterator

import numpy as np

from censussyn.ingest.households import TURNS
from censussyn.planning.proxies.clues import Clue, without_replaced
from censussyn.planning.proxies.scoring import Recovery, Score, Truth
from censussyn.planning.workspace import Workspace

_MAX_LABELS = 50


def by_rules(truth: Truth, work: Workspace, rows: np.ndarray, allowed: Collection[str]) -> Recovery | None:
    """Count the rows in which any other value would break a rule. Hidden columns bind the draws too, so they count."""
    name, features = truth.column.name, work.features
    rules = [
        rule
        for rule in features.logic.rules
        if name in rule.columns and rule.binds_draws and not rule.is_universe and set(rule.columns).isdisjoint(allowed)
    ]
    if not rules or len(truth.column.labels) > _MAX_LABELS:
        return None
    seen, at = without_replaced(work), features.positions[name]
    unknown, shared = seen.values[:, at].copy(), at in features.shared
    # Housemates' replaced values are unknown, so a rule between members is tried on one member at a time.
    turns = np.zeros(len(rows), dtype=int)
    if work.households and any(rule.between_members for rule in rules):
        turns = work.households.turns(rows)
    forced, binding = turns < TURNS, np.zeros((len(rules), len(rows)), dtype=bool)
    for other in _other_values(truth, rows):
        broken = np.zeros_like(binding)
        for turn in np.unique(turns[forced]):
            now = turns == turn
            seen.values[:, at] = unknown
            seen.values[rows[now], at] = other[now]
            if shared and work.households:
                seen.values[:, at] = work.households.first_known(seen.values[:, at])
            broken[:, now] = [rule.broken(seen.lookup())[rows[now]] for rule in rules]
        outside = (other < truth.column.low) | (other > truth.column.high)
        forced &= broken.any(axis=0) | (other == truth.values[rows]) | (outside & (not truth.column.categorical))
        binding |= broken
    blind = truth.hits(truth.blind, rows)
    forced &= binding.any(axis=0) & ~blind
    if not forced.any():
        return None
    clues = []
    for rule in (rule for rule, binds in zip(rules, binding, strict=True) if binds[forced].any()):
        others = tuple(other for other in rule.columns if other != name) or (name,)
        words = f"{', '.join(map(repr, others))} (through {rule.name})"
        clues.append(Clue(words, others, truth.column, unknown))
    score = Score(len(rows), int((forced | blind).sum()), int(blind.sum()))
    return Recovery(clues, score, score.determined, sharp=True)


def _other_values(truth: Truth, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Each label or, for a number, values just beyond the close ones and far beyond them."""
    if truth.column.categorical:
        codes = range(len(truth.column.labels))
        yield from (np.full(len(rows), float(code)) for code in codes if code != truth.column.absent)
        return
    step = truth.tolerance[rows]
    if truth.unit:
        step = (np.floor(step / truth.unit) + 1) * truth.unit
    yield from (truth.values[rows] + times * step for times in (1, -1, 2, -2, 20, -20))
