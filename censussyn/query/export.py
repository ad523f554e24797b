"""Exporting a release for other software."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import dask
import numpy as np
import pandas as pd

from censussyn.compute.graphs import map_tasks
from censussyn.errors import InputError, suggest
from censussyn.io import paths
from censussyn.io.paths import AnyPath
from censussyn.io.store import COPY_DIMENSIONS, Copies, Store
from censussyn.io.writers.codebook import as_text, release_readme
from censussyn.io.writers.microdata import LABELLED, WRITERS, Code, ExportedVariable, fitted, variable_names
from censussyn.io.writers.staging import staging_in
from censussyn.io.writers.tables import to_csv
from censussyn.query.export_codes import is_renumbered, not_applicable_code, original_codes, sequential_codes
from censussyn.query.frames import block_frame
from censussyn.query.source import Block, Design
from censussyn.spec.columns import NOT_APPLICABLE_LABEL, Column

_CODES = ("sequential", "original")
_NAMES_SHOWN = 8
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
{notices}
Estimate in each copy, and combine the results with `censussyn pool --rule {rule}`.{advice}
The release's own README follows.

"""
_CENSUS_ADVICE = """
Leave the finite-population correction out of each copy's variance, and add `--fraction {fraction:.6g}`."""
_ORIGINAL = "Labels, and a number's mark for not applicable, have the input's codes. `codebook.csv` lists them."


@dataclass(frozen=True, repr=False)
class Export:
    """A release, and the form in which it is to be written."""

    store: Store
    to: str
    stacked: bool
    codes: str
    record_id: bool

    def __post_init__(self) -> None:
        if self.to not in WRITERS:
            raise InputError(f"There is no format {self.to!r}. {suggest(self.to, WRITERS)}")
        if self.codes not in _CODES:
            raise InputError(f"There are no codes {self.codes!r}. {suggest(self.codes, _CODES)}")
        if self.original and all(column.input_codes is None for column in self.store.columns.values()):
            raise InputError(
                "This release does not hold the input's codes, since an earlier version of censussyn made it. "
                "Export it without --codes original, or ask the agency to make it again."
            )

    @property
    def original(self) -> bool:
        return self.codes == "original"

    @property
    def files(self) -> dict[str, list[Copies]]:
        """The name of each data file, with the copies that it holds."""
        copies: list[Copies] = [(l, i, j) for l, i, j in np.ndindex(self.store.copies)]
        separate = {f"copy-l{l}-i{i}-j{j}.{self.to}": [(l, i, j)] for l, i, j in copies}
        return {f"copies.{self.to}": copies} if self.stacked else separate

    def free_name(self, name: str) -> str:
        """The name for an added column, with underscores before it until no released column has it."""
        return self.free_name("_" + name) if name in self.store.columns else name

    @cached_property
    def label_codes(self) -> dict[str, list[Code | None]]:
        """The code of each label, for the columns that are written as codes."""
        found = {}
        for name, column in self.store.columns.items():
            if column.categorical and self.original and column.input_codes is not None:
                found[name] = original_codes(column, as_text=self.to not in LABELLED and _is_text(column, self.to))
            elif column.categorical and self.to in LABELLED:
                found[name] = sequential_codes(column)
        return found

    @cached_property
    def not_applicable_codes(self) -> dict[str, int | float]:
        numeric = [column for column in self.store.columns.values() if column.partial and self.original]
        return {column.name: code for column in numeric if (code := not_applicable_code(column)) is not None}

    @cached_property
    def variables(self) -> list[ExportedVariable]:
        """The exported columns, in the order of the file."""
        first = {name: f"Copy index {name}" for name in COPY_DIMENSIONS if self.stacked}
        first |= {"_record": "Record number, the same in every copy"} if self.record_id else {}
        last = {"_population": _DESIGN["_population"]} if self.store.details["stratum_population"] else {}
        before, after = (
            [ExportedVariable(self.free_name(name), description) for name, description in added.items()]
            for added in (first, last)
        )
        return [*before, *map(self._variable, self.store.columns.values()), *after]

    def _variable(self, column: Column) -> ExportedVariable:
        name = column.name
        pairs = zip(self.label_codes.get(name, ()), column.labels, strict=False)
        labels = {code: label for code, label in pairs if code is not None}
        if all(code == label for code, label in labels.items()):
            labels = {}
        mark = self.not_applicable_codes.get(name)
        if mark is not None:
            labels = {mark: NOT_APPLICABLE_LABEL}
        description = _DESIGN.get(name) or self.store.details["descriptions"].get(name, name)
        return ExportedVariable(name, description, column.type == "integer" and not isinstance(mark, float), labels)


def _is_text(column: Column, to: str) -> bool:
    """Whether CSV or Parquet gets the codes as the input spelled them. Parquet does if numbers would lose zeros."""
    spelled, numbers = (original_codes(column, as_text) for as_text in (True, False))
    return to == "csv" or list(map(str, spelled)) != list(map(str, numbers))


