"""From input files to `census.zarr`: parse each partition, then recode, screen and store each block."""

from collections import Counter
from functools import lru_cache
from operator import add
from pathlib import Path
from typing import NamedTuple

import numpy as np

from censussyn.compute.graphs import Compute, checkpointed, tree_reduce
from censussyn.ingest import grouping
from censussyn.ingest.census import Census, block_size_for, spans_of
from censussyn.ingest.findings import Findings
from censussyn.ingest.grouping import KeyFault
from censussyn.ingest.households import MAX_MEMBERS, MEMBER
from censussyn.ingest.input_codes import with_input_codes
from censussyn.ingest.parsing import ParsedFiles, parse_files
from censussyn.ingest.reference_person import count_irregular, find_reference, reference_decisions
from censussyn.ingest.screening import Clash, Screened, blankable, screen
from censussyn.io import paths, scratch
from censussyn.io.paths import AnyPath
from censussyn.io.readers.formats import open_sources
from censussyn.io.readers.frames import DataFrame
from censussyn.io.readers.protocol import Reader
from censussyn.io.store import Store, overlaps
from censussyn.spec.columns import CATEGORICAL, Column
from censussyn.spec.consistency import out_of_order
from censussyn.spec.dependencies import Dependencies
from censussyn.spec.logic import Logic
from censussyn.spec.model import Spec

MEMBER_COLUMN = Column(MEMBER, "integer", low=0, high=MAX_MEMBERS, decimals=0)
Pieces = list[tuple[AnyPath, slice]]


class _ScreenedBucket(NamedTuple):
    records: int
    key_faults: Screened
    screened: Screened
    irregular: Counter[str]


def ingest(
    spec: Spec,
    folder: Path,
    path: AnyPath,
    parsed: AnyPath,
    compute: Compute,
    findings: Findings,
    data: "DataFrame | None" = None,
) -> Census:
    """Read the input, check it against the specification, and store it at `path`.

    Problems go to `findings` where the later checks can still run, and are raised where they can't. Relative paths
    start at `folder`. Working files go to the folder `parsed`, which the caller removes.
    """
    tables, columns, opened = [], {}, _open(spec, folder, data)
    # Only Parquet tells its records before it is read.
    known = sum(getattr(source, "records", 0) for source in opened[0][0])
    widths = [1 if spec.columns[name].type in CATEGORICAL else 8 for name in spec.input_columns]
    paths.check_room(path.parent, known * sum(widths), "Reading the input needs at least")
    for number, (sources, names) in enumerate(opened):
        tables.append(parse_files(sources, names, spec, parsed / str(number), compute, findings))
        for name, profile in tables[-1].profiles.items():
            if column := profile.checked_column(name, spec, sources[0].codings.get(name), findings):
                columns[name] = with_input_codes(column, spec.columns[name], sources[0].codings.get(name))
    if not columns:
        findings.raise_problems()
    columns = {name: columns[name] for name in spec.columns if name in columns}
    columns |= {MEMBER: MEMBER_COLUMN} if spec.households else {}

    people = tables[0]
    store = Store.create(
        path, list(columns.values()), people.records, block_size_for(spec), kind="census", may_shard=True
    )
    reference = None
    if spec.households:
        bucketed = [_sort_into_buckets(table, columns, len(store.blocks), compute) for table in tables]
        if not spec.households.reference:
            graphs = checkpointed(_reference_in_bucket, [(0,)], bucketed[0], columns, spec)
            (reference,) = compute("Finding the reference person", graphs)
            findings.problems += out_of_order(spec, reference) if reference else []
        logic = logic_for(spec, columns, findings, reference)
        screened, irregular = _store_households(
            tables, bucketed, store, spec, logic, parsed / "grouped", compute, findings
        )
        findings.decisions += reference_decisions(reference, irregular)
    else:
        logic = logic_for(spec, columns, findings)
        spans = store.in_whole_files(overlaps(store.blocks, people.parts), len(spans_of(store.blocks)[0]))
        graphs = checkpointed(_store_span, [(span,) for span in spans], store, spec, logic)
        (screened,) = compute("Storing the census", [tree_reduce(add, graphs)])
    _report(screened, people, spec, logic, findings)
    store.mark_complete(
        details={
            "gaps": {name: screened.gaps[name] for name in columns},
            "usable": dict(screened.usable),
            "reference": reference,
            "blank_outside": screened.mostly_blank(logic.universes),
        }
    )
    return Census.of_store(Store.open(store.path, "census"))


