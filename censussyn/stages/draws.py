"""Steps 2 and 3 for a block of records: filling the gaps, then replacing the selected values."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from censussyn.errors import InputError
from censussyn.randomness import Stream
from censussyn.spec.expressions import FALSE, TRUE
from censussyn.stages.census import Records
from censussyn.stages.recipe import Recipe, Samplers
from censussyn.stages.workspace import Workspace

_FRESH_STARTS = 25


@dataclass(frozen=True, repr=False)
class Fitted:
    """The models of one `l`."""

    l: int
    starts: Samplers = field(default_factory=dict)
    imputations: Samplers = field(default_factory=dict)
    restarts: Samplers = field(default_factory=dict)
    followers: Samplers = field(default_factory=dict)
    replacements: dict[tuple[int, int], Samplers] = field(default_factory=dict)
    """For each `(i, j)`. From a census, every `j` has the same."""
    traces: dict[str, list[float]] = field(default_factory=dict)
    """For each incomplete column, a mean of its filled values after each sweep of the chain."""


def complete(work: Workspace, fitted: Fitted, i: int, among: np.ndarray | bool = True) -> None:
    """Step 2: start the gaps afresh, and sweep the fixed models of `l`."""
    gap_count = work.count(work.gaps.values())

    def attempt(records: np.ndarray, number: int) -> None:
        stream, several = work.recipe.stream.child("complete", fitted.l, i, number), records & (gap_count > 1)
        for at in fitted.starts:
            work.put(at, work.gaps[at] & records, np.nan)
        for at, sampler in fitted.starts.items():
            work.draw(at, sampler, work.gaps[at] & several, stream.child("start"))
        for sweep in range(work.recipe.sweeps if several.any() else 1):
            # A record with one gap needs one draw.
            for at, sampler in fitted.imputations.items():
                work.draw(at, sampler, work.gaps[at] & (several if sweep else records), stream.child(sweep))

    _until_consistent(work, (gap_count > 0) & among, attempt)


def synthesize(work: Workspace, completed: Workspace, fitted: Fitted, i: int, j: int) -> None:
    """Step 3. It erases what it draws first, so no true value can reach a model."""
    recipe = work.recipe
    exposed = {at: work.gaps[at] & work.affected & ~work.chosen.get(at, np.False_) for at in fitted.restarts}
    has_exposed = work.count(exposed.values()) > 0

    def erase(records: np.ndarray) -> None:
        for at in fitted.followers:
            unchanged = records & ~exposed.get(at, np.False_)
            work.put(at, unchanged, completed.values[unchanged, at])
        for at, chosen in work.chosen.items():
            work.put(at, chosen & records, np.nan)

    def attempt(records: np.ndarray, number: int) -> None:
        stream = recipe.stream.child("synthesize", fitted.l, i, j, number)
        # A survey's rule finds the gaps' variance between the `l` alone, so their noise must be the same in every `j`.
        gap_stream = recipe.stream.child("redraw", fitted.l, number) if recipe.is_survey else stream
        erase(records)
        for at, gaps in exposed.items():
            work.put(at, gaps & records, np.nan)
        for at, sampler in fitted.restarts.items():
            work.draw(at, sampler, exposed[at] & records, gap_stream.child("start"))
        for sweep in range(recipe.sweeps if (has_exposed & records).any() else 1):
            if sweep:
                erase(records := records & has_exposed)
            _replace(work, fitted, fitted.replacements[i, j], records, stream.child(sweep))
            for at, gaps in exposed.items():
                work.draw(at, fitted.imputations[at], gaps & records, gap_stream.child(sweep))

    _until_consistent(work, work.affected, attempt)


def _replace(work: Workspace, fitted: Fitted, samplers: Samplers, records: np.ndarray, stream: Stream) -> None:
    columns, logic = work.recipe.features.columns, work.recipe.logic
    followers = [columns[at].name for at in fitted.followers]
    for at, sampler in samplers.items():
        work.draw(at, sampler, work.chosen[at] & records, stream, yielding=followers)
        for follower, entering in fitted.followers.items():
            column, values = columns[follower], work.values[:, follower]
            if columns[at].name in logic.dependencies.ancestors(column.name):
                wrong_side = logic.universes[column.name].truth(work.lookup()) == np.where(
                    values == column.absent, TRUE, FALSE
                )
                work.draw(
                    follower, entering, records & wrong_side & ~np.isnan(values), stream.child("follow", at), followers
                )


def _until_consistent(work: Workspace, records: np.ndarray, attempt: Callable[[np.ndarray, int], None]) -> None:
    """One column's draw can leave a later one no value within the rules. Such records start again."""
    failures: Counter[str] = Counter()
    for number in range(_FRESH_STARTS):
        if records.any():
            attempt(records, number)
        if not (broken := work.broken_rules(records)):
            return
        failures.update(broken.keys())
        records = work.whole(np.isin(np.arange(len(records)), np.concatenate(list(broken.values()))))
    raise InputError(
        f"No draw satisfies {failures.most_common(1)[0][0]} for some records, given their other values. Relax it, "
        "or, if it fixes one column exactly, make that a derived column."
    )


def draw_copies(records: Records, fitted: Fitted, recipe: Recipe) -> dict[str, np.ndarray]:
    """Each column that varies, over the copies of one `l`: with shape (i, record) or (i, j, record).

    The columns that don't vary come with the first `l`.
    """
    _, m2, m3 = recipe.copies
    varying = {
        name: np.empty(
            (*(m2, m3)[: depth - 1], len(records.numbers)), "i2" if recipe.logic.columns[name].categorical else "f8"
        )
        for name, depth in recipe.depths.items()
        if depth
    }
    observed = Workspace.of(records, recipe)
    # Where step 3 draws a record's gaps again, step 2's values would go unused.
    needs_step_2 = ~observed.affected if len(recipe.restarts) == len(recipe.features.flags) else True
    unchanged = [name for name, depth in recipe.depths.items() if not depth and fitted.l == 0]
    fixed = {name: _without_gaps(observed.lookup()(name).copy()) for name in unchanged}
    for i in range(m2):
        completed = observed.copy() if i + 1 < m2 else observed
        complete(completed, fitted, i, needs_step_2)
        work = completed.copy() if recipe.followers else completed
        for j in range(m3):
            if recipe.replacements:
                synthesize(work, completed, fitted, i, j)
            for name, drawn in varying.items():
                drawn[(i, j)[: drawn.ndim - 1]] = _without_gaps(np.ascontiguousarray(work.lookup()(name)))
    return fixed | varying


def _without_gaps(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise RuntimeError("A gap was left unfilled.")
    return values
