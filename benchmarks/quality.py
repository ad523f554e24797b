"""How close synthetic copies of the workload's census come to the census before its gaps."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
import pandas as pd

from censussyn.studies.workload import INCOMPLETE, LEVELS, NUMBERS

_BINS = 10
_MEANS = ["x1", "x2", *(f"c3 = {level}" for level in range(LEVELS["c3"]))]
_DOMAINS, _RESPONSES = ("c2", "c4"), ("x1", "x2", "x3")


def estimands() -> pd.MultiIndex:
    """The kind and name of each of the `estimates`."""
    rows = [("means and shares", mean) for mean in _MEANS]
    for domain in _DOMAINS:
        rows += [("in domains", f"{mean}, {domain} = {level}") for level in range(LEVELS[domain]) for mean in _MEANS]
    for response in _RESPONSES:
        rows.append(("intercepts", f"{response} ~ 1"))
        rows += [("slopes", f"{response} ~ {name}") for name in NUMBERS if name != response]
        rows += [("effects of c3", f"{response} ~ c3 = {level}") for level in range(1, LEVELS["c3"])]
    return pd.MultiIndex.from_tuples(rows, names=["kind", "estimand"])


def estimates(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Means and shares, overall and by `c2` and `c4`, and three regressions; with their standard errors."""
    values = pd.concat([frame[["x1", "x2"]], pd.get_dummies(frame.c3, dtype=float)], axis=1)
    found, errors = [values.mean().to_numpy()], [values.sem().to_numpy()]
    for domain in _DOMAINS:
        grouped = values.groupby(frame[domain])
        found.append(grouped.mean().to_numpy().ravel())
        errors.append(grouped.sem().to_numpy().ravel())
    for response in _RESPONSES:
        dummies = pd.get_dummies(frame.c3, drop_first=True)
        regressors = np.column_stack([np.ones(len(frame)), frame[NUMBERS].drop(columns=response), dummies])
        inverse = np.linalg.inv(regressors.T @ regressors)
        found.append(slopes := inverse @ (regressors.T @ frame[response].to_numpy()))
        errors.append(np.sqrt(np.diag(inverse)) * (frame[response] - regressors @ slopes).std())
    return np.concatenate(found), np.concatenate(errors)


def _tables(frame: pd.DataFrame, edges: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The shares in every two-way table with an imputed or replaced column. Numbers are cut at deciles."""
    codes = {name: np.searchsorted(edges[name], frame[name]) if name in edges else frame[name] for name in frame}
    width = max(_BINS, *LEVELS.values())
    pairs = [pair for pair in combinations(sorted(codes), 2) if set(pair) & set(INCOMPLETE)]
    return [np.bincount(codes[a] * width + codes[b], minlength=width**2) / len(frame) for a, b in pairs]


def closeness(truth: pd.DataFrame, copies: Iterable[pd.DataFrame]) -> dict[str, float]:
    """Errors of the pooled estimates are in standard errors of a sample as large as the census."""
    as_codes = dict.fromkeys(LEVELS, "int64")
    truth = truth.astype(as_codes)
    edges = {name: np.quantile(truth[name], np.arange(1, _BINS) / _BINS) for name in NUMBERS}
    (values, errors), tables = estimates(truth), _tables(truth, edges)
    found, distances = [], []
    for copy in copies:
        copy = copy[truth.columns].astype(dict.fromkeys(LEVELS, "float64")).astype(as_codes)
        found.append(estimates(copy)[0])
        distances += [np.abs(a - b).sum() / 2 for a, b in zip(_tables(copy, edges), tables, strict=True)]
    missed = (np.mean(found, axis=0) - values) / errors
    return {
        "estimands": len(missed),
        "rms_error": float(np.sqrt(np.mean(missed**2))),
        "worst_error": float(np.abs(missed).max()),
        "two_way_distance": float(np.mean(distances)),
    }
