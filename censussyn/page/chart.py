"""Where a chart's points, intervals and ticks go, in percent of its width, so that it fits any screen."""

import math
from dataclasses import dataclass

from censussyn.page.tabulation import ShownEstimate, ShownTable
from censussyn.spec.days import date_text

MAX_LINES = 200
_COLOURS = 6
_MOST_STEPS = 4


@dataclass(frozen=True)
class IntervalChart:
    lines: list[ShownEstimate]
    colours: dict[str, int]
    """For each of the table's columns. Lines are labelled too, so colours may repeat."""
    low: float
    high: float
    ticks: dict[float, str]
    omits_intercept: bool

    def place(self, value: float) -> str:
        """An interval without a bound runs to the edge."""
        return f"{100 * min(max((value - self.low) / (self.high - self.low), 0), 1):.2f}%"


def chart_of(table: ShownTable, is_regression: bool) -> IntervalChart | None:
    """None if there is nothing to draw, or too much, or the estimates are labels, which have no scale."""
    lines = [line for line in table.estimates if math.isfinite(line.estimate)]
    # An intercept would dwarf the slopes.
    slopes = [line for line in lines if line.row[-1] != "Intercept"] if is_regression else []
    omits_intercept, lines = 0 < len(slopes) < len(lines), slopes or lines
    if table.unit == "label" or not 0 < len(lines) <= MAX_LINES:
        return None
    values = [value for line in lines for value in (line.estimate, line.lower, line.upper) if math.isfinite(value)]
    if is_regression:
        values.append(0.0)
    low, high = min(values), max(values)
    margin = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1
    low, high = low - margin, high + margin
    if not math.isfinite(high - low):
        return None
    colours = {label: place % _COLOURS for place, label in enumerate(table.column_labels or [""])}
    return IntervalChart(lines, colours, low, high, _ticks(low, high, table.unit), omits_intercept)


def _ticks(low: float, high: float, unit: str) -> dict[float, str]:
    """Round values, few enough for a narrow screen."""
    least = max((high - low) / 3, 1) if unit == "date" else (high - low) / _MOST_STEPS
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * multiple for multiple in (1, 2, 2.5, 5, 10) if power * multiple >= least)
    values = [step * number for number in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return {value: date_text(value) if unit == "date" else _tick_text(value, step) + unit for value in values}


def _tick_text(value: float, step: float) -> str:
    for size, word in ((1e9, "bn"), (1e6, "m")):
        if step >= size / 10 and value:
            return f"{value / size:,.10g}{word}"
    return f"{value:,.12g}"
