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
    """The table's cells that can vary: first the modelled ones, by series and time."""
    modelled: int
    inside: np.ndarray
    basis: sparse.csr_array
    """How they follow the free ones, which are all modelled."""
    free: np.ndarray
    undetermined: np.ndarray
    suppressed: np.ndarray
    start: np.ndarray
    """Series by times, with NaN where a series is empty."""
    series: np.ndarray
    times: np.ndarray
    """Of each modelled cell, as places in `start`."""
    spreads: np.ndarray
    """For each series, a guess at its noise, and the most that it can be."""
    moves: sparse.csc_array
    """The sampler's directions among the modelled cells."""

    @property
    def is_informative(self) -> bool:
        return bool((self.suppressed & ~self.undetermined).any())


def _moves(basis: sparse.csc_array, free: np.ndarray, series: np.ndarray) -> sparse.csc_array:
    """Each free cell, and runs of them in a series, which shift its level."""
    order = np.argsort(free)
    runs = [[at] for at in order]
    for own in np.split(order, np.flatnonzero(np.diff(series[free[order]])) + 1):
        runs += _runs(own.tolist())
    columns = np.repeat(np.arange(len(runs)), [len(run) for run in runs])
    members = np.array([at for run in runs for at in run], dtype=np.intp)
    together = sparse.csc_array((np.ones(len(columns)), (members, columns)), (len(free), len(runs)))
    return sparse.csc_array(basis[: len(series)] @ together)


def _distinct(moves: sparse.csc_array) -> sparse.csc_array:
    moves.data[np.abs(moves.data) < 1e-9] = 0
    moves.eliminate_zeros()
    moves.sort_indices()
    marks = {moves.indices[a:b].tobytes(): at for at, (a, b) in enumerate(pairwise(moves.indptr)) if b > a}
    return moves[:, sorted(marks.values())]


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
    cells = np.flatnonzero(np.isnan(table.values.ravel()) & (bounds.lower < bounds.upper))
    modelled = np.flatnonzero(_is_modelled(table, cells))
    places = cells[modelled] // len(table.calendar), modelled
    same_series = sparse.csr_array((np.ones(len(modelled)), places), (len(table.series), len(cells)))
    parts = [cells[own] for _, own in components(sparse.vstack([table.sums[:, cells], same_series], format="csr"))]
    return [part for part in parts if (table.status.flat[part] == SUPPRESSED).any()]


def _spreads(table: Table, bounds: Bounds, series: int) -> tuple[float, float, float]:
    """Its size, and its `Part.spreads`. They follow the unit of the figures, and so the priors do."""
    cells = series * len(table.calendar) + table.calendar.shortest
    cells = cells[table.status.flat[cells] != EMPTY]
    lower, upper = bounds.lower[cells], bounds.upper[cells]
    known = ((lower + upper) / 2)[~np.isnan(table.values.flat[cells]) | (lower == upper)]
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
    own, count = cells[modelled], int(modelled.sum())
    cells = np.append(own[np.lexsort((own, rank[own // width]))], cells[~modelled])
    sums = table.sums[:, cells]
    series, times = rank[cells[:count] // width], np.searchsorted(shortest, cells[:count] % width)
    start = np.where(table.status == EMPTY, np.nan, bounds.inside.reshape(table.values.shape))[members][:, shortest]
    known = (~np.isnan(start)).sum(axis=1) - np.bincount(series, minlength=len(members))

    # A steady series that takes up the changes of others slows them all. So a second basis leaves that to the series
    # of which least is known.
    limits = np.array([spreads[member][1:] for member in members])
    orders = (
        np.arange(count),
        np.argsort(-np.where(known < _VALUES_FOR_A_SPREAD, limits[:, 1], limits[:, 0])[series], kind="stable"),
    )
    bases = [null_space(sums[np.diff(sums.indptr) > 0], np.append(np.arange(count, len(cells)), its)) for its in orders]
    (basis, free), adrift = bases[0], known == 0
    return Part(
        cells,
        count,
        bounds.inside[cells],
        basis.tocsr(),
        free,
        _undetermined(basis.tocsr(), free, series, adrift),
        table.status.flat[cells] == SUPPRESSED,
        start,
        series,
        times,
        limits,
        _distinct(sparse.hstack([_moves(*its, series) for its in bases], format="csc")),
    )


def _undetermined(basis: sparse.csr_array, free: np.ndarray, series: np.ndarray, adrift: np.ndarray) -> np.ndarray:
    """The cells that move when series with no known value shift their levels, and every sum still holds.

    The model can't tell such tables apart, so under a flat prior these cells have no posterior.
    """
    shifts = sparse.eye_array(len(adrift), format="csr")[series][:, np.flatnonzero(adrift)]
    implied = basis @ shifts[free]
    unmet = sparse.csr_array(implied[: len(series)] - shifts)
    unmet.data[np.abs(unmet.data) < 1e-9] = 0
    return used_rows(implied @ null_space(unmet, np.arange(adrift.sum()))[0])
