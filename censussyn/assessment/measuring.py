"""The passes over the census and the release that an assessment takes."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise, starmap
from operator import add, or_
from typing import Any

import numpy as np
from dask.delayed import Delayed

from censussyn.assessment import analyses, attribute_disclosure, propensity, tables
from censussyn.assessment.attribute_disclosure import Sums, add_sums
from censussyn.assessment.identity_disclosure import Counts, Intruder, People
from censussyn.assessment.linking import Case, Linked, fit_guessers, link
from censussyn.assessment.scales import Scale
from censussyn.assessment.settings import Settings
from censussyn.compute.graphs import Compute, broadcast, call, checkpointed, map_tasks, tree_reduce
from censussyn.ingest.census import Census, Records, Span
from censussyn.io import scratch
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import EvenRates, SelectedRates, training_subsamples
from censussyn.planning.workspace import Workspace
from censussyn.query.queryable import Queryable
from censussyn.query.requests import Request, estimands_of
from censussyn.query.source import Source
from censussyn.spec.model import AssessSpec
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step2_completion import complete
from censussyn.synthesis.step4_sample import draw_sample


def measure(
    given: AssessSpec,
    census: Census,
    plan: Plan,
    model_set: ModelSet,
    release: Store,
    fitted: Delayed,
    folder: AnyPath,
    compute: Compute,
) -> dict[str, Any]:
    """`fitted` has one `l`'s models for the gaps. `folder` takes working files, which the caller removes."""
    settings = Settings.of(given, plan)
    queries = [Request(**vars(query)) for query in given.analyses] or estimands_of(plan.spec, plan.gaps)
    for query in queries:
        query.build(Queryable(Source.of_store(release)))
    (subsample,) = training_subsamples(census, EvenRates(plan), model_set.stream.child("assess", "pilot"), 1)
    selected = subsample
    if plan.spec.replaced:
        (selected,) = training_subsamples(census, SelectedRates(plan), model_set.stream.child("assess", "selected"), 1)
    scales, chosen = compute(
        "Surveying the columns", [call(_scales, subsample, selected, plan, model_set, given), selected]
    )
    case = Case(census, plan, model_set, release, settings, scales)

    links = _link(case, chosen, fitted, folder, compute)
    blocks, spans = [(path,) for path in links], [(span,) for span in census.spans]
    people = [
        tree_reduce(add, map_tasks(_sampled_people, blocks, case)),
        tree_reduce(add, map_tasks(_census_people, spans, case)),
    ]
    (intruder,) = compute("Choosing whom to look for", [call(Intruder, *people, case)])
    completed = None if model_set.is_survey else _store_for_census(case, folder / "completed.zarr")

    on_census = tree_reduce(
        _add_each, checkpointed(_scan_census, spans, case, intruder, fitted, completed), (add, add_sums)
    )
    merges = add, add_sums, add_sums, propensity.join_pairs, add_sums
    on_release = tree_reduce(_add_each, checkpointed(_scan_release, blocks, case, intruder), merges)
    (in_census, true_tables), (in_release, released_tables, revealed, stacked, broken) = compute(
        "Measuring risk and utility", [on_census, on_release]
    )
    scored = tree_reduce(add_sums, checkpointed(_score, blocks, case, intruder, in_release, in_census))
    best, told_apart = compute("Matching records", [scored, call(propensity.findings, broadcast(stacked), case)])

    risk = intruder.findings(in_release, in_census, best, case) | {
        "replaced": attribute_disclosure.findings(revealed, case)
    }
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
    return {"settings": described, "sizes": sizes | {"survey": model_set.is_survey}, "risk": risk, "utility": utility}


def _scales(
    subsample: Records, selected: Records, plan: Plan, model_set: ModelSet, given: AssessSpec
) -> dict[str, Scale]:
    lookup, work = Workspace.of(subsample, model_set.features).lookup(), Workspace.of(selected, model_set.features)
    scales = {
        name: Scale.of(plan.logic.columns[name], lookup(name), given.tolerances.get(name)) for name in plan.depths
    }
    for name in scales.keys() & plan.spec.replaced:
        scales[name] = scales[name].among(work.lookup()(name)[work.chosen[model_set.features.positions[name]]])
    return scales


def _link(case: Case, selected: Records, fitted: Delayed, folder: AnyPath, compute: Compute) -> list[AnyPath]:
    census, plan, model_set = case.census, case.plan, case.model_set
    blocks, lengths = draw_sample(census, plan, model_set.stream, compute, folder / "sampled")
    guessers = broadcast({})
    if plan.spec.replaced:
        guessers = tree_reduce(or_, map_tasks(fit_guessers, [(name,) for name in plan.spec.replaced], selected, case))
    paths = [folder / "linked" / str(number) for number in range(len(blocks))]
    calls = list(zip(starmap(range, pairwise(accumulate(lengths, initial=0))), blocks, paths, strict=True))
    compute("Linking to the census", checkpointed(link, calls, case, fitted, guessers))
    return paths


def _store_for_census(case: Case, path: AnyPath) -> Store:
    columns = list(analyses.true_columns(case).values())
    return Store.create(path, columns, case.census.records, case.census.block_size, kind="populations")


def _known(case: Case) -> list[str]:
    return list(dict.fromkeys([*case.settings.keys, *case.settings.targets]))


def _sampled_people(path: AnyPath, case: Case) -> People:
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
    span: Span, case: Case, intruder: Intruder, fitted: FittedModels, completed: Store | None
) -> tuple[Counts, Sums]:
    total, weight = None, case.plan.spec.survey and case.plan.spec.survey.weight
    for block in span:
        work = Workspace.of(case.census.covering(block), case.model_set.features)
        own = slice(block.start - work.numbers[0], block.stop - work.numbers[0])
        truth = {name: np.array(work.lookup()(name)[own]) for name in {*_known(case), *case.settings.tabulated}}
        weights = work.lookup()(weight)[own] if weight else np.ones(len(block))
        complete(work, case.model_set, fitted, 0)
        filled = {name: work.lookup()(name)[own] for name in case.plan.depths}
        gaps = {name: np.isnan(values) for name, values in truth.items()}
        found = intruder.count_census(truth), tables.tabulate_census(filled, gaps, weights, case)
        total = found if total is None else _add_each(total, found, (add, add_sums))
        if completed:
            for name, values in filled.items():
                completed.write(name, block, values)
    assert total is not None
    return total


def _scan_release(path: AnyPath, case: Case, intruder: Intruder) -> tuple[Any, ...]:
    linked: Linked = scratch.load(path)
    return (
        intruder.count_release(linked, case),
        tables.tabulate_release(linked, case),
        attribute_disclosure.reveal(linked, case),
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


def _score(path: AnyPath, case: Case, intruder: Intruder, released: Counts, census: Counts) -> dict[Any, Any]:
    return intruder.score(scratch.load(path), case, released, census)


def _add_each(first: Sequence[Any], second: Sequence[Any], merges: Sequence[Callable[[Any, Any], Any]]) -> Any:
    return tuple(merge(a, b) for merge, a, b in zip(merges, first, second, strict=True))
