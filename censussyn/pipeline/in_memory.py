"""A release of a small census that never touches the disk, for studies that need thousands of them.

It calls the stages that a stored run calls, and gives the same values for the same seed.
"""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from censussyn.graphs import each, merged, shared
from censussyn.io.cells import parse_labels
from censussyn.io.scratch import Spill
from censussyn.io.store import as_stored
from censussyn.query.estimators import Queryable
from censussyn.query.source import Block, Design, Source
from censussyn.randomness import Stream
from censussyn.spec.logic import Logic
from censussyn.spec.model import Spec
from censussyn.stages import grouping
from censussyn.stages.census import Census, block_size_for
from censussyn.stages.draws import draw_copies
from censussyn.stages.extent import Extents, extents_of, widen
from censussyn.stages.findings import Findings
from censussyn.stages.fit import fit_imputations, fit_replacements
from censussyn.stages.homes import MEMBER
from censussyn.stages.ingest import MEMBER_COLUMN
from censussyn.stages.parsing import Part, hash_keys, parse_column
from censussyn.stages.plan import make_plan
from censussyn.stages.profile import Profile
from censussyn.stages.recipe import Recipe
from censussyn.stages.sample import sampled_blocks
from censussyn.stages.screening import screen


def _compute_here(label: str, graphs: Sequence[Delayed]) -> list[Any]:
    graph, keys = merged(graphs)
    return list(dask.get(graph, keys))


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
        cells, origins, _ = grouping.gather(
            0, grouping.Dealt(list(columns), [Spill.of(table, np.array([0, len(table)]), None)]), None
        )
        columns[MEMBER] = MEMBER_COLUMN
    else:
        cells = {name: parsed[name].recoded(column) for name, column in columns.items()}
    screened = screen(cells, origins, spec, Logic.of(spec, columns))
    matrix = np.column_stack([cells[name] for name in columns])
    gaps = {name: screened.gaps[name] for name in columns}
    return Census(columns, gaps, screened.usable, len(frame), block_size_for(spec), matrix)


def release_in_memory(spec: Spec, census: Census, seed: int | str) -> Queryable:
    findings, stream = Findings(), Stream.from_seed(seed)
    plan = make_plan(spec, census, _compute_here, findings)
    findings.raise_problems()
    recipe = Recipe.of(plan, stream)
    fitted = fit_replacements(census, plan, recipe, fit_imputations(census, plan, recipe))
    sampled = _compute_here("", sampled_blocks(census, plan, stream, _compute_here, None)[0])
    draws = each(draw_copies, [(block.records, models) for block in sampled for models in fitted], recipe)
    results = iter(_compute_here("", draws))

    blocks, extents = [], Extents()
    for block in sampled:
        by_l = [next(results) for _ in fitted]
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
