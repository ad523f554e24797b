"""Splitting a table into parts that share no sum and no series, and readying each for the sampler.

The model describes the finest series in the shortest periods. Every other cell is a sum of those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from censussyn.suppression.bounds import Bounds, components
from censussyn.suppression.elimination import null_space, used_rows
from censussyn.suppression.table import EMPTY, SUPPRESSED, Table

_VALUES_FOR_A_SPREAD, _USUAL_SPREAD, _LEAST_SPREAD, _MOST_SPREAD = 3, 0.1, 1e-6, 3.0


@dataclass(frozen=True, repr=False)
class Part:
    cells: np.ndarray
    """The cells that can vary: the modelled ones by series and time, then other rounded ones, then the rest."""
    inside: np.ndarray
    basis: sparse.csr_array
    """How they follow the free ones."""
    free: np.ndarray
    undetermined: np.ndarray
    suppressed: np.ndarray
    limits: np.ndarray
    """For each modelled or rounded cell, the least and most that rounding allows, or infinities."""
    moves: sparse.csc_array
    """The sampler's directions among those cells."""
    start: np.ndarray
    """Series by times, with NaN where a series is empty."""
    series: np.ndarray
    times: np.ndarray
    """Of each modelled cell, as places in `start`."""
    spreads: np.ndarray
    """For each series, a guess at its noise, and the most that it can be."""

    @property
    def is_informative(self) -> bool:
        return bool((self.suppressed & ~self.undetermined).any())


def _moves(basis: sparse.csr_array, free: np.ndarray, owners: np.ndarray, levels: sparse.csc_array) -> sparse.csc_array:
    """Each free cell; runs of them in a series; and changes of several series' levels that offset each other.

    `owners` has each cell's series, or -1 for a rounded cell.
    """
    order = np.argsort(free)
    runs, hidden = [[at] for at in order], order[owners[free[order]] >= 0]
    for own in np.split(hidden, np.flatnonzero(np.diff(owners[free[hidden]])) + 1):
        runs += _runs(own.tolist())
    columns = np.repeat(np.arange(len(runs)), [len(run) for run in runs])
    members = np.array([at for run in runs for at in run], dtype=np.intp)
    together = sparse.csc_array((np.ones(len(columns)), (members, columns)), (len(free), len(runs)))
    moves = sparse.hstack([basis @ together, levels], format="csc")[: len(owners)]
    moves.data[np.abs(moves.data) < 1e-9] = 0
    moves.eliminate_zeros()
    moves.sort_indices()
    distinct = {moves.indices[a:b].tobytes(): at for at, (a, b) in enumerate(pairwise(moves.indptr)) if b > a}
    return moves[:, sorted(distinct.values())]


