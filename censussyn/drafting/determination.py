"""Finding the columns that are functions of others."""

import numpy as np
import pandas as pd

from censussyn.drafting.guesses import MIN_EVIDENCE, Guess

_SCREENED_RECORDS = 400


def determining_columns(guesses: list[Guess]) -> dict[str, list[str]]:
    """For each column, those of which it is a function, judged only where each value has 10 records on average."""
    codes = np.array([pd.factorize(guess.values)[0] for guess in guesses], np.int32)
    varied = np.array([_is_varied(column) for column in codes])
    found: dict[str, list[str]] = {guess.name: [] for guess in guesses}
    for at, keys in enumerate(codes):
        # Two records that share a key and differ in a column rule it out, and a few pairs rule out nearly all.
        order = np.argsort(keys, kind="stable")
        pairs = np.flatnonzero((np.diff(keys[order]) == 0) & (keys[order[1:]] >= 0))
        pairs = pairs[:: 1 + len(pairs) // _SCREENED_RECORDS]
        first, second = codes[:, order[pairs]], codes[:, order[pairs + 1]]
        differs = ((first != second) & (first >= 0) & (second >= 0)).any(axis=1)
        for target in np.flatnonzero(varied & ~differs):
            if target != at and _determines(keys, codes[target]):
                found[guesses[target].name].append(guesses[at].name)
    return found


def _is_varied(codes: np.ndarray) -> bool:
    counts = np.bincount(codes[codes >= 0], minlength=1)
    return bool(counts.sum() - counts.max() >= MIN_EVIDENCE)


def _determines(keys: np.ndarray, codes: np.ndarray) -> bool:
    both = (keys >= 0) & (codes >= 0)
    keys, codes = keys[both].astype(np.int64), codes[both]
    groups = len(pd.unique(keys))
    return len(keys) >= 10 * groups and _is_varied(codes) and groups == len(pd.unique(keys * (codes.max() + 1) + codes))
