"""Estimating a study's estimands from a release: with its own estimators, or with the papers' textbook ones."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from censussyn.compute.graphs import broadcast, call, compute_here
from censussyn.inference.per_copy_results import Answers
from censussyn.inference.pooling import Pooling
from censussyn.inference.table import COLUMNS
from censussyn.io.store import Copies
from censussyn.query.queryable import Queryable
from censussyn.query.requests import Request, row_names
from censussyn.query.results import tabulate
from censussyn.query.source import Block


def ask(release: Queryable, queries: Sequence[Request], rules: Sequence[str | None] = (None,)) -> list[pd.DataFrame]:
    """For each rule, the rows of all the queries. The rules share one pass over the records."""
    built = [query.build(release) for query in queries]
    graphs = [
        call(tabulate, one._linearized, replace(one._options, rule=rule or one._options.rule))
        for rule in rules
        for one in built
    ]
    tables = iter(compute_here("", graphs))
    return [_stacked(queries, [next(tables) for _ in queries]) for _ in rules]


def _stacked(queries: Sequence[Request], tables: list[pd.DataFrame]) -> pd.DataFrame:
    names = [name for query, table in zip(queries, tables, strict=True) for name in row_names(query, table)]
    columns = {name: np.concatenate([table[name].to_numpy() for table in tables]) for name in COLUMNS[1:]}
    return pd.DataFrame({"estimand": names} | columns)


def first_copies(release: Queryable, copies: Copies) -> Queryable:
    """The release with only its first (m1, m2, m3) copies. Copies are exchangeable, so that is a valid release."""
    source = release._source
    blocks = [
        broadcast(
            Block({name: values[tuple(map(slice, copies[: values.ndim - 1]))] for name, values in block.held.items()})
        )
        for block in compute_here("", source.handles)
    ]
    return Queryable(replace(source, copies=copies, handles=blocks))


def columns_of(release: Queryable, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Whole columns of a release, each with the shape (l, i, j, record)."""
    blocks = compute_here("", release._source.handles)
    whole = {name: np.concatenate([block.read(name) for block in blocks], axis=-1) for name in names}
    return {name: np.broadcast_to(values, (*release.copies, values.shape[-1])) for name, values in whole.items()}


def textbook(columns: Mapping[str, np.ndarray], response: str, regressors: Sequence[str] = ()) -> Answers:
    """Least squares with its classical covariance, in each copy. With no regressors, that is the mean."""
    y = columns[response]
    design = np.stack([np.ones(y.shape), *(columns[name] for name in regressors)], axis=-2)
    inverse, products = np.linalg.inv(design @ design.mT), design @ y[..., None]
    slopes = inverse @ products
    residual = (np.vecdot(y, y) - (slopes * products).sum(axis=(-2, -1))) / (y.shape[-1] - design.shape[-2])
    covariances = inverse * residual[..., None, None]
    terms = [f"{response} on {name}" for name in ("1", *regressors)] if regressors else [f"mean of {response}"]
    return Answers(terms, slopes[..., 0], np.diagonal(covariances, axis1=3, axis2=4), covariances, None)


def some_of(answers: Answers, copies: Copies, terms: slice = slice(None), *, as_one_level: bool = False) -> Answers:
    """The estimates of the first copies, for some terms.

    `as_one_level` puts all the copies along `l`, as the rules for missing or fully synthetic data expect.
    """

    def cut(values: np.ndarray) -> np.ndarray:
        values = values[(*map(slice, copies), *[terms] * (values.ndim - 3))]
        return values.reshape(-1, 1, 1, *values.shape[3:]) if as_one_level else values

    assert answers.covariances is not None
    return Answers(answers.terms[terms], cut(answers.estimates), cut(answers.variances), cut(answers.covariances), None)


def pooling(answers: Answers, rule: str, fraction: float | None = None) -> Pooling:
    return Pooling(answers, rule, fraction, np.inf, 0.95, details=False)


def side_by_side(*parts: Answers) -> Answers:
    """Several estimators' terms, to be pooled at once. Their covariances are not kept."""
    estimates, variances = (
        np.concatenate([getattr(p, name) for p in parts], -1) for name in ("estimates", "variances")
    )
    terms = [term for part in parts for term in part.terms]
    return Answers(terms, estimates, variances, variances[..., None] * np.eye(len(terms)), None)


def pooled(
    case: str, answers: Answers, rule: str, truth: Sequence[float] | np.ndarray, fraction: float | None = None
) -> pd.DataFrame:
    """A trial's rows: the estimates combined by `rule`, beside their true values."""
    table = pd.DataFrame(pooling(answers, rule, fraction).table())
    return table.rename(columns={"term": "estimand"}).assign(case=case, truth=truth)
