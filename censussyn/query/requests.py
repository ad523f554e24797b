"""Running queries that are written as data: a specification's estimands, or the arguments of a command or flow."""

from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd

from censussyn.compute.graphs import call
from censussyn.errors import InputError
from censussyn.query.estimators.families import FAMILIES
from censussyn.query.queryable import Queryable
from censussyn.query.results import Estimates, LazyTable
from censussyn.spec.columns import CATEGORICAL
from censussyn.spec.model import Spec
from censussyn.spec.queries import Estimator, Query

_WITH_DESIGN_EFFECT = ("mean", "total", "proportion", "ratio", "crosstab")


class Request(Query):
    """A query written as data, which can be put to any set of copies."""

    estimator: Estimator | Literal["correlation", "r_squared"]  # type: ignore[assignment]
    deff: bool = False

    def build(self, release: Queryable) -> Estimates:
        options = self.model_dump(exclude={"estimator", "target", "contrast", "deff"}, exclude_none=True)
        if self.deff:
            if self.estimator not in _WITH_DESIGN_EFFECT or self.contrast:
                raise InputError(f"The option deff is for {', '.join(_WITH_DESIGN_EFFECT)}, with no contrast.")
            options["deff"] = True
        for option, estimator in (("q", "quantile"), ("share", "crosstab")):
            if option in options and self.estimator != estimator:
                raise InputError(f"The option {option} is for {estimator} alone.")
        estimates = getattr(release, self.estimator)(*self._targets(release.columns), **options)
        return estimates.contrast(self.contrast) if self.contrast else estimates

    def _targets(self, columns: list[str]) -> list[str]:
        targets = [self.target] if isinstance(self.target, str) else self.target
        if self.estimator == "ratio" and len(targets) == 1 and targets[0].count("/") == 1 and targets[0] not in columns:
            targets = [part.strip() for part in targets[0].split("/")]
        if self.estimator in ("ratio", "crosstab", "correlation"):
            if len(targets) != 2:
                raise InputError(f"{self.estimator} takes two columns.")
        elif len(targets) != 1:
            raise InputError(
                f"{self.estimator} takes one column, expression or formula. Put it in quotes if it has spaces."
            )
        return targets


def estimands_of(spec: Spec, gaps: Mapping[str, int]) -> list[Request]:
    """The estimands listed, or else the mean or shares of each released column that is replaced or has gaps.

    `gaps` counts each column's missing values.
    """
    if spec.estimands:
        return [Request(**vars(query)) for query in spec.estimands]
    columns = {name: column for name, column in spec.columns.items() if column.release}
    drawn = [name for name in columns if name in spec.replaced or gaps.get(name)] or list(columns)
    return [Request(estimator="proportion" if columns[n].type in CATEGORICAL else "mean", target=n) for n in drawn]


def row_names(query: Query, table: pd.DataFrame) -> list[str]:
    """Each row of a query's answer, in words."""
    target = query.target if isinstance(query.target, str) else ", ".join(query.target)
    title = f"{query.estimator} {target}" if query.estimator in FAMILIES else f"{query.estimator} of {target}"
    if query.where:
        title += f" where {query.where}"
    groups = list(table.columns)[: list(table.columns).index("term")]
    names = []
    for *levels, term in zip(*(table[name].tolist() for name in (*groups, "term")), strict=True):
        parts = [f"{name} = {level}" for name, level in zip(groups, levels, strict=True)]
        if term not in (target, query.estimator):
            parts.append(term)
        names.append(f"{title}: {', '.join(parts)}" if parts else title)
    return names


def answer(release: Queryable, requests: Sequence[Request]) -> LazyTable:
    """One table for a batch, whose queries share their reads. Several are told apart by the column `query`."""
    built = []
    for number, request in enumerate(requests, 1):
        try:
            built.append(request.build(release))
        except InputError as error:
            raise InputError(*(f"Query {number}: {problem}" for problem in error.problems)) from None
    if len(built) == 1:
        return built[0]
    return LazyTable(call(_stack, *(estimates._table for estimates in built)), f"batch of {len(built)} queries")


def _stack(*tables: pd.DataFrame) -> pd.DataFrame:
    # A group's column is empty in the other queries' rows, which would turn its integers into floats.
    groups = [table.loc[:, :"term"].astype("str") for table in tables]
    keys = pd.concat(groups, ignore_index=True)
    values = pd.concat([table.loc[:, "estimate":] for table in tables], ignore_index=True)
    numbers = [number for number, table in enumerate(tables, 1) for _ in range(len(table))]
    keys = keys[[*keys.columns.drop("term"), "term"]].rename(columns={"query": "by_query"})
    return pd.concat([pd.DataFrame({"query": numbers}), keys, values], axis=1)
