"""Splitting a table into parts that share no sum and no series, and preparing each for the sampler.

Model (1) of Holan et al. (2010) describes the finest series in the shortest periods, called the modelled cells here.
Every other cell is a sum of those, as under the paper's matrix H. The parts are independent in the posterior.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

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
    """Starting values for them that meet every sum."""
    basis: sparse.csr_array
    """Cells by free cells: how each cell changes when a free one does, so that every sum still holds."""
    free: np.ndarray
    """The indices of the cells that determine all the others."""
    undetermined: np.ndarray
    """Whether each cell has no proper posterior, because nothing published fixes its series' level."""
    suppressed: np.ndarray
    limits: np.ndarray
    """For each modelled or rounded cell, the least and most that rounding allows, or infinities."""
    moves: sparse.csc_array
    """The sampler's directions among those cells."""
    start: np.ndarray
    """Series by times, with NaN where a series is empty."""
    series: np.ndarray
    """Each modelled cell's row in `start`."""
    times: np.ndarray
    """Each modelled cell's column in `start`."""
    spreads: np.ndarray
    """For each series, a rough estimate of sigma, which scales its prior, and the upper limit of sigma."""

    @property
    def is_informative(self) -> bool:
        """Whether any suppressed cell has a proper posterior."""
        return bool((self.suppressed & ~self.undetermined).any())


class _SeriesScale(NamedTuple):
    size: float
    """The series' typical value."""
    sigma: float
    """A rough estimate of the standard deviation of its noise."""
    max_sigma: float


def _moves(basis: sparse.csr_array, free: np.ndarray, owners: np.ndarray, levels: sparse.csc_array) -> sparse.csc_array:
    """The directions along which the sampler updates the cells, each of which keeps every sum.

    There is one for each free cell, one for each run of free cells in a series, and those in `levels`, which shift
    several series' levels so that they offset each other. `owners` has each cell's series, or -1 for a rounded cell.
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
    """The whole list, then its halves, their halves and so on, for updates of several periods at once."""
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


def _series_scale(table: Table, bounds: Bounds, series: int) -> _SeriesScale:
    """Scales taken from the series' own values, so that the priors don't depend on the unit of the figures."""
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
    return _SeriesScale(size, max(spread or _USUAL_SPREAD * size, _LEAST_SPREAD * size), most)


def prepare(cells: np.ndarray, table: Table, bounds: Bounds) -> Part:
    width, shortest, modelled = len(table.calendar), table.calendar.shortest, _is_modelled(table, cells)
    scales = {series: _series_scale(table, bounds, series) for series in np.unique(cells[modelled] // width).tolist()}
    # In order of size, whatever their names. A large series then takes up the changes of small ones.
    members = sorted(scales, key=lambda series: [-float(f"{value:.9g}") for value in scales[series]])
    rank = np.zeros(len(table.series), dtype=np.intp)
    rank[members] = np.arange(len(members))
    own, rounded = cells[modelled], ~np.isnan(table.values.flat[cells])
    own = own[np.lexsort((own, rank[own // width]))]
    sampled = np.append(own, cells[~modelled & rounded])
    cells = np.append(sampled, cells[~modelled & ~rounded])
    rounded = ~np.isnan(table.values.flat[cells])
    # Hidden totals follow from the rest. A rounded cell has little room, so it takes up no hidden cell's changes.
    order = np.lexsort((np.arange(len(cells)) < len(own), rounded))
    by_column, free = null_space(table.sums_of(cells), order)

    basis, series = by_column.tocsr(), rank[own // width]
    owners = np.where(rounded[: len(sampled)], -1, np.pad(series, (0, len(sampled) - len(own))))
    grid = np.array(members, dtype=np.intp)[:, None] * width + shortest
    start = np.where(table.status.flat[grid] == EMPTY, np.nan, bounds.inside[grid])
    all_unknown = np.bincount(owners + 1, minlength=len(members) + 1)[1:] == (~np.isnan(start)).sum(axis=1)
    # Shifting such a series' level leaves the likelihood as it is, so under a flat prior its cells have no posterior.
    undetermined = used_rows(_level_shifts(basis, free, owners, np.flatnonzero(all_unknown)))
    level_moves = _level_shifts(basis, free, owners, np.argsort(~all_unknown, kind="stable"))
    return Part(
        cells=cells,
        inside=bounds.inside[cells],
        basis=basis,
        free=free,
        undetermined=undetermined,
        suppressed=table.status.flat[cells] == SUPPRESSED,
        limits=np.where(owners < 0, [bounds.lower[sampled], bounds.upper[sampled]], [[-np.inf], [np.inf]]),
        moves=_moves(basis, free, owners, level_moves),
        start=start,
        series=series,
        times=np.searchsorted(shortest, own % width),
        spreads=np.array([(scales[member].sigma, scales[member].max_sigma) for member in members]),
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
