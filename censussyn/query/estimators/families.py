"""The response distributions of the regressions, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Family:
    mean: Function
    variance: Function
    start: Function
    """A first linear predictor, from the response."""
    cumulant: Function
    """The log-likelihood is y times the linear predictor, less this function of it."""
    allows: Callable[[np.ndarray], np.ndarray]
    needs: str
    passes: int


def _bounded_exp(predictor: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(predictor, 200))


FAMILIES = {
    "ols": Family(lambda eta: eta, np.ones_like, np.zeros_like, lambda eta: eta**2 / 2, np.isfinite, "a number", 1),
    "logit": Family(
        expit,
        lambda mean: mean * (1 - mean),
        lambda y: logit((y + 0.5) / 2),
        lambda eta: np.logaddexp(0, eta),
        lambda y: (y >= 0) & (y <= 1),
        "from 0 to 1, a column with two labels, or a condition such as I(income > 50000)",
        20,
    ),
    "poisson": Family(
        _bounded_exp, lambda mean: mean, lambda y: np.log(y + 0.1), _bounded_exp, lambda y: y >= 0, "0 or more", 20
    ),
}
