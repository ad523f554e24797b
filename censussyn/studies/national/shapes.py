"""The curves and distributions from which the census's relations are made."""

import numpy as np


def bump(x: np.ndarray, centre: float | np.ndarray, width: float) -> np.ndarray:
    return np.exp(-(((x - centre) / width) ** 2))


def ramp(x: np.ndarray, centre: float | np.ndarray, width: float) -> np.ndarray:
    """The logistic curve, by way of tanh, which NumPy computes fastest."""
    return 0.5 + 0.5 * np.tanh((x - centre) / (2 * width))


def happens(random: np.random.Generator, chances: np.ndarray) -> np.ndarray:
    return random.random(len(chances)) < chances


def choose(random: np.random.Generator, weights: list[np.ndarray] | np.ndarray) -> np.ndarray:
    """For each record, the position of one row of `weights`, in proportion to them."""
    cumulative = np.cumsum(weights, axis=0)
    return (cumulative < random.random(cumulative.shape[1]) * cumulative[-1]).sum(axis=0)


def pareto_tail(random: np.random.Generator, count: int, share: float, index: float) -> np.ndarray:
    """Factors that are 1, except for this share of them, which follow a Pareto distribution."""
    return np.maximum(share / (1 - random.random(count)), 1) ** (1 / index)


def heaped(random: np.random.Generator, amounts: np.ndarray) -> np.ndarray:
    """Amounts as people report them: most are rounded to one or two figures."""
    figures = np.digitize(random.random(len(amounts)), [0.2, 0.7, 0.85])
    digits = np.log10(np.maximum(amounts, 1)).astype(int)
    unit = (10.0 ** np.arange(20))[np.maximum(digits - figures, 0)]
    return np.minimum(np.round(amounts / unit) * unit, 1e8)
