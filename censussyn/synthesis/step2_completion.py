"""Step 2 of Si and Reiter: with the parameters of `l` held fixed, fill the missing values, m2 times.

Nothing is refitted here. The completions `i` of one `l` then differ by their draws alone, which lets the combining rule
tell the parameters' variance from that of the missing values.
"""

import numpy as np

from censussyn.planning.workspace import Workspace
from censussyn.synthesis.constrained import draw_column, redraw_gaps, until_consistent
from censussyn.synthesis.model_set import FittedModels, ModelSet

FOR_FITTING = -1
"""Stands for `i` in a completion that models are fitted on, and that is never released."""


def complete(
    work: Workspace, model_set: ModelSet, fitted: FittedModels, i: int, among: np.ndarray | bool = True
) -> None:
    """Start the gaps afresh, and sweep the fixed models until that start is forgotten."""
    gap_count = work.count(work.gaps.values())
    own_count = sum(work.gaps.values(), np.zeros(len(work.values), dtype=int))

    def attempt(records: np.ndarray, number: int) -> None:
        stream, several = model_set.stream.child("complete", fitted.l, i, number), records & (gap_count > 1)
        for at in fitted.initial:
            work.put(at, work.gaps[at] & records, np.nan)
        for at, drawer in fitted.initial.items():
            draw_column(work, drawer, work.gaps[at] & several, stream.child("start"))
        # One gap needs one draw. Gaps of different members bear on each other less than those of one record.
        swept = [records, several, *[records & work.whole(own_count > 1)] * (model_set.sweeps - 2)]
        for sweep, among in enumerate(swept[: model_set.sweeps]):
            for drawer in fitted.imputation.values() if among.any() else ():
                redraw_gaps(work, drawer, work.gaps, among, stream.child(sweep))

    until_consistent(work, (gap_count > 0) & among, attempt)
