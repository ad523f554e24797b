"""The passes over the census and the release that an assessment takes."""

from itertools import accumulate, pairwise, starmap
from operator import add, or_
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from censussyn.assessment import analyses, attribute_disclosure, propensity, tables
from censussyn.assessment.areas import compare_areas
from censussyn.assessment.attribute_disclosure import Sums, add_sums
from censussyn.assessment.extreme_values import compare_extremes, drawn_extents
from censussyn.assessment.identity_disclosure import RARE, Intruder, MatchCounts, People, Scores
from censussyn.assessment.linking import Case, Linked, fit_guessers, link
from censussyn.assessment.scales import Scale
from censussyn.assessment.settings import Settings
from censussyn.assessment.tables import Tables
from censussyn.compute.graphs import Compute, broadcast, call, checkpointed, map_tasks, tree_reduce
from censussyn.ingest.census import Census, Records, Span
from censussyn.ingest.households import MEMBER
from censussyn.io import scratch
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import EvenRates, SelectedRates, training_subsample
from censussyn.planning.workspace import Workspace
from censussyn.query.queryable import Queryable
from censussyn.query.requests import Request, estimands_of
from censussyn.query.source import Source
from censussyn.spec.model import AssessSpec
from censussyn.synthesis.extent import Extents, widen
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step2_completion import complete
from censussyn.synthesis.step4_sample import draw_sample


class _CensusSums(NamedTuple):
    matches: MatchCounts
    tables: Tables

    def merge(self, other: "_CensusSums") -> "_CensusSums":
        return _CensusSums(self.matches + other.matches, add_sums(self.tables, other.tables))


class _ReleaseSums(NamedTuple):
    matches: MatchCounts
    tables: Tables
    attributes: Sums
    pairs: propensity.Stacked
    violations: dict[str, int]
    extents: Extents

    def merge(self, other: "_ReleaseSums") -> "_ReleaseSums":
        return _ReleaseSums(
            self.matches + other.matches,
            add_sums(self.tables, other.tables),
            add_sums(self.attributes, other.attributes),
            propensity.join_pairs(self.pairs, other.pairs),
            add_sums(self.violations, other.violations),
            widen(self.extents, other.extents),
        )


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
    """Every measure of risk and utility, as `assessment.json` holds them.

    `fitted` has the imputation models of one `l`. `folder` takes working files, which the caller removes.
    """
    settings = Settings.of(given, plan)
    queries = [Request(**vars(query)) for query in given.analyses] or estimands_of(plan.spec, plan.gaps)
    for query in queries:  # a bad analysis is refused before the long passes
        query.build(Queryable(Source.of_store(release)))
    subsample = training_subsample(census, EvenRates(plan), model_set.stream.child("assess", "pilot"))
    selected = subsample
    if plan.spec.replaced:
        selected = training_subsample(census, SelectedRates(plan), model_set.stream.child("assess", "selected"))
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

    census_pass = tree_reduce(_CensusSums.merge, checkpointed(_scan_census, spans, case, intruder, fitted, completed))
    release_pass = tree_reduce(_ReleaseSums.merge, checkpointed(_scan_release, blocks, case, intruder))
    in_census, in_release = compute("Measuring risk and utility", [census_pass, release_pass])
    scored = tree_reduce(add_sums, checkpointed(_score, blocks, case, intruder, in_release.matches, in_census.matches))
    best, pmse = compute("Matching records", [scored, call(propensity.findings, broadcast(in_release.pairs), case)])

    risk = intruder.findings(in_release.matches, in_census.matches, best, case)
    risk["replaced"] = attribute_disclosure.findings(in_release.attributes, case)
    risk["extremes"] = compare_extremes(in_release.extents, case)
    utility = tables.findings(in_release.tables, in_census.tables, case) | {
        "propensity": pmse,
        "analyses": analyses.compare(case, queries, links, completed, compute),
        "areas": compare_areas(case, links, completed, compute),
        "violations": [{"rule": rule, "count": count} for rule, count in in_release.violations.items()],
    }
    sizes = {"census": census.records, "release": release.records, "selected": plan.selected, "copies": case.copies}
    sizes["survey"] = model_set.is_survey
    return {"settings": _settings_used(case), "sizes": sizes, "risk": risk, "utility": utility}


