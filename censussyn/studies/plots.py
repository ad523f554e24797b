"""A study's figures as text and as a picture."""

import math
import os
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from censussyn.io.writers.tables import to_aligned
from censussyn.query.plotting import save
from censussyn.studies.summary import KEYS, MEASURES, SHARES

_LEGEND = "± is the Monte Carlo error. Shares are in percent."
_PRINTED = " [ ] is the paper's figure, and off_by the largest difference from it in Monte Carlo errors."
_PANELS = {
    "coverage": ("Coverage of 95% intervals", 0.95),
    "variance_ratio": ("Estimated over true variance", 1.0),
    "bias": ("Bias, in standard errors", 0.0),
    "rejected_5": ("Rejected at the 5% level", 0.05),
}


def _figure(row: Mapping[Hashable, float], name: str) -> str:
    """A figure with its Monte Carlo error, and the paper's value if there is one."""
    value, error, printed = (row.get(name + ending, math.nan) for ending in ("", "_mc", "_printed"))
    if math.isnan(value):
        return ""
    if name in SHARES:
        value, error, printed, digits = 100 * value, 100 * error, 100 * printed, 1
    else:
        digits = min(12, max(0, 1 - math.floor(math.log10(error)))) if error > 0 else 3
    text = f"{value:.{digits}f}" if abs(value) < 1e9 else f"{value:.1e}"
    text += f" ±{error:.{digits}f}" if 0 < error < 1e9 else ""
    return text + ("" if math.isnan(printed) else f" [{printed:.4g}]")


def to_text(table: pd.DataFrame) -> str:
    """The variances themselves are shown only beside a paper's, and a share only if it is ever above zero."""
    hidden = {name for name in ("variance", "estimated_variance") if f"{name}_printed" not in table}
    hidden |= {name for name in ("no_interval",) if name in table and not table[name].any()}
    rows, names = table.to_dict("records"), [name for name in MEASURES if name in table and name not in hidden]
    shown = table[KEYS].assign(**{name: [_figure(row, name) for row in rows] for name in names}, note="")
    if "off_by" in table:
        shown["off_by"] = table.off_by.round(1)
    legend = _LEGEND + _PRINTED if "off_by" in table else _LEGEND
    return f"{to_aligned(shown)}\n{table.repetitions.max():,} repetitions. {legend}\n"


def plot_study(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    from matplotlib.figure import Figure

    panels, lines = [name for name in _PANELS if name in table], np.arange(len(table))
    labels = [f"{case}: {estimand}"[:110] for case, estimand in table[KEYS].to_numpy()]
    size = 0.07 * max(map(len, labels)) + 3.2 * len(panels), min(300, 1.4 + 0.19 * len(table))
    axes = Figure(size, layout="constrained").subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, name in zip(axes, panels, strict=True):
        scale = np.sqrt(table.estimated_variance).replace(0, np.nan) if name == "bias" else 1
        ax.axvline(_PANELS[name][1], color="0.5", linewidth=1)
        ax.errorbar(table[name] / scale, lines, xerr=2 * table[f"{name}_mc"] / scale, fmt="o", ms=3, color="#1f5a8a")
        if f"{name}_printed" in table:
            ax.plot(table[f"{name}_printed"] / scale, lines, "x", color="#b8471b")
        ax.set_title(_PANELS[name][0], fontsize=10)
        ax.grid(alpha=0.2)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_yticks(lines, labels, fontsize=8, parse_math=False)
    axes[0].set_ylim(len(table) - 0.5, -0.5)
    crosses = " Crosses are the paper's figures." if "off_by" in table else ""
    axes[0].figure.supxlabel(f"Bars are two Monte Carlo errors each way.{crosses}", fontsize=9)
    save(axes[0].figure, path)
