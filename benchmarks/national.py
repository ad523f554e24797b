"""Bias and coverage in the tables of a simulated national census, against its values before the gaps.

Each part saves its result and is skipped once that exists. Delete a result to measure it again, or the run's whole
folder to release again. docs/workload.md defines the measures.
"""

import argparse
import json
import shutil
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import xarray as xr
from measuring import run_release

import censussyn as cs
from censussyn.models.tree.margins import BINS_WHEN_CROSSED
from censussyn.studies.national.variables import COLUMNS, LABELS, TOTALS
from censussyn.studies.national.writing import CENSUS, SPEC, TRUTH, write_census

FRACTION = 0.1
LEAST_RECORDS, LEAST_WITH_LABEL, LEAST_CELLS, BINS = 200, 20, 100, 20
INPUTS = [name for name in COLUMNS if name != "household" and name not in TOTALS]
CROSSED = [("area", "sex"), ("area", "education"), ("area", "group")]
QUERIED = [("area",), ("area", "sex"), ("area", "education"), ("occupation",)]
QUERY_CELLS = 8_000_000
"""Over groups, labels and copies. A larger table is asked for one label of its second column at a time."""
SHOWN = 25

Values = Callable[[str], np.ndarray]
"""A population's column by name: positions in `LABELS` with one more for not applicable, or numbers with NaN."""
Table = tuple[str, tuple[str, ...]]
"""A column, and the columns that it is tabulated by."""