def _settings_used(case: Case) -> dict[str, object]:
    settings, plan, scales = case.settings, case.plan, case.scales
    tolerances = {name: scales[name].tolerance for name in (*settings.keys, *settings.targets, *plan.spec.replaced)}
    described = vars(settings) | {
        "tolerances": {name: value for name, value in tolerances.items() if not scales[name].column.categorical},
        "levels": {name: len(plan.logic.columns[name].labels) for name in settings.keys},
        "replaced": plan.spec.replaced,
    }
    return described | {key: getattr(plan.spec.synthesize, key, True) for key in ("redraw_gaps", "prune")}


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
    """Draw the release's sample again from the seed, and save each block's confidential values."""
    census, plan, model_set = case.census, case.plan, case.model_set
    renumber = case.release.details.get("numbered_strata", False)
    blocks, lengths = draw_sample(census, plan, model_set.stream, compute, folder / "sampled", renumber)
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


def _keys_and_targets(case: Case) -> list[str]:
    return list(dict.fromkeys([*case.settings.keys, *case.settings.targets]))


def _sampled_people(path: AnyPath, case: Case) -> People:
    linked: Linked = scratch.load(path)
    truth = {name: linked.truth(name) for name in _keys_and_targets(case)} | {RARE: linked.rare}
    return People.of(linked.numbers, truth, linked.selected, case.release.records, case)


def _census_people(span: Span, case: Case) -> People:
    found = []
    for records in case.census.read(span):
        work = Workspace.of(records, case.model_set.features)
        truth = {name: work.lookup()(name) for name in _keys_and_targets(case)} | {RARE: case.rare(work)}
        nobody = np.zeros(len(records.numbers), dtype=bool)
        found.append(People.of(records.numbers, truth, nobody, case.census.records, case))
    return sum(found[1:], found[0])


def _scan_census(
    span: Span, case: Case, intruder: Intruder, fitted: FittedModels, completed: Store | None
) -> _CensusSums:
    """Count the matches and tabulate. The census, imputed once, is also written to `completed`."""
    total: _CensusSums | None = None
    weight = case.plan.spec.survey and case.plan.spec.survey.weight
    for block in span:
        work = Workspace.of(case.census.covering(block), case.model_set.features)
        own = slice(block.start - work.numbers[0], block.stop - work.numbers[0])
        truth = {
            name: np.array(work.lookup()(name)[own]) for name in {*_keys_and_targets(case), *case.settings.tabulated}
        }
        weights = work.lookup()(weight)[own] if weight else np.ones(len(block))
        complete(work, case.model_set, fitted, 0)
        filled = {name: work.lookup()(name)[own] for name in case.plan.depths}
        gaps = {name: np.isnan(values) for name, values in truth.items()}
        matches = intruder.count_census(truth | {RARE: case.rare(work)[own]})
        found = _CensusSums(matches, tables.tabulate_census(filled, gaps, weights, case))
        total = found if total is None else total.merge(found)
        if completed:
            for name, values in filled.items():
                completed.write(name, block, values)
    assert total is not None
    return total


def _scan_release(path: AnyPath, case: Case, intruder: Intruder) -> _ReleaseSums:
    linked: Linked = scratch.load(path)
    return _ReleaseSums(
        intruder.count_release(linked, case),
        tables.tabulate_release(linked, case),
        attribute_disclosure.summarize_block(linked, case),
        propensity.sample_pairs(linked, case),
        _violations(linked, case),
        drawn_extents(linked, case),
    )


def _violations(linked: Linked, case: Case) -> dict[str, int]:
    """How often each edit rule is broken, over all the copies. Only rules on released columns can be checked."""
    broken: dict[str, int] = {}
    members = {}
    if households := case.plan.spec.households:
        # A block holds whole households, so the copies can stand end to end.
        household = linked.design[households.key]
        members[MEMBER] = np.tile(np.arange(len(household)) - np.searchsorted(household, household), case.copies)
    for rule in case.plan.logic.rules:
        if set(rule.columns) <= case.plan.depths.keys():
            values = {name: case.released(name, linked.rows).ravel() for name in rule.columns} | members
            count = int(rule.broken(case.plan.logic.lookup(values.__getitem__)).sum())
            broken[rule.name] = broken.get(rule.name, 0) + count
    return broken


def _score(path: AnyPath, case: Case, intruder: Intruder, released: MatchCounts, census: MatchCounts) -> Scores:
    return intruder.score(scratch.load(path), case, released, census)
