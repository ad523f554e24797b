"""From input files to `census.zarr`, in two passes: parse each partition, then recode into blocks."""

import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from censussyn.errors import InputError, closest
from censussyn.graphs import Compute, each
from censussyn.io import scratch
from censussyn.io.cells import Parsed, parse_labels, parse_numbers
from censussyn.io.readers import open_sources
from censussyn.io.source import Batch, NotSplittable, RaggedRow, Source
from censussyn.io.store import Store, overlaps
from censussyn.spec.columns import CATEGORICAL
from censussyn.spec.model import Spec
from censussyn.stages.census import Census, block_size_for
from censussyn.stages.findings import Findings
from censussyn.stages.profile import Profile

_ROWS_SHOWN = 3


@dataclass(repr=False)
class _Partition:
    """The outcome of parsing one partition. It holds no cell that is at fault, only row numbers."""

    parts: list[tuple[Path, int]] = field(default_factory=list)
    rows: int = 0
    profiles: dict[str, Profile] = field(default_factory=lambda: defaultdict(Profile))
    faults: dict[tuple[str, str], tuple[int, list[int]]] = field(default_factory=dict)
    stopped_by: Exception | None = None


def ingest(spec: Spec, folder: Path, work: Path, compute: Compute, findings: Findings) -> Census:
    """Faulty cells become gaps and are added to `findings`, so that later checks can run too."""
    numeric = [name for name, column in spec.columns.items() if column.type not in CATEGORICAL]
    sources = open_sources(spec.input, folder, spec.columns, numeric)
    names = _present_columns(spec, sources, findings)
    parsed = work / "scratch" / "parsed"
    by_source = _parse_sources(sources, names, spec, parsed, compute)
    for source, partitions in zip(sources, by_source, strict=True):
        _report(source, partitions, findings)

    partitions = [partition for partitions in by_source for partition in partitions]
    parts = [part for partition in partitions for part in partition.parts]
    records = sum(count for _, count in parts)
    if not records:
        raise InputError(f"{sources[0].name} has no records.")
    if empty := sum(partition.rows for partition in partitions) - records:
        findings.decisions.append(f"Dropped {empty:,} row(s) in which every field is empty.")

    columns, gaps = [], {}
    for name in names:
        profile = sum((partition.profiles[name] for partition in partitions), Profile())
        if problem := profile.problem(spec.max_levels(name)):
            findings.problems.append(f"Column {name!r} has {problem}.")
            continue
        if warning := profile.warning(spec.columns[name]):
            findings.warnings.append(f"columns.{name}: {warning}.")
        columns.append(profile.column(name, spec.columns[name]))
        gaps[name] = profile.gaps
    if not columns:
        findings.raise_problems()

    block_size = block_size_for(spec)
    store = Store.create(work / "census.zarr", columns, records, block_size, kind="census", details={"gaps": gaps})
    compute("Storing the census", each(_store_block, overlaps(store.blocks, parts), store))
    store.mark_complete()
    shutil.rmtree(parsed)
    return Census.of_store(store)


def _present_columns(spec: Spec, sources: Sequence[Source], findings: Findings) -> list[str]:
    present = []
    for name in spec.columns:
        lacking = next((source for source in sources if name not in source.names), None)
        if lacking is None:
            present.append(name)
            continue
        # A file with no header has a record where its names should be, so they are never listed.
        has_header = any(other in lacking.names for other in spec.columns)
        match = closest(name, set(lacking.names) - set(spec.columns)) if has_header else None
        remedy = f"Did you mean {match!r}?" if match else "Check the spelling."
        if not has_header:
            remedy = "If the file has no header, list its columns under input.names."
        findings.problems.append(f"{lacking.name} has no column {name!r}. {remedy}")
    if not present:
        findings.raise_problems()
    return present


