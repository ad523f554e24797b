"""The audit in words and as a page."""

from collections.abc import Iterator, Sequence
from typing import TypedDict

import numpy as np

from censussyn.io.writers.pages import render
from censussyn.io.writers.tables import to_rows
from censussyn.suppression.analysis import Analysis
from censussyn.suppression.posterior import Sampling
from censussyn.suppression.table import PUBLISHED, SUPPRESSED

_LISTED = 1_000
_LEFT, _RIGHT, _TOP, _BOTTOM = 8, 292, 6, 84


class _SeriesPlot(TypedDict):
    """One series' plot. The fields from `bounds` on are SVG paths."""

    label: str
    top: float
    width: float
    bounds: str
    bands: str
    pinned: str
    published: str
    estimates: str
    line: str


def verdict(analysis: Analysis, protection: float) -> list[str]:
    cells = analysis.cells
    pinned, exact, undetermined = (int(cells[flag].sum()) for flag in ("pinned", "exact", "undetermined"))
    lead = f"{pinned:,} of {len(cells):,} suppressed cells can be told to within {100 * protection:g}%."
    how_many = f"{exact:,}" if exact else "None"
    sentences = [lead, f"{how_many} can be worked out exactly from the published sums."]
    if undetermined:
        sentences.append(f"For {undetermined:,} the data fix no level, so they have only their exact bounds.")
    return sentences


def _series_plots(analysis: Analysis) -> Iterator[_SeriesPlot]:
    """A plot of each series with a suppressed cell in its shortest periods, the least protected first."""
    table, cells = analysis.table, analysis.cells
    shortest, times = table.calendar.shortest, table.calendar.times
    across = np.round(np.interp(times, [times[0] - 0.5, times[-1] + 0.5], [_LEFT, _RIGHT]), 1)
    half = round(min(9.0, 0.4 * (_RIGHT - _LEFT) / (np.ptp(times) + 1)), 1)
    names = "constrained_estimate", "constrained_lower", "constrained_upper", "bound_lower", "bound_upper", "margin"
    grid = np.full((table.values.size, len(names) + 1), np.nan)
    grid[table.suppressed] = cells[[*names, "pinned"]].to_numpy(float)
    grid = grid.reshape(*table.values.shape, -1)[:, shortest]
    hidden, published = (table.status[:, shortest] == status for status in (SUPPRESSED, PUBLISHED))
    shown = np.flatnonzero(hidden.any(axis=1))
    for series in shown[np.argsort(np.nanmin(grid[shown, :, -2], axis=1), kind="stable")]:
        values, (estimate, lower, upper, least, most, _, pinned) = table.values[series, shortest], grid[series].T
        drawn = np.concatenate([values, upper, np.where(np.isnan(estimate), [least, most], np.nan).ravel()])
        top = drawn[np.isfinite(drawn)].max(initial=0) or 1
        y = np.round(np.interp([values, estimate, lower, upper, least, most], [0, top], [_BOTTOM, _TOP]), 1)
        line = np.where(published[series], y[0], y[1])

        def path(form: str, where: np.ndarray, y: np.ndarray = y) -> str:
            return "".join(form.format(*y[:, t], x=across[t]) for t in np.flatnonzero(where))

        band = "M{x},{2}V{3}v-.5"
        yield {
            "label": table.labels[series],
            "top": top,
            "width": 2 * half,
            "bounds": path("M{x},{4}V{5}", hidden[series]),
            "bands": path(band, ~np.isnan(estimate) & (pinned == 0)),
            "pinned": path(band, ~np.isnan(estimate) & (pinned == 1)),
            "published": path("M{x},{0}h0", published[series]),
            "estimates": path("M{x},{1}h0", ~np.isnan(estimate)),
            "line": "".join(
                f"{'L' if t and not np.isnan(line[t - 1]) else 'M'}{across[t]},{line[t]}"
                for t in np.flatnonzero(~np.isnan(line))
            ),
        }


def page(analysis: Analysis, sampling: Sampling, protection: float, warnings: Sequence[str]) -> bytes:
    table, cells = analysis.table, analysis.cells
    pinned = cells[cells.pinned].sort_values("margin", kind="stable")
    series, periods = np.divmod(table.suppressed[pinned.index[:_LISTED]], len(table.calendar))
    listed = pinned[:_LISTED].assign(
        label=[table.labels[at] for at in series], period=[table.calendar.labels[at] for at in periods]
    )
    first, last = (table.calendar.labels[at] for at in table.calendar.shortest[[0, -1]])
    return render(
        "audit.html",
        verdict=verdict(analysis, protection),
        keys=" / ".join(table.series),
        series=len(table.series),
        first=first,
        last=last,
        protection=f"{100 * protection:g}%",
        pinned=to_rows(listed),
        unlisted=len(pinned) - len(listed),
        has_truth="truth" in cells,
        accuracy=[] if analysis.accuracy is None else to_rows(analysis.accuracy),
        pictures=_series_plots(analysis),
        sampling=sampling,
        r_hat=cells.r_hat.max() if cells.r_hat.notna().any() else None,
        ess=cells.ess.min(),
        warnings=warnings,
    )
