"""Balancing each `l`: one pass that draws the households, and sets the draws' tables beside the census's.

Calibration keeps a column's margins given the true values of its predictors. A copy has drawn ones, of other columns
and of other members, so the models' small errors add up in its tables. Only whole draws show by how much.
"""

import math
from dataclasses import replace
from operator import add

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import call, checkpointed, map_tasks, tree_reduce
from censussyn.ingest.census import Census, Records, Span
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import Portion, SelectedRates, training_subsample
from censussyn.planning.workspace import Workspace
from censussyn.synthesis.balance.solving import Balance, Imbalance, Pairs
from censussyn.synthesis.balance.tables import Tables, Version, balanced_rows
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step2_completion import FOR_FITTING, complete
from censussyn.synthesis.step3_replacement import draw_values

_KEPT_CELLS = 50_000_000
"""The kept records times their axes and scored traits."""
# The offsets' error from the kept records falls with their number, and is judged against that of the release.
_LEAST_KEPT, _KEPT_PER_RELEASED = 500_000, 2
_PAIRS_PER_KEPT = 3
# The draws' noise goes into the offsets. Between the `l` it averages out, and the combining rule counts what is left.
_DRAWS_OF_ALL_FITS, _DRAWS_WITH_ONE_FIT = 4, 6


def balanced(census: Census, plan: Plan, model_set: ModelSet, fitted: list[Delayed]) -> list[Delayed]:
    """For each `l`, its `FittedModels` with their balance, if the release is large enough to need one."""
    if not model_set.balancing:
        return fitted
    stream, spans, records = model_set.stream.child("balance"), census.spans, model_set.balancing * plan.affected
    subsample = training_subsample(census, SelectedRates(plan), stream.child("tables"))
    even = call(_even_balance, subsample, fitted[0], plan, model_set, records)
    calls = [(span, one) for one in fitted for span in spans]
    released = plan.sample_size * plan.affected / plan.records
    portion, kept = Portion(model_set.balancing, stream), max(_LEAST_KEPT, _KEPT_PER_RELEASED * released)
    parts = checkpointed(_count_span, calls, even, census, portion, model_set, records, kept)
    totals = [tree_reduce(add, parts[start : start + len(spans)]) for start in range(0, len(parts), len(spans))]
    return map_tasks(_solve, list(zip(fitted, totals, strict=True)), even, model_set)


def _even_balance(subsample: Records, fitted: FittedModels, plan: Plan, model_set: ModelSet, records: float) -> Balance:
    complete(work := Workspace.of(subsample, model_set.features), model_set, fitted, FOR_FITTING)
    return Balance.even(Tables.of(plan, model_set.extremes.hidden(work, model_set.extremes.moves), records))


def _count_span(
    span: Span,
    fitted: FittedModels,
    even: Balance,
    census: Census,
    portion: Portion,
    model_set: ModelSet,
    records: float,
    wanted: float,
) -> Imbalance:
    tables, shortfall, kept = even.tables, np.zeros(even.offsets.shape), []
    draws = _DRAWS_WITH_ONE_FIT if (m1 := model_set.copies[0]) == 1 else math.ceil(_DRAWS_OF_ALL_FITS / m1)
    kept_share = min(wanted, _KEPT_CELLS / (len(tables.axes) + len(tables.scored))) / records
    paired_share = min(1.0, _PAIRS_PER_KEPT * kept_share)
    for block in portion.read(census, span, fitted.l):
        completed = Workspace.of(block, model_set.features)
        if not len(index := balanced_rows(completed)):
            continue
        complete(completed, model_set, fitted, FOR_FITTING, completed.affected)
        drawn = _versions(completed, tables, model_set, fitted, "counted", draws)
        shortfall += even.shortfall(tables.version(completed, index), drawn)
        # The pairs are drawn afresh. A large value that was also counted would raise its cell's information as it
        # lowered the shortfall, so the offsets would lean upwards in every cell of a skewed column.
        uniforms = portion.stream.child("kept", fitted.l).uniforms
        is_paired = uniforms(census.unit_numbers(block))[0] < paired_share
        paired = Workspace.of(block.take(is_paired), model_set.features)
        if len(index := balanced_rows(paired)):
            paired.values[:] = completed.values[is_paired]
            first, second = _versions(paired, tables, model_set, fitted, "paired", 2)
            units, numbers = paired.units(index)
            pairs = Pairs(first, second, units, np.full(len(numbers), 1 / paired_share))
            kept.append(pairs.sampled(tables, uniforms(numbers)[1], kept_share / paired_share))
    return Imbalance(shortfall, tuple(kept))


def _versions(
    completed: Workspace, tables: Tables, model_set: ModelSet, fitted: FittedModels, purpose: str, count: int
) -> list[Version]:
    work, index, drawn = completed.copy(), balanced_rows(completed), []
    for number in range(count):
        draw_values(work, completed, model_set, fitted, 0, 0, purpose, number)
        drawn.append(tables.version(work, index))
    return drawn


def _solve(fitted: FittedModels, imbalance: Imbalance, even: Balance, model_set: ModelSet) -> FittedModels:
    min_leaf = max(its.target.min_leaf for its in model_set.replacement.values())
    return replace(fitted, balance=even.solved(imbalance, min_leaf))
