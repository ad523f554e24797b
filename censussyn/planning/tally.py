"""One pass over the census that counts what the plan depends on."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from censussyn.ingest.census import Census, Span
from censussyn.planning.crossed_margins import RECORDS_TO_CHOOSE_FROM, has_many_labels
from censussyn.planning.selection import Selection
from censussyn.planning.tails import Ends, Pool, join_ends
from censussyn.randomness import Stream
from censussyn.sampling.strata import Key, count_strata
from censussyn.spec.logic import Logic
from censussyn.spec.model import Spec

ANY, AFFECTED = "\0any", "\0affected"
_STREAM = Stream.from_seed("check")  # so that `check` and every run choose the same margins


class NestedCodes(NamedTuple):
    """A code of a nested column, with the code of its broader column that it was seen with."""

    column: str
    detail: int
    broad: int


@dataclass(repr=False)
class Tally:
    strata: Counter[Key] = field(default_factory=Counter)
    """Sampling units: records, or households."""
    selected: Counter[str] = field(default_factory=Counter)
    """For each replaced column, for `ANY`, and for the records whose households step 3 touches."""
    donors: Counter[str] = field(default_factory=Counter)
    """Selected records to which the column may apply."""
    exposed_gaps: Counter[str] = field(default_factory=Counter)
    """Missing values that step 2 imputes given a true value that step 3 replaces, and which could disclose it."""
    nestings: Counter[NestedCodes] = field(default_factory=Counter)
    ends: dict[Pool, Ends] = field(default_factory=dict)
    """Of each number that may be drawn."""
    lengths: list[int] = field(default_factory=list)
    """The records in each block, once households are kept whole."""
    sample: list[np.ndarray] = field(default_factory=list)
    """Some whole households of each block, if there are margins or household predictors to choose."""


def tally(span: Span, census: Census, spec: Spec, logic: Logic, selection: Selection, stratifiers: list[str]) -> Tally:
    found = Tally()
    has_choices = spec.households or any(map(has_many_labels, census.columns.values()))
    rate = RECORDS_TO_CHOOSE_FROM / census.records if has_choices else 0
    for records in census.read(span):
        cells, households = census.lookup(records), census.households(records)
        found.sample.append(records.values[_STREAM.uniforms(census.unit_numbers(records))[0] < rate])
        found.lengths.append(len(records.numbers))
        found.strata += count_strata(census.unit_keys(records, stratifiers))
        chosen = selection(logic.lookup(cells), len(records.numbers), households)
        selected = np.logical_or.reduce([np.zeros(len(records.numbers), dtype=bool), *chosen.values()])
        affected = households.any(selected) if households else selected
        found.selected.update(
            {name: int(mask.sum()) for name, mask in (chosen | {ANY: selected, AFFECTED: affected}).items()}
        )
        for name, column in census.columns.items():
            if not column.categorical and (name in chosen or census.gaps[name] or name in logic.universes):
                # A household's own value has one holder.
                holds = census.unit_numbers(records) == records.numbers if name in spec.household_columns else True
                picked = chosen.get(name, np.zeros(len(selected), dtype=bool))
                ends = {Pool(name, its): Ends.of(cells(name)[holds & (picked == its)]) for its in (False, True)}
                found.ends = join_ends([found.ends, ends])
            if name in chosen:
                applies = cells(name) != column.absent if name in logic.universes else True
                found.donors[name] += int((chosen[name] & applies).sum())
            if census.gaps[name]:
                found.exposed_gaps[name] += int((np.isnan(cells(name)) & affected & ~chosen.get(name, np.False_)).sum())
            if name in spec.columns and (broad := spec.columns[name].nested_in) in census.columns:
                pairs = np.column_stack([cells(name), cells(str(broad))])
                known = ~np.isnan(pairs).any(axis=1) & (pairs[:, 0] != column.absent)
                found.nestings.update(
                    {NestedCodes(name, int(a), int(b)): n for (a, b), n in count_strata(pairs[known]).items()}
                )
    return found
