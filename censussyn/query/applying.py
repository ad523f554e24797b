"""Running a user's own estimator over the copies."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from censussyn.compute.graphs import call, map_tasks
from censussyn.inference.per_copy_results import Answer, Answers
from censussyn.inference.pooling import Pooled, Pooling
from censussyn.inference.rules import CENSUS_RULES
from censussyn.io.store import Copies
from censussyn.query.domains import distortion_note
from censussyn.query.frames import block_frame, chosen_columns
from censussyn.query.results import Options
from censussyn.query.source import Block, Design, Source
from censussyn.spec.columns import Column

UNEQUAL_FRACTIONS = (
    "the strata's sampling fractions differ, and the sample was treated as one stratum with the smallest"
)
# Sampling fractions within this ratio of each other count as equal.
_MAX_FRACTION_RATIO = 1.1

UserEstimator = Callable[[pd.DataFrame], object]


def apply_to_copies(source: Source, function: UserEstimator, names: Sequence[str] | None, options: Options) -> Delayed:
    columns = chosen_columns(source, names)
    shape = source.shape(list(columns))
    blocks = call(_listed, *source.handles)
    answers = map_tasks(
        _estimate_in_copy, [(copy,) for copy in np.ndindex(shape)], function, blocks, source.design, columns
    )
    # Which of its columns the function uses can't be seen, so all of them count.
    return call(_pool, shape, source.design, options, distortion_note(source, list(columns)), *answers)


def _listed(*blocks: Block) -> list[Block]:
    return list(blocks)


def _estimate_in_copy(
    copy: Copies, function: UserEstimator, blocks: list[Block], design: Design, columns: Mapping[str, Column | None]
) -> Answer:
    frame = pd.concat([block_frame(block, design, columns, copy) for block in blocks], ignore_index=True)
    return Answer.of(function(frame))


def _pool(shape: Copies, design: Design, options: Options, distortion: str, *by_copy: Answer) -> Pooled:
    """The estimator gives no variance by stratum, so the sample is pooled as one stratum with one fraction."""
    answers = Answers.stack(by_copy, shape)
    fraction, caution = None, ""
    if options.rule in CENSUS_RULES:
        fraction = design.units.sum() / (design.units / design.fractions).sum()
        if design.fractions.max() > _MAX_FRACTION_RATIO * design.fractions.min():
            fraction, caution = design.fractions.min(), UNEQUAL_FRACTIONS
    df = np.maximum(1, np.minimum(design.units.sum() - len(design.units), np.inf if answers.df is None else answers.df))
    caution = "; ".join(filter(None, [caution, distortion]))
    return Pooling(answers, options.rule, fraction, df, options.level, options.details, caution).table()
