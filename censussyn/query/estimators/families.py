"""The generalized linear models' families, each with its canonical link (McCullagh and Nelder 1989)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Family:
    mean: Function
    """The inverse link."""
    variance: Function
    """The variance function, of the mean."""
    start: Function
    """A first linear predictor, from the response."""
    cumulant: Function
    """The log-likelihood is y times the linear predictor, less this function of it."""
    in_support: Function
    """Whether each response is a possible one."""
    support: str
    """The possible responses, in words."""
    max_iterations: int


def _bounded_exp(predictor: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(predictor, 200))


FAMILIES = {
    "ols": Family(
        mean=lambda eta: eta,
        variance=np.ones_like,
        start=np.zeros_like,
        cumulant=lambda eta: eta**2 / 2,
        in_support=np.isfinite,
        support="a number",
        max_iterations=1,
    ),
    "logit": Family(
        mean=expit,
        variance=lambda mean: mean * (1 - mean),
        start=lambda y: logit((y + 0.5) / 2),
        cumulant=lambda eta: np.logaddexp(0, eta),
        in_support=lambda y: (y >= 0) & (y <= 1),
        support="from 0 to 1, a column with two labels, or a condition such as I(income > 50000)",
        max_iterations=20,
    ),
    "poisson": Family(
        mean=_bounded_exp,
        variance=lambda mean: mean,
        start=lambda y: np.log(y + 0.1),
        cumulant=_bounded_exp,
        in_support=lambda y: y >= 0,
        support="0 or more",
        max_iterations=20,
    ),
}
