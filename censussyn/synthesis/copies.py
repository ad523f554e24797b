"""Steps 2 and 3 in their nest: for one `l`, every copy `(i, j)` of a block of records."""

import numpy as np

from censussyn.ingest.census import Records
from censussyn.planning.workspace import Workspace
from censussyn.synthesis.fallbacks import Fallbacks
from censussyn.synthesis.first_column import ready_for
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step2_completion import complete
from censussyn.synthesis.step3_replacement import replace_values


def draw_copies(
    records: Records, fitted: FittedModels, model_set: ModelSet, fallbacks: Fallbacks | None = None
) -> dict[str, np.ndarray]:
    """Each column that varies, with shape (i, record) or (i, j, record). Those that don't come with the first `l`.

    Every copy's draws are added to `fallbacks`, if it is given.
    """
    _, m2, m3 = model_set.copies
    columns, count = model_set.features.logic.columns, len(records.numbers)
    varying = {
        name: np.empty((*(m2, m3)[: depth - 1], count), "i2" if columns[name].categorical else "f8")
        for name, depth in model_set.depths.items()
        if depth
    }
    observed = Workspace.of(records, model_set.features)
    unchanged = [name for name, depth in model_set.depths.items() if not depth and fitted.l == 0]
    fixed = {name: _without_gaps(observed.lookup()(name).copy()) for name in unchanged}
    # Where step 3 draws a record's gaps again, step 2's values would go unused.
    needs_step_2 = ~observed.affected if len(model_set.redraw) == len(model_set.features.exposed) else True
    # From a survey, each `j` has parameters of its own.
    ready, draws_alike = fitted, model_set.replacement and not model_set.is_survey and (m3 > 1 or fitted.balances)
    for i in range(m2):
        if draws_alike and (not i or model_set.fits_each_completion):
            ready = ready_for(observed, fitted, i)
        completed = observed.copy() if i + 1 < m2 else observed
        complete(completed, model_set, fitted, i, needs_step_2)
        work = completed.copy() if model_set.skip_pattern else completed
        for j in range(m3):
            if model_set.replacement:
                replace_values(work, completed, model_set, ready, i, j)
            if fallbacks is not None:
                fallbacks.count(work)
            for name, drawn in varying.items():
                drawn[(i, j)[: drawn.ndim - 1]] = _without_gaps(np.ascontiguousarray(work.lookup()(name)))
    return fixed | varying


def _without_gaps(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise RuntimeError("A gap was left unfilled.")
    return values
