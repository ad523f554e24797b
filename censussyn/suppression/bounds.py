"""The least and greatest value that the published sums allow each cell, by linear programming.

Each unknown cell is minimized and maximized, subject to every sum and to no cell being negative. A rounded figure
may lie anywhere within half a unit. These bounds need no model, and are not part of Holan et al. (2010).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from censussyn.compute.graphs import Compute, map_tasks
from censussyn.errors import InputError, private
from censussyn.io.readers.cells import decimals_of
from censussyn.suppression.table import PUBLISHED, Table

_SCALE = 2.0**20
_TOLERANCE = 1e-12 * _SCALE
# An unknown cell is given a far ceiling, and is unbounded if it can come anywhere near that.
_CEILING, _UNBOUNDED = 4096 * _SCALE, 16 * _SCALE
_PASSES, _CELLS_PER_TASK, _SUMS_SHOWN, _PARTS_SHOWN = 12, 500, 10, 8
_ADVICE = "Correct the table or its hierarchy or, if its figures are rounded, give --rounding."


class Conflict(InputError):
    """No table of non-negative figures satisfies the published sums."""

    def __init__(self, *faults: str, sums: int = 0, advice: str = "") -> None:
        super().__init__(*faults[:-1], f"{faults[-1]} {advice}".rstrip())
        self.faults = faults
        """What is wrong, without the advice."""
        self.sums = sums
        """How many sums fail."""


@dataclass(frozen=True, repr=False)
class Bounds:
    """The exact bounds of every cell. They are equal where its value is known or can be deduced."""

    lower: np.ndarray
    upper: np.ndarray
    inside: np.ndarray
    """A table that meets every sum, with each cell strictly between its bounds where they differ."""


@dataclass(frozen=True, repr=False)
class _LinearProgram:
    """Unknown cells that are linked by sums: `matrix @ x = totals`, with `low <= x <= high`.

    `cells` and `rows` are their columns and rows in `Table.sums`. The solver sees figures divided by `scale`.
    """

    cells: np.ndarray
    rows: np.ndarray
    matrix: sparse.csr_array
    totals: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scale: float


def components(links: sparse.csr_array) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and columns of each independent part of a matrix. An empty row belongs to none."""
    count = links.shape[0]
    labels = connected_components(sparse.block_array([[None, links], [links.T, None]]), directed=False)[1]
    order = np.argsort(labels, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [(part[part < count], part[part >= count] - count) for part in parts if part[-1] >= count]


def batches(sizes: Sequence[float], room: float) -> list[list[int]]:
    """Group the indices of `sizes`, largest first, into batches of total size `room` at most, or of one index."""
    found: list[list[int]] = []
    used = np.inf
    for at in sorted(range(len(sizes)), key=lambda at: -sizes[at]):
        if used + sizes[at] > room:
            found.append([])
            used = 0
        found[-1].append(at)
        used += sizes[at]
    return found


def rounding_unit(table: Table) -> float:
    """The largest of ..., 1, 5, 10, 50, ... that every published figure is a multiple of."""
    values = table.values[table.status == PUBLISHED]
    decimals = decimals_of(values)
    common = int(np.gcd.reduce(np.round(values * 10**decimals).astype(np.int64))) or 1
    return max(u for power in range(16) for u in (10**power, 5 * 10**power) if common % u == 0) / 10**decimals


def rounded_to(table: Table, unit: float) -> Table:
    return replace(table, units=np.maximum(table.units, unit))


def find_bounds(table: Table, compute: Compute) -> Bounds:
    """Raises `Conflict` if the sums can't all hold."""
    values, slack = table.values.ravel(), ((table.status == PUBLISHED) * table.units / 2).ravel()
    low, high = np.nan_to_num(np.maximum(values - slack, 0)), np.where(np.isnan(values), np.inf, values + slack)
    sums, loose = table.sums, np.flatnonzero(low < high)
    gains, losses = sums.maximum(0), sums.minimum(0)
    gains.eliminate_zeros()
    losses.eliminate_zeros()
    error = 1e-13 * (abs(sums) @ low)
    if (broken := (gains @ low + losses @ high > error) | (gains @ high + losses @ low < -error)).any():
        raise _conflict(table, np.flatnonzero(broken), "A sum can't hold")

    matrix, totals = sums[:, loose], -(sums @ np.where(low < high, 0, low))
    problems, largest = [], low.max(initial=0)
    for rows, columns in components(matrix):
        cells = loose[columns]
        reach = max(np.abs(totals[rows]).sum() + (values + slack)[cells][slack[cells] > 0].sum(), 1e-3 * largest) or 1
        scale = 2.0 ** np.ceil(np.log2(reach)) / _SCALE  # a power of 2 loses no digit
        own = matrix[rows][:, columns]
        problems.append(_LinearProgram(cells, rows, own, totals[rows], low[cells], high[cells], scale))
    chosen = [[problems[at] for at in its] for its in batches([len(p.cells) for p in problems], _CELLS_PER_TASK)]
    solved = compute("Finding exact bounds", map_tasks(_solve_each, [(its,) for its in chosen]))
    found = np.array([low, high, low])
    for batch, results in zip(chosen, solved, strict=True):
        for problem, result in zip(batch, results, strict=True):
            if not isinstance(result, Bounds):
                raise _conflict(table, problem.rows[result], "These sums can't all hold")
            found[:, problem.cells] = result.lower, result.upper, result.inside
    return Bounds(*found)


def _solve_each(problems: list[_LinearProgram]) -> list["Bounds | np.ndarray"]:
    return [_solve(problem) for problem in problems]


def _solver(matrix: sparse.csr_array, totals: np.ndarray, low: np.ndarray, high: np.ndarray) -> highspy.Highs:
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("simplex_strategy", 4)  # primal, since only the objective changes between solutions
    solver.setOptionValue("primal_feasibility_tolerance", 1e-6)
    solver.addVars(len(low), low, high)
    solver.addRows(len(totals), totals, totals, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    return solver


def _solution(solver: highspy.Highs) -> np.ndarray | None:
    for _ in range(2):
        solver.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            return np.array(solver.getSolution().col_value)
        solver.clearSolver()
    return None


def _solve(problem: _LinearProgram) -> "Bounds | np.ndarray":
    """The cells' bounds or, if the program is infeasible, the rows of the sums that contradict each other."""
    totals, low, high = (its / problem.scale for its in (problem.totals, problem.low, problem.high))
    high = np.minimum(high, _CEILING)
    solver = _solver(problem.matrix, totals, low, high)
    if (first := _solution(solver)) is None:
        return _contradiction(problem.matrix, totals, low, high)
    least, most, total, count = first.copy(), first.copy(), first.copy(), 1
    floor, ceiling = _tightened(problem.matrix, totals, low, high)
    for sign, seen, limit in ((-1.0, most, ceiling), (1.0, least, floor)):
        for at in range(len(low)):
            if sign * (seen[at] - limit[at]) > _TOLERANCE:  # otherwise an earlier solution has proved this bound
                solver.changeColCost(at, sign)
                if (solution := _solution(solver)) is None:
                    raise RuntimeError("A linear program that has a solution was not solved.")
                solver.changeColCost(at, 0.0)
                np.minimum(least, solution, out=least)
                np.maximum(most, solution, out=most)
                total, count = total + solution, count + 1
    least[least < _TOLERANCE] = 0
    fixed = most - least <= 4 * _TOLERANCE
    most = np.where(fixed, least, np.where(most > _UNBOUNDED, np.inf, most))
    return Bounds(*(its * problem.scale for its in (least, most, np.where(fixed, least, total / count))))


def _tightened(
    matrix: sparse.csr_array, totals: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds from propagating one sum at a time. They are valid, but may be wider than the exact ones."""
    entries, low, high = matrix.tocoo(), low.copy(), high.copy()
    (rows, columns), weights = entries.coords, entries.data
    for _ in range(_PASSES):
        ends = np.sort(weights * np.array([low[columns], high[columns]]), axis=0)
        left = np.array([(totals - np.bincount(rows, its, len(totals)))[rows] + its for its in ends]) / weights
        np.maximum.at(low, columns, left.min(axis=0))
        np.minimum.at(high, columns, left.max(axis=0))
    return low, high


def _contradiction(matrix: sparse.csr_array, totals: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The rows of the sums that conflict: minimize the total violation, and take those with a nonzero dual value."""
    count = 2 * len(totals)
    misses = sparse.hstack([matrix, *(sign * sparse.eye_array(len(totals)) for sign in (1, -1))], format="csr")
    solver = _solver(misses, totals, np.append(low, np.zeros(count)), np.append(high, np.full(count, np.inf)))
    solver.changeColsCost(count, np.arange(len(low), len(low) + count, dtype=np.int32), np.ones(count))
    solver.run()
    return np.flatnonzero(np.abs(solver.getSolution().row_dual) > 1e-9)


def _conflict(table: Table, rows: np.ndarray, lead: str) -> Conflict:
    def shown(cell: int) -> str:
        value = table.values.flat[cell]
        return f"{table.name(cell)} ({'unknown' if np.isnan(value) else f'{value:,.15g}'})"

    faults = []
    for row in rows[:_SUMS_SHOWN]:
        own = slice(*table.sums.indptr[row : row + 2])
        cells, weights = table.sums.indices[own], table.sums.data[own]
        parts, total = cells[weights > 0], cells[weights < 0][0]
        listed = " + ".join(map(shown, parts[:_PARTS_SHOWN]))
        more = f" + {len(parts) - _PARTS_SHOWN} more" if len(parts) > _PARTS_SHOWN else ""
        known = np.nansum(table.values.flat[parts]) / -weights.min()
        verb = "the mean of" if weights.min() < -1 else "the sum of"
        words = f"{shown(total)} should be {verb} {listed}{more}; the published ones make {known:,.15g}"
        faults.append(f"{lead}: {private(words)}.")
    if len(rows) > _SUMS_SHOWN:
        faults.append(f"So do {len(rows) - _SUMS_SHOWN:,} more sums.")
    return Conflict(*faults, sums=len(rows), advice=_ADVICE)