def recoded(name: str, codes: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    positions = pd.Index(LABELS[name]).get_indexer(pd.Index([*labels, ""]))
    return np.where(positions < 0, len(LABELS[name]), positions).astype(np.int16)[codes]


def true_values(path: Path) -> Values:
    def column(name: str) -> np.ndarray:
        if name not in LABELS:
            return pq.read_table(path, columns=[name])[name].to_numpy().astype(float)
        found = pq.read_table(path, columns=[name], read_dictionary=[name])[name].to_pandas().cat
        return recoded(name, found.codes.to_numpy(), found.categories)

    return column


def copy_values(populations: xr.Dataset, copy: tuple[int, ...]) -> Values:
    def column(name: str) -> np.ndarray:
        stored = populations[name]
        values = stored.isel(dict(zip("lij", copy, strict=True)), missing_dims="ignore").to_numpy()
        return recoded(name, values, stored.attrs["categories"]) if name in LABELS else values.astype(float)

    return column


def copies_of(out: Path) -> Iterator[tuple[int, Values]]:
    """Each copy, after its `l`."""
    populations = xr.open_zarr(out / "confidential/populations.zarr", consolidated=False, chunks=None)
    for copy in np.ndindex(*(populations.sizes[index] for index in "lij")):
        yield copy[0], copy_values(populations, copy)


class Tabulator:
    """Puts any population's records into the same cells, which the true values define."""

    def __init__(self, truth: Values, bins: int = BINS) -> None:
        self.edges = {name: _edges(name, truth(name), bins) for name in INPUTS if name not in LABELS}
        self.sizes = {
            name: len(self.edges[name]) + 2 if name in self.edges else len(LABELS[name]) + 1 for name in INPUTS
        }

    def _codes(self, name: str, values: np.ndarray) -> np.ndarray:
        # NaN sorts after infinity, so not applicable gets the last cell.
        return values if name in LABELS else np.searchsorted([*self.edges[name], np.inf], values).astype(np.int16)

    def cells(self, values: Values, tables: Sequence[Table]) -> Iterator[tuple[Table, np.ndarray, int]]:
        """Each table's cell of every record, and its number of cells."""
        held = {name: self._codes(name, values(name)) for name in {name for _, by in tables for name in by}}
        for by in dict.fromkeys(by for _, by in tables):
            cells, count = held[by[0]].astype(np.intp), self.sizes[by[0]]
            for name in by[1:]:
                cells, count = cells * self.sizes[name] + held[name], count * self.sizes[name]
            yield from ((table, cells, count) for table in tables if table[1] == by)


def _edges(name: str, values: np.ndarray, bins: int) -> np.ndarray:
    """The bins' upper ends. Zero has a bin of its own, since it can hold most records."""
    if name == "age" and bins == BINS:
        return np.arange(np.nanmax(values))
    return np.unique([0, *np.quantile(values[values > 0], np.arange(1, bins) / bins, method="lower")])


class Target:
    """A column of one population, ready to be averaged in many tables."""

    def __init__(self, name: str, values: np.ndarray) -> None:
        self.labels = len(LABELS.get(name, ()))
        absent = np.zeros(0, dtype=bool) if self.labels else np.isnan(values)
        self.applies = (~absent).astype(float) if absent.any() else None
        self.values = values if self.labels else np.nan_to_num(values)

    def tally(self, cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The records to which it applies, and their sums: a row for each cell, and a column for each label."""
        if not self.labels:
            return np.bincount(cells, self.applies, count)[:, None], np.bincount(cells, self.values, count)[:, None]
        width = self.labels + 1
        counts = np.bincount(cells * width + self.values, minlength=count * width).reshape(count, width)[:, :-1]
        return counts.sum(axis=1, keepdims=True), counts


@dataclass
class TrueCells:
    """A table's cells that are large enough to judge."""

    rows: np.ndarray
    labels: np.ndarray
    means: np.ndarray
    errors: np.ndarray
    """The standard errors of a plain sample."""


def true_cells(tabulator: Tabulator, truth: Values, tables: Sequence[Table]) -> dict[Table, TrueCells]:
    targets, found = {name: Target(name, truth(name)) for name in dict(tables)}, {}
    for table, cells, count in tabulator.cells(truth, tables):
        target = targets[table[0]]
        sizes, sums = target.tally(cells, count)
        if target.labels:
            used, squares = np.minimum(sums, sizes - sums) >= LEAST_WITH_LABEL, sums
        else:
            squares = np.bincount(cells, target.values**2, count)[:, None]
            used = squares * sizes - sums**2 > 1e-9 * squares * sizes
        rows, labels = np.nonzero(used & (sizes >= LEAST_RECORDS))
        size = sizes[rows, 0]
        means = sums[rows, labels] / size
        variances = squares[rows, labels] / size - means**2
        if len(rows):
            found[table] = TrueCells(rows, labels, means, np.sqrt(variances / size * (1 / FRACTION - 1)))
    return found


def summary(errors: Mapping[int, list[np.ndarray]]) -> dict[str, float]:
    """The root mean square of the copies' mean error, from each copy's errors by its `l`."""
    # Copies of one `l` share their parameters, so only the means of different ones are independent.
    means = np.array([np.mean(of_l, axis=0) for of_l in errors.values()])
    defined = np.isfinite(means).all(axis=0)
    square = noise = np.nan
    if defined.any():
        square = np.mean(means[:, defined].mean(axis=0) ** 2)
        noise = np.mean(means[:, defined].var(axis=0, ddof=1)) / len(means)
    counts = {"cells": len(defined), "empty": int((~defined).sum())}
    return counts | {"raw": np.sqrt(square), "noise": np.sqrt(noise), "net": np.sqrt(np.maximum(square - noise, 0))}


def changed_columns(census: Path) -> list[str]:
    replaced = tomllib.loads((census / SPEC).read_text())["synthesize"]["columns"]

    def blanks(file: str, name: str) -> int:
        return pq.read_table(census / file, columns=[name], read_dictionary=[name])[name].null_count

    return [name for name in INPUTS if name in replaced or blanks(CENSUS, name) > blanks(TRUTH, name)]


def tables_of(census: Path, margins: Sequence[tuple[str, ...]]) -> list[Table]:
    return [(name, by) for name in changed_columns(census) for by in margins if name not in by]


def measure_bias(census: Path, out: Path) -> pd.DataFrame:
    return _bias(census, out, tables_of(census, [*((name,) for name in INPUTS), *CROSSED]), BINS)


def measure_crossed_margins(census: Path, out: Path) -> pd.DataFrame:
    """Those that the run chose for itself."""
    margins = json.loads((out / "confidential/manifest.json").read_text())["plan"]["margins"]
    tables = [(name, tuple(by)) for name, its in margins.items() for by in its if len(by) > 1]
    return _bias(census, out, tables, BINS_WHEN_CROSSED)


def _bias(census: Path, out: Path, tables: Sequence[Table], bins: int) -> pd.DataFrame:
    truth = true_values(census / TRUTH)
    tabulator = Tabulator(truth, bins)
    true = true_cells(tabulator, truth, tables)
    errors: dict[Table, dict[int, list[np.ndarray]]] = {table: {} for table in true}
    for l, values in copies_of(out):
        targets = {name: Target(name, values(name)) for name in dict(list(true))}
        for table, cells, count in tabulator.cells(values, list(true)):
            (sizes, sums), known = targets[table[0]].tally(cells, count), true[table]
            with np.errstate(invalid="ignore"):
                means = sums[known.rows, known.labels] / sizes[known.rows, 0]
            errors[table].setdefault(l, []).append((means - known.means) / known.errors)
    rows = [{"column": name, "by": " x ".join(by)} | summary(found) for (name, by), found in errors.items()]
    return pd.DataFrame(rows).sort_values("net", ascending=False)


def measure_coverage(census: Path, out: Path) -> pd.DataFrame:
    truth, release, rows = true_values(census / TRUTH), cs.open_release(out / "release"), []
    tabulator = Tabulator(truth)
    for (name, by), true in true_cells(tabulator, truth, tables_of(census, QUERIED)).items():
        if len(true.rows) < LEAST_CELLS:
            continue
        positions = np.unravel_index(true.rows, [tabulator.sizes[column] for column in by])
        keys = {column: np.array([*LABELS[column], ""])[at] for column, at in zip(by, positions, strict=True)}
        keys["term"] = np.array(LABELS[name])[true.labels] if name in LABELS else np.full(len(true.rows), name)
        # Those with no occupation are left out of the table by occupation.
        wanted = pd.DataFrame(keys).assign(truth=true.means)[lambda frame, first=by[0]: frame[first] != ""]
        if len(wanted) < LEAST_CELLS:
            continue
        found = pd.concat(_answers(release, name, by, wanted))
        covered = (found.lower <= found.truth) & (found.truth <= found.upper)
        counts = {"cells": len(found), "no_interval": found.lower.isna().sum()}
        rows.append({"column": name, "by": " x ".join(by), **counts, "coverage": covered.mean()})
    return pd.DataFrame(rows, columns=["column", "by", "cells", "no_interval", "coverage"]).sort_values("coverage")


def _answers(release: cs.Release, name: str, by: tuple[str, ...], wanted: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The wanted cells with the release's intervals."""
    # Left alone, a query of shares counts not applicable as one more label.
    applies = [f"{name} != 'not applicable'"] if "not_applicable" in release.dataset[name].attrs else []
    estimator = release.proportion if name in LABELS else release.mean
    cells = np.prod([len(LABELS.get(column, [column])) for column in (name, *by)]) * np.prod(release.copies)
    grouped, picked = (by[:1], by[1]) if cells > QUERY_CELLS and len(by) > 1 else (by, None)
    for label, part in wanted.groupby(picked) if picked else [(None, wanted)]:
        where = " and ".join([*applies, f"{picked} == '{label}'"] if picked else applies)
        table = estimator(name, by=list(grouped), where=where or None).compute()
        table = table[[*grouped, "term", "lower", "upper"]].astype(dict.fromkeys([*grouped, "term"], str))
        yield part.merge(table, how="left", on=[*grouped, "term"], validate="1:1")


TERMS = ["age", "age squared", "male", *LABELS["education"][1:]]
AREAS = len(LABELS["area"])


def regression(values: Values, centre: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log wage on `TERMS` with area effects, among earners.

    Returns the slopes followed by the areas' effects at `centre`, their standard errors in a plain sample, and the
    centre, which is by default the mean of the terms.
    """
    earns = values("wage") > 0
    wage, area, age, sex, education = (values(name)[earns] for name in ("wage", "area", "age", "sex", "education"))
    levels = [education == level for level in range(1, len(LABELS["education"]))]
    within = np.array([age, age**2, sex, *levels, np.log(wage)], dtype=float)
    centre = within[:-1].mean(axis=1) if centre is None else centre
    sizes = np.bincount(area, minlength=AREAS).astype(float)
    sizes[sizes == 0] = np.nan
    means = np.array([np.bincount(area, row, AREAS) / sizes for row in within])
    for row, mean in zip(within, means, strict=True):
        row -= mean[area]
    x, y = within[:-1], within[-1]
    bread = np.linalg.inv(x @ x.T)
    slopes = bread @ (x @ y)
    residuals = y - slopes @ x
    x *= residuals
    covariance = bread @ (x @ x.T) @ bread
    offsets = means[:-1] - centre[:, None]
    of_effects = np.bincount(area, residuals**2, AREAS) / sizes**2 + (offsets * (covariance @ offsets)).sum(axis=0)
    variances = np.append(np.diag(covariance), of_effects)
    return np.append(slopes, means[-1] - slopes @ offsets), np.sqrt(variances * (1 / FRACTION - 1)), centre


def medians(values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each area's median wage among earners, Woodruff's standard error for a plain sample, and the earners."""
    wage = values("wage")
    area, wage = values("area")[wage > 0], wage[wage > 0]
    sizes = np.bincount(area, minlength=AREAS)
    found = np.full((AREAS, 3), np.nan)
    for position, wages in enumerate(np.split(wage[np.argsort(area, kind="stable")], np.cumsum(sizes)[:-1])):
        if len(wages):
            reach = min(1.96 * np.sqrt(0.25 / len(wages) * (1 / FRACTION - 1)), 0.5)
            found[position] = np.quantile(wages, [0.5 - reach, 0.5, 0.5 + reach])
    return found[:, 1], (found[:, 2] - found[:, 0]) / (2 * 1.96), sizes


def measure_analyses(census: Path, out: Path) -> pd.DataFrame:
    truth = true_values(census / TRUTH)
    coefficients, of_coefficients, centre = regression(truth)
    middles, of_middles, earners = medians(truth)
    true, units = np.append(coefficients, middles), np.append(of_coefficients, of_middles)
    areas = np.flatnonzero((earners >= LEAST_RECORDS) & (of_middles > 0))
    parts = {"regression: all slopes": np.arange(len(TERMS))}
    parts |= {f"regression: {term}": np.array([position]) for position, term in enumerate(TERMS)}
    parts |= {"regression: area effects": len(TERMS) + areas, "median wage by area": len(coefficients) + areas}
    errors: dict[str, dict[int, list[np.ndarray]]] = {name: {} for name in parts}
    for l, values in copies_of(out):
        missed = np.append(regression(values, centre)[0], medians(values)[0]) - true
        for name, at in parts.items():
            errors[name].setdefault(l, []).append(missed[at] / units[at])
    rows = [{"analysis": name} | summary(found) for name, found in errors.items()]
    return pd.DataFrame(rows).sort_values("net", ascending=False)


def release_once(census: Path, folder: Path, copies: Sequence[int], seed: int) -> dict[str, float]:
    result = folder / "run.json"
    if not result.exists():
        # Measures of an earlier release must not pass for this one's.
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        spec = tomllib.loads((census / SPEC).read_text())
        spec["seed"] = f"the-seed-of-the-national-benchmark-{seed}"
        spec["input"]["path"] = str(census / CENSUS)
        spec.setdefault("impute", {}).update(m1=copies[0], m2=copies[1])
        spec["synthesize"]["m3"] = copies[2]
        spec["output"]["populations"] = True
        result.write_text(json.dumps(run_release(spec, folder / "out", keep=True), indent=2))
    return json.loads(result.read_text())


def measure_once(measure: Callable[[Path, Path], pd.DataFrame], census: Path, result: Path) -> pd.DataFrame:
    if not result.exists():
        start = time.perf_counter()
        measure(census, result.parent / "out").to_csv(draft := result.with_suffix(".new"), index=False)
        draft.rename(result)
        print(f"\nMeasured {result.stem} in {time.perf_counter() - start:.1f} s.")
    return pd.read_csv(result)


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.3f}'.format)}", flush=True)


def show_bias(bias: pd.DataFrame) -> None:
    show(f"Bias in standard errors of a plain sample: the worst of {len(bias)} tables", bias.head(SHOWN))
    columns = bias.assign(over=bias.net >= 0.35).groupby("column", sort=False)
    overview = columns.agg(
        tables=("net", "size"), over=("over", "sum"), median=("net", "median"), worst=("net", "max"), by=("by", "first")
    )
    show("Net bias by column", overview.rename(columns={"over": "over 0.35"}).reset_index())
    of_areas = bias[bias.by.str.startswith("area")].pivot(index="column", columns="by", values="net")
    show("Net bias in the tables of areas", of_areas.rename_axis(columns=None).reset_index())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=5_000_000, metavar="N")
    parser.add_argument("--seed", type=int, default=1, metavar="S")
    parser.add_argument("--copies", type=int, nargs=3, default=[2, 2, 2], metavar=("M1", "M2", "M3"))
    parser.add_argument("--folder", type=Path, default=Path(".bench"), metavar="DIR")
    options = parser.parse_args()
    census = options.folder.absolute() / f"national-{options.records}-{options.seed}"
    if not (census / CENSUS).exists():
        write_census(census, options.records, options.seed, overwrite=True)
    folder = census / "run-{}-{}-{}".format(*options.copies)
    figures = release_once(census, folder, options.copies, options.seed)
    print(f"{folder}\n" + "  ".join(f"{name} {value:,.1f}" for name, value in figures.items()), flush=True)
    show_bias(measure_once(measure_bias, census, folder / "bias.csv"))
    show("Bias in the crossed margins", measure_once(measure_crossed_margins, census, folder / "crossed.csv"))
    show("Bias of analyses", measure_once(measure_analyses, census, folder / "analyses.csv"))
    show("Coverage of 95% intervals", measure_once(measure_coverage, census, folder / "coverage.csv"))


if __name__ == "__main__":
    main()
