"""The questions that can be put to any set of copies. Each method builds a graph and computes nothing."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import numpy as np

from censussyn.compute.graphs import call
from censussyn.errors import InputError, suggest
from censussyn.inference.rules import CENSUS_RULES, check_rule
from censussyn.inference.table import check_level
from censussyn.query import frames
from censussyn.query.applying import apply_to_copies
from censussyn.query.domains import Domains
from censussyn.query.estimators import model_tests, quantiles, ratios, regression, shares
from censussyn.query.estimators.families import FAMILIES
from censussyn.query.factors import Factor, tree_of
from censussyn.query.formula.parsing import Formula
from censussyn.query.hypotheses import independence_test
from censussyn.query.results import Estimates, Lazy, Options
from censussyn.query.source import Source
from censussyn.spec.expressions import Expression, is_condition

if TYPE_CHECKING:
    import dask.dataframe
    import pandas


class Keywords(TypedDict, total=False):
    """The options that every estimator takes."""

    by: str | Sequence[str] | None
    where: str | None
    rule: str | None
    level: float
    details: bool


def _listed(by: str | Sequence[str] | None) -> list[str]:
    return [by] if isinstance(by, str) else list(by or [])


class Queryable:
    """Estimators take the same options:

    - `by`: columns or conditions whose combinations each get their own rows;
    - `where`: a condition that records must meet. Both are estimated as domains of the whole design;
    - `rule`: the combining rule, by default the one that fits the release;
    - `level`: the confidence level, 0.95 by default;
    - `details`: also show each row's sample size, sources of variance and Monte Carlo error.
    """

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def columns(self) -> list[str]:
        return list(self._source.columns)

    @property
    def copies(self) -> tuple[int, int, int]:
        """m1, m2 and m3."""
        return self._source.copies

    def frame(
        self, l: int = 0, i: int = 0, j: int = 0, *, columns: Sequence[str] | None = None
    ) -> "dask.dataframe.DataFrame":
        """One copy as a Dask DataFrame with labels, `_stratum` and `_weight`."""
        return frames.lazy_frame(self._source, (l, i, j), columns)

    def mean(self, column: str, **options: Unpack[Keywords]) -> Estimates:
        """The mean of a column or an expression, among the records to which it applies."""
        if is_condition(tree_of(column, self._source.columns)):
            return self.proportion(column, **options)
        if column in self._source.columns and self._source.columns[column].categorical:
            raise InputError(f"Column {column!r} holds labels, not numbers. Ask for its proportion.")
        return self._ratio(f"mean of {column}", column, column, None, options)

    def total(self, column: str, **options: Unpack[Keywords]) -> Estimates:
        """The population total of a column or an expression. Of a condition, it is the count that meet it."""
        return self._ratio(f"total of {column}", column, column, None, options, total=True)

    def proportion(self, column: str, **options: Unpack[Keywords]) -> Estimates:
        """The share of each of a column's labels, or the share that meets a condition."""
        factor = Factor.of(column, self._source.columns)
        domains, settings = self._prepare([factor], options)
        graph = shares.shares(self._source, domains, [factor], None, pooled=settings.rule in CENSUS_RULES)
        return Estimates(graph, settings, f"proportions of {column}")

    def ratio(self, numerator: str, denominator: str, **options: Unpack[Keywords]) -> Estimates:
        """One total over another, among the records to which both apply."""
        term = f"{numerator} / {denominator}"
        return self._ratio(f"ratio {term}", term, numerator, denominator, options)

    def quantile(self, column: str, q: float | Sequence[float] = 0.5, **options: Unpack[Keywords]) -> Estimates:
        """The smallest value at or below which the share `q` of the population lies."""
        probabilities = np.ravel(q)
        if (
            probabilities.dtype.kind != "f"
            or not len(probabilities)
            or not ((probabilities > 0) & (probabilities < 1)).all()
        ):
            raise InputError("A quantile is a share strictly between 0 and 1, such as 0.5 for the median.")
        values = self._expression(column)
        domains, settings = self._prepare([values], options)
        graph = quantiles.quantiles(self._source, domains, values, column, probabilities)
        return Estimates(graph, settings, f"quantiles of {column}")

    def median(self, column: str, **options: Unpack[Keywords]) -> Estimates:
        return self.quantile(column, 0.5, **options)

    def crosstab(
        self, rows: str, columns: str, *, share: Literal["cell", "row", "column"] = "cell", **options: Unpack[Keywords]
    ) -> Estimates:
        """A line for each cell of a two-way table, with its share of the whole table, its row or its column."""
        if share not in ("cell", "row", "column") or rows.strip("`") == columns.strip("`"):
            raise InputError('A table needs two different columns, and share = "cell", "row" or "column".')
        given = {"cell": [], "row": [rows], "column": [columns]}[share]
        factors = [Factor.of(name, self._source.columns) for name in (rows, columns) if name not in given]
        domains, settings = self._prepare(factors, options | {"by": [*_listed(options.get("by")), *given]})
        graph = shares.shares(self._source, domains, factors, f"{share} share", pooled=settings.rule in CENSUS_RULES)
        return Estimates(graph, settings, f"table of {rows} by {columns}")

    def logit(self, formula: str, **options: Unpack[Keywords]) -> Estimates:
        """Logistic regression. Of a response with two labels, the second counts as 1."""
        return self._regression("logit", formula, options)

    def poisson(self, formula: str, **options: Unpack[Keywords]) -> Estimates:
        """Poisson regression. Its errors are design-based, so the response need not have a Poisson's variance."""
        return self._regression("poisson", formula, options)

    def test(
        self,
        model: Literal["ols", "logit", "poisson"],
        formula: str,
        *,
        null: str,
        method: Literal["wald", "lr"] = "wald",
        where: str | None = None,
    ) -> Lazy:
        """Test that the terms which the formula `null` leaves out all have zero coefficients."""
        if model not in FAMILIES:
            raise InputError(f"There is no model {model!r}. {suggest(model, FAMILIES)}")
        full, reduced = Formula.of(formula, self._source.columns), Formula.of(null, self._source.columns)
        domains, _ = self._prepare(full.parts, {"where": where})
        graph = model_tests.compare(self._source, domains, full, reduced, model, method)
        return Lazy(graph, f"test of {formula} against {null}")

    def independence(self, rows: str, columns: str, *, where: str | None = None) -> Lazy:
        """Test that two columns are independent, by Pearson's statistic with Rao and Scott's correction."""
        table = self.crosstab(rows, columns, where=where)
        return Lazy(call(independence_test, table._linearized, self._source.rule), f"test of {rows} by {columns}")

    def apply(
        self,
        function: Callable[["pandas.DataFrame"], Any],
        *,
        columns: Sequence[str] | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
    ) -> Lazy:
        """Run your own estimator on each copy, in parallel, and pool its answers.

        `function` gets a whole copy as a pandas DataFrame, of `columns` and the design's. It returns a fitted
        statsmodels result, or the pair of estimates and their variances or covariance matrix. Applying the weights
        is its job. On a sample from a census, leave out the finite-population correction: the rule makes it.
        """
        check_level(level)
        graph = apply_to_copies(self._source, function, columns, Options(self._rule(rule), level, details))
        return Lazy(graph, f"pooled {getattr(function, '__name__', 'function')}")

    def ols(self, formula: str, **options: Unpack[Keywords]) -> Estimates:
        """Weighted least squares, with design-based errors."""
        return self._regression("ols", formula, options)

    def _expression(self, text: str) -> Expression:
        return Expression(tree_of(text, self._source.columns), self._source.columns)

    def _ratio(
        self,
        description: str,
        term: str,
        numerator: str,
        denominator: str | None,
        options: Keywords,
        total: bool = False,
    ) -> Estimates:
        top, bottom = self._expression(numerator), None if denominator is None else self._expression(denominator)
        domains, settings = self._prepare([top, bottom] if bottom else [top], options)
        pooled = settings.rule in CENSUS_RULES
        graph = ratios.ratio(self._source, domains, top, bottom, term, pooled=pooled, total=total)
        return Estimates(graph, settings, description)

    def _regression(self, family: str, text: str, options: Keywords) -> Estimates:
        formula = Formula.of(text, self._source.columns)
        domains, settings = self._prepare(formula.parts, options)
        graph = regression.regression(self._source, domains, formula, family, pooled=settings.rule in CENSUS_RULES)
        return Estimates(graph, settings, f"{family} of {text}")

    def _prepare(self, needed: Sequence[Expression | Factor], options: Keywords) -> tuple[Domains, Options]:
        for name in options.keys() - Keywords.__optional_keys__:
            raise TypeError(f"There is no option {name!r}. {suggest(name, sorted(Keywords.__optional_keys__))}")
        domains = Domains.of(self._source, _listed(options.get("by")), options.get("where"), needed)
        level = options.get("level", 0.95)
        check_level(level)
        return domains, Options(self._rule(options.get("rule")), level, options.get("details", False))

    def _rule(self, rule: str | None) -> str:
        own = self._source.rule
        if rule is None:
            return own
        check_rule(rule)
        fitting = CENSUS_RULES if own in CENSUS_RULES else (own,)
        if rule not in fitting:
            raise InputError(
                f"The rule {rule!r} would give wrong intervals for the way these copies were made. "
                f"Use {' or '.join(map(repr, fitting))}."
            )
        return rule
