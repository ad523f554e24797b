"""A release of a small census that never touches the disk, for studies that need thousands of them.

It calls the stages that a stored run calls, and gives the same values for the same seed.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from censussyn.graphs import compute_here, shared
from censussyn.io.cells import parse_labels
from censussyn.io.scratch import Spill
from censussyn.io.store import as_stored
from censussyn.query.estimators import Queryable
from censussyn.query.source import Block, Design, Source
from censussyn.randomness import Stream
from censussyn.spec.columns import Column
from censussyn.spec.logic import Logic
from censussyn.spec.model import Spec
from censussyn.stages import grouping
from censussyn.stages.census import Census, block_size_for
from censussyn.stages.draws import Fitted, draw_copies
from censussyn.stages.extent import Extents, extents_of, widen
from censussyn.stages.findings import Findings
from censussyn.stages.fit import fit_imputations, fit_replacements
from censussyn.stages.homes import MEMBER
from censussyn.stages.ingest import MEMBER_COLUMN
from censussyn.stages.parsing import Part, hash_keys, parse_column
from censussyn.stages.plan import Plan, make_plan
from censussyn.stages.profile import Profile
from censussyn.stages.recipe import Recipe
from censussyn.stages.sample import sampled_blocks
from censussyn.stages.screening import screen


def census_of(frame: pd.DataFrame, spec: Spec) -> Census:
    findings, columns, parsed = Findings(), {}, {}
    for name in spec.input_columns:
        parsed[name] = parse_column(pa.chunked_array([pa.array(frame[name])]), name, spec, "utf-8", None)
        if column := Profile.of(parsed[name], spec.columns[name]).checked_column(name, spec, None, findings):
            columns[name] = column
    findings.raise_problems()
    origins = np.arange(len(frame))
    if spec.households:
        keys = hash_keys(parse_labels(pa.chunked_array([pa.array(frame[spec.households.key])]), (), "utf-8"))
        table = grouping.keyed_table(Part(parsed, origins, keys), list(columns.values()))
        cells, _, _ = grouping.gather(
            0, grouping.Dealt(list(columns), [Spill.of(table, np.array([0, len(table)]), None)]), None
        )
        columns[MEMBER] = MEMBER_COLUMN
    else:
        cells = {name: parsed[name].recoded(column) for name, column in columns.items()}
    return census_from_cells(cells, columns, spec)


def census_from_cells(cells: dict[str, np.ndarray], columns: dict[str, Column], spec: Spec) -> Census:
    """Labels come as their codes, and households in one piece."""
    records = len(next(iter(cells.values())))
    screened = screen(cells, np.arange(records), spec, Logic.of(spec, columns))
    matrix = np.column_stack([cells[name] for name in columns])
    gaps = {name: screened.gaps[name] for name in columns}
    return Census(columns, gaps, screened.usable, records, block_size_for(spec), matrix)


def _planned(spec: Spec, census: Census) -> Plan:
    plan = make_plan(spec, census, compute_here, findings := Findings())
    findings.raise_problems()
    return plan


@dataclass(frozen=True, repr=False)
class Fits:
    """The models of steps 1 and 3, from which a study may draw several releases."""

    census: Census
    plan: Plan
    seed: int | str
    models: list[Fitted]

    @classmethod
    def of(cls, spec: Spec, census: Census, seed: int | str) -> "Fits":
        plan = _planned(spec, census)
        recipe = Recipe.of(plan, Stream.from_seed(seed))
        graphs = fit_replacements(census, plan, recipe, fit_imputations(census, plan, recipe))
        return cls(census, plan, seed, compute_here("", graphs))

    def release(self, spec: Spec | None = None, seed: int | str | None = None) -> Queryable:
        """Another `spec` may differ in its sample. Another `seed` gives other records and other draws."""
        plan = self.plan if spec is None or spec is self.plan.spec else _planned(spec, self.census)
        return _released(self.census, plan, Stream.from_seed(self.seed if seed is None else seed), self.models)


def release_in_memory(spec: Spec, census: Census, seed: int | str) -> Queryable:
    return Fits.of(spec, census, seed).release()


def _released(census: Census, plan: Plan, stream: Stream, fitted: list[Fitted]) -> Queryable:
    sampled = compute_here("", sampled_blocks(census, plan, stream, compute_here, None)[0])
    recipe = Recipe.of(plan, stream)
    blocks, extents = [], Extents()
    for block in sampled:
        by_l = [draw_copies(block.records, models, recipe) for models in fitted]
        held = {
            name: as_stored(np.stack([drawn[name] for drawn in by_l]) if depth else by_l[0][name])
            for name, depth in plan.depths.items()
        }
        extents = widen(extents, extents_of(held, plan.logic.columns))
        blocks.append(shared(Block(held | block.design)))
    columns = {name: extents[name].ranged(plan.logic.columns[name]) for name in plan.depths}
    layout = plan.layout
    design = shared(Design.of(layout.units, layout.population, layout.labels))
    return Queryable(
        Source(columns, plan.depths, plan.copies, plan.rule, plan.sample_size, design, blocks, plan.clustered)
    )
