"""Queries on a release of 1M records in 45 copies, beside reading its columns and beside R's survey."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pyarrow.parquet as pq
import xarray as xr
from measuring import CPU, PEERS, WALL, best_of, made_once, measured_command, ratios, scaled, workload_file
from parts import Part

import censussyn as cs
from censussyn.io.store import Store
from censussyn.studies import workload

FORMULA = "x1 ~ x2 + x3 + x4 + c2"
DOMAINS = {"d": 50, "area": 2_400}


def make_release(part: Part) -> Path:
    """Half of a census, in 12 strata."""
    records = part.size("records", 1_000_000)

    def add_domains(path: Path) -> None:
        table, random = pq.read_table(workload_file(part.folder, 2 * records)), np.random.default_rng(0)
        for name, count in DOMAINS.items():
            table = table.append_column(name, [random.integers(0, count, len(table), dtype=np.int16)])
        pq.write_table(table, path)

    spec = workload.specification(made_once(part.folder / f"with-domains-{records}.parquet", add_domains))
    spec["columns"] |= dict.fromkeys(DOMAINS, "category")
    spec["impute"]["m2"] = spec["synthesize"]["m3"] = 3
    part.release("the release", spec | {"sample": {"size": records, "strata": ["c5"]}}, keep=True)
    return part.out("the release") / "release"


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


def seconds_in_r(script: str, *arguments: str | Path) -> dict[str, float]:
    printed = measured_command(["Rscript", PEERS / script, *arguments])[1]
    return dict(zip((WALL, CPU), map(float, printed.split()), strict=True))


def measure(part: Part) -> None:
    path = make_release(part)

    def timed(label: str, estimator: str, target: str, **options: object) -> dict[str, float]:
        query = partial(best_of, 3, lambda: getattr(cs.open_release(path), estimator)(target, **options).compute())
        part.add(label, **(usage := part.once(label, query)))
        return usage

    def write_copy(file: Path) -> None:
        columns = ["x1", "x2", "x3", "x4", "c2", *DOMAINS]
        cs.open_release(path).frame(columns=columns).compute().to_csv(file, index=False)

    labels = {name: f"means by {count:,} domains" for name, count in DOMAINS.items()} | {FORMULA: "regression"}
    ours = {name: timed(labels[name], "mean", "x1", by=name) for name in DOMAINS}
    ours[FORMULA] = timed(labels[FORMULA], "ols", FORMULA)
    timed("means by 40 domains that differ between copies", "mean", "x1", by=["c3", "c4"])
    for name, read in reading(path, ["x1", "d", "_stratum", "_weight"]).items():
        usage = part.once(name, best_of, 5, read)
        part.add(f"reading the means' columns, {name}", **usage, means_over_reading=ours["d"][WALL] / usage[WALL])
    for query, label in labels.items():
        asked = ["ols", FORMULA] if query == FORMULA else ["mean", "x1", "--by", query]
        command = [sys.executable, "-m", "censussyn", "query", path, *asked]
        part.add(f"{label}, as a command", **part.once(f"command {query}", measured_command, command)[0])
    copies, file = int(np.prod(cs.open_release(path).copies)), made_once(part.saved / "copy.csv", write_copy)
    for query, label in labels.items():
        theirs = scaled(part.once(f"R {query}", seconds_in_r, "survey.R", file, query), copies)
        part.add(f"R survey, {label}: one copy scaled to {copies}", **theirs, **ratios(theirs, ours[query]))


def measure_commands(part: Part) -> None:
    command, demo = [sys.executable, "-m", "censussyn"], part.out("demo")

    def median_seconds(arguments: list[str]) -> float:
        return float(np.median([measured_command([*command, *arguments])[0][WALL] for _ in range(5)]))

    part.once("demo", measured_command, [*command, "demo", demo, "--overwrite"])
    query = ["query", str(demo / "release"), "mean", "income", "--by", "region"]
    for label, arguments in (("censussyn --help", ["--help"]), ("a small query", query)):
        part.add(label, seconds=part.once(label, median_seconds, arguments))