def logic_for(spec: Spec, columns: dict[str, Column], findings: Findings, reference: str | None = None) -> Logic:
    """The specification's rules; or none if they are at fault, so that the other checks can go on.

    `reference` is `Census.reference`.
    """
    if not findings.problems or set(spec.input_columns) <= columns.keys():
        with findings.collecting():
            return Logic.of(spec, columns, reference)
    return Logic(dict(columns), Dependencies({}, set()))


def _open(spec: Spec, folder: Path, data: "DataFrame | None") -> list[tuple[list[Reader], list[str]]]:
    """The people's files and columns, and then the households' if they have their own."""
    households = spec.households
    apart = households.columns if households and households.path else []
    tables = [(spec.input, [name for name in spec.input_columns if name not in apart], data)]
    if households and households.path:
        settings = spec.input.model_copy(
            update={"path": households.path, "names": None, "codebook": None, "sheet": None, "layout": None}
        )
        tables.append((settings, apart, None))
    numeric = [name for name, column in spec.columns.items() if column.type in ("integer", "number")]
    key = [households.key] if households else []
    return [
        (open_sources(settings, folder, [*names, *key], numeric, frame), names) for settings, names, frame in tables
    ]


def _store_span(span: list[tuple[range, Pieces]], store: Store, spec: Spec, logic: Logic) -> Screened:
    screened, load = Screened(), lru_cache(1)(scratch.load)
    with store.writing() as write:
        for block, pieces in span:
            parts = [(load(path), rows) for path, rows in pieces]
            cells = {
                name: np.concatenate([part.cells[name].recoded(logic.columns[name], rows) for part, rows in parts])
                for name in store.columns
            }
            screened += screen(cells, np.concatenate([part.origins[rows] for part, rows in parts]), spec, logic)
            for name, values in cells.items():
                write(name, block, values)
    return screened


def _sort_into_buckets(
    table: ParsedFiles, columns: dict[str, Column], buckets: int, compute: Compute
) -> grouping.BucketedTable:
    own = [columns[name] for name in table.profiles if name in columns]
    graphs = checkpointed(grouping.split_into_buckets, [(path,) for path, _ in table.parts], own, buckets)
    return grouping.BucketedTable([column.name for column in own], compute("Sorting into households", graphs))


def _reference_in_bucket(
    number: int, people: grouping.BucketedTable, columns: dict[str, Column], spec: Spec
) -> str | None:
    return find_reference(grouping.gather(number, people, None).cells, columns, spec)


def _store_households(
    tables: list[ParsedFiles],
    bucketed: list[grouping.BucketedTable],
    store: Store,
    spec: Spec,
    logic: Logic,
    folder: AnyPath,
    compute: Compute,
    findings: Findings,
) -> tuple[Screened, Counter[str]]:
    """What screening counted, and the households with no reference person or several."""
    calls = [(number, folder / str(number)) for number in range(len(store.blocks))]
    graphs = checkpointed(_screen_bucket, calls, bucketed[0], bucketed[1] if len(bucketed) > 1 else None, spec, logic)
    results: list[_ScreenedBucket] = compute("Checking the households", graphs)

    key_faults = sum((result.key_faults for result in results), Screened())
    for fault, count in key_faults.broken.items():
        if fault == KeyFault.NO_MEMBERS:
            findings.decisions.append(f"Left out {count:,} household(s) with no members.")
        else:
            table = tables[1] if fault == KeyFault.REPEATED else tables[0]
            place = table.locate(key_faults.examples[fault], count)
            findings.add_problem(f"{place}: {fault}. Check the column {spec.households and spec.households.key!r}.")
    if KeyFault.TOO_LARGE in key_faults.broken:
        findings.raise_problems()
    parts = [(path, result.records) for (_, path), result in zip(calls, results, strict=True)]
    spans = store.in_whole_files(overlaps(store.blocks, parts))
    compute("Storing the census", checkpointed(_store_pieces, [(span,) for span in spans], store))
    irregular = sum((result.irregular for result in results), Counter[str]())
    return sum((result.screened for result in results), Screened()), irregular


