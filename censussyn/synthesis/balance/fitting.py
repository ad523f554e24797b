"""Balancing each `l`: one pass that draws the households twice, and sets the draws' tables beside the census's.

Calibration keeps a column's margins given the true values of its predictors. A copy has drawn ones, of other columns
and of other members, so the models' small errors add up in its tables. Only whole draws show by how much.
"""

from dataclasses import replace
from operator import add

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import call, checkpointed, map_tasks, tree_reduce
from censussyn.ingest.census import Census, Records, Span
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import SUBSAMPLE_RECORDS, Portion, SelectedRates, training_subsamples
from censussyn.planning.workspace import Workspace
from censussyn.synthesis.balance.solving import Balance, Imbalance, Pairs
from censussyn.synthesis.balance.tables import Tables, balanced_rows
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step2_completion import FOR_FITTING, complete
from censussyn.synthesis.step3_replacement import draw_values

_KEPT_CELLS = 50_000_000
"""The kept records times their axes and scored traits."""
# The draws' noise goes into the offsets. Between the `l` it averages out, and the combining rule counts what is left.
_PAIRS_WITH_ONE_FIT = 3


def balanced(census: Census, plan: Plan, model_set: ModelSet, fitted: list[Delayed]) -> list[Delayed]:
    """For each `l`, its `FittedModels` with their balance, if the release is large enough to need one."""
    if not model_set.balancing:
        return fitted
    stream, spans, records = model_set.stream.child("balance"), census.spans, model_set.balancing * plan.affected
    (subsample,) = training_subsamples(census, SelectedRates(plan, SUBSAMPLE_RECORDS[0]), stream.child("tables"), 1)
    even = call(_even_balance, subsample, fitted[0], plan, model_set, records)
    calls = [(span, one) for one in fitted for span in spans]
    parts = checkpointed(_count_span, calls, even, census, Portion(model_set.balancing, stream), model_set, records)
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
) -> Imbalance:
    tables, total = even.tables, Imbalance.none(even)
    pairs = _PAIRS_WITH_ONE_FIT if model_set.copies[0] == 1 else 1
    kept_share = _KEPT_CELLS / (len(tables.axes) + len(tables.scored)) / records
    for block in portion.read(census, span, fitted.l):
        completed = Workspace.of(block, model_set.features)
        if not len(index := balanced_rows(completed)):
            continue
        complete(completed, model_set, fitted, FOR_FITTING, completed.affected)
        true, work, drawn = tables.version(completed, index), completed.copy(), []
        for number in range(2 * pairs):
            draw_values(work, completed, model_set, fitted, 0, 0, "balance", number)
            drawn.append(tables.version(work, index))
        units, numbers = completed.units(index)
        uniform = portion.stream.child("kept", fitted.l).uniforms(numbers)[0]
        kept = Pairs(drawn[0], drawn[1], units, np.ones(len(numbers))).sampled(tables, uniform, kept_share)
        total += Imbalance.of(even, true, drawn, kept)
    return total


def _solve(fitted: FittedModels, imbalance: Imbalance, even: Balance, model_set: ModelSet) -> FittedModels:
    min_leaf = max(its.target.min_leaf for its in model_set.replacement.values())
    return replace(fitted, balance=even.solved(imbalance, min_leaf))
