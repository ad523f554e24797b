"""What the balanced tables are made of: a record's traits, with their cells and their scores."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from censussyn.models.tree.groups import orthonormal
from censussyn.models.tree.lanes import LANES
from censussyn.models.tree.slots import bin_numbers
from censussyn.planning.workspace import Workspace

FEW_VALUES = 128
_CORNERS = (0, 1, -1, 2, -0.5, 0.5)
_STEP_ENDS, _STEP_HEIGHT = ndtr([-2.6, -2.1, -1.6, -1.1, -0.6, 0, 0.6, 1.2]), 3
_SPIKE_SHARE = 0.1
_MOST_MEMBERS = 3


class Trait(NamedTuple):
    """A released column as it is, whether an amount is positive, or something that a column says of the household.

    That is, for the other members, the reference person's value or their distance from it; and for the reference
    person, how many members have `label`. With "steps", an amount is as it is but has other scores. With "anyone", all
    records are alike.
    """

    name: str
    of: Literal["own", "steps", "positive", "anyone", "reference", "distance", "members"] = "own"
    label: int = 0

    def values(self, work: Workspace, index: np.ndarray) -> np.ndarray:
        own, households = work.lookup(index)(self.name), work.households
        if self.of in ("positive", "anyone"):
            return (own > 0) * float(self.of == "positive")
        if self.of in ("own", "steps") or households is None:
            return own
        is_reference, household = households.place[index] == 0, households.household[index]
        if self.of == "members":
            counts = np.bincount(household, own == self.label)[household]
            return np.where(is_reference, np.minimum(counts, _MOST_MEMBERS), np.nan)
        theirs = work.lookup(households.order[households.firsts[household]])(self.name)
        theirs = np.where(np.isfinite(theirs) & ~is_reference, theirs, np.nan)
        return theirs if self.of == "reference" else own - theirs


@dataclass(frozen=True, repr=False)
class TraitAxis:
    """A trait's cells: its labels, or a cell for where a number does not apply and then its ranges."""

    trait: Trait
    ends: np.ndarray | None
    size: int
    within: "TraitAxis | None" = None
    merged: np.ndarray | None = None
    """Each label's cell, if they share cells."""

    @classmethod
    def of(cls, trait: Trait, values: np.ndarray, labels: int, shares: np.ndarray) -> "TraitAxis":
        """A number gets a cell for each value, or else ends at these quantiles and around a spike."""
        if labels:
            return cls(trait, None, labels)
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        ends = distinct
        if len(distinct) > len(shares):
            spike = np.flatnonzero((distinct == 0) | (counts >= _SPIKE_SHARE * counts.sum()))
            counts[spike] = 0
            places = np.searchsorted(counts.cumsum(), shares * counts.sum())
            ends = distinct[np.unique(np.maximum(0, [*places, *spike, *(spike - 1)]))]
        ends = ends[ends < distinct.max(initial=-np.inf)]
        return cls(trait, np.append(-np.inf, ends), len(ends) + 2)

    def crossed(self, other: "TraitAxis") -> "TraitAxis":
        return replace(self, size=self.size * other.size, within=other)

    def of_values(self, values: np.ndarray) -> np.ndarray:
        if self.merged is not None:
            return self.merged[values.astype(np.intp)]
        return values.astype(np.uint16) if self.ends is None else bin_numbers(values, self.ends)

    def cells(self, work: Workspace, index: np.ndarray) -> np.ndarray:
        own = self.of_values(self.trait.values(work, index))
        return own if self.within is None else own * self.within.size + self.within.cells(work, index)


def scores_of(bands: TraitAxis, values: np.ndarray) -> np.ndarray:
    """Bands by `LANES`: indicators of the commonest labels; or that a number applies, its size, and its shape."""
    own = bands.of_values(values)
    sizes, scores = np.bincount(own, minlength=bands.size), np.zeros((bands.size, LANES))
    if bands.ends is None:
        scores[np.argsort(-sizes, kind="stable"), np.minimum(np.arange(bands.size), LANES - 1)] = 1
        return scores
    scores[1:, 0] = 1
    if applies := sizes[1:].sum():
        shares = sizes[1:] / applies
        means = np.bincount(own, np.where(own, values, 0), bands.size)[1:] / np.maximum(sizes[1:], 1)
        # The outermost bands count as their neighbours' ends, so that no extreme value sets a score.
        means = np.clip(means, *bands.ends[[1, -1]]) if len(means) > FEW_VALUES else means
        spiked = (shares == shares.max()) & (shares >= _SPIKE_SHARE)
        rest = shares * ~spiked + 1e-9
        if bands.trait.of == "steps":
            scores[1:] = _steps(means, rest)
            return scores
        normal = ndtri((rest.cumsum() - rest / 2) / rest.sum()).clip(-4, 4) * ~spiked
        shape = [spiked * 1.0, normal, *(np.maximum(normal - corner, 0) * ~spiked for corner in _CORNERS)]
        found = orthonormal([means, *shape], shares, 1e-4)[: LANES - 1]
        scores[1:, 1 : 1 + len(found)] = found.reshape(-1, len(shares)).T
    return scores


def _steps(means: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each rises with the amount between two quantiles, and is flat outside them.

    The other scores have the scale of the whole column, on which a cell of small amounts seems to need no balancing.
    """
    means = np.maximum.accumulate(np.where(shares > 1e-9, means, -np.inf).clip(means[0]))
    ends = np.append(means[0], means[np.searchsorted(shares.cumsum(), _STEP_ENDS * shares.sum())])
    widths = np.where(np.diff(ends) > 0, np.diff(ends), np.inf)
    return _STEP_HEIGHT * (((means[:, None] - ends[:-1]) / widths).clip(0, 1) - 0.5)
