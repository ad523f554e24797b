"""Balancing each `l`: one pass that draws the households, and sets the draws' tables beside the census's.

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
from censussyn.planning.subsamples import Portion, SelectedRates, Subsample, training_subsamples
from censussyn.planning.workspace import Workspace
from censussyn.synthesis.balance.solving import ITERATIONS, Balance, Imbalance, Pairs
from censussyn.synthesis.balance.tables import Tables, Version, draws_for_balancing
from censussyn.synthesis.first_column import ready_for
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step2_completion import FOR_FITTING, complete
from censussyn.synthesis.step3_replacement import completed_subsample, draw_values

_KEPT_CELLS = 50_000_000
"""The kept records times their axes and scored traits."""
# The offsets' error from the kept records falls with their number, and is judged against that of the release.
_LEAST_KEPT, _KEPT_PER_RELEASED = 500_000, 2
_PAIRS_PER_KEPT = 3
_RELEASED_PER_ITERATION = 5_000
_LEAST_HOUSEHOLDS = 100
"""With fewer, the offsets would follow the draws' noise."""


def balanced(census: Census, plan: Plan, model_set: ModelSet, fitted: list[Delayed]) -> list[Delayed]:
    """For each `l`, its `FittedModels` with their balances, if the release is large enough to need them."""
    if not model_set.balancing:
        return fitted
    stream, spans, records = model_set.stream.child("balance"), census.spans, model_set.balancing * plan.affected
    (subsample,) = training_subsamples(census, SelectedRates(plan), stream.child("tables"), 1)
    even = call(_even_balances, subsample, fitted[0], plan, model_set, records)
    calls = [(span, one) for one in fitted for span in spans]
    released = plan.sample_size * plan.affected / plan.records
    portion, kept = Portion(model_set.balancing, stream), max(_LEAST_KEPT, _KEPT_PER_RELEASED * released)
    parts = checkpointed(_count_span, calls, even, census, portion, model_set, records, kept, draws_for_balancing(plan))
    totals = [tree_reduce(_added, parts[start : start + len(spans)]) for start in range(0, len(parts), len(spans))]
    iterations = int(np.clip(released / _RELEASED_PER_ITERATION, *ITERATIONS))
    return map_tasks(_solve, list(zip(fitted, totals, strict=True)), even, model_set, iterations)


def _even_balances(
    subsample: Subsample, fitted: FittedModels, plan: Plan, model_set: ModelSet, records: float
) -> list[Balance]:
    work = completed_subsample(subsample, fitted, model_set)
    tables = Tables.of(plan, model_set.extremes.hidden(work, model_set.extremes.moves), records)
    return [Balance.even(tables), Balance.even(tables.for_institutions(plan.spec.replaced))]


def _count_span(
    span: Span,
    fitted: FittedModels,
    even: list[Balance],
    census: Census,
    portion: Portion,
    model_set: ModelSet,
    records: float,
    wanted: float,
    draws: int,
) -> list[Imbalance]:
    shortfalls, kept = [np.zeros(its.offsets.shape) for its in even], [list[Pairs]() for _ in even]
    kept_share = min(wanted, _KEPT_CELLS / (len(even[0].tables.axes) + len(even[0].tables.scored))) / records
    paired_share, uniforms = min(1.0, _PAIRS_PER_KEPT * kept_share), portion.stream.child("kept", fitted.l).uniforms
    for block in portion.read(census, span, fitted.l):
        completed = Workspace.of(block, model_set.features)
        complete(completed, model_set, fitted, FOR_FITTING, completed.affected)
        for at, (index, drawn) in _versions(completed, even, model_set, fitted, "counted", draws).items():
            shortfalls[at] += even[at].shortfall(even[at].tables.version(completed, index), drawn)
        # The pairs are drawn afresh. A large value that was also counted would raise its cell's information as it
        # lowered the shortfall, so the offsets would lean upwards in every cell of a skewed column.
        is_paired = uniforms(census.unit_numbers(block))[0] < paired_share
        paired = Workspace.of(block.take(is_paired), model_set.features)
        paired.values[:] = Records(completed.values, block.numbers).take(is_paired).values
        for at, (index, (first, second)) in _versions(paired, even, model_set, fitted, "paired", 2).items():
            tables, (units, numbers) = even[at].tables, paired.units(index)
            pairs = Pairs(first, second, units, np.full(len(numbers), 1 / paired_share))
            share = 1.0 if tables.of_institutions else kept_share / paired_share
            kept[at].append(pairs.sampled(tables, uniforms(numbers)[1], share))
    return [Imbalance(shortfall, tuple(pairs)) for shortfall, pairs in zip(shortfalls, kept, strict=True)]


def _versions(
    completed: Workspace, even: list[Balance], model_set: ModelSet, fitted: FittedModels, purpose: str, count: int
) -> dict[int, tuple[np.ndarray, list[Version]]]:
    """For each balance that counts any of these records, their rows and their draws."""
    found: dict[int, tuple[np.ndarray, list[Version]]] = {
        at: (index, []) for at, its in enumerate(even) if len(index := its.tables.rows(completed))
    }
    if not found:
        return found
    work, fitted = completed.copy(), ready_for(completed, fitted, 0) if count > 1 else fitted
    for number in range(count):
        draw_values(work, completed, model_set, fitted, 0, 0, purpose, number)
        for at, (index, drawn) in found.items():
            drawn.append(even[at].tables.version(work, index))
    return found


def _added(first: list[Imbalance], second: list[Imbalance]) -> list[Imbalance]:
    return list(map(add, first, second))


def _solve(
    fitted: FittedModels, imbalances: list[Imbalance], even: list[Balance], model_set: ModelSet, iterations: int
) -> FittedModels:
    min_leaf = max(its.target.min_leaf for its in model_set.replacement.values())
    balances = (
        balance.solved(its, min_leaf, iterations)
        for balance, its in zip(even, imbalances, strict=True)
        if sum(len(pairs.weights) for pairs in its.kept) >= _LEAST_HOUSEHOLDS
    )
    return replace(fitted, balances=tuple(balances))
