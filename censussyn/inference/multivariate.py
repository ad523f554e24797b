"""Tests of several estimands at once, after Kinney and Reiter (2010).

The between-copy covariance matrices are too noisy to invert, so each is replaced by its average trace against the
within-copy covariance: their (9) and (10). The statistic is referred to an F distribution. For two stages its
denominator df is their (11), or (16) with few copies; for one stage it is that of Li, Raghunathan and Rubin (1991) or
Reiter (2007). The likelihood ratio test is their (17). docs/rules.md extends both tests to three stages.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from censussyn.errors import InputError
from censussyn.inference.components import Components, MeanSquares
from censussyn.inference.rules import CENSUS_RULES, NEGATIVE, combine

_RANK_TOLERANCE = 1e-9


def whitener(covariance: np.ndarray) -> np.ndarray:
    """A matrix that turns the estimates into uncorrelated ones of unit variance. Its rows number the rank."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    eigenvalues, vectors = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = eigenvalues > _RANK_TOLERANCE
    if not kept.any():
        raise InputError("These estimates have no variance, so there is nothing to test.")
    return (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T * scale


def traces(components: Components) -> Components:
    """Each component's mean over the terms. Of whitened estimates, that is its matrix's average trace."""

    def mean(squares: MeanSquares) -> MeanSquares:
        return MeanSquares(*(np.mean(square) for square in vars(squares).values()))

    return replace(
        components,
        whole=mean(components.whole),
        strata=mean(components.strata),
        sampled=mean(components.sampled),
        u=np.mean(components.u, keepdims=True).squeeze(),
        u_corrected=np.mean(components.u_corrected, keepdims=True).squeeze(),
        df_complete=np.min(components.df_complete),
    )


def f_test(
    name: str, rule: str, distance: float, average: Components, k: float, notes: list[str] | None = None
) -> pd.DataFrame:
    """The F test that `k` estimands are all zero, as a table of one row.

    `distance` is the mean of the squared pooled estimates, and `average` holds their components' average traces. Both
    are on a scale where the within-copy variance is about 1.
    """
    if rule == "full":
        raise InputError("There is no test for the rule 'full'.")
    variance = combine(rule, replace(average, df_complete=np.array(np.inf)))
    if not variance.total > 0:
        raise InputError("These estimates have no variance, so there is nothing to test.")
    df_complete = float(average.df_complete)
    with np.errstate(divide="ignore"):
        if rule in CENSUS_RULES:
            df = 1 / (1 / (k * variance.df) + np.divide(1, df_complete))
        else:
            df = _survey_df(average, k, bool(variance.negative), df_complete)
    statistic = max(0.0, distance / float(variance.total))
    p_value = fdtrc(k, df, statistic) if df < 1e9 else chdtrc(k, k * statistic)
    cautions = list(notes or [])
    if variance.negative:
        cautions.append(NEGATIVE)
    note = "; ".join(cautions)
    row = {"test": name, "statistic": statistic, "df1": float(k), "df2": float(df), "p_value": p_value, "note": note}
    return pd.DataFrame([row])


def _survey_df(average: Components, k: float, negative: bool, df_complete: float) -> float:
    """The denominator df under the rules `missing`, `partial` and `two-stage`."""
    m1, _, m3 = average.copies
    # The relative increases in variance: Kinney and Reiter's (9) and (10).
    between = float((1 + 1 / m1) * average.whole.b / average.u_corrected)
    within = 0.0 if negative else float(average.whole.w2 / m3 / average.u_corrected)
    if between == within == 0:
        return df_complete
    if m3 == 1:
        return _one_stage_df(between, k, m1, df_complete)
    if m1 == 1:
        return min(df_complete, _one_stage_df(within, k, m3, np.inf))
    v_b, v_w = k * (m1 - 1), k * m1 * (m3 - 1)
    if min(v_b, v_w) <= 4:  # Kinney and Reiter's (16)
        return min(df_complete, (1 + between - within) ** 2 / (between**2 / v_b + within**2 / v_w))
    a, c = between * v_b / (v_b - 2), within * v_w / (v_w - 2)
    return min(df_complete, 4 + (1 + a - c) ** 2 / (a**2 / (v_b - 4) + c**2 / (v_w - 4)))  # their (11)


def _one_stage_df(r: float, k: float, m: int, df_complete: float) -> float:
    """Li, Raghunathan and Rubin (1991), or Reiter (2007) where the complete-data df is known and large enough."""
    t = k * (m - 1)
    if t <= 4:
        return min(df_complete, t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2)
    large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    a, adjusted = r * t / (t - 2), df_complete * (1 - 2 / (df_complete + 3))
    c1, c2 = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
    if np.isinf(df_complete) or c2 <= 0:
        return min(df_complete, large_sample)
    second_order = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    second_order += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + a**2 * second_order / (t - 4))


def likelihood_ratio_traces(statistics: np.ndarray, copies: tuple[int, int, int], k: int) -> MeanSquares:
    """The average traces implied by likelihood ratios, as in Meng and Rubin (1992) and Kinney and Reiter's (17).

    `statistics` holds four means over the copies of the likelihood ratio statistic: at each copy's own parameters,
    then at the parameters averaged over `j`, over `(i, j)` and over all copies. Each drop gives one mean square.
    """
    drops = np.maximum(0, -np.diff(statistics))
    w2, w1, b = (
        drop * m / (k * (m - 1)) if m > 1 else np.array(0.0) for drop, m in zip(drops, copies[::-1], strict=True)
    )
    return MeanSquares(b, w1, w2)
