"""What a fitted statsmodels result says of its parameters. Its classes share no base, so attributes tell them apart."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from censussyn.errors import InputError

UNCONVERGED = "the fit did not converge in some copies"
FREQUENCY_WEIGHTS = "the fit counts weights as repeated records, so with survey weights the interval is too narrow"
FEW_GROUPS = "this variance component rests on few groups, so the interval may be too narrow"

_MANY_GROUPS = 50


def parameters_of(result: Any) -> tuple[object, object]:
    """The estimates, named where the model names them, and their covariance matrix."""
    try:
        params, covariance = result.params, result.cov_params()
    except ValueError as error:
        raise InputError(
            f"statsmodels gives no covariance matrix for a copy's fit: {str(error).rstrip('.')}. "
            "Return the pair (estimates, variances), or fit a simpler model."
        ) from None
    names = getattr(model_of(result), "exog_names", None)
    if np.ndim(params) == 2:  # a column for each equation
        table = params if isinstance(params, pd.DataFrame) else pd.DataFrame(params, names)
        return pd.Series({f"{a}: {b}": value for a in table for b, value in table[a].items()}), np.asarray(covariance)
    if _is_mixed(result):
        # A mixed model holds its variance components as ratios to the residual variance.
        factors = np.where(np.arange(len(params)) < result.k_fe, 1.0, result.scale)
        params, covariance = params * factors, covariance * np.outer(factors, factors)
    if not isinstance(params, pd.Series) and names and len(names) == len(params):
        params = pd.Series(params, names)
    return params, covariance


def model_of(result: Any) -> Any:
    return getattr(result, "model", None)


def _is_mixed(result: Any) -> bool:
    return hasattr(result, "cov_re_unscaled")


def df_of(result: Any) -> np.ndarray | float | None:
    """The complete-data degrees of freedom, of all the parameters or of each.

    Errors that are robust to clusters have the clusters' df. A Cox model's information lies in its events.
    """
    model = model_of(result)
    if _is_mixed(result):
        return _mixed_df(result)
    if getattr(result, "df_resid_inference", None) is not None:
        return result.df_resid_inference
    if hasattr(model, "cov_struct"):  # generalized estimating equations
        return max(1, model.num_group - 1)
    is_cox = hasattr(model, "surv")
    options = getattr(result, "cov_kwds", None) or {}
    groups = getattr(result, "groups", model.groups) if is_cox else options.get("groups")
    if groups is not None:
        ways = np.asarray(groups).T if np.ndim(groups) == 2 and not isinstance(groups, tuple) else groups
        return max(1, min(len(np.unique(way)) for way in np.atleast_2d(ways)) - 1)
    return max(1, model.status.sum() - len(result.params)) if is_cox else getattr(result, "df_resid", None)


def _groups_in(model: Any) -> int:
    """A mixed model's groups. Crossed effects are written as one group, and then the fewest levels count."""
    if model.n_groups > 1:
        return model.n_groups
    return min((matrices[0].shape[1] for matrices in model.exog_vc.mats), default=1)


def _mixed_df(result: Any) -> np.ndarray:
    """The groups' df for a parameter that is estimated by comparing groups, and the residual df for the others.

    A coefficient is of the first kind if its regressor has a random slope, or varies more between groups than within.
    """
    model = result.model
    regressors = pd.DataFrame(model.exog)
    within = (regressors - regressors.groupby(np.asarray(model.groups)).transform("mean")).var().to_numpy()
    between = (within <= regressors.var().to_numpy() / 2) | (np.ptp(model.exog, axis=0) == 0)
    df = np.full(len(result.params), max(1.0, _groups_in(model) - max(1, between.sum())))
    if model.n_groups > 1:
        random = [] if model.exog_re is None else model.exog_re.T
        varies = np.array([any(np.array_equal(column, slope) for slope in random) for column in model.exog.T])
        df[np.flatnonzero(~between & ~varies)] = result.df_resid
    return df


def outcomes_of(result: Any) -> tuple[str, ...]:
    """A multinomial model's outcomes, with the reference first. Empty for other models."""
    outcomes = getattr(model_of(result), "_ynames_map", {})
    return tuple(str(outcomes[position]) for position in sorted(outcomes))


def unnamed_regressors(result: Any) -> int | None:
    """The number of regressors, if they came as a plain array, and so are known only by position."""
    regressors = getattr(getattr(model_of(result), "data", None), "orig_exog", None)
    return regressors.shape[-1] if isinstance(regressors, np.ndarray) and not _levels_of(result) else None


def references_of(result: Any, terms: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """For each factor, the levels that have no coefficient of their own. The coefficients are relative to these."""
    names = "\n".join(terms)
    references = {
        factor: tuple(
            str(level) for level in levels if f"{factor}[T.{level}]" not in names and f"{factor}[{level}]" not in names
        )
        for factor, levels in _levels_of(result).items()
    }
    model = model_of(result)
    if hasattr(model, "ncut"):  # a nominal GEE compares each outcome with the last
        references["the outcome"] = (str(model.endog_values[-1]),)
    return references


def _levels_of(result: Any) -> Mapping[str, Sequence[object]]:
    """The levels of a formula's factors, from patsy's or formulaic's record of them."""
    data = getattr(model_of(result), "data", None)
    coding: Any = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if hasattr(coding, "factor_infos"):
        return {factor.name(): info.categories for factor, info in coding.factor_infos.items() if info.categories}
    states = getattr(coding, "encoder_state", {})
    return {factor: state["categories"] for factor, (_, state) in states.items() if "categories" in state}


def origins_of(result: Any, terms: Sequence[str]) -> dict[str, str]:
    """For each threshold of an ordered model, the one before it. All but the first are the log of a step from that."""
    count = getattr(model_of(result), "k_levels", 1) - 1
    return {term: before for before, term in pairwise(["", *terms[len(terms) - count :]])}


def notes_of(result: Any, terms: Sequence[str]) -> dict[str, Sequence[str]]:
    """For each caution about the fit, the terms that it applies to."""
    model, notes = model_of(result), {}
    if not np.all((getattr(result, "mle_retvals", None) or {}).get("converged", getattr(result, "converged", True))):
        notes[UNCONVERGED] = terms
    if (weights := getattr(model, "freq_weights", None)) is not None and (np.asarray(weights) > 1).any():
        notes[FREQUENCY_WEIGHTS] = terms
    if _is_mixed(result) and _groups_in(model) < _MANY_GROUPS:
        notes[FEW_GROUPS] = terms[result.k_fe :]
    return notes
