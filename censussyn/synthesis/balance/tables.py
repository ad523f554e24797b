"""The tables that balancing keeps: each drawn column's scores, summed in the cells of each released column.

They count persons, as an analyst does, even for a household's own column. With households they also have a number's
distance from the reference person's, and that person's number as a score of every member.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from censussyn.ingest.households import LARGEST_PRIVATE
from censussyn.models.tree.groups import normal_scores
from censussyn.models.tree.lanes import LANES
from censussyn.planning.crossed_margins import explained_squares
from censussyn.planning.plan import Plan
from censussyn.planning.workspace import Workspace
from censussyn.spec.columns import Column
from censussyn.synthesis.balance.traits import FEW_VALUES, Trait, TraitAxis, scores_of

_LEAST_RECORDS, _LEAST_RELEASED, _TIMES_THE_RELEASE = 200_000, 75_000, 10
# The draws' noise goes into the offsets. Between the `l` it averages out, and the combining rule counts what is left.
_PASSES_OF_ALL_FITS, _PASSES_WITH_ONE_FIT = 4, 6
_MOST_SCORED, _MOST_LABELS = 12, 500
_BANDS = ndtr(np.linspace(-3.3, 3.3, 256))
"""The quantiles at which a scored number's bands end."""
_MOST_COUNTS, _RANGES = 8, 32
_MOST_RANGES, _RECORDS_PER_RANGE = 128, 40_000
_MOST_PROFILES, _PROFILE_BANDS = 4, 16
_LEAST_WITHOUT = 0.1
_MOST_CELLS, _RECORDS_PER_CELL = 3_000, 200


class Version(NamedTuple):
    """One version of some records, as the kernels take it."""

    cells: np.ndarray
    bands: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Version":
        return Version(self.cells[rows], self.bands[rows])


@dataclass(frozen=True, repr=False)
class Tables:
    axes: list[TraitAxis]
    scored: list[TraitAxis]
    scores: np.ndarray
    """A row for each band of each scored trait."""
    is_kept: np.ndarray
    """Cells by the scores of all those traits."""
    of_institutions: bool = False

    @classmethod
    def of(cls, plan: Plan, completed: Workspace, records: float) -> "Tables":
        """From a subsample. `records` is how many the tables will be counted on."""
        index = np.flatnonzero(completed.affected)

        def axis(trait: Trait, shares: np.ndarray) -> TraitAxis:
            labels = len(plan.logic.columns[trait.name].labels) if trait.of == "own" else 0
            return TraitAxis.of(trait, trait.values(completed, index), labels, shares)

        scored = [axis(trait, _BANDS) for trait in islice(_scored_traits(plan), _MOST_SCORED)]
        scores = np.vstack([scores_of(its, its.trait.values(completed, index)) for its in scored])
        own = {name: axis(Trait(name), _ranges(plan, name, records)) for name in plan.depths}
        role, positive = own.get(plan.role or ""), _positive_axis(plan, completed, [its.trait for its in scored])
        candidates = [
            its.crossed(positive) if positive and its.ends is None and its.size <= LANES else its
            for its in own.values()
        ]
        for its in (its for its in own.values() if its.ends is None and its.size > _MOST_LABELS):
            for name in [by.trait.name for by in scored if by.trait.of == "own"][:_MOST_PROFILES]:
                if name in plan.spec.replaced and name != its.trait.name:
                    banded = _by_profile(plan, completed, its, name)
                    candidates.append(banded.crossed(positive) if positive else banded)
        for its in (its for its in scored if its.trait.of == "reference"):
            apart = axis(its.trait._replace(of="distance"), _BANDS)
            candidates.append(apart.crossed(role) if role else apart)
            candidates += [axis(counted, _BANDS) for counted in _telling_counts(plan, completed, its.trait.name)]
        axes, room = [], min(_MOST_CELLS, records / _RECORDS_PER_CELL)
        for its in sorted(candidates, key=lambda its: (its.trait.name not in plan.spec.replaced, its.size)):
            if its.size <= room and (its.size <= _MOST_LABELS or its.ends is not None):
                axes.append(its)
                room -= its.size
        pairs = [[_is_kept(plan, its.trait, by.trait) for its in scored] for by in axes]
        is_kept = np.array(pairs, dtype=bool).reshape(-1, len(scored)).repeat([by.size for by in axes], axis=0)
        return cls(axes, scored, scores.astype(np.float32), is_kept.repeat(LANES, axis=1))

    def for_institutions(self, replaced: Sequence[str]) -> "Tables":
        """One choice for hundreds of members would swamp the others', so it keeps only the institutions' own sums."""
        is_kept = np.repeat([[its.trait.of == "own" and its.trait.name in replaced for its in self.scored]], LANES, 1)
        everyone = TraitAxis(self.scored[0].trait._replace(of="anyone"), None, 1)
        return replace(self, axes=[everyone], is_kept=is_kept, of_institutions=True)

    def rows(self, work: Workspace) -> np.ndarray:
        """Those that the tables count."""
        is_large = work.households.sizes[work.households.household] > LARGEST_PRIVATE if work.households else False
        return np.flatnonzero(work.affected & (is_large == self.of_institutions))

    @property
    def ranges(self) -> np.ndarray:
        """Each score's greatest value less its least."""
        starts = np.cumsum([its.size for its in self.scored])[:-1]
        return np.concatenate([np.ptp(its, axis=0) for its in np.split(self.scores, starts)])

    def score_changes(self, first: Version, second: Version) -> np.ndarray:
        """Records by scores."""
        return (self.scores[second.bands] - self.scores[first.bands]).reshape(len(first.bands), -1)

    def version(self, work: Workspace, index: np.ndarray) -> Version:
        return Version(_numbered(self.axes, work, index), _numbered(self.scored, work, index))


