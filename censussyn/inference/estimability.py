"""The parameters of a fitted statsmodels result that its data don't determine.

For a level with no record, or for collinear terms, statsmodels reports one of many solutions, often with a small
standard error. A coefficient is determined only if every vector in the null space of the regressors is 0 at its place.
"""

from typing import Any

import numpy as np

from censussyn.inference.fitted_results import model_of, outcomes_of

COLLINEAR = "not estimable: collinear with other terms, or its level has no record, in at least one copy"

_RANK_TOLERANCE = 1e-12


def undetermined(result: Any, count: int) -> np.ndarray:
    """Whether each of the fit's `count` parameters is arbitrary."""
    model, found = model_of(result), np.zeros(count, dtype=bool)
    regressors = getattr(model, "wexog", getattr(model, "exog", None))
    if not isinstance(regressors, np.ndarray) or regressors.ndim != 2 or not 0 < regressors.shape[1] <= count:
        return found
    # An ordered model's thresholds and a Cox model's baseline hazard take the place of an intercept.
    has_baseline = hasattr(model, "k_levels") or hasattr(model, "surv")
    columns = _collinear(np.column_stack([regressors, np.ones(len(regressors))]) if has_baseline else regressors)
    if outcomes_of(result) and hasattr(model, "wendog"):
        empty = ~model.wendog.any(axis=0)
        return (columns | empty[1:, None] | empty[0]).ravel()

    width, start = regressors.shape[1], 0
    if hasattr(model, "exog_infl"):  # zero inflation: its own equation comes first
        start = model.k_inflate
        found[:start] = _collinear(np.asarray(model.exog_infl).reshape(len(regressors), -1))
    elif hasattr(result, "results_zero"):  # a hurdle: two equations in the same regressors
        start = len(result.results_zero.params)
        found[:width] = columns
    found[start : start + width] = columns[:width]
    if hasattr(model, "k_levels"):
        # The intercept is the first threshold. With an outcome that no record has, some are infinite.
        found[width] = columns[width]
        found[width:] |= len(np.unique(model.endog)) < len(model.labels)
    return found


def _collinear(regressors: np.ndarray) -> np.ndarray:
    """Whether each column is zero, or is part of a linear dependence."""
    triangle = np.linalg.qr(np.asarray(regressors, dtype=float), mode="r")
    lengths = np.linalg.norm(triangle, axis=0)
    _, values, vectors = np.linalg.svd(triangle / np.where(lengths > 0, lengths, 1))
    rank = (values > _RANK_TOLERANCE * values[0]).sum()
    return np.linalg.norm(vectors[rank:], axis=0) > 1e-6
