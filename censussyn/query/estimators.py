"""The questions that can be put to any set of copies. Each method builds a graph and computes nothing."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypedDict, Unpack

from censussyn.errors import InputError, suggest
from censussyn.inference.rules import CENSUS_RULES, check_rule
from censussyn.inference.table import check_level
from censussyn.query import frames, ratios, regression, shares
from censussyn.query.domains import Domains
from censussyn.query.factors import Factor, tree_of
from censussyn.query.formula import Formula
from censussyn.query.results import Estimates, Options
from censussyn.query.source import Source
from censussyn.spec.expressions import Expression, is_condition

if TYPE_CHECKING:
    import dask.dataframe


class Keywords(TypedDict, total=False):
    """The options that every estimator takes."""

    by: str | Sequence[str] | None
    where: str | None
    rule: str | None
    level: float
    details: bool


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
        by = options.get("by") or []
        domains = Domains.of(self._source, [by] if isinstance(by, str) else by, options.get("where"), needed)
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
