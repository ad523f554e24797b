"""Sharing the work of the first replaced column among the draws of one block.

A record without gaps shows that column's model the same values in every draw, so its chances are worked out once.
"""

from dataclasses import dataclass, replace

import numpy as np

from censussyn.models.protocol import Rows, Sampler, prepared
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream
from censussyn.synthesis.model_set import Drawer, FittedModels


def ready_for(work: Workspace, fitted: FittedModels, i: int) -> FittedModels:
    """The same models, of which those of completion `i` draw faster for these records, and can draw for no others."""
    samplers = fitted.replacement[i, 0]
    at, (context, sampler) = next(iter(samplers.items()))
    is_steady = work.count(gaps & ~work.chosen.get(other, np.False_) for other, gaps in work.gaps.items()) == 0
    if work.households:
        is_steady &= work.households.place == 0  # the others see what was drawn before them
    erased = work.copy()
    for other, chosen in work.chosen.items():
        erased.put(other, chosen, np.nan)
    rows = context.rows(erased, np.flatnonzero(is_steady & work.chosen[at]))
    ready = samplers | {at: Drawer(context, _PartlyPrepared(is_steady, prepared(sampler, rows), sampler))}
    return replace(
        fitted, replacement={key: ready if its is samplers else its for key, its in fitted.replacement.items()}
    )


@dataclass(frozen=True, repr=False)
class _PartlyPrepared:
    is_steady: np.ndarray
    prepared: Sampler
    sampler: Sampler

    @property
    def marginal(self) -> Sampler:
        return getattr(self.sampler, "marginal", self.sampler)

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        drawn, is_steady = np.empty(len(rows)), self.is_steady[rows.index]
        for sampler, which in ((self.prepared, np.flatnonzero(is_steady)), (self.sampler, np.flatnonzero(~is_steady))):
            if len(which):
                drawn[which] = sampler.draw(rows.take(which), stream)
        return drawn
