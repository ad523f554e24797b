"""What the codebooks say of each column of the copies' files. All of it comes from the release."""

import math
from dataclasses import dataclass

from censussyn.io.store import Store
from censussyn.io.writers.codebook import treatment_of, values_of
from censussyn.query.export import Export
from censussyn.spec.columns import RESERVED, Column

_EVERYONE = "All records"


@dataclass(frozen=True, repr=False)
class BundledVariable:
    column: Column
    description: str
    is_data: bool
    """False for the record number and the design's columns."""
    depth: int
    """Over how many of the indices l, i and j it varies."""
    treatment: str
    universe: str

    @property
    def values(self) -> str:
        known = self.is_data or self.column.categorical or math.isfinite(self.column.low)
        return values_of(self.column) if known else ""


def variables_of(form: Export) -> list[BundledVariable]:
    """In the order of the files."""
    store, found = form.store, []
    added = {
        form.free_name("_record"): Column(form.free_name("_record"), "integer", low=1, high=store.records, decimals=0),
        form.free_name("_population"): Column(form.free_name("_population"), "number"),
    }
    for variable in form.variables:
        name = variable.name
        column, is_data = store.columns.get(name) or added[name], name in store.columns and name not in RESERVED
        description = "" if variable.description == name else variable.description
        treatment = treatment_of(column, store) if is_data else "added to describe the sample"
        depth = store.depths.get(name, 0)
        found.append(BundledVariable(column, description, is_data, depth, treatment, _universe(column, store)))
    return found


def _universe(column: Column, store: Store) -> str:
    """The records to which a column applies, by its condition where the release gives that."""
    if column.categorical and 0 <= column.absent < len(column.labels):
        others = f"Others have the label '{column.labels[int(column.absent)]}'."
    elif column.partial and not column.categorical:
        others = "Others have an empty cell."
    else:
        return _EVERYONE
    condition = store.details.get("universes", {}).get(column.name)
    return f"Records for which {condition}. {others}" if condition else f"Records to which it applies. {others}"
