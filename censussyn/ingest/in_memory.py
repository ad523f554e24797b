"""A small census held as one matrix, for studies that simulate thousands of them."""

import numpy as np
import pandas as pd
import pyarrow as pa

from censussyn.ingest import grouping
from censussyn.ingest.census import Census, block_size_for
from censussyn.ingest.findings import Findings
from censussyn.ingest.households import MEMBER
from censussyn.ingest.ingestion import MEMBER_COLUMN
from censussyn.ingest.parsing import ParsedBatch, hash_keys, parse_column
from censussyn.ingest.profile import Profile
from censussyn.ingest.reference_person import find_reference
from censussyn.ingest.screening import screen
from censussyn.io.readers.cells import parse_labels
from censussyn.io.scratch import Spill
from censussyn.spec.columns import Column
from censussyn.spec.logic import Logic
from censussyn.spec.model import Spec


def census_of(frame: pd.DataFrame, spec: Spec) -> Census:
    """Parse, check and screen a DataFrame as `ingest` does a file."""
    findings, columns, parsed = Findings(), {}, {}
    for name in spec.input_columns:
        parsed[name] = parse_column(pa.chunked_array([pa.array(frame[name])]), name, spec, "utf-8", None)
        if column := Profile.of(parsed[name], spec.columns[name]).checked_column(name, spec, None, findings):
            columns[name] = column
    findings.raise_problems()
    origins = np.arange(len(frame))
    if spec.households:
        keys = hash_keys(parse_labels(pa.chunked_array([pa.array(frame[spec.households.key])]), (), "utf-8"))
        table = grouping.keyed_table(ParsedBatch(parsed, origins, keys), list(columns.values()))
        people = grouping.BucketedTable(list(columns), [Spill.of(table, np.array([0, len(table)]), None)])
        cells = grouping.gather(0, people, None).cells
        columns[MEMBER] = MEMBER_COLUMN
    else:
        cells = {name: parsed[name].recoded(column) for name, column in columns.items()}
    return census_from_cells(cells, columns, spec)


def census_from_cells(cells: dict[str, np.ndarray], columns: dict[str, Column], spec: Spec) -> Census:
    """Screen columns that are coded already, and in which each household's members are adjacent."""
    records = len(next(iter(cells.values())))
    reference = find_reference(cells, columns, spec) if spec.households and not spec.households.reference else None
    logic = Logic.of(spec, columns, reference)
    screened = screen(cells, np.arange(records), spec, logic)
    matrix = np.column_stack([cells[name] for name in columns])
    gaps = {name: screened.gaps[name] for name in columns}
    blank = frozenset(screened.mostly_blank(logic.universes))
    return Census(columns, gaps, screened.usable, records, block_size_for(spec), matrix, reference, blank)
