"""One pass over the census, which gives shaped models the sufficient statistics for their parameters."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from operator import or_

from dask.delayed import Delayed

from censussyn.compute.graphs import checkpointed, map_tasks, tree_reduce
from censussyn.ingest.census import Census, Records, Span
from censussyn.models.protocol import Model, Statistics
from censussyn.planning.subsamples import Portion
from censussyn.synthesis.model_set import FittedModels, ModelSet

_SOLVING_TASKS = 8

ModelKey = tuple[int, int]
"""`i`, and a column's position."""


@dataclass(frozen=True, repr=False)
class ShapedModels:
    """The models of one `l` that await their parameters, beside those that have them."""

    fitted: FittedModels
    models: dict[int, Model]
    """By the position of the column."""


Summaries = dict[ModelKey, Statistics]
Summarize = Callable[[Records, ShapedModels, ModelSet], Iterator[tuple[ModelKey, Statistics]]]


def census_pass(
    summarize: Summarize, shaped: list[Delayed], census: Census, portion: Portion, model_set: ModelSet
) -> list[Delayed]:
    """For each `l`, its `Summaries` over its portion of every block."""
    spans = census.spans
    calls = [(span, one) for one in shaped for span in spans]
    parts = checkpointed(_summarize_span, calls, summarize, census, portion, model_set)
    return [
        tree_reduce(_merge, parts[l * len(spans) : (l + 1) * len(spans)], one, large=True)
        for l, one in enumerate(shaped)
    ]


def solved_by_column(
    solve: Callable[..., object],
    positions: Collection[int],
    shaped: list[Delayed],
    summaries: list[Delayed],
    model_set: ModelSet,
    tasks: int = _SOLVING_TASKS,
) -> list[Delayed]:
    """For each `l`, the union of the dictionaries `solve(some positions, shaped, summaries, model_set)`.

    With one task for all its columns, the last `l` would leave every core but one idle.
    """
    shares = [list(positions)[first::tasks] for first in range(min(tasks, len(positions)))]
    calls = [(share, *both) for both in zip(shaped, summaries, strict=True) for share in shares]
    parts = map_tasks(solve, calls, model_set)
    return [tree_reduce(or_, parts[start : start + len(shares)]) for start in range(0, len(parts), len(shares))]


def _summarize_span(
    span: Span, shaped: ShapedModels, summarize: Summarize, census: Census, portion: Portion, model_set: ModelSet
) -> Summaries:
    total: Summaries = {}
    for records in portion.read(census, span, shaped.fitted.l):
        summaries = dict(summarize(records, shaped, model_set))
        total = _merge(total, summaries, shaped) if total else summaries
    return total


def _merge(first: Summaries, second: Summaries, shaped: ShapedModels) -> Summaries:
    return {(i, at): shaped.models[at].merge(its, second[i, at]) for (i, at), its in first.items()}
