"""The effective number of records behind each regression coefficient.

A coefficient is, to first order, a weighted sum of the responses, `sum(a y)`. Its sandwich variance has about
`sum(a^2)^2 / sum(a^4)` terms that matter (Satterthwaite 1946). With only one or two, it is near zero, and wrong.
"""

import numpy as np

from censussyn.query.domains import Slab


def leverage_sums(slab: Slab, regressors: np.ndarray, unshift: np.ndarray, bread: np.ndarray) -> np.ndarray:
    """`sum(a^2)` and `sum(a^4)`, each domains by coefficients. `bread` is each domain's inverse information matrix."""
    sums = np.zeros((2, *bread.shape[:2]))
    for domain, rows in slab.by_domain():
        influence = unshift @ bread[domain] @ regressors[rows].T
        influence *= slab("_weight")[rows]
        squares = np.square(influence, out=influence)
        sums[:, domain] = squares.sum(axis=1), np.vecdot(squares, squares)
    return sums


def effective_records(sums: np.ndarray) -> np.ndarray:
    """From `leverage_sums`, added over the blocks. Infinite for a coefficient that no record bears on."""
    return np.divide(sums[0] ** 2, sums[1], out=np.full(sums.shape[1:], np.inf), where=sums[1] > 0)
