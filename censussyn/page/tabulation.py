"""Laying out a query's result as rows and columns, with rounded numbers and footnotes."""

import math
import statistics
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from censussyn.errors import InputError
from censussyn.page import limits
from censussyn.page.choices import PageChoices
from censussyn.query.factors import Factor
from censussyn.spec.columns import Column, label_of

NO_VALUE = "\N{EN DASH}"
_INTERVAL = ("estimate", "lower", "upper")
_HEADINGS = {"std_error": "Std. error"}

_Record = Mapping[Hashable, Any]


@dataclass(frozen=True)
class ShownEstimate:
    """One row of the query's result. The numbers are in the units shown, so a share is in percent."""

    row: tuple[str, ...]
    column: str
    estimate: float
    lower: float
    upper: float
    estimate_text: str
    interval_text: str
    figures: list[str]
    """The standard error, the degrees of freedom and any details."""
    notes: list[int]


@dataclass(frozen=True)
class ShownTable:
    row_headings: list[str]
    column_heading: str | None
    """None for a table without columns."""
    column_labels: list[str]
    figure_headings: list[str]
    estimates: list[ShownEstimate]
    """In order of row, then column."""
    notes: list[str]
    unit: str
    """`%`, `date`, `label` or nothing."""

    @property
    def grid(self) -> dict[tuple[str, ...], dict[str, ShownEstimate]]:
        rows: dict[tuple[str, ...], dict[str, ShownEstimate]] = {}
        for estimate in self.estimates:
            rows.setdefault(estimate.row, {})[estimate.column] = estimate
        return rows


def factors_of(choices: PageChoices, columns: Mapping[str, Column]) -> list[Factor]:
    """The rows' factors, then the columns'."""
    if len(choices.rows) > limits.MAX_ROW_VARIABLES:
        raise InputError(f"The page's limit is {limits.MAX_ROW_VARIABLES} variables for the rows.")
    factors = [Factor.of(text, columns) for text in choices.groups]
    if len({factor.name for factor in factors}) < len(factors):
        raise InputError("A variable is chosen twice among the rows and columns. Choose different ones.")
    return factors


def lay_out(table: pd.DataFrame, choices: PageChoices, factors: Sequence[Factor]) -> ShownTable:
    keys = list(table.loc[:, :"term"].columns[:-1])
    # The result prefixes a group that is named like one of its own columns.
    named = {factor.name if factor.name in keys else f"by_{factor.name}": factor for factor in factors}
    across = list(named)[-1] if choices.columns else None
    headings = {key: factor.name for key, factor in named.items() if key in keys}
    if len(headings) < len(named):
        # A table of shares with one side has that side's levels as its terms.
        headings["term"], across = factors[-1].name, across and "term"
    elif choices.is_regression or choices.statistic in ("proportion", "quantile") or not choices.rows:
        headings["term"] = choices.of if choices.statistic == "proportion" else "Term"
    down = [key for key in headings if key != across]

    records = _in_order(table, named, [*down, across] if across else down)
    if choices.statistic == "count":
        records = [{**record, "term": "count"} for record in records]
    notes = list(dict.fromkeys(part for record in records for part in record["note"].split("; ") if part))
    figures = [name for name in table.loc[:, "estimate":].columns if not name.startswith((*_INTERVAL, "note"))]
    # Dates and an ordinal's levels come as numbers, with their text in columns such as estimate_date.
    worded = next((kind for kind in ("date", "label") if f"estimate_{kind}" in table), "")
    unit = "%" if choices.is_share else worded
    scale = 100 if choices.is_share else 1
    needed = [_decimals(record, scale) for record in records]
    known = [decimals for decimals in needed if decimals is not None]
    # Like numbers share their decimals, unless that would blur a much narrower interval. Coefficients are not alike.
    usual = statistics.median_low(known) if known and not choices.is_regression else None

    def shown(record: _Record, own: int | None) -> ShownEstimate:
        decimals = own if usual is None else usual if own is None else max(usual, own - 1)
        numbers = {name: scale * record[name] for name in (*_INTERVAL, "std_error")}
        texts = {name: _rounded(number, decimals, unit) for name, number in numbers.items()}
        if worded:
            texts |= {name: record[f"{name}_{worded}"] or NO_VALUE for name in _INTERVAL}
            texts["std_error"] = _rounded(numbers["std_error"], decimals, " days" if worded == "date" else "")
        has_interval = not math.isnan(record["lower"]) and not math.isnan(record["upper"])
        return ShownEstimate(
            row=tuple(_label(record[key]) for key in down),
            column=_label(record[across]) if across else "",
            estimate=numbers["estimate"],
            lower=numbers["lower"],
            upper=numbers["upper"],
            estimate_text=texts["estimate"],
            interval_text=f"{texts['lower']} to {texts['upper']}" if has_interval else "no interval",
            figures=[texts.get(name) or _figure(record[name]) for name in figures],
            notes=[notes.index(part) + 1 for part in record["note"].split("; ") if part],
        )

    labels = [_label(record[across]) for record in _in_order(table, named, [across])] if across else []
    return ShownTable(
        row_headings=[headings[key] for key in down],
        column_heading=headings[across] if across else None,
        column_labels=list(dict.fromkeys(labels)),
        figure_headings=[_HEADINGS.get(name, name) for name in figures],
        estimates=[shown(record, own) for record, own in zip(records, needed, strict=True)],
        notes=notes,
        unit=unit,
    )


def _in_order(table: pd.DataFrame, factors: Mapping[str, Factor], keys: Sequence[str]) -> list[_Record]:
    """Groups go in the codebook's order, and terms in the result's."""
    levels = {key: factors[key].levels if key in factors else table[key].unique() for key in keys}
    places = {key: {level: place for place, level in enumerate(levels[key])} for key in keys}
    return sorted(table.to_dict("records"), key=lambda record: [places[key][record[key]] for key in keys])


def _label(level: object) -> str:
    return level if isinstance(level, str) else label_of(level)


def _decimals(record: _Record, scale: float) -> int | None:
    """Enough to give half the interval's width two digits. None where it has no width, or no bounds."""
    half = (record["upper"] - record["lower"]) / 2
    if not 1e-10 * abs(record["estimate"]) < half < math.inf:
        return None
    return max(0, 1 - math.floor(math.log10(scale * half)))


def _rounded(number: float, decimals: int | None, unit: str) -> str:
    if math.isnan(number):
        return NO_VALUE
    if math.isinf(number):
        return "∞" if number > 0 else "-∞"
    if decimals is None:
        return f"{number:z,.10g}{unit}"
    return f"{number:z,.{decimals}f}{unit}" if decimals <= 10 and abs(number) < 1e18 else f"{number:z.6g}{unit}"


def _figure(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if abs(value) < 100 else _rounded(value, 0, "")
