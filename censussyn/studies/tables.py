"""Tables with suppressed cells, simulated from the local-level model of Holan et al. (2010) that the audit fits."""

import numpy as np
import pandas as pd

from censussyn.suppression.kernels import XI_SCALE, XI_SHAPE

_PARTS = 3


def local_levels(
    random: np.random.Generator, groups: int, years: int, *, seasonal: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A long table as published, and as it truly is. Each group has three series, their total, and annual sums.

    In each year, two of a group's series are hidden in two or three quarters and, one time in three, for the year.
    """
    size = np.exp(random.normal(10, 1, (groups, _PARTS, 1)))
    sigma, xi = size * random.uniform(0.02, 0.08, size.shape), XI_SCALE / random.standard_gamma(XI_SHAPE, size.shape)
    steps, noise = sigma * random.normal(size=(2, groups, _PARTS, 4 * years))
    effects = np.tile(2 * sigma * random.normal(size=(groups, _PARTS, 4)), years)
    if not seasonal:  # drawn all the same, so that one seed gives both kinds of table the same suppressed cells
        effects[:] = 0
    values = np.round(np.abs(size + np.sqrt(xi) * steps.cumsum(axis=2) + effects + noise)).reshape(
        groups, _PARTS, -1, 4
    )
    values = np.concatenate([values.sum(axis=1, keepdims=True), values], axis=1)
    values = np.concatenate([values, values.sum(axis=3, keepdims=True)], axis=3)
    hidden = np.zeros(values.shape, dtype=bool)
    for group, year in np.ndindex(groups, years):
        periods = list(random.choice(4, random.integers(2, 4), replace=False))
        if random.random() < 1 / 3:
            periods.append(4)  # the annual sum
        hidden[group, 1 + random.choice(_PARTS, (2, 1), replace=False), year, periods] = True
    keys = {
        "group": range(groups),
        "series": ["total", *(f"part {number + 1}" for number in range(_PARTS))],
        "year": range(2001, 2001 + years),
        "quarter": list("1234A"),
    }
    truth = pd.MultiIndex.from_product(list(keys.values()), names=list(keys)).to_frame(index=False)
    truth["value"] = values.ravel()
    return truth.assign(value=truth.value.astype(object).mask(hidden.ravel(), "S")), truth
