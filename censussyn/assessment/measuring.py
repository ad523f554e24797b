"""The passes over the census and the release that an assessment takes."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise, starmap
from operator import add, or_
from typing import Any

import numpy as np
from dask.delayed import Delayed

from censussyn.assessment import analyses, propensity, revealing, tables
from censussyn.assessment.intruder import Counts, Intruder, People
from censussyn.assessment.linking import Case, Linked, fit_guessers, link
from censussyn.assessment.revealing import Sums, add_sums
from censussyn.assessment.scales import Scale
from censussyn.assessment.settings import Settings
from censussyn.graphs import Compute, call, each, fold, lasting, shared
from censussyn.io import scratch
from censussyn.io.places import Place
from censussyn.io.store import Store
from censussyn.query.estimators import Queryable
from censussyn.query.requests import Request, estimands_of
from censussyn.query.source import Source
from censussyn.spec.model import AssessSpec
from censussyn.stages.census import Census, Records, Span
from censussyn.stages.draws import Fitted, complete
from censussyn.stages.pilots import ChainRates, SelectedRates, pilots
from censussyn.stages.plan import Plan
from censussyn.stages.recipe import Recipe
from censussyn.stages.sample import sampled_blocks
from censussyn.stages.workspace import Workspace


def measure(
    given: AssessSpec,
    census: Census,
    plan: Plan,
    recipe: Recipe,
    release: Store,
    fitted: Delayed,
    folder: Place,
    compute: Compute,
) -> dict[str, Any]:
    """`fitted` has one `l`'s models for the gaps. `folder` takes working files, which the caller removes."""
    settings = Settings.of(given, plan)
    queries = [Request(**vars(query)) for query in given.analyses] or estimands_of(plan.spec, plan.gaps)
    for query in queries:
        query.build(Queryable(Source.of_store(release)))
    (pilot,) = pilots(census, ChainRates(plan, recipe), recipe.stream.child("assess", "pilot"), 1)
    selected = pilot
    if plan.spec.replaced:
        (selected,) = pilots(census, SelectedRates(plan, recipe), recipe.stream.child("assess", "selected"), 1)
    scales, chosen = compute("Surveying the columns", [call(_scales, pilot, selected, plan, recipe, given), selected])
    case = Case(census, plan, recipe, release, settings, scales)

    links = _link(case, chosen, fitted, folder, compute)
    blocks, spans = [(path,) for path in links], [(span,) for span in census.spans]
    people = [fold(add, each(_sampled_people, blocks, case)), fold(add, each(_census_people, spans, case))]
    (intruder,) = compute("Choosing whom to look for", [call(Intruder, *people, case)])
    completed = None if recipe.is_survey else _store_for_census(case, folder / "completed.zarr")

    on_census = fold(_add_each, lasting(_scan_census, spans, case, intruder, fitted, completed), (add, add_sums))
    merges = add, add_sums, add_sums, propensity.join_pairs, add_sums
    on_release = fold(_add_each, lasting(_scan_release, blocks, case, intruder), merges)
    (in_census, true_tables), (in_release, released_tables, revealed, stacked, broken) = compute(
        "Measuring risk and utility", [on_census, on_release]
    )
    scored = fold(add_sums, lasting(_score, blocks, case, intruder, in_release, in_census))
    best, told_apart = compute("Matching records", [scored, call(propensity.findings, shared(stacked), case)])

    risk = intruder.findings(in_release, in_census, best, case) | {"replaced": revealing.findings(revealed, case)}
    utility = tables.findings(released_tables, true_tables, case) | {
        "propensity": told_apart,
        "analyses": analyses.compare(case, queries, links, completed, compute),
        "violations": [{"rule": rule, "count": count} for rule, count in broken.items()],
    }
    tolerances = {name: scales[name].tolerance for name in (*settings.keys, *settings.targets, *plan.spec.replaced)}
    described = vars(settings) | {
        "tolerances": {name: value for name, value in tolerances.items() if not scales[name].column.categorical},
        "levels": {name: len(plan.logic.columns[name].labels) for name in settings.keys},
        "replaced": plan.spec.replaced,
    }
    described |= {key: getattr(plan.spec.synthesize, key, True) for key in ("redraw_gaps", "prune")}
    sizes = {"census": census.records, "release": release.records, "selected": plan.selected, "copies": case.copies}
    return {"settings": described, "sizes": sizes | {"survey": recipe.is_survey}, "risk": risk, "utility": utility}


