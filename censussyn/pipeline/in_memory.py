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

from censussyn.graphs import each, shared
from censussyn.io.store import as_stored
from censussyn.query.estimators import Queryable
from censussyn.query.source import Block, Design, Source
from censussyn.randomness import Stream
from censussyn.spec.model import Spec
from censussyn.stages.census import Census, block_size_for
from censussyn.stages.draws import draw_copies
from censussyn.stages.extent import Extents, extents_of, widen
from censussyn.stages.findings import Findings
from censussyn.stages.fit import fit_imputations, fit_replacements
from censussyn.stages.ingest import parse_column
from censussyn.stages.plan import make_plan
from censussyn.stages.profile import Profile
from censussyn.stages.recipe import Recipe
from censussyn.stages.sample import sampled_blocks


def _compute_here(label: str, graphs: Sequence[Delayed]) -> list[Any]:
    return list(dask.compute(*graphs, scheduler="sync"))


def census_of(frame: pd.DataFrame, spec: Spec) -> Census:
    columns, gaps, cells = {}, {}, []
    for name, settings in spec.columns.items():
        parsed = parse_column(pa.chunked_array([pa.array(frame[name])]), name, spec, "utf-8", None)
        profile = Profile.of(parsed, settings)
        columns[name], gaps[name] = profile.column(name, settings), profile.gaps
        cells.append(parsed.recoded(columns[name]))
    return Census(columns, gaps, len(frame), block_size_for(spec), np.column_stack(cells))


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
        extents = widen(extents, extents_of(held, census.columns))
        blocks.append(shared(Block(held | block.design)))
    columns = {name: extents[name].ranged(census.columns[name]) for name in plan.depths}
    layout = plan.layout
    design = shared(Design.of(layout.units, layout.population, layout.labels))
    return Queryable(
        Source(columns, plan.depths, plan.copies, plan.rule, plan.sample_size, design, blocks, plan.clustered)
    )