def _parse_sources(
    sources: Sequence[Source], names: list[str], spec: Spec, parsed: Path, compute: Compute
) -> list[list[_Partition]]:
    def parse(pieces: dict[int, Sequence[range | None]], attempt: str) -> dict[int, list[_Partition]]:
        calls = [
            (sources[number], piece, parsed / f"{attempt}-{number}-{at}")
            for number in pieces
            for at, piece in enumerate(pieces[number])
        ]
        results = iter(compute("Reading the input", each(_parse_partition, calls, names, spec)))
        return {number: [next(results) for _ in pieces[number]] for number in pieces}

    found = parse({number: source.partitions() for number, source in enumerate(sources)}, "split")
    unsplittable: dict[int, Sequence[range | None]] = {
        number: [None]
        for number, partitions in found.items()
        if any(isinstance(partition.stopped_by, NotSplittable) for partition in partitions)
    }
    return list((found | parse(unsplittable, "whole") if unsplittable else found).values())


def _parse_partition(source: Source, piece: range | None, prefix: Path, names: list[str], spec: Spec) -> _Partition:
    partition = _Partition()
    try:
        for number, batch in enumerate(source.read(piece, names)):
            partition.rows = batch.end
            if len(batch.rows):
                scratch.save(prefix / str(number), _parse_batch(batch, source, spec, partition))
                partition.parts.append((prefix / str(number), len(batch.rows)))
    except (InputError, RaggedRow, NotSplittable) as error:
        partition.stopped_by = error.with_traceback(None)
    return partition


def _parse_batch(batch: Batch, source: Source, spec: Spec, partition: _Partition) -> dict[str, Parsed]:
    part = {}
    for name in batch.cells.column_names:
        if len(partition.profiles[name].labels) > spec.max_levels(name):
            continue
        parsed = parse_column(batch.cells[name], name, spec, source.encoding, source.decimal)
        partition.profiles[name] += Profile.of(parsed, spec.columns[name])
        for fault, where in parsed.faults.items():
            if where.any():
                count, rows = partition.faults.get((name, fault), (0, []))
                first = batch.rows[where][:_ROWS_SHOWN].tolist()
                partition.faults[name, fault] = (count + int(where.sum()), (rows + first)[:_ROWS_SHOWN])
        part[name] = Parsed(parsed.values, parsed.labels)
    return part


def parse_column(cells: pa.ChunkedArray, name: str, spec: Spec, encoding: str | None, decimal: str | None) -> Parsed:
    column = spec.columns[name]
    missing = {*spec.input.missing, *column.missing}
    if column.type in CATEGORICAL:
        return parse_labels(cells, missing, encoding, column.not_applicable)
    return parse_numbers(cells, missing, encoding, decimal, column.not_applicable)


def _report(source: Source, partitions: list[_Partition], findings: Findings) -> None:
    counts: dict[tuple[str, str], int] = defaultdict(int)
    rows: dict[tuple[str, str], list[int]] = defaultdict(list)
    offset = source.first_row
    for partition in partitions:
        if isinstance(ragged := partition.stopped_by, RaggedRow):
            raise InputError(f"{ragged.describe(source, offset)} Or check input.delimiter and input.names.")
        if partition.stopped_by:
            raise partition.stopped_by
        for key, (count, first) in partition.faults.items():
            counts[key] += count
            rows[key] += [offset + row for row in first]
        offset += partition.rows
    for (name, fault), count in counts.items():
        shown = ", ".join(f"row {row}" for row in rows[name, fault][:_ROWS_SHOWN])
        more = f" and {count - _ROWS_SHOWN:,} more" if count > _ROWS_SHOWN else ""
        findings.problems.append(f"{source.name}, column {name!r}, {shown}{more}: {fault}.")


def _store_block(block: range, pieces: list[tuple[Path, slice]], store: Store) -> None:
    parts = [(scratch.load(path), rows) for path, rows in pieces]
    for name, column in store.columns.items():
        store.write(name, block, np.concatenate([part[name].recoded(column)[rows] for part, rows in parts]))
