"""The census, drawn and written one row group at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from censussyn.errors import InputError
from censussyn.io.paths import PARTIAL
from censussyn.studies.national.country import Country
from censussyn.studies.national.families import draw_families
from censussyn.studies.national.gaps import with_gaps
from censussyn.studies.national.housing import draw_housing
from censussyn.studies.national.livelihoods import draw_livelihoods
from censussyn.studies.national.persons import draw_persons
from censussyn.studies.national.specification import HEADING, SPECIFICATION
from censussyn.studies.national.variables import COLUMNS, LABELS, Variables, with_totals

CENSUS, TRUTH, SPEC = "census.parquet", "truth.parquet", "release.toml"
ROW_GROUP = 65_536
_LISTED_IN_ANY_ORDER = 0.25
"""The share of households whose reference person need not come first."""

_DICTIONARIES = {name: pa.array(labels) for name, labels in LABELS.items()}
_SCHEMA = pa.schema(
    (name, pa.dictionary(pa.int16(), pa.string()) if name in LABELS else pa.int64()) for name in COLUMNS
)


def row_groups(records: int, seed: int) -> Iterator[tuple[pa.Table, pa.Table]]:
    """The true values and the collected ones, in whole households."""
    country = Country(records, np.random.default_rng([seed, 0]))
    households = 0
    for number, start in enumerate(range(0, records, ROW_GROUP), 1):
        random = np.random.default_rng([seed, number])
        families = draw_families(country, start, min(ROW_GROUP, records - start), random)
        truth = draw_persons(country, families, random)
        truth = with_totals(truth | draw_livelihoods(country, families, truth, random))
        truth |= draw_housing(country, families, truth, random)
        truth["household"] = households + families.household + 1
        households = int(truth["household"][-1])
        collected = with_gaps(country, families, truth, random)

        count = len(families.household)
        shuffled = families.shared(random.random(count) < _LISTED_IN_ANY_ORDER)
        order = np.argsort(families.household + 0.5 * shuffled * random.random(count), kind="stable")
        true_arrays = _arrays(truth, order)
        changed = _arrays({name: values for name, values in collected.items() if values is not truth[name]}, order)
        yield pa.table(true_arrays, _SCHEMA), pa.table(true_arrays | changed, _SCHEMA)


def _arrays(variables: Variables, order: np.ndarray) -> dict[str, pa.Array]:
    arrays = {}
    for name, unordered in variables.items():
        values = unordered[order]
        blank = np.isnan(values)
        array = pa.array(np.where(blank, 0, values).astype(np.int16 if name in LABELS else np.int64), mask=blank)
        arrays[name] = pa.DictionaryArray.from_arrays(array, _DICTIONARIES[name]) if name in LABELS else array
    return arrays


def write_census(folder: Path, records: int, seed: int = 1, overwrite: bool = False) -> None:
    """Write the census, its values before the gaps, and its specification."""
    if records < 1:
        raise InputError("--records must be 1 or more.")
    if seed < 0:
        raise InputError("--seed must be 0 or more.")
    _claim(folder, overwrite)
    # An interrupted writer closes a valid but short file, which must not pass for the census.
    partial = {name: folder / f".{name}{PARTIAL}" for name in (TRUTH, CENSUS)}
    try:
        with _writer(partial[TRUTH]) as truth_file, _writer(partial[CENSUS]) as census_file:
            for truth, collected in row_groups(records, seed):
                truth_file.write_table(truth)
                census_file.write_table(collected)
        (folder / SPEC).write_text(SPECIFICATION, encoding="utf-8")
        for name, path in partial.items():
            path.replace(folder / name)
    finally:
        for path in partial.values():
            path.unlink(missing_ok=True)


def _writer(path: Path) -> pq.ParquetWriter:
    # Without Arrow's schema, readers see plain text, and no label that the census lacks.
    return pq.ParquetWriter(path, _SCHEMA, store_schema=False, write_statistics=False)


def _claim(folder: Path, overwrite: bool) -> None:
    taken = [folder / name for name in (SPEC, CENSUS, TRUTH) if (folder / name).exists()]
    is_ours = (folder / SPEC).is_file() and (folder / SPEC).read_bytes().startswith(HEADING.encode())
    if taken and not is_ours:
        raise InputError(f"{taken[0]} exists and is not from a simulated census. Choose another folder.")
    if taken and not overwrite:
        raise InputError(f"{folder} already holds a simulated census. Choose another folder, or pass --overwrite.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Can't write to {folder}: {error.strerror}.") from None
