"""Recovering the sum of a column over each household, which is a sole earner's own value and bounds the others'."""

from dataclasses import replace

import numpy as np

from censussyn.planning.proxies.arithmetic import by_arithmetic
from censussyn.planning.proxies.clues import SIZE, Clue
from censussyn.planning.proxies.scoring import Recovery, Truth
from censussyn.planning.workspace import Workspace


def household_total(truth: Truth, clues: list[Clue], work: Workspace, held_out: np.ndarray) -> Recovery | None:
    """A formula for nearly all the totals. It counts as determined if the household's own columns are enough."""
    households, features = work.households, work.features
    if households is None or truth.column.categorical:
        return None
    values = work.values[:, features.positions[truth.column.name]]
    totals = households.total(np.where(values == truth.column.absent, 0, values))
    rows = np.flatnonzero((households.member == 0) & np.isfinite(totals) & (totals != 0))
    training, tried = rows[~held_out[rows]], rows[held_out[rows]]
    if len(np.unique(totals[rows])) < 2 or not len(tried):
        return None
    shared = {features.columns[at].name for at in features.shared}
    own = [clue for clue in clues if clue.sources[0] in shared or clue.words == SIZE]
    summed = []
    for clue in clues:
        if not (clue in own or clue.of_household or clue.column.categorical or clue.sources == (truth.column.name,)):
            # An amount that is repeated on every member is the household's, even if it is not declared so.
            terms = np.nan_to_num(clue.values, neginf=0)
            repeated = (terms == terms[households.firsts][households.household]).all()
            words = f"the household's sum of {clue.words}"
            summed.append(clue if repeated else replace(clue, words=words, values=households.total(terms)))
    truth = Truth.of(replace(truth.column, decimals=None), totals, rows)
    for pool in (own, own + summed):
        for found in by_arithmetic(truth, pool, training, tried):
            if found.determined and not all(clue.of_household for clue in found.clues):
                return replace(found, determined=pool is own)
    return None
