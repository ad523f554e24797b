"""Exporting a release for other software."""

import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
import pandas as pd

from censussyn.compute.graphs import map_tasks
from censussyn.errors import InputError, suggest
from censussyn.io.store import COPY_DIMENSIONS, Copies, Store
from censussyn.io.writers.codebook import release_readme
from censussyn.io.writers.microdata import WRITERS, variable_names
from censussyn.io.writers.tables import to_csv
from censussyn.query.frames import block_frame
from censussyn.query.source import Block, Design

_DESIGN = {
    "_stratum": "Stratum",
    "_weight": "Sampling weight",
    "_cluster": "Cluster",
    "_population": "Units in the stratum's population",
}
_PREFACE = """\
# Export of a synthetic microdata release

{files} `codebook.csv` gives each column's name in these files, and its labels. An empty cell is not applicable.
In CSV, a label that a spreadsheet would run as a formula has an apostrophe put before it.

Estimate in each copy, and combine the results with `censussyn pool --rule {rule}`.{advice}
The release's own README follows.

"""
_CENSUS_ADVICE = """
Leave the finite-population correction out of each copy's variance, and add `--fraction {fraction:.6g}`."""


def export(store: Store, folder: Path, to: str, stacked: bool, overwrite: bool) -> list[Path]:
    """Files are written in a hidden folder and moved once all are whole, so a failure leaves no partial export."""
    if to not in WRITERS:
        raise InputError(f"There is no format {to!r}. {suggest(to, WRITERS)}")
    copies: list[Copies] = [(l, i, j) for l, i, j in np.ndindex(store.copies)]
    separate = {f"copy-l{l}-i{i}-j{j}.{to}": [(l, i, j)] for l, i, j in copies}
    files = {f"copies.{to}": copies} if stacked else separate
    names = [*files, "codebook.csv", "README.md"]
    if folder.is_file() or (folder / "sample.zarr").exists():
        raise InputError(f"{folder} is a file or a release. Export to a folder of its own.")
    if not overwrite and (taken := [name for name in names if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists. Choose another folder, or pass --overwrite.")

    staging = folder.absolute() / f".unfinished-{uuid.uuid4().hex}"
    try:
        staging.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Can't write to {folder}: {error.strerror}.") from None
    try:
        dask.compute(map_tasks(_write, [(staging / name, its) for name, its in files.items()], store, stacked))
        (staging / "codebook.csv").write_text(to_csv(_codebook(store, to, stacked)), encoding="utf-8")
        (staging / "README.md").write_text(_preface(store, stacked) + release_readme(store), encoding="utf-8")
        for name in names:
            (staging / name).replace(folder / name)
    finally:
        shutil.rmtree(staging)
    return [folder / name for name in files]


def _free_name(name: str, store: Store) -> str:
    """The name for an added column, with underscores before it until no released column has it."""
    return _free_name("_" + name, store) if name in store.columns else name


def _descriptions(store: Store, stacked: bool) -> dict[str, str]:
    """The description of each exported column, in the order of the file."""
    indices = {_free_name(name, store): f"Copy index {name}" for name in COPY_DIMENSIONS if stacked}
    described = {name: _DESIGN.get(name) or store.details["descriptions"].get(name, name) for name in store.columns}
    sizes = {_free_name("_population", store): _DESIGN["_population"]} if store.details["stratum_population"] else {}
    return indices | described | sizes


def _frames(store: Store, copies: list[Copies], stacked: bool) -> Iterator[pd.DataFrame]:
    population = store.details["stratum_population"]
    design = Design.of(store.details["stratum_units"], population, store.columns["_stratum"].labels)
    for copy in copies:
        for rows in store.blocks:
            frame = block_frame(Block({}, store, rows), design, store.columns, copy)
            added = {_free_name(name, store): index for name, index in zip(COPY_DIMENSIONS, copy, strict=True)}
            if population:
                added[_free_name("_population", store)] = np.array(population)[frame["_stratum"].cat.codes]
            yield pd.concat([frame, pd.DataFrame(added, frame.index)], axis=1)[list(_descriptions(store, stacked))]


def _write(path: Path, copies: list[Copies], store: Store, stacked: bool) -> None:
    WRITERS[path.suffix[1:]](_frames(store, copies, stacked), path, _descriptions(store, stacked))


def _codebook(store: Store, to: str, stacked: bool) -> pd.DataFrame:
    descriptions = _descriptions(store, stacked)
    rows = []
    for name, variable in variable_names(list(descriptions), to).items():
        column = store.columns.get(name)
        codes = [
            (str(code) if to in ("dta", "sav") else "", label)
            for code, label in enumerate(column.labels if column else (), 1)
        ]
        rows += [
            (name, variable, column.type if column else "integer", descriptions[name], *code)
            for code in codes or [("", "")]
        ]
    return pd.DataFrame(rows, columns=["column", "variable", "type", "description", "code", "label"])


def _preface(store: Store, stacked: bool) -> str:
    details, advice = store.details, ""
    if details["design"] == "census":
        advice = _CENSUS_ADVICE.format(fraction=min(np.divide(details["stratum_units"], details["stratum_population"])))
    files = (
        "The copies are stacked in one file, and numbered by `l`, `i` and `j`."
        if stacked
        else "Each copy has its own file."
    )
    return _PREFACE.format(files=files, rule=details["design"], advice=advice)
