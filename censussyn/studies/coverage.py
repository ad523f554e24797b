"""Repeated releases, and how their intervals fare against the true values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from censussyn.graphs import call, each
from censussyn.pipeline.in_memory import census_of, release_in_memory
from censussyn.query.requests import Request
from censussyn.spec.model import Spec

Population = Callable[[np.random.Generator], tuple[pd.DataFrame, np.ndarray]]
"""Draws a census with gaps, and the true value of each row of the study's queries."""


@dataclass(frozen=True)
class Study:
    spec: Spec
    population: Population
    queries: Sequence[Request]
    rules: Sequence[str | None] = (None,)

    def repeat(self, repetitions: int, seed: int) -> Delayed:
        """One row for each rule and estimand."""
        return call(_summarize, *each(_repetition, [(number,) for number in range(repetitions)], self, seed))


def _repetition(number: int, study: Study, seed: int) -> pd.DataFrame:
    frame, truth = study.population(np.random.default_rng([seed, number]))
    release = release_in_memory(study.spec, census_of(frame, study.spec), f"{seed}-{number}")
    asked = [query.model_copy(update={"rule": rule}) for rule in study.rules for query in study.queries]
    tables = dask.compute(*(query.build(release) for query in asked), scheduler="sync")
    rows = [
        table.assign(rule=query.rule or "default", estimand=_names(query, table))
        for query, table in zip(asked, tables, strict=True)
    ]
    return pd.concat(rows, ignore_index=True).assign(truth=np.tile(truth, len(study.rules)))


def _names(query: Request, table: pd.DataFrame) -> list[str]:
    keys = table.loc[:, :"term"].astype(str).to_numpy()
    domain = f" where {query.where}" if query.where else ""
    return [f"{query.estimator} {query.target}{domain}: {', '.join(key)}" for key in keys]


def _summarize(*repetitions: pd.DataFrame) -> pd.DataFrame:
    rows = pd.concat(repetitions)
    error = rows.estimate - rows.truth
    rows = rows.assign(
        error=error,
        squared_error=error**2,
        variance=rows.std_error**2,
        covered=(rows.lower <= rows.truth) & (rows.truth <= rows.upper),
        width=rows.upper - rows.lower,
    )
    means = rows.groupby(["rule", "estimand"], sort=False)[
        ["error", "squared_error", "variance", "covered", "width"]
    ].mean()
    return pd.DataFrame(
        {
            "bias_in_errors": means.error / np.sqrt(means.variance),
            "variance_ratio": means.variance / means.squared_error,
            "coverage": means.covered,
            "mc_error": np.sqrt(means.covered * (1 - means.covered) / len(repetitions)),
            "width": means.width,
        }
    ).reset_index()
