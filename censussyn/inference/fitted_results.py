"""What a fitted statsmodels result says of its parameters. Its classes share no base, so attributes tell them apart."""

from typing import Any

import numpy as np
import pandas as pd


def parameters_of(result: Any) -> tuple[object, object]:
    """The estimates, named where the model names them, and their covariance matrix."""
    params, covariance = result.params, result.cov_params()
    names = getattr(getattr(result, "model", None), "exog_names", None)
    if np.ndim(params) == 2:  # a column for each equation
        table = params if isinstance(params, pd.DataFrame) else pd.DataFrame(params, names)
        return pd.Series({f"{a}: {b}": value for a in table for b, value in table[a].items()}), np.asarray(covariance)
    if hasattr(result, "cov_re_unscaled"):
        # A mixed model holds its variance components as ratios to the residual variance.
        factors = np.where(np.arange(len(params)) < result.k_fe, 1.0, result.scale)
        params, covariance = params * factors, covariance * np.outer(factors, factors)
    if not isinstance(params, pd.Series) and names and len(names) == len(params):
        params = pd.Series(params, names)
    return params, covariance


def df_of(result: Any) -> float | None:
    """The complete-data degrees of freedom. Errors that are robust to clusters have those of the clusters."""
    return getattr(result, "df_resid_inference", getattr(result, "df_resid", None))


def outcomes_of(result: Any) -> tuple[str, ...]:
    """A multinomial model's outcomes, with the reference first. Empty for other models."""
    outcomes = getattr(getattr(result, "model", None), "_ynames_map", {})
    return tuple(str(outcomes[position]) for position in sorted(outcomes))
