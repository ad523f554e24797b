"""The estimators and tests that an analyst calls. Each method builds a Dask graph, and computes nothing."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from censussyn.compute.graphs import call
from censussyn.errors import InputError, suggest
from censussyn.inference.rules import CENSUS_RULES, check_rule
from censussyn.inference.table import check_level
from censussyn.query import frames
from censussyn.query.applying import apply_to_copies
from censussyn.query.domains import Domains
from censussyn.query.estimators import correlations, model_tests, quantiles, ratios, regression, shares
from censussyn.query.estimators.families import FAMILIES
from censussyn.query.estimators.ordinal_quantiles import ordered_labels, ordinal_quantiles
from censussyn.query.factors import Factor, tree_of
from censussyn.query.formula.parsing import Formula
from censussyn.query.hypotheses import independence_test
from censussyn.query.results import Estimates, LazyTable, Options
from censussyn.query.source import Source
from censussyn.spec.expressions import Expression, is_condition

if TYPE_CHECKING:
    import dask.dataframe
    import pandas


By = str | Sequence[str] | None


class _QueryOptions(NamedTuple):
    """The keywords that every estimator takes, as the caller gave them."""

    by: By = None
    where: str | None = None
    rule: str | None = None
    level: float = 0.95
    details: bool = False
    deff: bool = False


def _listed(by: By) -> list[str]:
    return [by] if isinstance(by, str) else list(by or [])


class Queryable:
    """The estimators and tests that a release, the populations and a sample of them share.

    Each computes a design-based estimate and its variance in every copy, and combines them by a rule for multiple
    imputation.
    """

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def columns(self) -> list[str]:
        """The names of the columns, without the design's `_stratum`, `_weight` and `_cluster`."""
        return list(self._source.columns)

    @property
    def copies(self) -> tuple[int, int, int]:
        """(m1, m2, m3): the numbers of parameter draws `l`, completions `i` per draw, and syntheses `j` of each."""
        return self._source.copies

    def frame(
        self, l: int = 0, i: int = 0, j: int = 0, *, columns: Sequence[str] | None = None
    ) -> "dask.dataframe.DataFrame":
        """One copy as a Dask DataFrame, with labels in place of codes.

        Parameters
        ----------
        l, i, j : int, default 0
            Which copy: its parameter draw, its completion and its synthesis, each counted from 0.
        columns : list of str, optional
            The columns to read. By default, all of them.

        Returns
        -------
        dask.dataframe.DataFrame
            Those columns, then `_stratum`, `_weight` and, where there are clusters or households, `_cluster`.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> copy = release.frame(2, 1, 0, columns=["age", "income"]).compute()
        >>> len(copy), list(copy.columns)
        (750, ['age', 'income', '_stratum', '_weight'])
        """
        return frames.lazy_frame(self._source, (l, i, j), columns)

    def mean(
        self,
        column: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
        deff: bool = False,
    ) -> Estimates:
        """Estimate the population mean of a column, among the records to which it applies.

        Parameters
        ----------
        column : str
            A numeric column, or an expression such as `"log(income + 1)"`. A condition gives its `proportion`.
        by : str or list of str, optional
            Categories, integer columns or conditions. Each combination that occurs gets its own rows.
        where : str, optional
            A condition that records must meet, such as `"age >= 18"`. Like a group of `by`, it is estimated as a
            domain of the whole design.
        rule : str, optional
            The combining rule. The default fits the way the copies were made. Copies of a census also take
            `"si-reiter"`, the rule as Si and Reiter print it.
        level : float, default 0.95
            The confidence level.
        details : bool, default False
            Whether to add each row's sample size, Monte Carlo error, components of variance and fraction of missing
            information.
        deff : bool, default False
            Whether to add each row's design effect: its sampling variance over that in a simple random sample.

        Returns
        -------
        Estimates
            A lazy table with a row for each group. Nothing is read until its `compute()`. In a small domain, a
            heavy-tailed or mostly zero amount gets a gamma interval, which is not symmetric.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> table = release.mean("income", by="sex", where="age >= 18").compute()
        >>> list(table.columns)
        ['sex', 'term', 'estimate', 'std_error', 'df', 'lower', 'upper', 'note']
        >>> table.sex.tolist()
        ['F', 'M']
        """
        if is_condition(tree_of(column, self._source.columns)):
            return self.proportion(column, by=by, where=where, rule=rule, level=level, details=details, deff=deff)
        if column in self._source.columns and self._source.columns[column].categorical:
            raise InputError(f"Column {column!r} holds labels, not numbers. Ask for its proportion.")
        options = _QueryOptions(by, where, rule, level, details, deff)
        return self._ratio(f"mean of {column}", column, column, None, options)

    def total(
        self,
        column: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
        deff: bool = False,
    ) -> Estimates:
        """Estimate the population total of a column, or the number of records that meet a condition.

        Parameters
        ----------
        column : str
            A numeric column, an expression or a condition.
        by, where, rule, level, details, deff
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a row for each group.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> release.total("age >= 65", by="region").compute()[["region", "term"]]
          region       term
        0   east  age >= 65
        1  north  age >= 65
        2  south  age >= 65
        """
        options = _QueryOptions(by, where, rule, level, details, deff)
        return self._ratio(f"total of {column}", column, column, None, options, total=True)

    def proportion(
        self,
        column: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
        deff: bool = False,
    ) -> Estimates:
        """Estimate the population share of each of a column's labels, or the share that meets a condition.

        Parameters
        ----------
        column : str
            A category, an ordinal, an integer column or a condition.
        by, where, rule, level, details, deff
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with, in each group, a row for each label or one for the condition. The intervals are
            Wilson's, so they are not symmetric.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> shares = release.proportion("job").compute()
        >>> shares.term.tolist()
        ['clerk', 'farmer', 'nurse']
        >>> print(shares.estimate.sum().round(6))
        1.0
        """
        factor = Factor.of(column, self._source.columns)
        domains, settings = self._prepare([factor], _QueryOptions(by, where, rule, level, details, deff))
        graph = shares.shares(self._source, domains, [factor], None, pooled=settings.pooled, deff=deff)
        return Estimates(graph, settings, f"proportions of {column}")

    def ratio(
        self,
        numerator: str,
        denominator: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
        deff: bool = False,
    ) -> Estimates:
        """Estimate one population total over another, among the records to which both apply.

        Parameters
        ----------
        numerator, denominator : str
            Numeric columns, expressions or conditions.
        by, where, rule, level, details, deff
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a row for each group.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> release.ratio("income", "hours").compute().term.tolist()
        ['income / hours']
        """
        term, options = f"{numerator} / {denominator}", _QueryOptions(by, where, rule, level, details, deff)
        return self._ratio(f"ratio {term}", term, numerator, denominator, options)

    def quantile(
        self,
        column: str,
        q: float | Sequence[float] = 0.5,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
    ) -> Estimates:
        """Estimate the smallest value at or below which the share `q` of the population lies.

        Parameters
        ----------
        column : str
            A numeric column, an expression or an ordinal.
        q : float or list of float, default 0.5
            Probabilities strictly between 0 and 1.
        by, where, rule, level, details
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a row for each group and probability. The intervals are Woodruff's, so they are not
            symmetric. For an ordinal, the estimate and its limits are places among the levels, counted from 1. The
            columns `estimate_label`, `lower_label` and `upper_label` name them, and there is no standard error.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> quartiles = release.quantile("income", [0.25, 0.5, 0.75]).compute()
        >>> len(quartiles), quartiles.estimate.is_monotonic_increasing
        (3, True)
        """
        probabilities = np.ravel(q)
        if (
            probabilities.dtype.kind != "f"
            or not len(probabilities)
            or not ((probabilities > 0) & (probabilities < 1)).all()
        ):
            raise InputError("A quantile is a share strictly between 0 and 1, such as 0.5 for the median.")
        options, tree = _QueryOptions(by, where, rule, level, details), tree_of(column, self._source.columns)
        if isinstance(tree, ast.Name) and (named := self._source.columns.get(tree.id)) and named.categorical:
            labels, factor = ordered_labels(named), Factor.of(column, self._source.columns)
            domains, settings = self._prepare([factor], options)
            graph = ordinal_quantiles(self._source, domains, factor, probabilities, settings.rule, level)
            return Estimates(graph, replace(settings, labels=labels), f"quantiles of {column}")
        values = self._expression(column)
        domains, settings = self._prepare([values], options)
        graph = quantiles.quantiles(self._source, domains, values, column, probabilities)
        return Estimates(graph, replace(settings, dates=values.is_date), f"quantiles of {column}")

    def median(
        self,
        column: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
    ) -> Estimates:
        """Estimate the population median, which is `quantile` at 0.5.

        Parameters
        ----------
        column : str
            A numeric column, an expression or an ordinal.
        by, where, rule, level, details
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a row for each group.
        """
        return self.quantile(column, 0.5, by=by, where=where, rule=rule, level=level, details=details)

    def crosstab(
        self,
        rows: str,
        columns: str,
        *,
        share: Literal["cell", "row", "column"] = "cell",
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
        deff: bool = False,
    ) -> Estimates:
        """Estimate the shares of a two-way table.

        Parameters
        ----------
        rows, columns : str
            Two different categories, ordinals, integer columns or conditions.
        share : {"cell", "row", "column"}, default "cell"
            Whether a cell is given as a share of the whole table, of its row or of its column.
        by, where, rule, level, details, deff
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a line for each cell in each group. The intervals are Wilson's.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> release.crosstab("sex", "job", share="row").compute()[["sex", "job", "term"]]
          sex     job       term
        0   F   clerk  row share
        1   F  farmer  row share
        2   F   nurse  row share
        3   M   clerk  row share
        4   M  farmer  row share
        5   M   nurse  row share
        """
        if share not in ("cell", "row", "column") or rows.strip("`") == columns.strip("`"):
            raise InputError('A table needs two different columns, and share = "cell", "row" or "column".')
        # A row's shares are proportions within the domain of that row, and likewise a column's.
        given = {"cell": [], "row": [rows], "column": [columns]}[share]
        factors = [Factor.of(name, self._source.columns) for name in (rows, columns) if name not in given]
        domains, settings = self._prepare(
            factors, _QueryOptions([*_listed(by), *given], where, rule, level, details, deff)
        )
        graph = shares.shares(self._source, domains, factors, f"{share} share", pooled=settings.pooled, deff=deff)
        return Estimates(graph, settings, f"table of {rows} by {columns}")

    def correlation(
        self,
        first: str,
        second: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
    ) -> Estimates:
        """Estimate Pearson's correlation in the population, among the records to which both columns apply.

        Parameters
        ----------
        first, second : str
            Numeric columns, expressions or conditions.
        by, where, rule, level, details
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a row for each group. The copies are pooled on Fisher's z scale, so the intervals are
            not symmetric.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> table = release.correlation("age", "hours").compute()
        >>> table.term.tolist(), bool(table.upper[0] < 0)
        (['age with hours'], True)
        """
        columns, term = [self._expression(first), self._expression(second)], f"{first} with {second}"
        domains, settings = self._prepare(columns, _QueryOptions(by, where, rule, level, details))
        graph = correlations.correlation(self._source, domains, columns, term, pooled=settings.pooled)
        return Estimates(graph, settings, f"correlation of {term}")

    def ols(
        self,
        formula: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
    ) -> Estimates:
        """Fit a linear regression by weighted least squares, with design-based standard errors.

        Parameters
        ----------
        formula : str
            The model, such as `"income ~ age + sex"`. See "Formulas" in docs/queries.md.
        by, where, rule, level, details
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a row for each coefficient. Each group has a fit of its own.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> release.ols("log(income) ~ hours + sex", where="income > 0").compute().term.tolist()
        ['Intercept', 'hours', 'sex[T.M]']
        """
        return self._regression("ols", formula, _QueryOptions(by, where, rule, level, details))

    def r_squared(
        self,
        formula: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
    ) -> Estimates:
        """Estimate the share of the response's variance that a linear regression explains in the population.

        Parameters
        ----------
        formula : str
            The model, as for `ols`. It needs an intercept.
        by, where, rule, level, details
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a row for each group. The square root is pooled on Fisher's z scale, so the intervals
            are not symmetric. The estimate is not adjusted for the number of terms, and a note says where that matters.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> release.r_squared("hours ~ age + sex").compute().term.tolist()
        ['R-squared']
        """
        parsed = Formula.of(formula, self._source.columns)
        domains, settings = self._prepare(parsed.parts, _QueryOptions(by, where, rule, level, details))
        graph = correlations.r_squared(self._source, domains, parsed, pooled=settings.pooled)
        return Estimates(graph, settings, f"R-squared of {formula}")

    def logit(
        self,
        formula: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
    ) -> Estimates:
        """Fit a weighted logistic regression, with design-based standard errors.

        Parameters
        ----------
        formula : str
            The model, such as `"employed ~ age + sex"`. Of a response with two labels, the second counts as 1.
        by, where, rule, level, details
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a row for each coefficient, in log odds. Each group has a fit of its own.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> release.logit("I(income > 0) ~ age").compute().term.tolist()
        ['Intercept', 'age']
        """
        return self._regression("logit", formula, _QueryOptions(by, where, rule, level, details))

    def poisson(
        self,
        formula: str,
        *,
        by: By = None,
        where: str | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
    ) -> Estimates:
        """Fit a weighted Poisson regression with a log link.

        The standard errors are design-based, so the response need not have a Poisson's variance.

        Parameters
        ----------
        formula : str
            The model, such as `"children ~ age + region"`.
        by, where, rule, level, details
            The domains, the combining rule and the form of the table, as for `mean`.

        Returns
        -------
        Estimates
            A lazy table with a row for each coefficient, on the log scale. Each group has a fit of its own.
        """
        return self._regression("poisson", formula, _QueryOptions(by, where, rule, level, details))

    def test(
        self,
        model: Literal["ols", "logit", "poisson"],
        formula: str,
        *,
        null: str,
        method: Literal["wald", "lr"] = "wald",
        where: str | None = None,
    ) -> LazyTable:
        """Compare two nested regressions: test that the terms which `null` leaves out all have zero coefficients.

        Parameters
        ----------
        model : {"ols", "logit", "poisson"}
            The kind of regression.
        formula : str
            The full model.
        null : str
            The model under the null hypothesis: the same response, and some of the terms.
        method : {"wald", "lr"}, default "wald"
            The Wald test or the likelihood-ratio test. The second is refused for clusters and unequal weights.
        where : str, optional
            A condition that records must meet.

        Returns
        -------
        LazyTable
            One row, with `test`, `statistic` (an F), `df1`, `df2`, `p_value` and `note`.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> release.test("ols", "income ~ age + region", null="income ~ age").compute()[["test", "df1"]]
           test  df1
        0  Wald  2.0
        """
        if model not in FAMILIES:
            raise InputError(f"There is no model {model!r}. {suggest(model, FAMILIES)}")
        full, reduced = Formula.of(formula, self._source.columns), Formula.of(null, self._source.columns)
        domains, _ = self._prepare(full.parts, _QueryOptions(where=where))
        graph = model_tests.compare(self._source, domains, full, reduced, model, method)
        return LazyTable(graph, f"test of {formula} against {null}")

    def independence(self, rows: str, columns: str, *, where: str | None = None) -> LazyTable:
        """Test that two columns are independent, by Pearson's statistic with Rao and Scott's correction.

        Parameters
        ----------
        rows, columns : str
            Two different categories, ordinals, integer columns or conditions.
        where : str, optional
            A condition that records must meet.

        Returns
        -------
        LazyTable
            One row, with `test`, `statistic` (an F), `df1`, `df2`, `p_value` and `note`.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> list(release.independence("sex", "job").compute().columns)
        ['test', 'statistic', 'df1', 'df2', 'p_value', 'note']
        """
        table = self.crosstab(rows, columns, where=where)
        return LazyTable(call(independence_test, table._linearized, self._source.rule), f"test of {rows} by {columns}")

    def apply(
        self,
        function: Callable[["pandas.DataFrame"], object],
        *,
        columns: Sequence[str] | None = None,
        rule: str | None = None,
        level: float = 0.95,
        details: bool = False,
    ) -> LazyTable:
        """Run your own estimator on each copy, in parallel, and pool its results.

        Parameters
        ----------
        function : callable
            Takes one whole copy as a pandas DataFrame. Returns a fitted statsmodels result, or a pair: the estimates,
            and their variances or covariance matrix. It must apply `_weight` itself. On a sample from a census it
            must leave out the finite-population correction, which the rule makes.
        columns : list of str, optional
            The columns that `function` needs, by default all. It gets the design's columns besides.
        rule, level, details
            The combining rule and the form of the table, as for `mean`.

        Returns
        -------
        LazyTable
            It computes to a `Pooled` table, with a row for each estimate.

        Notes
        -----
        The sample is treated as one stratum. Where the strata's sampling fractions differ by over a tenth, the
        smallest is used, and a note says so. Every row also gets a note if `columns` includes all the columns of a
        table that the release's self-check found distorted.

        Examples
        --------
        >>> release = cs.open_release("out")
        >>> def mean_hours(copy):
        ...     return copy.hours.mean(), copy.hours.var() / len(copy)
        >>> release.apply(mean_hours, columns=["hours"]).compute().term.tolist()
        ['estimate']
        """
        check_level(level)
        graph = apply_to_copies(self._source, function, columns, Options(self._rule(rule), level, details))
        return LazyTable(graph, f"pooled {getattr(function, '__name__', 'function')}")

    def _expression(self, text: str) -> Expression:
        return Expression(tree_of(text, self._source.columns), self._source.columns)

    def _ratio(
        self,
        description: str,
        term: str,
        numerator: str,
        denominator: str | None,
        options: _QueryOptions,
        total: bool = False,
    ) -> Estimates:
        """A mean is a ratio whose denominator counts the records, and a total is one that is not divided."""
        top = self._expression(numerator)
        bottom = None if denominator is None else self._expression(denominator)
        if (top.is_date and (total or bottom)) or (bottom and bottom.is_date):
            raise InputError("Dates have no total or ratio. Ask for a mean, or subtract a date to get days.")
        domains, settings = self._prepare([top, bottom] if bottom else [top], options)
        graph = ratios.ratio(
            self._source, domains, top, bottom, term, pooled=settings.pooled, total=total, deff=options.deff
        )
        return Estimates(graph, replace(settings, dates=top.is_date), description)

    def _regression(self, family: str, text: str, options: _QueryOptions) -> Estimates:
        formula = Formula.of(text, self._source.columns)
        domains, settings = self._prepare(formula.parts, options)
        graph = regression.regression(self._source, domains, formula, family, pooled=settings.pooled)
        return Estimates(graph, settings, f"{family} of {text}")

    def _prepare(self, needed: Sequence[Expression | Factor], options: _QueryOptions) -> tuple[Domains, Options]:
        """Check the keywords, and split them into the records to estimate on and the way to combine the copies."""
        domains = Domains.of(self._source, _listed(options.by), options.where, needed)
        check_level(options.level)
        return domains, Options(self._rule(options.rule), options.level, options.details)

    def _rule(self, rule: str | None) -> str:
        """The rule asked for, if it is valid for these copies, or by default their own."""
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