def _scales(pilot: Records, selected: Records, plan: Plan, recipe: Recipe, given: AssessSpec) -> dict[str, Scale]:
    lookup, work = Workspace.of(pilot, recipe).lookup(), Workspace.of(selected, recipe)
    scales = {
        name: Scale.of(plan.logic.columns[name], lookup(name), given.tolerances.get(name)) for name in plan.depths
    }
    for name in scales.keys() & plan.spec.replaced:
        scales[name] = scales[name].among(work.lookup()(name)[work.chosen[recipe.features.positions[name]]])
    return scales


def _link(case: Case, selected: Records, fitted: Delayed, folder: Place, compute: Compute) -> list[Place]:
    census, plan, recipe = case.census, case.plan, case.recipe
    blocks, lengths = sampled_blocks(census, plan, recipe.stream, compute, folder / "sampled")
    guessers = shared({})
    if plan.spec.replaced:
        guessers = fold(or_, each(fit_guessers, [(name,) for name in plan.spec.replaced], selected, case))
    paths = [folder / "linked" / str(number) for number in range(len(blocks))]
    calls = list(zip(starmap(range, pairwise(accumulate(lengths, initial=0))), blocks, paths, strict=True))
    compute("Linking to the census", lasting(link, calls, case, fitted, guessers))
    return paths


def _store_for_census(case: Case, path: Place) -> Store:
    columns = list(analyses.true_columns(case).values())
    return Store.create(path, columns, case.census.records, case.census.block_size, kind="populations")


def _known(case: Case) -> list[str]:
    return list(dict.fromkeys([*case.settings.keys, *case.settings.targets]))


def _sampled_people(path: Place, case: Case) -> People:
    linked: Linked = scratch.load(path)
    truth = {name: linked.truth(name) for name in _known(case)}
    return People.of(linked.numbers, truth, linked.selected, case.release.records, case)


def _census_people(span: Span, case: Case) -> People:
    found = []
    for records in case.census.read(span):
        lookup = case.plan.logic.lookup(case.census.lookup(records))
        truth, nobody = {name: lookup(name) for name in _known(case)}, np.zeros(len(records.numbers), dtype=bool)
        found.append(People.of(records.numbers, truth, nobody, case.census.records, case))
    return sum(found[1:], found[0])


def _scan_census(
    span: Span, case: Case, intruder: Intruder, fitted: Fitted, completed: Store | None
) -> tuple[Counts, Sums]:
    total, weight = None, case.plan.spec.survey and case.plan.spec.survey.weight
    for block in span:
        work = Workspace.of(case.census.covering(block), case.recipe)
        own = slice(block.start - work.numbers[0], block.stop - work.numbers[0])
        truth = {name: np.array(work.lookup()(name)[own]) for name in {*_known(case), *case.settings.tabulated}}
        weights = work.lookup()(weight)[own] if weight else np.ones(len(block))
        complete(work, fitted, 0)
        filled = {name: work.lookup()(name)[own] for name in case.plan.depths}
        gaps = {name: np.isnan(values) for name, values in truth.items()}
        found = intruder.count_census(truth), tables.tabulate_census(filled, gaps, weights, case)
        total = found if total is None else _add_each(total, found, (add, add_sums))
        if completed:
            for name, values in filled.items():
                completed.write(name, block, values)
    assert total is not None
    return total


def _scan_release(path: Place, case: Case, intruder: Intruder) -> tuple[Any, ...]:
    linked: Linked = scratch.load(path)
    return (
        intruder.count_release(linked, case),
        tables.tabulate_release(linked, case),
        revealing.reveal(linked, case),
        propensity.sample_pairs(linked, case),
        _violations(linked, case),
    )


def _violations(linked: Linked, case: Case) -> dict[str, int]:
    """In all the copies, of the rules whose columns are released."""
    broken: dict[str, int] = {}
    for rule in case.plan.logic.rules:
        if set(rule.columns) <= case.plan.depths.keys():
            values = {name: case.released(name, linked.rows).ravel() for name in rule.columns}
            count = int(rule.broken(case.plan.logic.lookup(values.__getitem__)).sum())
            broken[rule.name] = broken.get(rule.name, 0) + count
    return broken


def _score(path: Place, case: Case, intruder: Intruder, released: Counts, census: Counts) -> dict[Any, Any]:
    return intruder.score(scratch.load(path), case, released, census)


def _add_each(first: Sequence[Any], second: Sequence[Any], merges: Sequence[Callable[[Any, Any], Any]]) -> Any:
    return tuple(merge(a, b) for merge, a, b in zip(merges, first, second, strict=True))