def export(form: Export, folder: AnyPath, overwrite: bool) -> list[AnyPath]:
    """Files are written in a hidden folder and moved once all are whole, so a failure leaves no partial export."""
    files = form.files
    names = [*files, "codebook.csv", "README.md"]
    if folder.is_file() or paths.exists(folder / "sample.zarr"):
        raise InputError(f"{folder} is a file or a release. Export to a folder of its own.")
    if not overwrite and (taken := [name for name in names if paths.exists(folder / name)]):
        raise InputError(f"{folder / taken[0]} exists. Choose another folder, or pass --overwrite.")

    notices = format_notices(form)
    with staging_in(folder) as staging:
        dask.compute(map_tasks(_write, [(staging / name, its) for name, its in files.items()], form))
        paths.write(staging / "codebook.csv", to_csv(codebook_table(form)).encode())
        paths.write(staging / "README.md", (_preface(form, notices) + release_readme(form.store)).encode())
        for name in names:
            paths.put_in_place(staging / name, folder / name)
    for notice in notices:
        warnings.warn(notice, UserWarning, stacklevel=3)
    return [folder / name for name in files]


def _frames(form: Export, copies: list[Copies]) -> Iterator[pd.DataFrame]:
    store, population = form.store, form.store.details["stratum_population"]
    design = Design.of(store.details["stratum_units"], population, store.columns["_stratum"].labels)
    for copy in copies:
        for rows in store.blocks:
            frame = block_frame(Block({}, store, rows), design, store.columns, copy)
            # The release's order is random, so a record's place in it tells nothing of the input.
            added = dict(zip(COPY_DIMENSIONS, copy, strict=True)) | {"_record": np.arange(rows.start, rows.stop) + 1}
            if population:
                added["_population"] = np.array(population)[frame["_stratum"].cat.codes]
            for name, codes in form.label_codes.items():
                frame[name] = _coded(frame[name].cat.codes.to_numpy(), codes)
            frame = frame.fillna(form.not_applicable_codes)
            more = pd.DataFrame(added, frame.index).rename(columns=form.free_name)
            yield pd.concat([frame, more], axis=1)[[variable.name for variable in form.variables]]


def _coded(positions: np.ndarray, codes: list[Code | None]) -> np.ndarray | pd.Categorical:
    if any(isinstance(code, str) for code in codes):
        return pd.Categorical(codes).take(positions)
    return np.array([np.nan if code is None else code for code in codes])[positions]


def _write(place: AnyPath, copies: list[Copies], form: Export) -> None:
    with paths.writing(place) as path:
        write_copies(path, copies, form)


def write_copies(path: Path, copies: list[Copies], form: Export) -> None:
    WRITERS[form.to](_frames(form, copies), path, form.variables)


def codebook_table(form: Export) -> pd.DataFrame:
    names, rows = variable_names([variable.name for variable in form.variables], form.to), []
    for variable in form.variables:
        name, column = variable.name, form.store.columns.get(variable.name)
        labels = column.labels if column else ()
        codes = ["" if code is None else str(code) for code in form.label_codes.get(name, [None] * len(labels))]
        pairs = list(zip(codes, labels, strict=True)) or [(str(c), label) for c, label in variable.value_labels.items()]
        rows += [
            (name, names[name], column.type if column else "integer", variable.description, *pair)
            for pair in pairs or [("", "")]
        ]
    return pd.DataFrame(rows, columns=["column", "variable", "type", "description", "code", "label"])


def format_notices(form: Export, *, offer_original: bool = True) -> list[str]:
    """What the format changed. `offer_original` is for a reader who can ask for the input's codes."""
    if form.to not in LABELLED:
        return []
    columns = form.store.columns
    names = variable_names([variable.name for variable in form.variables], form.to)
    own = [variable for variable in form.variables if variable.name in columns and variable.name not in _DESIGN]
    pairs = [(variable, fitted(variable, form.to)) for variable in form.variables]
    coded = [columns[name] for name in form.label_codes if columns[name].input_codes is not None and not form.original]
    remedy = " To keep those, use --codes original." if offer_original else ""
    found = {
        "The codes of {} count from 1, and differ from the input's." + remedy: [
            column.name for column in coded if is_renumbered(column)
        ],
        "The names of {} were cut or changed to suit the format. codebook.csv gives the new ones.": [
            variable.name for variable in own if names[variable.name] != variable.name
        ],
        "The labels or descriptions of {} were cut to the format's limit. codebook.csv has them whole.": [
            whole.name
            for whole, cut in pairs
            if cut.description != whole.description or (cut.value_labels and cut.value_labels != whole.value_labels)
        ],
        "Stata labels only integers, so the codes of {} have no labels. codebook.csv has them.": [
            whole.name for whole, cut in pairs if whole.value_labels and not cut.value_labels
        ],
    }
    return [text.format(_listed(concerned)) for text, concerned in found.items() if concerned]


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(map(repr, names[:_NAMES_SHOWN])) + (f" and {more:,} more" if more > 0 else "")


def _preface(form: Export, notices: list[str]) -> str:
    details, advice = form.store.details, ""
    if details["design"] == "census":
        advice = _CENSUS_ADVICE.format(fraction=min(np.divide(details["stratum_units"], details["stratum_population"])))
    files = (
        "The copies are stacked in one file, and numbered by `l`, `i` and `j`."
        if form.stacked
        else "Each copy has its own file."
    )
    original = [_ORIGINAL] if form.original else []
    remarks = "".join(f"{text}\n" for text in [*original, *map(as_text, notices)])
    return _PREFACE.format(files=files, notices=remarks, rule=details["design"], advice=advice)
