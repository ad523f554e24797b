"""Which model predicts which column from what, and the working copy of records that the models draw into."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from censussyn.io.store import Copies
from censussyn.models import METHODS
from censussyn.models.protocol import Method, Model, Rows, Sampler, Target
from censussyn.randomness import Stream
from censussyn.spec.columns import MAX_LEVELS, Column
from censussyn.stages.census import Records
from censussyn.stages.plan import Plan, Selection

PILOT_RECORDS = (100_000, 1_000_000)
DONORS = (500_000, 4_000_000)
_PILOT_CELLS = 12_000_000
_DONORS_PER_RELEASED_RECORD = 10

Samplers = dict[int, Sampler]
"""By the position of the column that each draws, in the order of drawing."""


@dataclass(frozen=True, repr=False)
class Step:
    """One conditional model, not yet fitted."""

    method: Method
    target: Target
    donor_rate: float

    def shape(self, pilot: Rows) -> Model:
        return self.method(self.target, pilot)

    def fit(self, rows: Rows, posterior: np.random.Generator | None) -> tuple[Model, Sampler]:
        """Fit on a bounded sample alone."""
        model = self.shape(rows)
        return model, model.finish(model.summarize(rows, np.ones(len(rows), dtype=bool)), posterior)

    def donors(self, rows: Rows, stream: Stream) -> np.ndarray:
        if self.donor_rate >= 1:
            return np.ones(len(rows), dtype=bool)
        return rows.uniforms(stream)[0] < self.donor_rate


@dataclass(frozen=True, repr=False)
class Workspace:
    """Records with room to draw in: the census columns, then a flag for each kind of gap."""

    values: np.ndarray
    numbers: np.ndarray
    gaps: dict[int, np.ndarray]
    selected: np.ndarray

    def rows(self, mask: np.ndarray) -> Rows:
        return Rows(self.values, self.numbers, np.flatnonzero(mask))

    def copy(self) -> "Workspace":
        return replace(self, values=self.values.copy())

    def gap_count(self, positions: Iterable[int]) -> np.ndarray:
        return sum((self.gaps[position] for position in positions), np.zeros(len(self.values), dtype=int))

    def draw(self, position: int, sampler: Sampler, mask: np.ndarray, stream: Stream) -> None:
        if len(rows := self.rows(mask)):
            self.values[rows.index, position] = sampler.draw(rows, stream.child(position))


@dataclass(frozen=True, repr=False)
class Recipe:
    """Everything that a task needs besides its records and the fitted models."""

    columns: dict[str, Column]
    depths: dict[str, int]
    copies: Copies
    is_survey: bool
    sweeps: int
    pilot_size: int
    selection: Selection
    stream: Stream
    flagged: list[int]
    """Unreplaced columns with gaps among the selected records. Step 3 sees where those gaps were."""
    starts: dict[int, Step]
    """A first guess at each gap, from the complete columns and the gaps before it."""
    imputations: dict[int, Step]
    restarts: dict[int, Step]
    """A first guess at a selected record's gaps that knows nothing of the values being replaced."""
    replacements: dict[int, Step]

    @classmethod
    def of(cls, plan: Plan, stream: Stream) -> "Recipe":
        spec, names = plan.spec, list(plan.columns)
        incomplete = sorted(
            (at for at, name in enumerate(names) if plan.gaps[name]), key=lambda at: plan.gaps[names[at]]
        )
        replaced = [names.index(name) for name in spec.replaced]
        flagged = [at for at in incomplete if at not in replaced and plan.selected_gaps[names[at]]]
        redrawn = [at for at in flagged if names[at] in plan.redrawn]
        flags = [Column(f"{names[at]} was missing", "category", ("no", "yes")) for at in flagged]
        columns = (*plan.columns.values(), *flags)
        unmodelled = [at for at, column in enumerate(columns) if len(column.labels) > MAX_LEVELS]
        donors = np.clip(_DONORS_PER_RELEASED_RECORD * plan.sample_size, *DONORS)

        def step(at: int, hidden: Iterable[int], *, replacing: bool = False, sees_flags: bool = False) -> Step:
            name, unseen = names[at], {at, *hidden, *unmodelled}
            predictors = tuple(k for k in range(len(columns if sees_flags else names)) if k not in unseen)
            settings = spec.synthesize if replacing and spec.synthesize else spec.impute
            # A gap in a replaced column must not be filled with a selected record's exact value either.
            smooth = at in replaced and spec.synthesize is not None and spec.synthesize.smooth
            method = spec.synthesis_method(name) if replacing else spec.imputation_method(name)
            fitted_on = plan.selected if replacing else plan.records - plan.gaps[name]
            target = Target(columns, at, predictors, settings.min_leaf, smooth, *spec.columns[name].bounds)
            return Step(METHODS[method], target, donors / fitted_on)

        return cls(
            plan.columns,
            plan.depths,
            plan.copies,
            spec.survey is not None,
            spec.impute.sweeps,
            int(min(np.clip(plan.sample_size, *PILOT_RECORDS), _PILOT_CELLS // len(columns))),
            plan.selection,
            stream,
            flagged,
            {at: step(at, incomplete[k:]) for k, at in enumerate(incomplete) if len(incomplete) > 1},
            {at: step(at, []) for at in incomplete},
            {at: step(at, [*redrawn[k:], *replaced], sees_flags=True) for k, at in enumerate(redrawn)},
            {at: step(at, replaced[k:], replacing=True, sees_flags=True) for k, at in enumerate(replaced)},
        )

    def selected(self, records: Records) -> np.ndarray:
        positions = {name: at for at, name in enumerate(self.columns)}
        return self.selection(lambda name: records.values[:, positions[name]], len(records.numbers))

    def workspace(self, records: Records) -> Workspace:
        gaps = {at: np.isnan(records.values[:, at]) for at in self.imputations}
        values = np.column_stack([records.values, *(gaps[at] for at in self.flagged)])
        return Workspace(np.ascontiguousarray(values), records.numbers, gaps, self.selected(records))
