"""Intervals as a picture."""

import os
from typing import Any

import numpy as np
import pandas as pd

from censussyn.errors import InputError

_MAX_ROWS = 200


def plot(table: pd.DataFrame, path: str | os.PathLike[str] | None = None, *, ax: Any = None) -> Any:
    """Draw a computed table's intervals, one to a line, and return the matplotlib axes.

    Given a `path`, such as `"means.png"`, the figure is saved there.
    """
    if not isinstance(table, pd.DataFrame) or not {"term", "estimate", "lower", "upper"} <= set(table):
        raise InputError("Plot a table of estimates: call .compute() on the query first.")
    if not 0 < len(table) <= _MAX_ROWS:
        raise InputError(f"A plot can show from 1 to {_MAX_ROWS} rows, and this table has {len(table):,}.")
    keys = table.loc[:, :"term"].astype(str)
    telling = [name for name in keys if keys[name].nunique() > 1] or ["term"]
    noted = table["note"].astype(bool) if "note" in table else np.zeros(len(table), dtype=bool)
    labels = [", ".join(row) + " *" * bool(note) for row, note in zip(keys[telling].to_numpy(), noted, strict=True)]

    ax = ax or _new_axes(len(table), on_screen=path is None)
    lines = np.arange(len(table))
    ax.hlines(lines, table.lower, table.upper, color="#1f5a8a", linewidth=2)
    ax.plot(table.estimate, lines, "o", color="#1f5a8a")
    ax.set_yticks(lines, labels, parse_math=False)  # a label with two dollar signs is still text
    ax.set_ylim(len(table) - 0.5, -0.5)
    shared = [keys[name].iloc[0] for name in keys if name not in telling]
    caption = ", ".join(shared) or "estimate"
    ax.set_xlabel(caption + " (* see the row's note)" * bool(noted.any()), parse_math=False)
    ax.grid(axis="x", alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    if path is not None:
        save(ax.figure, path)
    return ax


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    try:
        figure.savefig(path, dpi=150)
    except (ValueError, OSError) as error:
        raise InputError(f"Can't save the plot as {path}: {error}") from None


def _new_axes(rows: int, on_screen: bool) -> Any:
    from matplotlib.figure import Figure

    size = (7, 1.1 + 0.3 * rows)
    if not on_screen:
        return Figure(size, layout="constrained").subplots()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]
