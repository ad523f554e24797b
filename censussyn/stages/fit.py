"""Fitting the models: step 1 for the gaps, and step 3's for the replacements.

Each takes its shape on a pilot sample, and then its parameters from one pass over every record.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from dask.delayed import Delayed

from censussyn.graphs import call, each, fold, lasting, shared
from censussyn.models.protocol import Model, Sampler
from censussyn.stages.census import Census, Records, Span
from censussyn.stages.draws import Fitted, complete
from censussyn.stages.pilots import ChainRates, SelectedRates, pilots
from censussyn.stages.plan import Plan
from censussyn.stages.recipe import Recipe, Samplers, Step
from censussyn.stages.workspace import Workspace

EARLY_SWEEP_RECORDS = 20_000
_FINAL_PASS = -1  # stands for `i` in the completion that step 1's last fit is made on

Key = tuple[int, int]
"""`i`, and a column's position."""


@dataclass(frozen=True, repr=False)
class _Shaped:
    fitted: Fitted
    models: dict[Key, Model]


Summaries = dict[Key, Any]
Summarize = Callable[[Records, _Shaped, Recipe], Iterator[tuple[Key, Any]]]


def fit_imputations(census: Census, plan: Plan, recipe: Recipe) -> list[Delayed]:
    """Step 1: for each `l`, one chain, ending in a posterior draw of every model's parameters."""
    if not recipe.imputations:
        return [shared(Fitted(0))]
    stream, m1 = recipe.stream.child("pilot"), recipe.copies[0]
    samples = pilots(census, ChainRates(plan, recipe), stream.child("chain"), m1)
    chains = lasting(_run_chain, list(enumerate(samples)), recipe)
    summaries = _census_pass(_summarize_observed, chains, census, recipe)
    return each(_draw_parameters, list(zip(chains, summaries, strict=True)), recipe)


def fit_replacements(census: Census, plan: Plan, recipe: Recipe, fitted: list[Delayed]) -> list[Delayed]:
    """For each `(l, i)`, point estimates from the selected records of that completed census.

    From a survey, each `j` draws its own parameters from their posterior instead.
    """
    if not recipe.replacements:
        return fitted
    m1, m2, _ = recipe.copies
    samples = pilots(census, SelectedRates(plan, recipe), recipe.stream.child("pilot", "selected"), m1)
    pairs = list(zip(samples, fitted, strict=True))
    everyone = samples
    if recipe.logic.universes:
        everyone = pilots(census, ChainRates(plan, recipe), recipe.stream.child("pilot", "followers"), m1)
    restarted = lasting(_fit_helpers, list(zip(samples, everyone, fitted, strict=True)), recipe)
    shapes = lasting(_shape_replacements, [(*pair, i) for pair in pairs for i in range(m2)], recipe)
    shaped = [call(_together, restarted[l], *shapes[l * m2 : (l + 1) * m2]) for l in range(m1)]
    summaries = _census_pass(_summarize_selected, shaped, census, recipe)
    return each(_estimate_parameters, list(zip(shaped, summaries, strict=True)), recipe)


def _run_chain(l: int, pilot: Records, recipe: Recipe) -> _Shaped:
    work, stream = Workspace.of(pilot, recipe), recipe.stream.child("chain", l)
    rough = {at: step.rough for at, step in recipe.imputations.items()}
    early = [recipe.starts, *[rough] * (recipe.sweeps - 1)] if recipe.starts else []
    sweeps: list[dict[int, tuple[Model, Sampler]]] = []
    traces: dict[str, list[float]] = {}
    for sweep, steps in enumerate([*early, recipe.imputations]):
        sweeps.append({})
        for at, step in steps.items():
            observed, last = work.training_rows(at, ~work.gaps[at]), sweep == len(early)
            if not last:
                observed = observed.at_most(EARLY_SWEEP_RECORDS, stream.child("subset", sweep, at))
            posterior = stream.child(sweep, at).generator()
            _, sampler = sweeps[-1][at] = step.fit(observed, posterior, resample=last and recipe.pilots_overlap)
            work.draw(at, sampler, work.gaps[at], stream.child("draw", sweep))
            traces.setdefault(step.target.column.name, []).append(_trace(work, at))
    starts = {at: sweeps[0][at][1] for at in recipe.starts}
    fitted = Fitted(l, starts, {at: sampler for at, (_, sampler) in sweeps[-1].items()}, traces=traces)
    return _Shaped(fitted, {(_FINAL_PASS, at): model for at, (model, _) in sweeps[-1].items()})


def _trace(work: Workspace, at: int) -> float:
    """The mean of the filled values or, for labels, of their codes."""
    filled = work.values[work.gaps[at], at]
    return float(filled[np.isfinite(filled)].mean()) if np.isfinite(filled).any() else 0.0