def _runs(cells: list[int]) -> Iterator[list[int]]:
    if len(cells) > 1:
        yield cells
    if len(cells) > 4:
        yield from _runs(cells[: len(cells) // 2])
        yield from _runs(cells[len(cells) // 2 :])


def _is_modelled(table: Table, cells: np.ndarray) -> np.ndarray:
    series, periods = np.divmod(cells, len(table.calendar))
    return ~table.is_total[series] & np.isin(periods, table.calendar.shortest)


def split(table: Table, bounds: Bounds) -> list[np.ndarray]:
    """The cells of each part that has a suppressed one."""
    cells = np.flatnonzero(bounds.lower < bounds.upper)
    modelled = np.flatnonzero(_is_modelled(table, cells))
    places = cells[modelled] // len(table.calendar), modelled
    same_series = sparse.csr_array((np.ones(len(modelled)), places), (len(table.series), len(cells)))
    parts = [cells[own] for _, own in components(sparse.vstack([table.sums_of(cells), same_series], format="csr"))]
    return [part for part in parts if (table.status.flat[part] == SUPPRESSED).any()]


def _spreads(table: Table, bounds: Bounds, series: int) -> tuple[float, float, float]:
    """Its size, and its `Part.spreads`. They follow the unit of the figures, and so the priors do."""
    cells = series * len(table.calendar) + table.calendar.shortest
    cells = cells[table.status.flat[cells] != EMPTY]
    lower, upper = bounds.lower[cells], bounds.upper[cells]
    values = table.values.flat[cells]
    known = np.where(np.isnan(values), lower, values)[~np.isnan(values) | (lower == upper)]
    if known.any():
        size, most = known.mean(), _MOST_SPREAD * max(known.max(), lower.max())
    else:
        upper = np.where(np.isinf(upper), np.nanmax(table.values, initial=0) or 1, upper)
        size, most = (lower + upper).mean() / 2, max(upper.max(), lower.max())
    spread = np.sqrt(np.square(np.diff(known)).mean() / 2) if len(known) >= _VALUES_FOR_A_SPREAD else 0
    return size, max(spread or _USUAL_SPREAD * size, _LEAST_SPREAD * size), most


def prepare(cells: np.ndarray, table: Table, bounds: Bounds) -> Part:
    width, shortest, modelled = len(table.calendar), table.calendar.shortest, _is_modelled(table, cells)
    spreads = {series: _spreads(table, bounds, series) for series in np.unique(cells[modelled] // width).tolist()}
    # In order of size, whatever their names. A large series then takes up the changes of small ones.
    members = sorted(spreads, key=lambda series: [-float(f"{value:.9g}") for value in spreads[series]])
    rank = np.zeros(len(table.series), dtype=np.intp)
    rank[members] = np.arange(len(members))
    own, rounded = cells[modelled], ~np.isnan(table.values.flat[cells])
    own = own[np.lexsort((own, rank[own // width]))]
    followed = np.append(own, cells[~modelled & rounded])
    cells = np.append(followed, cells[~modelled & ~rounded])
    rounded = ~np.isnan(table.values.flat[cells])
    # Hidden totals follow from the rest. A rounded cell has little room, so it takes up no hidden cell's changes.
    order = np.lexsort((np.arange(len(cells)) < len(own), rounded))
    by_column, free = null_space(table.sums_of(cells), order)

    basis, series = by_column.tocsr(), rank[own // width]
    owners = np.where(rounded[: len(followed)], -1, np.pad(series, (0, len(followed) - len(own))))
    grid = np.array(members, dtype=np.intp)[:, None] * width + shortest
    start = np.where(table.status.flat[grid] == EMPTY, np.nan, bounds.inside[grid])
    adrift = np.bincount(owners + 1, minlength=len(members) + 1)[1:] == (~np.isnan(start)).sum(axis=1)
    return Part(
        cells,
        bounds.inside[cells],
        basis,
        free,
        # The model can't tell apart tables that differ so. Under a flat prior, these cells have no posterior.
        used_rows(_level_shifts(basis, free, owners, np.flatnonzero(adrift))),
        table.status.flat[cells] == SUPPRESSED,
        np.where(owners < 0, [bounds.lower[followed], bounds.upper[followed]], [[-np.inf], [np.inf]]),
        _moves(basis, free, owners, _level_shifts(basis, free, owners, np.argsort(~adrift, kind="stable"))),
        start,
        series,
        np.searchsorted(shortest, own % width),
        np.array([spreads[member][1:] for member in members]),
    )


def _level_shifts(
    basis: sparse.csr_array, free: np.ndarray, owners: np.ndarray, shifted: np.ndarray
) -> sparse.csc_array:
    """A basis of the changes that keep every sum, and add one amount to all the hidden cells of each of some series."""
    shifts = sparse.eye_array(max(owners.max(), shifted.max(initial=0)) + 2, format="csr")[owners + 1][:, shifted + 1]
    implied = basis @ shifts[free]
    unmet = sparse.csr_array(implied[: len(owners)] - shifts)
    unmet.data[np.abs(unmet.data) < 1e-9] = 0
    return sparse.csc_array(implied @ null_space(unmet, np.arange(len(shifted)))[0])
