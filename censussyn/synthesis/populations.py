"""Writing every partially synthetic population, Si and Reiter's P_syn^(l, i, j), to one store."""

from dataclasses import replace

from dask.delayed import Delayed

from censussyn.compute.graphs import Compute, checkpointed, tree_reduce
from censussyn.ingest.census import Census, Span
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.planning.plan import Plan
from censussyn.synthesis.copies import draw_copies
from censussyn.synthesis.extent import Extents, extents_of, widen
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.release import household_key


def write_populations(
    path: AnyPath, census: Census, plan: Plan, model_set: ModelSet, fitted: list[Delayed], compute: Compute
) -> None:
    """Draw steps 2 and 3 for every record of the census, and store the copies at `path`."""
    columns, details = [plan.logic.columns[name] for name in model_set.depths], {}
    keys = household_key(plan, census.records)
    if keys:
        keys.append(replace(keys[0], name="_cluster"))
        details = {
            "block_lengths": list(filter(None, plan.counts.lengths)),
            "units": int(plan.sample_design.cells.population.sum()),
        }
    store = Store.create(
        path,
        [*keys, *columns],
        census.records,
        census.block_size,
        kind="populations",
        depths=model_set.depths,
        copies=model_set.copies,
        details=details,
        may_shard=True,
    )
    spans = store.in_whole_files(store.blocks, len(census.spans[0]))
    calls = [(span, models) for models in fitted for span in spans]
    graphs = checkpointed(_write_span, calls, census, model_set, store, [key.name for key in keys])
    (extents,) = compute("Writing the populations", [tree_reduce(widen, graphs)])
    store.mark_complete([extents[column.name].ranged(column) for column in columns])


def _write_span(
    span: Span, fitted: FittedModels, census: Census, model_set: ModelSet, store: Store, keys: list[str]
) -> Extents:
    extents: Extents = {}
    with store.writing(fitted.l) as write:
        for block in span:
            # A household that straddles two chunks is drawn for both, with the same result.
            records = census.covering(block)
            columns = draw_copies(records, fitted, model_set)
            extents = widen(extents, extents_of(columns, model_set.features.logic.columns))
            if fitted.l == 0:
                columns |= dict.fromkeys(keys, census.unit_numbers(records) + 1)
            skipped = block.start - records.numbers[0]
            for name, values in columns.items():
                write(name, block, values[..., skipped : skipped + len(block)])
    return extents
