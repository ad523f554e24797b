"""The audit's evidence: the paper's tables, simulated and real coverage, and speed. Name parts, or none for all."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import plain_sampler
from measuring import PEAK, WALL, measured_command
from parts import Part, run_parts
from public_data import DATA, EXAMPLES

import censussyn as cs
from censussyn.compute.graphs import compute_here
from censussyn.studies.tables import local_levels
from censussyn.suppression import layouts, parts, posterior, qcew, sheets
from censussyn.suppression.bounds import find_bounds
from censussyn.suppression.diagnostics import mixing
from censussyn.suppression.table import PUBLISHED, Table

REAL = [("ohio-2020", "wages"), ("ohio-2020", "employment"), ("ohio-annual", "wages"), ("delaware-2016", "wages")]


def paper(out: Path, number: int) -> Iterator[str]:
    cells = cs.audit(EXAMPLES / f"qcew-table{number}.csv", out, overwrite=True, progress=False).cells
    printed = pd.read_csv(DATA / f"qcew-paper/table{number}_published.csv", dtype={"quarter": str})
    both = printed.merge(cells, on=["year", "quarter", "series"], suffixes=("_printed", ""))
    width = both.upper_printed - both.lower_printed
    off, ratio = (both.estimate - both.estimate_printed).abs() / width, (both.upper - both.lower.clip(0)) / width
    yield (
        f"Table {number + 2}: {len(both)} cells, estimates off by at most {off.max():.3f} widths, "
        f"widths {ratio.min():.2f} to {ratio.max():.2f} of the paper's"
    )


def simulated(out: Path, years: int, seasonal: bool, tables: int = 400) -> Iterator[str]:
    published, truth = local_levels(np.random.default_rng(years), tables, years, seasonal=seasonal)
    cells = cs.audit(
        published,
        out,
        seasonal=seasonal,
        truth=truth,
        hierarchy=_flat(truth),
        iterations=2_000,
        overwrite=True,
        progress=False,
    ).cells
    for kind in ("", "constrained_"):
        covered = cells.truth.between(cells[f"{kind}lower"], cells[f"{kind}upper"])[~cells.exact]
        error = covered.groupby(cells.group).mean().sem()
        yield f"{years} years, seasonal {seasonal}, {kind}intervals: {covered.mean():.1%} ± {error:.1%}"


def _flat(long: pd.DataFrame) -> dict[str, dict[str, list[str]]]:
    return {"series": {"total": sorted(set(long.series) - {"total"})}}


def _hidden_groups(table: Table, random: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Each wholly published sum as a table of its own, with two of its parts hidden in two quarters, or years."""
    whole, seen = (table.status == PUBLISHED).all(axis=1), set()
    stretch = table.calendar.periods[:, int(table.calendar.per_year > 1)]
    for total, members in table.groups:
        if len(members) > 1 and whole[[total, *members]].all() and (mark := table.values[total].tobytes()) not in seen:
            seen.add(mark)
            when = np.isin(stretch, random.choice(np.unique(stretch[stretch > 0]), 2, replace=False))
            hidden = random.choice(members, 2, replace=False)
            for at, series in enumerate([total, *members]):
                keys = {"group": str(len(seen)), "series": f"part {at}" if at else "total"}
                yield table.period_keys.assign(**keys, value=table.values[series], hidden=when & (series in hidden))


def real(out: Path, folder: str, measure: str) -> Iterator[str]:
    table = qcew.read_qcew(sheets.open_files([DATA / "qcew" / folder / "*"], None, None), measure, print)
    long = pd.concat(_hidden_groups(table, np.random.default_rng(0)), ignore_index=True)
    if table.averaged:  # a long table's years are sums
        long = long[long.quarter != "A"]
    truth = long.drop(columns="hidden")
    published = truth.assign(value=truth.value.astype(object).mask(long.hidden, "S"))
    found = cs.audit(published, out, truth=truth, hierarchy=_flat(truth), overwrite=True, progress=False)
    assert found.accuracy is not None
    yield f"\n{folder}, {measure}: {truth.group.nunique()} sums, {found.cells.exact.sum()} cells exact"
    yield found.accuracy.round(3).to_string(index=False)


def scale(out: Path, folder: str, measure: str) -> Iterator[str]:
    files = sorted((DATA / "qcew" / folder).iterdir())
    arguments: list[str | Path] = ["audit", *files, "-o", out, "--measure", measure, "--overwrite"]
    usage = measured_command([sys.executable, "-m", "censussyn", *arguments])[0]
    cells = pd.read_csv(out / "cells.csv")
    counts = {flag: int(cells[flag].sum()) for flag in ("exact", "undetermined", "pinned")}
    yield (
        f"{folder}, {measure}: {usage[WALL]:.0f} s, {usage[PEAK]:.2f} GB, {len(cells):,} cells, {counts}, "
        f"{(~cells.mixed).sum()} not mixed"
    )


def speed(_: Path, number: int) -> Iterator[str]:
    """The least effective sample of any cell for each second of one core, with burn-in and without compiling."""
    path, sampling = EXAMPLES / f"qcew-table{number}.csv", posterior.Sampling()
    table = layouts.read_table(sheets.open_files([path], None, None), None, ["S"], print)
    bounds = find_bounds(table, compute_here)
    (part,) = (parts.prepare(cells, table, bounds) for cells in parts.split(table, bounds))
    posterior.run_chain(part, table.calendar, sampling, False, 0)
    start = time.process_time()
    ours = np.array([posterior.run_chain(part, table.calendar, sampling, False, chain) for chain in range(4)])
    middle = time.process_time()
    plain = np.array([plain_sampler.sample(pd.read_csv(path), sampling.iterations, chain) for chain in range(4)])
    rates = [
        mixing(np.ascontiguousarray(draws.transpose(2, 0, 1)))[1].min() / seconds
        for draws, seconds in ((ours, middle - start), (plain, time.process_time() - middle))
    ]
    yield f"Table {number}: {rates[0]:,.0f} a second against {rates[1]:,.0f}: {rates[0] / rates[1]:.0f} times"


def each_case(lines: Callable[..., Iterator[str]], cases: Sequence[tuple[Any, ...]], part: Part) -> None:
    for case in cases:
        with tempfile.TemporaryDirectory() as work:
            part.say(part.once(str(case), "\n".join, lines(Path(work), *case)))


PARTS: dict[str, Callable[[Part], None]] = {
    "audit-paper": partial(each_case, paper, [(1,), (2,)]),
    "audit-simulated": partial(each_case, simulated, [(6, False), (2, False), (6, True)]),
    "audit-real": partial(each_case, real, REAL),
    "audit-scale": partial(each_case, scale, REAL),
    "audit-speed": partial(each_case, speed, [(1,), (2,)]),
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
