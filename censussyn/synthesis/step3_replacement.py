"""Step 3 of Si and Reiter: in each completed census `(l, i)`, replace the selected values, m3 times.

The models are fitted on that census's selected records alone (Reiter 2003), and their parameters are point estimates:
a census has no sampling error. From a survey, each `j` draws them from their posterior instead.

Two things differ from the paper. Step 2 filled a selected record's gaps knowing the values that this step hides, so
those gaps are drawn again here, in turn with the replacements. And the completions of a large census give nearly the
same parameters, so each `l` estimates them once, on a completion of its own, and on a portion if the sample is small.
What those vary by shows between the `l`, where the combining rule counts it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TypeVar

import numpy as np
from dask.delayed import Delayed
from scipy.special import expit

from censussyn.compute.graphs import checkpointed, map_tasks
from censussyn.ingest.census import Census, Records
from censussyn.models.protocol import Model, Rows, Statistics, refined
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import EvenRates, Portion, SelectedRates, Subsample, training_subsamples
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream
from censussyn.spec.expressions import TRUE
from censussyn.synthesis.census_pass import ModelKey, ShapedModels, Summaries, census_pass, solved_by_column
from censussyn.synthesis.constrained import draw_column, redraw_gaps, turns, until_consistent
from censussyn.synthesis.model_set import ROUGH_FIT_RECORDS, ConditionalModel, Drawer, FittedModels, ModelSet, Samplers
from censussyn.synthesis.step2_completion import FOR_FITTING, complete

T = TypeVar("T")
Estimated = dict[tuple[int, int, int], Drawer]
"""By `i`, `j` and the column's position."""


def fit_replacements(census: Census, plan: Plan, model_set: ModelSet, fitted: list[Delayed]) -> list[Delayed]:
    """For each `l`, the `FittedModels` of step 1 with those of this step added."""
    if not model_set.replacement:
        return fitted
    m1, stream = model_set.copies[0], model_set.stream
    last = Portion(model_set.last_pass, stream.child("pilot", "selected"))
    selected = everyone = training_subsamples(census, SelectedRates(plan), last.stream, m1)
    if plan.logic.universes:
        everyone = training_subsamples(census, EvenRates(plan), stream.child("pilot", "followers"), m1)
    shaped = checkpointed(_shape_models, list(zip(selected, everyone, fitted, strict=True)), model_set)
    if model_set.first_pass:
        portion = Portion(model_set.first_pass, last.stream)
        first_pass = census_pass(_summarize_first, shaped, census, portion, model_set)
        better = solved_by_column(_refine, model_set.replacement, shaped, first_pass, model_set)
        shaped = checkpointed(_with_refined, list(zip(shaped, better, strict=True)))
    summaries = census_pass(_summarize_selected, shaped, census, last, model_set)
    # A survey's columns draw their parameters in turn from one generator.
    solved = partial(solved_by_column, tasks=1) if model_set.is_survey else solved_by_column
    estimated = solved(_estimate_parameters, model_set.replacement, shaped, summaries, model_set)
    return map_tasks(_with_replacement, list(zip(shaped, estimated, strict=True)), model_set)


def replace_values(
    work: Workspace, completed: Workspace, model_set: ModelSet, fitted: FittedModels, i: int, j: int
) -> None:
    """Turn `work` into copy `(l, i, j)`. Where the copies are balanced, each household gets one of two draws."""
    draw_values(work, completed, model_set, fitted, i, j)
    if not fitted.balances:
        return
    counted = [(its, index) for its in fitted.balances if len(index := its.tables.rows(work))]
    versions, first = [its.tables.version(work, index) for its, index in counted], work.drawn(fitted.drawn_in_step_3)
    draw_values(work, completed, model_set, fitted, i, j, "second")
    takes_first, stream = np.ones(len(work.numbers), dtype=bool), model_set.stream.child("choose", fitted.l, i, j)
    for (balance, index), version in zip(counted, versions, strict=True):
        units, numbers = work.units(index)
        odds = balance.log_odds(version, balance.tables.version(work, index), units)
        takes_first[index] = (stream.uniforms(numbers)[0] >= expit(odds))[units]
    work.restore(first, np.flatnonzero(takes_first))