def _numbered(axes: list[TraitAxis], work: Workspace, index: np.ndarray) -> np.ndarray:
    """Records by axes. The cells are numbered through all the axes."""
    cells, first = np.empty((len(axes), len(index)), np.uint16), 0
    for row, axis in zip(cells, axes, strict=True):
        row[:] = axis.cells(work, index) + first
        first += axis.size
    return cells.T.copy()


def _has_few_values(column: Column) -> bool:
    return not column.categorical and column.decimals == 0 and column.high - column.low < FEW_VALUES


def _is_an_amount(column: Column) -> bool:
    """A loss may be possible, but the large values are positive."""
    return column.type in ("integer", "number") and not _has_few_values(column) and column.high > -4 * column.low


def _keeps_a_distance(plan: Plan, name: str) -> bool:
    """Members keep one in age, or in years at the address, and not in amounts."""
    spec = plan.spec
    is_a_member_s = spec.households is not None and name not in spec.household_columns
    return is_a_member_s and name in spec.replaced and _has_few_values(plan.columns[name])


def _ranges(plan: Plan, name: str, records: float) -> np.ndarray:
    """The quantiles at which a number's cells end. A replaced age has enough of them to get a cell for each year.

    A household's number has more than a member's. An error within one of its ranges counts once for every member.
    """
    if name in plan.spec.replaced and _has_few_values(plan.columns[name]):
        return _BANDS
    most = _MOST_RANGES if name in plan.spec.household_columns else _RANGES
    count = int(np.clip(records / _RECORDS_PER_RANGE, _RANGES, most))
    return (1 - np.cos(np.linspace(0, np.pi, count + 1)[1:-1])) / 2


def share_for_balancing(plan: Plan) -> float:
    """The share of the census on which each `l` is balanced, or 0."""
    is_wanted = plan.spec.calibration.balance and gains_from_balancing(plan)
    return min(1.0, _passes(plan) * _one_pass(plan)) if is_wanted else 0.0


def draws_for_balancing(plan: Plan) -> int:
    """Of each record. More records serve better than more draws, so it is 1 until the whole census is taken."""
    return math.ceil(round(_passes(plan) * _one_pass(plan), 2)) or 1


def _one_pass(plan: Plan) -> float:
    return min(1.0, _TIMES_THE_RELEASE * plan.sample_size / plan.records)


def _passes(plan: Plan) -> int:
    return _PASSES_WITH_ONE_FIT if (m1 := plan.copies[0]) == 1 else math.ceil(_PASSES_OF_ALL_FITS / m1)


def gains_from_balancing(plan: Plan) -> bool:
    """Whether replaced values are drawn given other replaced ones, and sampling error would not hide what that does."""
    spec, sampled = plan.spec, plan.sample_size / plan.records
    is_large = plan.affected >= _LEAST_RECORDS and sampled * plan.affected >= _LEAST_RELEASED
    is_chained = spec.households is not None or len(spec.replaced) > 1
    return is_large and is_chained and not spec.survey and spec.calibration.automatic and any(_scored_traits(plan))


