"""The effective number of records behind each regression coefficient.

A coefficient is, to first order, a weighted sum of the responses, `sum(a y)`. Its sandwich variance has about
`sum(a^2)^2 / sum(a^4)` terms that matter (Satterthwaite 1946). With only one or two, it is near zero, and wrong.
"""

import numpy as np

from censussyn.query.domains import Slab


def add_leverages(sums: np.ndarray, slab: Slab, weighted: np.ndarray, unshift: np.ndarray, bread: np.ndarray) -> None:
    """Add a slab's `sum(a^2)` and `sum(a^4)` to `sums`, in which each is domains by coefficients.

    `weighted` is the slab's model matrix times its weights, and `bread` is each domain's inverse information matrix.
    """
    for domain, rows in slab.in_pieces():
        influence = unshift @ bread[domain] @ weighted[rows].T
        squares = np.square(influence, out=influence)
        sums[:, domain] += squares.sum(axis=1), np.vecdot(squares, squares)


def effective_records(sums: np.ndarray) -> np.ndarray:
    """From the sums of `add_leverages` over all blocks. Infinite for a coefficient that no record bears on."""
    return np.divide(sums[0] ** 2, sums[1], out=np.full(sums.shape[1:], np.inf), where=sums[1] > 0)
