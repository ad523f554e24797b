"""Kish's design effect: an estimate's design variance over that in a simple random sample of as many records.

For a mean in a domain of `n` records whose weights sum to `N`, the second is `s^2/n`, where `s^2` is `n/(n - 1)` times
the weighted variance. It is multiplied by `1 - n/N` if the design has a finite-population correction too. Both
variances are averaged over the copies, so the ratio shows the sample design alone, and not the imputation.
"""

from dataclasses import replace

import numpy as np

from censussyn.query.variance.linearized import Linearized


def with_design_effects(result: Linearized, spread: np.ndarray, size: np.ndarray) -> Linearized:
    """`spread` is the weighted variance of the values that a row is the mean of, and `size` is `N`: copies by rows."""
    records = result.per_row(result.moments.records)
    with np.errstate(divide="ignore", invalid="ignore"):
        correction = 1 - records / size if result.design.fractions.any() else np.ones_like(size)
        # Rounding aside, a domain that was sampled whole has no sampling variance to compare with.
        simple = (spread * np.where(correction > 1e-9, correction, np.nan) / (records - 1)).mean(axis=0)
        effects = result.components().u_corrected / simple
    return replace(result, design_effects=np.where((simple > 0) & ~result.lacks_variance, effects, np.nan))