def _scored_traits(plan: Plan) -> Iterator[Trait]:
    """What the default method draws in step 3, the most affected first."""
    spec = plan.spec
    replaced = [name for name in spec.replaced if name in plan.depths and spec.synthesis_method(name) == "cart"]
    yield from map(Trait, replaced)
    yield from (Trait(name, "reference") for name in replaced if _keeps_a_distance(plan, name))
    yield from (Trait(name, "steps") for name in replaced if _is_an_amount(plan.columns[name]))
    for name in sorted(plan.redrawn, key=lambda name: -plan.gaps[name]):
        if name in plan.depths and name not in spec.replaced and spec.imputation_method(name) == "cart":
            yield Trait(name)


def _positive_axis(plan: Plan, completed: Workspace, scored: list[Trait]) -> TraitAxis | None:
    """Whether a record has the commonest replaced amount. Its analyses are of those who do, such as the earners."""
    index = np.flatnonzero(completed.affected)
    amounts = [Trait(its.name, "positive") for its in scored if its.of == "steps"]
    shares = {
        by: by.values(completed, index).mean() for by in amounts if all(_is_kept(plan, its, by) for its in scored)
    }
    lacked = [by for by, share in shares.items() if share <= 1 - _LEAST_WITHOUT]
    return TraitAxis(max(lacked, key=shares.__getitem__), None, 2) if lacked else None


def _by_profile(plan: Plan, completed: Workspace, labels: TraitAxis, name: str) -> TraitAxis:
    """Many labels, such as areas, in bands by their level of a column.

    Calibration flattens each area a little, which is lost in its own error but not in that of all the poorest areas.
    """
    index, column = np.flatnonzero(completed.affected), plan.columns[name]
    codes, values = labels.cells(completed, index), Trait(name).values(completed, index)
    known = np.isfinite(values) & (values != column.absent) & ((values != 0) | (not _is_an_amount(column)))
    codes, values = codes[known], values[known]
    if column.categorical:
        values = (values == np.bincount(values.astype(np.intp), minlength=1).argmax()) * 1.0
    assert plan.spec.synthesize is not None
    sizes = np.bincount(codes, minlength=labels.size) + plan.spec.synthesize.min_leaf
    scores = normal_scores(values)
    levels = np.bincount(codes, scores - scores.sum() / max(1, len(scores)), labels.size) / sizes
    bands = np.searchsorted(np.quantile(levels, np.arange(1, _PROFILE_BANDS) / _PROFILE_BANDS), levels)
    return TraitAxis(labels.trait, None, _PROFILE_BANDS, merged=bands.astype(np.uint16))


def _telling_counts(plan: Plan, completed: Workspace, name: str) -> list[Trait]:
    """The counts of members that tell most about the reference person's number, as that of workers does of an age."""
    index = np.flatnonzero(completed.affected)
    own = Trait(name).values(completed, index)
    told = {}
    for other in (other for other in plan.depths if other not in plan.spec.household_columns):
        labels = len(plan.logic.columns[other].labels)
        for counted in (Trait(other, "members", label) for label in range(labels if labels <= LANES else 0)):
            known = np.isfinite((counts := counted.values(completed, index)) + own)
            if known.any():
                told[counted] = explained_squares(own[None, known], np.unique(counts[known], return_inverse=True)[1])
    return sorted(told, key=lambda counted: -told[counted])[:_MOST_COUNTS]


def _is_kept(plan: Plan, scored: Trait, by: Trait) -> bool:
    """A relation that `predictors` keeps from a model must not come back this way."""
    if by.of == "distance":
        return scored.name == by.name
    if by.of == "members" and not (scored.of == "own" and _keeps_a_distance(plan, scored.name)):
        return False
    spec, sources = plan.spec, set(plan.logic.dependencies.sources([by.name])) - {scored.name}
    drawn = [name for name in sources if name in spec.replaced or name in plan.redrawn]
    return sources <= {*spec.predictors_of(scored.name, False), *spec.hidden} and all(
        scored.name in spec.predictors_of(name, False) for name in drawn
    )
