"""How many records each coefficient really rests on. A sandwich variance from one or two is near zero, and wrong."""

from typing import TYPE_CHECKING

import numpy as np

from censussyn.query.domains import Domains
from censussyn.query.source import Block

if TYPE_CHECKING:
    from censussyn.query.estimators.regression import Fit


def leverage_sums(block: Block, domains: Domains, state: "Fit") -> np.ndarray:
    """For each domain and coefficient, the sums of the second and fourth powers of the records' pulls on it."""
    sums = np.zeros((2, domains.count, state.width))
    for slab in domains.slabs(block, state.width):
        regressors = state.basis.matrix(slab) * slab("_weight")[:, None]
        for domain, rows in slab.by_domain():
            assert state.first_bread is not None
            pulls = state.basis.unshift @ state.first_bread[domain] @ regressors[rows].T
            np.square(pulls, out=pulls)
            sums[:, domain] += pulls.sum(axis=1), np.vecdot(pulls, pulls)
    return sums


def effective_records(sums: np.ndarray) -> np.ndarray:
    return np.divide(sums[0] ** 2, sums[1], out=np.full(sums.shape[1:], np.inf), where=sums[1] > 0)
