"""The first pass over the input: parsing each partition into scratch files, and reporting its faults."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from censussyn.compute.graphs import Compute, checkpointed
from censussyn.errors import InputError, closest
from censussyn.ingest.findings import Findings
from censussyn.ingest.label_checks import repeats_header, unmatched_warning
from censussyn.ingest.profile import Profile
from censussyn.io import scratch
from censussyn.io.paths import AnyPath
from censussyn.io.readers.cells import EXCEL_ERRORS, Parsed, name_excel_faults, parse_labels, parse_numbers
from censussyn.io.readers.dates import parse_dates
from censussyn.io.readers.delimited import DelimitedText
from censussyn.io.readers.protocol import Batch, Coding, NotSplittable, RaggedRow, Reader
from censussyn.spec.columns import CATEGORICAL
from censussyn.spec.model import Spec

ROWS_SHOWN = 3
_ROW_BITS = 36


@dataclass(frozen=True, repr=False)
class ParsedBatch:
    """A batch of parsed records."""

    cells: dict[str, Parsed]
    origins: np.ndarray
    """Each record's partition and row, as one number."""
    keys: np.ndarray | None
    """A hash of each record's household key."""


@dataclass(repr=False)
class _Partition:
    """The outcome of parsing one partition. It holds no cell that is at fault, only row numbers."""

    parts: list[tuple[AnyPath, int]] = field(default_factory=list)
    rows: int = 0
    profiles: dict[str, Profile] = field(default_factory=lambda: defaultdict(Profile))
    faults: dict[tuple[str, str], tuple[int, list[int]]] = field(default_factory=dict)
    """For each column and fault, how many rows have it, and the first few."""
    stopped_by: Exception | None = None


@dataclass(frozen=True, repr=False)
class ParsedFiles:
    parts: list[tuple[AnyPath, int]]
    profiles: dict[str, Profile]
    beginnings: dict[int, tuple[str, int]]
    """For each partition, its file and first row."""

    @property
    def records(self) -> int:
        return sum(count for _, count in self.parts)

    def locate(self, origins: Sequence[int], count: int) -> str:
        """Where some of `count` records are, in words."""
        places = [(self.beginnings[origin >> _ROW_BITS], origin % (1 << _ROW_BITS)) for origin in sorted(origins)]
        name = places[0][0][0]
        return f"{name}, " + list_rows([first + row for (file, first), row in places if file == name], count)


def list_rows(rows: Sequence[int], count: int) -> str:
    shown = rows[:ROWS_SHOWN]
    return ", ".join(f"row {row}" for row in shown) + (
        f" and {count - len(shown):,} more" if count > len(shown) else ""
    )


def parse_files(
    sources: Sequence[Reader], wanted: list[str], spec: Spec, folder: AnyPath, compute: Compute, findings: Findings
) -> ParsedFiles:
    """Parse the `wanted` columns. Faulty cells become gaps and go to `findings`, so that later checks can run."""
    key = [spec.households.key] if spec.households else []
    names = _present_columns([*wanted, *key], sources, findings)
    if not set(key) <= set(names):
        findings.raise_problems()
    dialects = dict.fromkeys(str(source.dialect) for source in sources if isinstance(source, DelimitedText))
    findings.decisions += [f"Read as {dialect}." for dialect in dialects]
    by_source = _parse_sources(sources, names, spec, folder, compute)
    beginnings: dict[int, tuple[str, int]] = {}
    for source, partitions in zip(sources, by_source, strict=True):
        beginnings |= _report(source, partitions, findings)
    every = [partition for partitions in by_source for partition in partitions.values()]
    profiles = {name: sum((each.profiles[name] for each in every), Profile()) for name in names if name not in key}
    parsed = ParsedFiles([part for partition in every for part in partition.parts], profiles, beginnings)
    if not parsed.records:
        raise InputError(f"{sources[0].name} has no records.")
    if repeats_header({name: profile.labels for name, profile in profiles.items()}):
        findings.warnings.append("Each column's own name is among its labels. Is the header repeated?")
    if not (spec.households and spec.households.path):  # or a code may be meant for the other file
        findings.warnings += _unmatched_everywhere(spec.input.missing, profiles, sources[0])
    if empty := sum(partition.rows for partition in every) - parsed.records:
        findings.decisions.append(f"Dropped {empty:,} row(s) in which every field is empty.")
    return parsed


def _unmatched_everywhere(codes: Sequence[str], profiles: dict[str, Profile], source: Reader) -> Iterator[str]:
    for code in codes:
        if not any(profile.accounts_for(code, source.codings.get(name)) for name, profile in profiles.items()):
            labels = {label for name, each in profiles.items() for label in each.spellings(source.codings.get(name))}
            extremes = [end for profile in profiles.values() for end in profile.extremes]
            yield unmatched_warning("input.missing", code, labels, extremes)


def _present_columns(wanted: list[str], sources: Sequence[Reader], findings: Findings) -> list[str]:
    present = []
    for name in wanted:
        lacking = next((source for source in sources if name not in source.names), None)
        if lacking is None:
            present.append(name)
            continue
        # A file with no header has a record where its names should be, so they are never listed.
        has_header = any(other in lacking.names for other in wanted)
        match = closest(name, set(lacking.names) - set(wanted)) if has_header else None
        remedy = f"Did you mean {match!r}?" if match else "Check the spelling."
        if not has_header:
            remedy = "If the file has no header, list its columns under input.names."
        findings.add_problem(f"{lacking.name} has no column {name!r}. {remedy}")
    if not present:
        findings.raise_problems()
    return present


