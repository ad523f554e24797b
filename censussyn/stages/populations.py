"""Writing every synthetic population to one store."""

from pathlib import Path

from dask.delayed import Delayed

from censussyn.graphs import Compute, each, fold
from censussyn.io.store import Store
from censussyn.stages.census import Census, Span
from censussyn.stages.draws import Fitted, draw_copies
from censussyn.stages.extent import Extents, extents_of, widen
from censussyn.stages.recipe import Recipe


def write_populations(path: Path, census: Census, recipe: Recipe, fitted: list[Delayed], compute: Compute) -> None:
    store = Store.create(
        path,
        [census.columns[name] for name in recipe.depths],
        census.records,
        census.block_size,
        kind="populations",
        depths=recipe.depths,
        copies=recipe.copies,
    )
    calls = [(span, models) for models in fitted for span in census.spans]
    (extents,) = compute("Writing the populations", [fold(widen, each(_write_span, calls, census, recipe, store))])
    store.mark_complete([extents[name].ranged(column) for name, column in store.columns.items()])


def _write_span(span: Span, fitted: Fitted, census: Census, recipe: Recipe, store: Store) -> Extents:
    extents: Extents = {}
    for block, records in zip(span, census.read(span), strict=True):
        columns = draw_copies(records, fitted, recipe)
        extents = widen(extents, extents_of(columns, recipe.columns))
        for name, values in columns.items():
            store.write(name, block, values, fitted.l)
    return extents