def _summarize_observed(records: Records, shaped: _Shaped, recipe: Recipe) -> Iterator[tuple[Key, Any]]:
    work = Workspace.of(records, recipe)
    if recipe.starts:
        complete(work, shaped.fitted, _FINAL_PASS)
    for (i, at), model in shaped.models.items():
        rows, stream = work.training_rows(at, ~work.gaps[at]), recipe.stream.child("donors", shaped.fitted.l, i, at)
        yield (i, at), model.summarize(rows, recipe.imputations[at].donors(rows, stream))


def _draw_parameters(shaped: _Shaped, summaries: Summaries, recipe: Recipe) -> Fitted:
    stream = recipe.stream.child("parameters", shaped.fitted.l)
    samplers = {
        at: model.finish(summaries[i, at], stream.child(at).generator()) for (i, at), model in shaped.models.items()
    }
    return replace(shaped.fitted, imputations=samplers)


def _fit_helpers(selected: Records, everyone: Records, fitted: Fitted, recipe: Recipe) -> Fitted:
    """The restarts and the followers, which need no more than a pilot."""
    restarts = _fit_on_pilot(recipe.restarts, [selected, everyone], fitted, recipe)
    return replace(fitted, restarts=restarts, followers=_fit_on_pilot(recipe.followers, [everyone], fitted, recipe))


def _fit_on_pilot(steps: dict[int, Step], candidates: list[Records], fitted: Fitted, recipe: Recipe) -> Samplers:
    """On the first pilot in which every column applies to someone."""
    if not steps:
        return {}
    for pilot in candidates:
        work = Workspace.of(pilot, recipe)
        complete(work, fitted, _FINAL_PASS)
        rows = {at: work.training_rows(at, np.ones(len(pilot.numbers), dtype=bool)) for at in steps}
        if all(map(len, rows.values())):
            break
    stream = recipe.stream.child("helpers", fitted.l)
    return {at: step.fit(rows[at].at_most(EARLY_SWEEP_RECORDS, stream), None)[1] for at, step in steps.items()}


def _shape_replacements(pilot: Records, fitted: Fitted, i: int, recipe: Recipe) -> dict[Key, Model]:
    work = Workspace.of(pilot, recipe)
    complete(work, fitted, i)
    return {(i, at): step.shape(work.replacement_rows(at)) for at, step in recipe.replacements.items()}


def _together(fitted: Fitted, *shapes: dict[Key, Model]) -> _Shaped:
    return _Shaped(fitted, {key: model for models in shapes for key, model in models.items()})


def _summarize_selected(records: Records, shaped: _Shaped, recipe: Recipe) -> Iterator[tuple[Key, Any]]:
    work = Workspace.of(records, recipe)
    for i in range(recipe.copies[1]):
        complete(work, shaped.fitted, i, work.affected)
        for at, step in recipe.replacements.items():
            rows = work.replacement_rows(at)
            keep = step.donors(rows, recipe.stream.child("donors", shaped.fitted.l, i, at))
            yield (i, at), shaped.models[i, at].summarize(rows, keep)


def _estimate_parameters(shaped: _Shaped, summaries: Summaries, recipe: Recipe) -> Fitted:
    _, m2, m3 = recipe.copies
    samplers: dict[tuple[int, int], Samplers] = {}
    for i, j in product(range(m2), range(m3)):
        if j and not recipe.is_survey:
            samplers[i, j] = samplers[i, 0]
            continue
        posterior = (
            recipe.stream.child("replacement parameters", shaped.fitted.l, j).generator() if recipe.is_survey else None
        )
        samplers[i, j] = {at: shaped.models[i, at].finish(summaries[i, at], posterior) for at in recipe.replacements}
    return replace(shaped.fitted, replacements=samplers)


def _census_pass(summarize: Summarize, shaped: list[Delayed], census: Census, recipe: Recipe) -> list[Delayed]:
    spans = census.spans
    parts = lasting(_summarize_span, [(span, one) for one in shaped for span in spans], summarize, census, recipe)
    return [fold(_merge, parts[l * len(spans) : (l + 1) * len(spans)], one) for l, one in enumerate(shaped)]


def _summarize_span(span: Span, shaped: _Shaped, summarize: Summarize, census: Census, recipe: Recipe) -> Summaries:
    total: Summaries = {}
    for records in census.read(span):
        summaries = dict(summarize(records, shaped, recipe))
        total = _merge(total, summaries, shaped) if total else summaries
    return total


def _merge(first: Summaries, second: Summaries, shaped: _Shaped) -> Summaries:
    return {key: model.merge(first[key], second[key]) for key, model in shaped.models.items()}
