"""Rounding, order and the chart, on tables that are written out here."""

import math

import pandas as pd
import pytest

from censussyn.page.chart import MAX_LINES, chart_of
from censussyn.page.choices import PageChoices
from censussyn.page.tabulation import NO_VALUE, lay_out
from censussyn.query.factors import Factor
from censussyn.spec.columns import Column

MEAN = PageChoices("mean", of="x")


def table_of(*intervals, **columns):
    estimate, lower, upper = (list(map(float, values)) for values in zip(*intervals, strict=True))
    numbers = {"estimate": estimate, "std_error": 1.0, "df": math.inf, "lower": lower, "upper": upper, "note": ""}
    groups = {name: columns.pop(name) for name in ("a", "b") if name in columns}
    return pd.DataFrame(groups | {"term": "x"} | numbers | columns)


def texts(table, choices=MEAN):
    return [(shown.estimate_text, shown.interval_text) for shown in lay_out(table, choices, []).estimates]


def test_rounding_is_shared_but_never_hides_a_narrow_interval():
    table = table_of((1234.56, 1200.1, 1269), (50.2, 20, 80), (1.2345, 1.2311, 1.2379))
    assert texts(table) == [("1,235", "1,200 to 1,269"), ("50", "20 to 80"), ("1.234", "1.231 to 1.238")]


def test_an_interval_may_be_absent_unbounded_or_exact():
    table = table_of((math.nan,) * 3, (2.5, math.nan, math.nan), (2, -math.inf, math.inf), (7, 7 - 1e-13, 7 + 1e-13))
    assert texts(table) == [(NO_VALUE, "no interval"), ("2.5", "no interval"), ("2", "-∞ to ∞"), ("7", "7 to 7")]
    chart = chart_of(lay_out(table, MEAN, []), is_regression=False)
    assert [chart.place(value) for value in (-math.inf, 4.5, math.inf)] == ["0.00%", "50.00%", "100.00%"]
    assert len(chart.lines) == 3


@pytest.mark.parametrize(("kind", "words"), [("date", ["1970-01-03", "1970-01-02", "1970-01-04"]), ("label", "bac")])
def test_dates_and_levels_are_shown_in_words(kind, words):
    worded = {f"{name}_{kind}": word for name, word in zip(("estimate", "lower", "upper"), words, strict=True)}
    assert texts(table_of((2, 1, 3), **worded)) == [(words[0], f"{words[1]} to {words[2]}")]


def test_rows_and_columns_keep_the_codebooks_order_where_cells_are_empty():
    factors = [Factor("a", ("low", "high")), Factor("b", range(9, 11))]
    table = table_of((1, 0, 2), (3, 2, 4), a=["high", "low"], b=[9, 10])
    shown = lay_out(table, PageChoices("mean", of="x", rows=("a",), columns="b"), factors)
    assert shown.column_labels == ["9", "10"]
    assert [(row, list(cells)) for row, cells in shown.grid.items()] == [(("low",), ["10"]), (("high",), ["9"])]


def test_a_regressions_chart_has_zero_and_no_intercept():
    table = table_of((900, 800, 1000), (5, 4, 6), term=["Intercept", "x"])
    chart = chart_of(lay_out(table, PageChoices("ols"), []), is_regression=True)
    assert (chart.omits_intercept, list(chart.ticks.values())) == (True, ["0", "2", "4", "6"])
    assert chart_of(lay_out(table_of(*[(1, 0, 2)] * (MAX_LINES + 1)), MEAN, []), is_regression=False) is None


def test_a_count_holds_everyone_even_if_no_column_applies_to_everyone():
    request = PageChoices("count").request({"net pay": Column("net pay", "number", partial=True)}, {"net pay": 0})
    assert request.target == ["missing(`net pay`) or not missing(`net pay`)"]