def _screen_bucket(
    number: int,
    path: AnyPath,
    people: grouping.BucketedTable,
    households: grouping.BucketedTable | None,
    spec: Spec,
    logic: Logic,
) -> _ScreenedBucket:
    cells, origins, faults = grouping.gather(number, people, households)
    screened = screen(cells, origins, spec, logic)
    scratch.save(path, cells)
    return _ScreenedBucket(len(origins), faults, screened, count_irregular(cells, logic))


def _store_pieces(span: list[tuple[range, Pieces]], store: Store) -> None:
    with store.writing() as write:
        for block, pieces in span:
            for name, values in scratch.joined(pieces).items():
                write(name, block, values)


def _report(screened: Screened, people: ParsedFiles, spec: Spec, logic: Logic, findings: Findings) -> None:
    in_design = {rule.name for rule in logic.rules if not blankable(rule, spec)}
    for rule, count in screened.broken.items():
        if rule in in_design:
            place = people.locate(screened.examples[rule], count)
            findings.add_problem(f"{place}: {count:,} record(s) break {rule}. Mend them: the design is never imputed.")
        elif spec.rules.on_violation == "impute":
            findings.decisions.append(f"Blanked values of {count:,} record(s) that broke {rule}.")
        else:
            findings.add_problem(
                f"{people.locate(screened.examples[rule], count)}: {count:,} record(s) break {rule}. Mend them, list "
                'a code for a gap under missing, or set rules.on_violation = "impute" to blank and impute them.'
            )
    _report_clashes(screened, people, spec, findings)
    if spec.rules.on_violation == "impute":
        findings.decisions += [f"Blanked {count:,} value(s) for {rule}." for rule, count in (+screened.blanked).items()]
    for name in logic.columns:
        if name not in logic.derived and not screened.usable[name] and not findings.problems:
            remedy = "Leave it out of [columns]"
            if rules := [rule.name for rule in logic.rules if name in rule.columns and screened.blanked[rule.name]]:
                remedy = f"Its values were blanked for {max(rules, key=screened.blanked.__getitem__)}: correct that"
            findings.add_problem(f"Column {name!r} has no observed value where it applies. {remedy}.")


def _report_clashes(screened: Screened, people: ParsedFiles, spec: Spec, findings: Findings) -> None:
    for (kind, rule), count in screened.clashes.items():
        records = f"{people.locate(screened.examples[kind, rule], count)}: {count:,} record(s)"
        if kind is Clash.NEGATIVE:
            findings.warnings.append(
                f"{records} have a gap that {rule} fixes at a value below 0, in a column with no other such value. "
                "If that can't be right, give the column min = 0."
            )
        elif kind is Clash.BEYOND_MENDING:
            if spec.rules.on_violation == "impute" or not screened.broken[rule]:
                findings.add_problem(
                    f"{records} can't meet {rule}, whatever is blanked or imputed. Correct the rule, or mend their "
                    "columns of the sample design."
                )
        elif spec.rules.on_violation == "impute":
            findings.decisions.append(f"Blanked values of {count:,} record(s) whose gaps could not meet {rule}.")
        else:
            findings.add_problem(
                f"{records} have gaps that no value can fill within {rule}, given their other values. Mend them, give "
                'a column that may be negative a min below 0, or set rules.on_violation = "impute" to blank more.'
            )