def draw_values(
    work: Workspace, completed: Workspace, model_set: ModelSet, fitted: FittedModels, i: int, j: int, *labels: int | str
) -> None:
    """One draw, which `labels` tell from the others. What is drawn is erased first, so no model sees a true value."""
    redrawn = {at: work.gaps[at] & work.affected & ~work.chosen.get(at, np.False_) for at in fitted.redraw}
    has_redrawn = work.count(redrawn.values()) > 0

    def erase(records: np.ndarray) -> None:
        for at in fitted.skip_pattern:
            np.copyto(work.values[:, at], completed.values[:, at], where=records & ~redrawn.get(at, np.False_))
        for at, chosen in work.chosen.items():
            work.put(at, chosen & records, np.nan)

    def attempt(records: np.ndarray, number: int) -> None:
        stream = model_set.stream.child("synthesize", fitted.l, i, j, number, *labels)
        # A survey's rule finds the gaps' variance between the `l` alone, so their noise must be the same in every `j`.
        gap_stream = model_set.stream.child("redraw", fitted.l, number) if model_set.is_survey else stream
        erase(records)
        for at, gaps in redrawn.items():
            work.put(at, gaps & records, np.nan)
        for at, drawer in fitted.redraw.items():
            draw_column(work, drawer, redrawn[at] & records, gap_stream.child("start"))
        for sweep in range(model_set.redraw_sweeps if (has_redrawn & records).any() else 1):
            if sweep:
                erase(records := records & has_redrawn)
            _draw_replacements(work, fitted, fitted.replacement[i, j], records, stream.child(sweep))
            for at in redrawn:
                movable = records & ~_has_unseen_follow_up(work, fitted.imputation[at])
                redraw_gaps(work, fitted.imputation[at], redrawn, movable, gap_stream.child(sweep))

    until_consistent(work, work.affected, attempt)


def _has_unseen_follow_up(work: Workspace, drawer: Drawer) -> np.ndarray:
    """Where a blank follow-up is replaced. The filter's model can't see its value, so a new draw would part the two."""
    unseen = [work.blanks[at] & work.chosen[at] for at in drawer.context.follow_ups if at in work.chosen]
    found = np.logical_or.reduce([np.zeros(len(work.values), dtype=bool), *unseen])
    return work.whole(found) if drawer.context.at in work.features.shared else found


def _draw_replacements(
    work: Workspace, fitted: FittedModels, samplers: Samplers, records: np.ndarray, stream: Stream
) -> None:
    """Each replaced column in turn, and after it the columns whose universes it has moved a record across."""
    columns, logic = work.features.columns, work.features.logic
    yielding = [columns[at].name for at in fitted.skip_pattern]
    for at, drawer in samplers.items():
        draw_column(work, drawer, work.chosen[at] & records, stream, yielding)
        for dependent, its_drawer in fitted.skip_pattern.items():
            column, values = columns[dependent], work.values[:, dependent]
            if columns[at].name in logic.dependencies.ancestors(column.name):
                applies = logic.universes[column.name].truth(work.lookup())
                crossed = records & (applies == (values == column.absent) * TRUE) & ~np.isnan(values)
                draw_column(work, its_drawer, crossed, stream.child("follow", at), yielding)


def on_training_rows(use: Callable[[int, Rows], T], work: Workspace, model_set: ModelSet) -> dict[int, T]:
    """For each replaced column, what `use` makes of the selected records as they will look when it is drawn for them.

    This goes through the step as a draw does, but puts back each true value where that would draw one. So
    `work`, which is completed, ends as it began.
    """
    work = model_set.extremes.hidden(work, model_set.replacement)
    truth = {at: work.values[:, at].copy() for at in work.chosen}
    for at, chosen in work.chosen.items():
        work.put(at, chosen, np.nan)
    return {at: use(at, _training_rows(work, truth, its)) for at, its in model_set.replacement.items()}


def _training_rows(work: Workspace, truth: dict[int, np.ndarray], conditional: ConditionalModel) -> Rows:
    at, true = conditional.target.position, truth[conditional.target.position]
    outside = work.chosen[at] & (true == conditional.target.column.absent)
    if conditional.target.column.name in work.features.logic.universes:
        work.put(at, outside, true[outside])
    applicable = work.training_rows(at, work.chosen[at]).index
    groups = turns(work, conditional.context, applicable) or [applicable]
    rows = conditional.context.training_rows(work, groups, lambda turn: work.put(at, groups[turn], true[groups[turn]]))
    work.put(at, work.chosen[at], true[work.chosen[at]])
    for position in (at, *conditional.target.later):
        rows = rows.with_column(position, truth[position][rows.index])
    return rows


def _fit_auxiliary_models(
    selected: Subsample, everyone: Subsample, fitted: FittedModels, model_set: ModelSet
) -> FittedModels:
    """The redraw and skip-pattern models, which need no more than a subsample."""
    return replace(
        fitted,
        redraw=_fit_on_subsample(model_set.redraw, [selected, everyone], fitted, model_set),
        skip_pattern=_fit_on_subsample(model_set.skip_pattern, [everyone], fitted, model_set),
    )


