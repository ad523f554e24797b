"""Steps 2 and 3 for a block of records: filling the gaps, then replacing the selected values."""

from dataclasses import dataclass, field

import numpy as np

from censussyn.stages.census import Records
from censussyn.stages.recipe import Recipe, Samplers, Workspace


@dataclass(frozen=True, repr=False)
class Fitted:
    """The models of one `l`."""

    l: int
    starts: Samplers = field(default_factory=dict)
    imputations: Samplers = field(default_factory=dict)
    restarts: Samplers = field(default_factory=dict)
    replacements: dict[tuple[int, int], Samplers] = field(default_factory=dict)
    """For each `(i, j)`. From a census, every `j` has the same."""


def complete(work: Workspace, recipe: Recipe, fitted: Fitted, i: int, among: np.ndarray | bool = True) -> None:
    """Step 2: start the gaps afresh, and sweep the fixed models of `l`."""
    stream = recipe.stream.child("complete", fitted.l, i)
    several = (work.gap_count(work.gaps) > 1) & among
    for at, sampler in fitted.starts.items():
        work.draw(at, sampler, work.gaps[at] & several, stream.child("start"))
    for sweep in range(recipe.sweeps if several.any() else 1):
        # A record with one gap needs one draw.
        for at, sampler in fitted.imputations.items():
            work.draw(at, sampler, work.gaps[at] & (several if sweep else among), stream.child(sweep))


def synthesize(work: Workspace, recipe: Recipe, fitted: Fitted, i: int, j: int) -> None:
    """Step 3, on completed records. It erases what it draws first, so no true value can reach a model."""
    stream = recipe.stream.child("synthesize", fitted.l, i, j)
    # A survey's rule finds the gaps' variance between the `l` alone, so their own noise must be the same in every `j`.
    gap_stream = recipe.stream.child("redraw", fitted.l) if recipe.is_survey else stream
    gaps = {at: work.gaps[at] & work.selected for at in fitted.restarts}
    for at in recipe.replacements:
        work.values[work.selected, at] = np.nan
    for at, mask in gaps.items():
        work.values[mask, at] = np.nan

    for at, sampler in fitted.restarts.items():
        work.draw(at, sampler, gaps[at], gap_stream.child("start"))
    with_gaps = (work.gap_count(gaps) > 0) & work.selected
    for sweep in range(recipe.sweeps if with_gaps.any() else 1):
        for at, sampler in fitted.replacements[i, j].items():
            work.draw(at, sampler, with_gaps if sweep else work.selected, stream.child(sweep))
        for at, mask in gaps.items():
            work.draw(at, fitted.imputations[at], mask, gap_stream.child(sweep))


def draw_copies(records: Records, fitted: Fitted, recipe: Recipe) -> dict[str, np.ndarray]:
    """Each column that varies, over the copies of one `l`: with shape (i, record) or (i, j, record).

    The columns that don't vary come with the first `l`.
    """
    _, m2, m3 = recipe.copies
    varying = {
        at: np.empty((*(m2, m3)[: recipe.depths[name] - 1], len(records.numbers)), "i2" if column.categorical else "f8")
        for at, (name, column) in enumerate(recipe.columns.items())
        if recipe.depths.get(name)
    }
    observed = recipe.workspace(records)
    # Where step 3 draws a selected record's gaps again, step 2's values would go unused.
    needs_step_2 = ~observed.selected if len(recipe.restarts) == len(recipe.flagged) else True
    for i in range(m2):
        work = observed.copy()
        complete(work, recipe, fitted, i, needs_step_2)
        for j in range(m3):
            if recipe.replacements:
                synthesize(work, recipe, fitted, i, j)
            for at, drawn in varying.items():
                drawn[(i, j)[: drawn.ndim - 1]] = _without_gaps(work.values[:, at])
    names = list(recipe.columns)
    unchanged = {
        name: records.values[:, at] for at, name in enumerate(names) if name in recipe.depths and fitted.l == 0
    }
    return unchanged | {names[at]: drawn for at, drawn in varying.items()}


def _without_gaps(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise RuntimeError("A model left a gap unfilled.")
    return values
