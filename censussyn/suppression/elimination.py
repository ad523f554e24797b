"""A sparse basis of the changes to a table that keep all its sums, by Gaussian elimination.

The singular normal distribution of Holan et al. (2010), equations (2)-(4), lies in this null space of the published
constraints. Drawing in it gives the same distribution as the paper's pseudo-inverse.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

_ZERO = 1e-9


def null_space(matrix: sparse.csr_array, order: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
    """A basis of the null space, and the free columns. Each basis vector is 1 at one free column and 0 at the rest.

    Columns early in `order` are made to depend on later ones. The entries are small whole numbers or near enough, so
    no threshold on eigenvalues is needed.
    """
    indices, data, starts = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    rows = [{indices[k]: data[k] for k in range(a, b) if data[k]} for a, b in pairwise(starts)]
    holding: list[set[int]] = [set() for _ in order]
    for number, row in enumerate(rows):
        for column in row:
            holding[column].add(number)

    pivots: dict[int, dict[int, float]] = {}
    for column in (column for column in order.tolist() if holding[column]):
        chosen = min(holding[column], key=lambda number: (len(rows[number]), number))
        for other in rows[chosen]:
            holding[other].remove(chosen)
        lead = rows[chosen].pop(column)
        pivot = pivots[column] = {other: -weight / lead for other, weight in rows[chosen].items()}
        for number in holding[column]:
            _add(row := rows[number], pivot, row.pop(column))
            for other in pivot:
                (holding[other].add if other in row else holding[other].discard)(number)

    free = [column for column in order.tolist() if column not in pivots]
    solved = {column: {at: 1.0} for at, column in enumerate(free)}
    for column in reversed(pivots):
        solved[column] = {}
        for other, weight in pivots[column].items():
            _add(solved[column], solved[other], weight)
    entries = np.array([(row, *entry) for row, its in solved.items() for entry in its.items()]).reshape(-1, 3)
    places = entries[:, :2].T.astype(np.intp)
    return sparse.csc_array((entries[:, 2], tuple(places)), (len(order), len(free))), np.array(free, dtype=np.intp)


def _add(row: dict[int, float], other: dict[int, float], times: float) -> None:
    for column, weight in other.items():
        if abs(total := row.get(column, 0.0) + times * weight) > _ZERO:
            row[column] = total
        else:
            row.pop(column, None)


def used_rows(matrix: sparse.sparray) -> np.ndarray:
    """Whether each row has a nonzero entry."""
    return np.asarray(abs(matrix).sum(axis=1)) > _ZERO