def _fit_on_subsample(
    conditionals: dict[int, ConditionalModel], candidates: list[Subsample], fitted: FittedModels, model_set: ModelSet
) -> Samplers:
    """On the first of the subsamples in which every column applies to someone."""
    if not conditionals:
        return {}
    stream = model_set.stream.child("helpers", fitted.l)
    for subsample in candidates:
        work = completed_subsample(subsample, fitted, model_set)
        everyone = np.ones(len(work.numbers), dtype=bool)
        if all(work.training_rows(at, everyone, outside_too=its.guesses_universe) for at, its in conditionals.items()):
            break
    return {
        at: its.fit(its.training_rows(work, everyone, (ROUGH_FIT_RECORDS, stream)), None)[1]
        for at, its in conditionals.items()
    }


def completed_subsample(subsample: Subsample, fitted: FittedModels, model_set: ModelSet) -> Workspace:
    complete(work := Workspace.of(subsample.records(), model_set.features), model_set, fitted, FOR_FITTING)
    return work


def _shape_models(selected: Subsample, everyone: Subsample, fitted: FittedModels, model_set: ModelSet) -> ShapedModels:
    """The completions of one `l` share their models' shapes, and each has its own parameters."""
    with_auxiliary = _fit_auxiliary_models(selected, everyone, fitted, model_set)
    models = on_training_rows(
        lambda at, rows: model_set.replacement[at].shape(rows),
        completed_subsample(selected, fitted, model_set),
        model_set,
    )
    return ShapedModels(with_auxiliary, models)


def _summarize_first(
    records: Records, shaped: ShapedModels, model_set: ModelSet
) -> Iterator[tuple[ModelKey, Statistics]]:
    work = Workspace.of(records, model_set.features)
    complete(work, model_set, shaped.fitted, FOR_FITTING, work.affected)
    share = model_set.first_pass / model_set.last_pass

    def summary(at: int, rows: Rows) -> Statistics:
        return shaped.models[at].summarize(replace(rows, share=share), np.zeros(len(rows), dtype=bool))

    yield from (((FOR_FITTING, at), its) for at, its in on_training_rows(summary, work, model_set).items())


def _refine(positions: list[int], shaped: ShapedModels, summaries: Summaries, _: ModelSet) -> dict[int, Model]:
    return {at: refined(shaped.models[at], summaries[FOR_FITTING, at]) for at in positions}


def _with_refined(shaped: ShapedModels, better: dict[int, Model]) -> ShapedModels:
    return replace(shaped, models=shaped.models | better)


def _summarize_selected(
    records: Records, shaped: ShapedModels, model_set: ModelSet
) -> Iterator[tuple[ModelKey, Statistics]]:
    def summary(i: int, at: int, rows: Rows) -> Statistics:
        donors = model_set.replacement[at].donors(rows, model_set.stream.child("donors", shaped.fitted.l, i, at))
        return shaped.models[at].summarize(rows, donors)

    work = Workspace.of(records, model_set.features)
    for i in range(model_set.copies[1]) if model_set.fits_each_completion else [FOR_FITTING]:
        complete(work, model_set, shaped.fitted, i, work.affected)
        yield from (((i, at), its) for at, its in on_training_rows(partial(summary, i), work, model_set).items())


def _fits_of_copies(model_set: ModelSet) -> dict[tuple[int, int], tuple[int, int]]:
    """For each `(i, j)`, the one whose parameters it has."""
    return {
        (i, j): (i if model_set.fits_each_completion else FOR_FITTING, j if model_set.is_survey else 0)
        for i, j in product(*map(range, model_set.copies[1:]))
    }


def _estimate_parameters(
    positions: list[int], shaped: ShapedModels, summaries: Summaries, model_set: ModelSet
) -> Estimated:
    estimated: Estimated = {}
    for i, j in dict.fromkeys(_fits_of_copies(model_set).values()):
        stream = model_set.stream.child("replacement parameters", shaped.fitted.l, j)
        posterior = stream.generator() if model_set.is_survey else None
        for at in positions:
            sampler = shaped.models[at].finish(summaries[i, at], posterior)
            estimated[i, j, at] = Drawer(model_set.replacement[at].context, sampler)
    return estimated


def _with_replacement(shaped: ShapedModels, estimated: Estimated, model_set: ModelSet) -> FittedModels:
    fits = _fits_of_copies(model_set)
    samplers = {(i, j): {at: estimated[i, j, at] for at in shaped.models} for i, j in fits.values()}
    return replace(shaped.fitted, replacement={copy: samplers[fit] for copy, fit in fits.items()})
