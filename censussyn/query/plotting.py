"""Plots of estimates and their confidence intervals."""

import os
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from censussyn.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_ROWS = 200


def plot(table: pd.DataFrame, path: str | os.PathLike[str] | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a table's estimates and confidence intervals, one to a line. A row that has a note is starred.

    Parameters
    ----------
    table : pandas.DataFrame
        A computed query, or the result of `pool`, of at most 200 rows.
    path : str or path, optional
        Where to save the figure, such as `"means.png"`. The ending decides the format.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made, through pyplot if there is no `path`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> table = cs.open_release("out").mean("age", by="region").compute()
    >>> ax = cs.plot(table, "means.png")
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['east', 'north', 'south']
    """
    if not isinstance(table, pd.DataFrame) or not {"term", "estimate", "lower", "upper"} <= set(table):
        raise InputError("Plot a table of estimates: call .compute() on the query first.")
    if not 0 < len(table) <= _MAX_ROWS:
        raise InputError(f"A plot can show from 1 to {_MAX_ROWS} rows, and this table has {len(table):,}.")
    keys = table.loc[:, :"term"].astype(str)
    varying = [name for name in keys if keys[name].nunique() > 1] or ["term"]
    noted = table["note"].astype(bool) if "note" in table else np.zeros(len(table), dtype=bool)
    labels = [", ".join(row) for row in keys[varying].to_numpy()]
    labels = [f"{label} *" if has_note else label for label, has_note in zip(labels, noted, strict=True)]

    ax = ax or _new_axes(len(table), on_screen=path is None)
    lines = np.arange(len(table))
    ax.hlines(lines, table.lower, table.upper, color="#1f5a8a", linewidth=2)
    ax.plot(table.estimate, lines, "o", color="#1f5a8a")
    ax.set_yticks(lines, labels, parse_math=False)  # a label with two dollar signs is still text
    ax.set_ylim(len(table) - 0.5, -0.5)
    shared = [keys[name].iloc[0] for name in keys if name not in varying]
    caption = ", ".join(shared) or "estimate"
    ax.set_xlabel(f"{caption} (* see the row's note)" if noted.any() else caption, parse_math=False)
    ax.grid(axis="x", alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    if path is not None:
        save(cast("Figure", ax.figure), path)
    return ax


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    try:
        figure.savefig(path, dpi=150)
    except (ValueError, OSError) as error:
        raise InputError(f"Can't save the plot as {path}: {error}") from None


def _new_axes(rows: int, on_screen: bool) -> "Axes":
    from matplotlib.figure import Figure

    size = (7, 1.1 + 0.3 * rows)
    if not on_screen:
        return Figure(size, layout="constrained").subplots()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]
