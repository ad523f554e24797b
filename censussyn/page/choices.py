"""What was chosen on the page: read from a URL, written back to one, and turned into a query."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple
from urllib.parse import urlencode

from censussyn.errors import InputError, suggest
from censussyn.inference.table import check_level
from censussyn.page import limits
from censussyn.page.filters import narrowed, written_name
from censussyn.query.estimators.families import FAMILIES
from censussyn.query.requests import Request
from censussyn.spec.columns import Column, as_number
from censussyn.spec.load import validate


class PageStatistic(NamedTuple):
    label: str
    fields: tuple[str, ...] = ()
    """The fields that it takes, besides those that every statistic does."""


STATISTICS = {
    "count": PageStatistic("Count"),
    "crosstab": PageStatistic("Percentages of the table", ("share",)),
    "proportion": PageStatistic("Percentage with a label or condition", ("of",)),
    "mean": PageStatistic("Mean", ("of",)),
    "total": PageStatistic("Total", ("of",)),
    "median": PageStatistic("Median", ("of",)),
    "quantile": PageStatistic("Quantiles", ("of", "q")),
    "ratio": PageStatistic("Ratio", ("of", "per")),
    "ols": PageStatistic("Linear regression", ("formula",)),
    "logit": PageStatistic("Logistic regression", ("formula",)),
    "poisson": PageStatistic("Poisson regression", ("formula",)),
}
SHARES = {"cell": "The whole table", "row": "Each row", "column": "Each column"}
_NEEDED = {"of": "Choose a variable.", "per": "Choose a denominator.", "formula": "Write a formula."}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class PageChoices:
    """The form's fields, as text. Their names are those of the URL's parameters."""

    statistic: str = ""
    of: str = ""
    per: str = ""
    formula: str = ""
    q: str = "0.25 0.5 0.75"
    rows: tuple[str, ...] = ()
    columns: str = ""
    share: str = "cell"
    where: str = ""
    level: str = "0.95"
    details: str = ""
    filter_column: str = ""
    filter_comparison: str = ""
    filter_value: str = ""

    @classmethod
    def read(cls, parameters: Iterable[tuple[str, str]]) -> "PageChoices":
        """A mistyped or repeated parameter is refused, since to ignore it would answer another question."""
        known = [field.name for field in fields(cls)]
        given: dict[str, Any] = {}
        for name, text in parameters:
            if name not in known:
                raise InputError(f"There is no parameter {name[:50]!r}. {suggest(name[:50], known)}")
            limits.check_length(name, text)
            text = text.replace("\r\n", "\n").strip()  # as a browser sends the line break in a column's name
            if _CONTROL.search(text):
                raise InputError(f"The parameter {name} holds a control character.")
            if text and name == "rows":
                given[name] = (*given.get(name, ()), text)
            elif text and name in given:
                raise InputError(f"The parameter {name} is given twice.")
            elif text:
                given[name] = text
        return cls(**given)

    def settled(self, columns: Mapping[str, Column]) -> "PageChoices":
        """With the picked filter joined to `where`, and without the fields of other statistics."""
        if self.statistic not in STATISTICS:
            problem = f"There is no statistic {self.statistic!r}." if self.statistic else "Give a statistic."
            raise InputError(f"{problem} {suggest(self.statistic, STATISTICS)}")
        if self.details not in ("", "yes"):
            raise InputError("Give details=yes, or leave it out.")
        where = self.where
        if self.filter_column or self.filter_value:
            where = narrowed(where, self.filter_column, self.filter_comparison, self.filter_value, columns)
            limits.check_length("where", where)
        kept = ("statistic", "rows", "columns", "level", "details", *STATISTICS[self.statistic].fields)
        return replace(PageChoices(**{name: getattr(self, name) for name in kept}), where=where)

    @property
    def parameters(self) -> list[tuple[str, str]]:
        """Those that differ from the defaults."""
        given = {field.name: value for field in fields(self) if (value := getattr(self, field.name)) != field.default}
        return [(name, text) for name, value in given.items() for text in (value if name == "rows" else [value])]

    @property
    def query_string(self) -> str:
        return urlencode(self.parameters)

    @property
    def groups(self) -> list[str]:
        return [*self.rows, self.columns] if self.columns else list(self.rows)

    @property
    def is_regression(self) -> bool:
        return self.statistic in FAMILIES

    @property
    def is_share(self) -> bool:
        return self.statistic in ("crosstab", "proportion")

    def request(self, columns: Mapping[str, Column], depths: Mapping[str, int]) -> Request:
        """The query that `censussyn query` would run for these choices."""
        own = STATISTICS[self.statistic].fields
        if absent := [words for name, words in _NEEDED.items() if name in own and not getattr(self, name)]:
            raise InputError(*absent)
        check_level(level := _number(self.level, "The confidence level"))
        query = {"estimator": self.statistic, "target": [self.formula or self.of], "by": self.groups}
        match self.statistic:
            case "count":
                query |= {"estimator": "total", "target": [_always_true(columns, depths, self.groups)]}
            case "crosstab":
                query |= self._table_of_shares()
            case "ratio":
                query["target"] = [self.of, self.per]
        shares = [_number(text, "A quantile") for text in self.q.replace(",", " ").split()] if "q" in own else None
        options = {"q": shares, "where": self.where or None, "level": level, "details": bool(self.details)}
        return validate(Request, {**query, **options})

    def _table_of_shares(self) -> dict[str, Any]:
        """The innermost rows and the columns make the table. Any outer rows each get a table of their own."""
        if not self.groups:
            raise InputError("Choose rows or columns for the percentages.")
        if self.rows and self.columns:
            return {"target": self.groups[-2:], "by": self.groups[:-2], "share": self.share}
        if self.share != "cell" and self.share != ("column" if self.rows else "row"):
            raise InputError("For percentages of each row or of each column, choose both rows and columns.")
        return {"estimator": "proportion", "target": self.groups[-1:], "by": self.groups[:-1]}


def _number(text: str, name: str) -> float:
    if (number := as_number(text)) is None:
        raise InputError(f"{name} is a share between 0 and 1, such as 0.9, and not {text!r}.")
    return number


def _always_true(columns: Mapping[str, Column], depths: Mapping[str, int], groups: list[str]) -> str:
    """A condition whose total is a count. It names a column that is read anyway, or else the cheapest."""

    def cost(column: Column) -> tuple[int, ...]:
        return "`" in column.name, column.name not in groups, column.partial, depths[column.name]

    column = min(columns.values(), key=cost)
    missing = f"missing({written_name(column.name)})"
    return f"{missing} or not {missing}" if column.partial else f"not {missing}"
