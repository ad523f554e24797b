"""A query written as data, for the command line and for deployments."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd
from pydantic import BaseModel, ConfigDict

from censussyn.errors import InputError
from censussyn.graphs import call
from censussyn.query.estimators import Queryable
from censussyn.query.results import Estimates, Lazy

Estimator = Literal["mean", "total", "proportion", "ratio", "median", "quantile", "crosstab", "ols", "logit", "poisson"]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid")

    estimator: Estimator
    target: str | list[str]
    """A column, an expression or a formula; two of them for a ratio or a table."""
    by: list[str] | str = []
    where: str | None = None
    rule: str | None = None
    level: float = 0.95
    details: bool = False
    q: list[float] | float | None = None
    share: Literal["cell", "row", "column"] | None = None
    contrast: list[str] | str = []

    def build(self, release: Queryable) -> Estimates:
        options = self.model_dump(exclude={"estimator", "target", "contrast"}, exclude_none=True)
        for option, estimator in (("q", "quantile"), ("share", "crosstab")):
            if option in options and self.estimator != estimator:
                raise InputError(f"The option {option} is for {estimator} alone.")
        estimates = getattr(release, self.estimator)(*self._targets(release.columns), **options)
        return estimates.contrast(self.contrast) if self.contrast else estimates

    def _targets(self, columns: list[str]) -> list[str]:
        targets = [self.target] if isinstance(self.target, str) else self.target
        if self.estimator == "ratio" and len(targets) == 1 and targets[0].count("/") == 1 and targets[0] not in columns:
            targets = [part.strip() for part in targets[0].split("/")]
        if self.estimator in ("ratio", "crosstab"):
            if len(targets) != 2:
                raise InputError(f"{self.estimator} takes two columns.")
        elif len(targets) != 1:
            raise InputError(
                f"{self.estimator} takes one column, expression or formula. Put it in quotes if it has spaces."
            )
        return targets


def answer(release: Queryable, requests: Sequence[Request]) -> Lazy:
    """One table for a batch, whose queries share their reads. Several are told apart by the column `query`."""
    built = []
    for number, request in enumerate(requests, 1):
        try:
            built.append(request.build(release))
        except InputError as error:
            raise InputError(*(f"Query {number}: {problem}" for problem in error.problems)) from None
    if len(built) == 1:
        return built[0]
    return Lazy(call(_stack, *(estimates._table for estimates in built)), f"batch of {len(built)} queries")


def _stack(*tables: pd.DataFrame) -> pd.DataFrame:
    # A group's column is empty in the other queries' rows, which would turn its integers into floats.
    groups = [table.loc[:, :"term"].astype("str") for table in tables]
    keys = pd.concat(groups, ignore_index=True)
    values = pd.concat([table.loc[:, "estimate":] for table in tables], ignore_index=True)
    numbers = [number for number, table in enumerate(tables, 1) for _ in range(len(table))]
    keys = keys[[*keys.columns.drop("term"), "term"]].rename(columns={"query": "by_query"})
    return pd.concat([pd.DataFrame({"query": numbers}), keys, values], axis=1)
