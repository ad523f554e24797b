"""Step 1 of Si and Reiter: draw the imputation models' parameters from their posterior, m1 times.

The posterior is that given the whole observed census. With several incomplete columns it is reached by chained
equations: each `l` runs one chain on a training subsample of its own, which settles the models' shapes. One pass over
the census then gives the statistics from which their parameters are drawn. In a large census with a small sample, that
pass takes only a portion of the records for each `l`: see `share_for_imputation`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import broadcast, checkpointed, map_tasks
from censussyn.ingest.census import Census, Records
from censussyn.models.protocol import Model, Statistics
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import EvenRates, Portion, Subsample, share_for_imputation, training_subsamples
from censussyn.planning.workspace import Workspace
from censussyn.synthesis.census_pass import ModelKey, ShapedModels, Summaries, census_pass, solved_by_column
from censussyn.synthesis.constrained import redraw_gaps
from censussyn.synthesis.model_set import ROUGH_FIT_RECORDS, Drawer, FittedModels, ModelSet, Samplers, Traces
from censussyn.synthesis.step2_completion import FOR_FITTING, complete


def draw_parameters(census: Census, plan: Plan, model_set: ModelSet) -> list[Delayed]:
    """For each `l`, its `FittedModels` for the missing values."""
    if not model_set.imputation:
        return [broadcast(FittedModels(0))]
    stream = model_set.stream.child("pilot").child("chain")
    subsamples = training_subsamples(census, EvenRates(plan), stream, model_set.copies[0])
    chains = checkpointed(_run_chain, list(enumerate(subsamples)), model_set)
    summaries = census_pass(_summarize_observed, chains, census, Portion(share_for_imputation(plan), stream), model_set)
    drawn = solved_by_column(_draw_from_posterior, model_set.imputation, chains, summaries, model_set)
    return map_tasks(_with_imputation, list(zip(chains, drawn, strict=True)))


def _run_chain(l: int, subsample: Subsample, model_set: ModelSet) -> ShapedModels:
    """Chained equations: refit each column's model and fill its gaps again, sweep after sweep."""
    work, stream = Workspace.of(subsample.records(), model_set.features), model_set.stream.child("chain", l)
    rough = {at: conditional.rough for at, conditional in model_set.imputation.items()}
    early = [model_set.initial, *[rough] * (model_set.sweeps - 1)] if model_set.initial else []
    shapes: dict[int, Model] = {}
    samplers: list[Samplers] = []
    traces: Traces = {}
    for sweep, conditionals in enumerate([*early, model_set.imputation]):
        samplers.append({})
        is_last = sweep == len(early)
        for at, conditional in conditionals.items():
            most = None if is_last else (ROUGH_FIT_RECORDS, stream.child("subset", sweep, at))
            shapes[at], samplers[-1][at] = conditional.fit(
                conditional.training_rows(work, ~work.gaps[at], most),
                stream.child(sweep, at).generator(),
                resample=is_last and model_set.subsamples_overlap,
            )
            redraw_gaps(work, samplers[-1][at], work.gaps, work.gaps[at], stream.child("draw", sweep))
            traces.setdefault(conditional.target.column.name, []).append(_mean_filled(work, at))
    initial = samplers[0] if model_set.initial else {}
    return ShapedModels(FittedModels(l, initial, samplers[-1], traces=traces), shapes)


def _mean_filled(work: Workspace, at: int) -> float:
    """The mean of the filled values (or labels' codes) less that of the observed ones, in its standard errors."""
    values = work.values[:, at]
    filled, observed = (values[which & np.isfinite(values)] for which in (work.gaps[at], ~work.gaps[at]))
    if not (len(filled) and len(observed) and (spread := observed.std())):
        return 0.0
    return float((filled.mean() - observed.mean()) / spread * np.sqrt(max(1, work.gaps[at].sum())))


def _summarize_observed(
    records: Records, shaped: ShapedModels, model_set: ModelSet
) -> Iterator[tuple[ModelKey, Statistics]]:
    """Each model's statistics from the records that have its column. The chain's models fill its predictors."""
    work = Workspace.of(records, model_set.features)
    if model_set.initial:
        complete(work, model_set, shaped.fitted, FOR_FITTING)
    for at, model in shaped.models.items():
        key, rows = (FOR_FITTING, at), model_set.imputation[at].training_rows(work, ~work.gaps[at])
        donors = model_set.imputation[at].donors(rows, model_set.stream.child("donors", shaped.fitted.l, *key))
        yield key, model.summarize(rows, donors)


def _draw_from_posterior(
    positions: list[int], shaped: ShapedModels, summaries: Summaries, model_set: ModelSet
) -> Samplers:
    stream = model_set.stream.child("parameters", shaped.fitted.l)
    return {
        at: Drawer(
            model_set.imputation[at].context,
            shaped.models[at].finish(summaries[FOR_FITTING, at], stream.child(at).generator()),
        )
        for at in positions
    }


def _with_imputation(shaped: ShapedModels, drawn: Samplers) -> FittedModels:
    return replace(shaped.fitted, imputation={at: drawn[at] for at in shaped.models})
