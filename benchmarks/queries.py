"""Queries on a release of 1M records in 45 copies, beside reading its columns and beside R's survey."""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import dask
import numpy as np
import pyarrow.parquet as pq
import xarray as xr
from measuring import Figures, best_of, run_release, timed_command, workload_file

import censussyn as cs
from censussyn.io.store import Store
from censussyn.studies import workload

RECORDS = 1_000_000
FORMULA = "x1 ~ x2 + x3 + x4 + c2"
R_COPIES = 2


def make_release(folder: Path) -> Path:
    """Half of a census of two million, in 12 strata. `d` has the 50 domains."""
    out = folder / "queried"
    if not (out / "release").exists():
        table = pq.read_table(workload_file(folder, 2 * RECORDS))
        domains = np.random.default_rng(0).integers(0, 50, len(table), dtype=np.int8)
        pq.write_table(table.append_column("d", [domains]), folder / "with-domains.parquet")
        spec = workload.specification(folder / "with-domains.parquet")
        spec["columns"]["d"] = "category"
        spec["impute"]["m2"] = spec["synthesize"]["m3"] = 3
        run_release(spec | {"sample": {"size": RECORDS, "strata": ["c5"]}}, out, keep=True)
    return out / "release"


def reading(path: Path, names: list[str]) -> dict[str, Callable[[], object]]:
    """Two ways to read the columns once, and do nothing with them."""
    store, dataset = Store.open(path / "sample.zarr", "release"), xr.open_zarr(path / "sample.zarr", consolidated=False)

    def read_block(rows: range) -> None:
        for name in names:
            store.read(name, rows)

    sizes = [dataset[name].data.map_blocks(lambda block: block[..., :1], dtype=float) for name in names]
    return {
        "own reader": lambda: dask.compute(*map(dask.delayed(read_block), store.blocks)),
        "xarray": lambda: dask.compute(*(block for size in sizes for block in size.to_delayed().ravel())),
    }


def in_r(release: cs.Release, folder: Path) -> tuple[float, float]:
    """Seconds a copy for the means and for the regression, each with its design, but not reading the file."""
    files = [folder / f"copy-{j}.csv" for j in range(R_COPIES)]
    for j, file in enumerate(files):
        release.frame(j=j, columns=["x1", "x2", "x3", "x4", "c2", "d"]).compute().to_csv(file, index=False)
    script = Path(__file__).with_name("peers") / "survey.R"
    printed = subprocess.run(["Rscript", script, FORMULA, *files], check=True, capture_output=True, text=True).stdout
    means, regression = map(float, printed.split())
    return means, regression


def measure(folder: Path, figures: Figures, *, peers: bool = True) -> None:
    path = make_release(folder)
    means = best_of(5, lambda: cs.open_release(path).mean("x1", by="d").compute())
    varying = best_of(3, lambda: cs.open_release(path).mean("x1", by=["c3", "c4"]).compute())
    regression = best_of(3, lambda: cs.open_release(path).ols(FORMULA).compute())
    figures.add("means by 50 domains", seconds=means)
    figures.add("means by 40 domains that differ between copies", seconds=varying)
    figures.add("regression", seconds=regression)
    for name, read in reading(path, ["x1", "d", "_stratum", "_weight"]).items():
        seconds = best_of(5, read)
        figures.add(f"reading the means' columns, {name}", seconds=seconds, means_over_reading=means / seconds)
    if peers:
        copies = int(np.prod(cs.open_release(path).copies))
        for name, ours, theirs in zip(
            ("means", "regression"), (means, regression), in_r(cs.open_release(path), folder), strict=True
        ):
            label = f"R survey, {name}: {R_COPIES} copies scaled to {copies}"
            figures.add(label, seconds=theirs * copies, times_ours=theirs * copies / ours)


def measure_start(folder: Path, figures: Figures) -> None:
    command = [Path(sys.executable).with_name("censussyn")]
    timed_command([*command, "demo", folder / "demo", "--overwrite"])
    query = ["query", folder / "demo" / "release", "mean", "income", "--by", "region"]
    for label, arguments in (("censussyn --help", ["--help"]), ("a small query", query)):
        figures.add(label, seconds=float(np.median([timed_command([*command, *arguments])[0] for _ in range(5)])))