def _parse_sources(
    sources: Sequence[Reader], names: list[str], spec: Spec, folder: AnyPath, compute: Compute
) -> list[dict[int, _Partition]]:
    """For each source, its partitions by their numbers."""
    found: dict[int, dict[int, _Partition]] = {}
    pending = [(at, piece) for at, source in enumerate(sources) for piece in source.partitions()]
    first = 0
    while pending:
        calls = [
            (sources[at], piece, number, folder / str(number)) for number, (at, piece) in enumerate(pending, first)
        ]
        results = compute("Reading the input", checkpointed(_parse_partition, calls, names, spec))
        found |= {at: {} for at, _ in pending}
        for number, ((at, _), partition) in enumerate(zip(pending, results, strict=True), first):
            found[at][number] = partition
        first += len(pending)
        pending = [
            (at, None) for at in found if any(isinstance(p.stopped_by, NotSplittable) for p in found[at].values())
        ]
    return [found.get(at, {}) for at in range(len(sources))]


def _parse_partition(
    source: Reader, piece: object, number: int, folder: AnyPath, names: list[str], spec: Spec
) -> _Partition:
    partition = _Partition()
    try:
        for at, batch in enumerate(source.read(piece, names)):
            partition.rows = batch.end
            if len(batch.rows):
                cells, keys = _parse_batch(batch, source, spec, partition)
                scratch.save(folder / str(at), ParsedBatch(cells, (number << _ROW_BITS) + batch.rows, keys))
                partition.parts.append((folder / str(at), len(batch.rows)))
    except (InputError, RaggedRow, NotSplittable) as error:
        partition.stopped_by = error.with_traceback(None)
    # Arrow would keep hundreds of megabytes for the rest of the run, which NumPy can't use.
    pa.default_memory_pool().release_unused()
    return partition


def _parse_batch(
    batch: Batch, source: Reader, spec: Spec, partition: _Partition
) -> tuple[dict[str, Parsed], np.ndarray | None]:
    cells, keys = {}, None
    for name in batch.cells.column_names:
        if spec.households and name == spec.households.key:
            parsed = parse_labels(batch.cells[name], spec.input.missing, source.encoding)
            parsed.faults["no household key. Give every record one"] = parsed.values < 0
            errors = [code for code, label in enumerate(parsed.labels) if label in EXCEL_ERRORS]
            parsed.faults["an Excel error where the household key should be"] = np.isin(parsed.values, errors)
            keys = hash_keys(parsed)
        elif len(partition.profiles[name].labels) > spec.max_levels(name):
            continue
        else:
            parsed = parse_column(
                batch.cells[name], name, spec, source.encoding, source.decimal, source.codings.get(name)
            )
            partition.profiles[name] += Profile.of(parsed, spec.columns[name])
            cells[name] = Parsed(parsed.values, parsed.labels)
        for fault, where in parsed.faults.items():
            if where.any():
                count, rows = partition.faults.get((name, fault), (0, []))
                first = batch.rows[where][:ROWS_SHOWN].tolist()
                partition.faults[name, fault] = (count + int(where.sum()), (rows + first)[:ROWS_SHOWN])
    return cells, keys


def hash_keys(parsed: Parsed) -> np.ndarray:
    return pd.util.hash_array(np.array([*parsed.labels, ""], dtype=object), categorize=False)[parsed.values]


def parse_column(
    cells: pa.ChunkedArray,
    name: str,
    spec: Spec,
    encoding: str | None,
    decimal: str | None,
    coding: Coding | None = None,
) -> Parsed:
    """One column's cells as codes or numbers, with missing-value codes and top and bottom codes applied."""
    column, coding = spec.columns[name], coding or Coding()
    missing = [*coding.with_codes([*spec.input.missing, *column.missing]), *coding.missing]
    # Under a universe, it is the universe that says whether a blank is a gap.
    not_applicable = coding.with_codes([code for code in column.not_applicable if code or not column.universe])
    if column.type in CATEGORICAL:
        return parse_labels(cells, missing, encoding, not_applicable, coding)
    if column.type == "date":
        parsed = parse_dates(cells, missing, encoding, not_applicable, coding, column.format, column.bounds[1])
    else:
        parsed = parse_numbers(cells, missing, encoding, decimal, not_applicable, coding.single_precision)
        name_excel_faults(cells, parsed)
        parsed.values[coding.marks_missing(parsed.values)] = np.nan
    if column.top_code is not None or column.bottom_code is not None:
        # A value past a bound is left for screening to find.
        low, high = (bound if isinstance(bound, int | float) else np.nan for bound in (column.min, column.max))
        valid = np.isfinite(parsed.values) & ~(parsed.values < low) & ~(parsed.values > high)
        parsed.values[valid] = np.clip(parsed.values[valid], column.bottom_code, column.top_code)
    return parsed


def _report(source: Reader, partitions: dict[int, _Partition], findings: Findings) -> dict[int, tuple[str, int]]:
    """Add a file's faults to `findings`, and return the file's name and first row for each partition."""
    counts: dict[tuple[str, str], int] = defaultdict(int)
    rows: dict[tuple[str, str], list[int]] = defaultdict(list)
    offset, beginnings = source.first_row, {}
    for number, partition in partitions.items():
        if isinstance(ragged := partition.stopped_by, RaggedRow):
            raise InputError(f"{ragged.describe(source, offset)} Or check input.delimiter and input.names.")
        if partition.stopped_by:
            raise partition.stopped_by
        for key, (count, first) in partition.faults.items():
            counts[key] += count
            rows[key] += [offset + row for row in first]
        beginnings[number] = source.name, offset
        offset += partition.rows
    for (name, fault), count in counts.items():
        findings.add_problem(f"{source.name}, column {name!r}, {list_rows(rows[name, fault], count)}: {fault}.")
    return beginnings
