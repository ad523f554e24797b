"""Small censuses and shortcuts that the tests share."""

import contextlib
import io
import json
import os
import shutil
import subprocess
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import censussyn as cs
from censussyn.cli.main import main
from censussyn.compute.graphs import broadcast
from censussyn.query.queryable import Queryable
from censussyn.query.source import Block, Design, Source
from censussyn.spec.columns import Column

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("CENSUSSYN_PUBLIC_DATA") or ROOT.parent / "shared" / "data").absolute()
SEED = "a seed that is long enough to draw no warning"
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason=f"the public data sets are not in {DATA}: set CENSUSSYN_PUBLIC_DATA"
)


def skip_without_r():
    asking = ["Rscript", "-e", "stopifnot(nzchar(system.file(package = 'survey')))"]
    if not shutil.which("Rscript") or subprocess.run(asking, capture_output=True).returncode:
        pytest.skip("R with the survey package is not installed")


def example(name):
    """An example specification that reads its files from DATA."""
    spec = tomllib.loads((ROOT / "examples" / f"{name}.toml").read_text(encoding="utf-8"))
    for table in (spec["input"], spec.get("households", {})):
        if "path" in table:
            table["path"] = str(DATA / Path(table["path"]).relative_to("../../shared/data"))
    return spec


def people(records=3_000, seed=0, gaps=True):
    random = np.random.default_rng(seed)
    age = random.integers(16, 90, records)
    sex = random.choice(["F", "M"], records)
    hours = np.round(40 - 0.2 * age + 4 * (sex == "M") + random.normal(0, 6, records), 1)
    job = np.array(["clerk", "farmer", "nurse"])[np.digitize(hours + random.normal(0, 8, records), [27, 36])]
    income = np.round(np.exp(9 + 0.02 * hours + random.normal(0, 0.4, records)) * (random.random(records) < 0.8), 2)
    region = random.choice(["east", "north", "south"], records, p=[0.15, 0.5, 0.35])
    frame = pd.DataFrame({"region": region, "sex": sex, "age": age, "hours": hours, "job": job, "income": income})
    for name in ("hours", "job") if gaps else ():
        frame[name] = frame[name].mask(random.random(records) < 0.15)
    return frame


def types_of(frame):
    return {name: {"i": "integer", "f": "number"}.get(dtype.kind, "category") for name, dtype in frame.dtypes.items()}


def spec_for(folder, frame=None, **tables):
    """Writes the census, and returns a specification with `tables` in place of the usual ones. None drops one."""
    frame = people() if frame is None else frame
    frame.to_csv(folder / "census.csv", index=False)
    spec = {
        "seed": SEED,
        "input": {"path": str(folder / "census.csv")},
        "columns": types_of(frame),
        "impute": {"m1": 3, "m2": 2},
        "synthesize": {"m3": 2, "columns": ["income"], "where": "age >= 40"},
        "sample": {"strata": ["region"], "size": {"east": 200, "north": 300, "south": 250}},
    }
    return {name: table for name, table in (spec | tables).items() if table is not None}


def release_of(spec, out, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return cs.run(spec, out, progress=False, **options)


def problems_of(spec):
    with pytest.raises(cs.InputError) as caught:
        cs.check(spec, progress=False)
    return str(caught.value)


def write_toml(path, spec):
    def text(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{text(key)} = {text(item)}" for key, item in value.items()) + " }"
        if isinstance(value, list):
            return "[" + ", ".join(map(text, value)) + "]"
        return json.dumps(value, ensure_ascii=False)

    path.write_text("".join(f"{name} = {text(value)}\n" for name, value in spec.items()), encoding="utf-8")
    return path


def command(*arguments):
    """The exit status, standard output and standard error of the command."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return status, out.getvalue(), err.getvalue()


def stored(out, name="release/sample.zarr"):
    return xr.open_zarr(out / name, consolidated=False).load()


def all_copies(release, columns=None):
    return {copy: release.frame(*copy, columns=columns).compute() for copy in np.ndindex(*release.copies)}


def release_from(copies, shape, rule):
    """Numeric DataFrames, in the order of (l, i, j), as the copies of an unweighted survey."""
    held = {name: np.array([copy[name] for copy in copies]).reshape(*shape, -1) for name in copies[0]}
    columns = {name: Column(name, "number") for name in held}
    records = len(copies[0])
    block = Block(held | {"_stratum": np.zeros(records, dtype=int), "_weight": np.ones(records)})
    design = broadcast(Design.of([records], None, ["all"]))
    return Queryable(Source(columns, dict.fromkeys(held, 3), shape, rule, records, design, [broadcast(block)]))
