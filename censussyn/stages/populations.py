"""Writing every synthetic population to one store."""

from dataclasses import replace

from dask.delayed import Delayed

from censussyn.graphs import Compute, fold, lasting
from censussyn.io.places import Place
from censussyn.io.store import Store
from censussyn.stages.census import Census, Span
from censussyn.stages.draws import Fitted, draw_copies
from censussyn.stages.extent import Extents, extents_of, widen
from censussyn.stages.plan import Plan
from censussyn.stages.recipe import Recipe
from censussyn.stages.release import household_key


def write_populations(
    path: Place, census: Census, plan: Plan, recipe: Recipe, fitted: list[Delayed], compute: Compute
) -> None:
    columns, details = [plan.logic.columns[name] for name in recipe.depths], {}
    keys = household_key(plan, census.records)
    if keys:
        keys.append(replace(keys[0], name="_cluster"))
        details = {
            "block_lengths": list(filter(None, plan.counts.lengths)),
            "units": int(plan.layout.cells.population.sum()),
        }
    store = Store.create(
        path,
        [*keys, *columns],
        census.records,
        census.block_size,
        kind="populations",
        depths=recipe.depths,
        copies=recipe.copies,
        details=details,
    )
    calls = [(span, models) for models in fitted for span in census.spans]
    graphs = lasting(_write_span, calls, census, recipe, store, [key.name for key in keys])
    (extents,) = compute("Writing the populations", [fold(widen, graphs)])
    store.mark_complete([extents[column.name].ranged(column) for column in columns])


def _write_span(span: Span, fitted: Fitted, census: Census, recipe: Recipe, store: Store, keys: list[str]) -> Extents:
    extents: Extents = {}
    for block in span:
        # A household that straddles two chunks is drawn for both, with the same result.
        records = census.covering(block)
        columns = draw_copies(records, fitted, recipe)
        extents = widen(extents, extents_of(columns, recipe.logic.columns))
        if fitted.l == 0:
            columns |= dict.fromkeys(keys, census.unit_numbers(records) + 1)
        skipped = block.start - records.numbers[0]
        for name, values in columns.items():
            store.write(name, block, values[..., skipped : skipped + len(block)], fitted.l)
    return extents
