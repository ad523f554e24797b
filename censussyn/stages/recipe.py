"""Which model predicts which column from what."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from censussyn.errors import InputError
from censussyn.io.store import Copies
from censussyn.models import build_method
from censussyn.models.protocol import Method, Model, Rows, Sampler, Target
from censussyn.randomness import Stream
from censussyn.spec.columns import MAX_LEVELS, Column
from censussyn.spec.logic import Logic
from censussyn.stages.plan import Plan
from censussyn.stages.selection import Selection

PILOT_RECORDS = (100_000, 500_000)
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
        if not len(pilot):
            raise InputError(f"columns.{self.target.column.name}: too few records have a value to fit its model on.")
        return self.method(self.target, pilot)

    @property
    def rough(self) -> "Step":
        return replace(self, target=replace(self.target, rough=True))

    def fit(
        self, rows: Rows, posterior: np.random.Generator | None, *, resample: bool = False
    ) -> tuple[Model, Sampler]:
        """Fit on a bounded sample alone. Shaping on a resample makes the shape as uncertain as it really is."""
        pilot = rows
        if resample and posterior is not None and len(rows):
            pilot = rows.take(np.sort(posterior.integers(len(rows), size=len(rows))))
        model = self.shape(pilot)
        return model, model.finish(model.summarize(rows, np.ones(len(rows), dtype=bool)), posterior)

    def donors(self, rows: Rows, stream: Stream) -> np.ndarray:
        if self.donor_rate >= 1:
            return np.ones(len(rows), dtype=bool)
        return rows.uniforms(stream)[0] < self.donor_rate


@dataclass(frozen=True, repr=False)
class Features:
    """The columns of a workspace: the census's, a flag for each kind of gap, then what households add."""

    columns: tuple[Column, ...]
    positions: dict[str, int]
    """Of the census's columns."""
    flags: dict[int, int]
    """For each column with gaps that step 3 sees, where their flag is."""
    summaries: dict[int, int]
    """For each summarised column, where the other members' summary is. The household's size comes last."""
    shared: frozenset[int]
    """The household's own columns."""

    @classmethod
    def of(cls, plan: Plan) -> "Features":
        positions, columns = {name: at for at, name in enumerate(plan.columns)}, list(plan.columns.values())
        flags, summaries = {}, {}
        for name in filter(plan.counts.exposed_gaps.get, plan.columns):
            flags[positions[name]] = len(columns)
            columns.append(Column(f"{name} was missing", "category", ("no", "yes")))
        shared = plan.spec.household_columns
        if households := plan.spec.households:
            drawn = [name for name in plan.columns if plan.gaps[name] or name in plan.spec.replaced]
            for name in drawn if households.summaries is None else households.summaries:
                if name in positions and name not in shared:
                    summaries[positions[name]] = len(columns)
                    columns.append(replace(plan.columns[name], name=f"others' {name}", partial=True))
            columns.append(Column("household size", "integer"))
        return cls(
            tuple(columns), positions, flags, summaries, frozenset(positions[n] for n in shared if n in positions)
        )


@dataclass(frozen=True, repr=False)
class Recipe:
    """Everything that a task needs besides its records and the fitted models."""

    features: Features
    logic: Logic
    depths: dict[str, int]
    copies: Copies
    is_survey: bool
    sweeps: int
    pilot_size: int
    pilots_overlap: bool
    selection: Selection
    stream: Stream
    starts: dict[int, Step]
    """A first guess at each gap, from the complete columns and the gaps before it."""
    imputations: dict[int, Step]
    restarts: dict[int, Step]
    """A first guess at a selected record's gaps that knows nothing of the values being replaced."""
    replacements: dict[int, Step]
    followers: dict[int, Step]
    """For a record that a replacement moves into a column's universe."""

    @classmethod
    def of(cls, plan: Plan, stream: Stream) -> "Recipe":
        spec, features, order = plan.spec, Features.of(plan), plan.logic.dependencies
        incomplete = order.in_order(sorted(filter(plan.gaps.get, plan.columns), key=plan.gaps.__getitem__))
        redrawn, replaced, at = [name for name in incomplete if name in plan.redrawn], spec.replaced, features.positions
        # Where records are selected for different columns, a model sees the later ones wherever they stay.
        hides_later = plan.selection.is_uniform and not spec.households
        step = partial(_step, plan, features)
        pilot_size = int(min(np.clip(plan.sample_size, *PILOT_RECORDS), _PILOT_CELLS // len(features.columns)))
        needs_starts = len(incomplete) > 1 or spec.households
        return cls(
            features,
            plan.logic,
            plan.depths,
            plan.copies,
            spec.survey is not None,
            spec.impute.sweeps,
            pilot_size,
            2 * pilot_size > plan.records,
            plan.selection,
            stream,
            {at[name]: step(name, incomplete[k:]).rough for k, name in enumerate(incomplete) if needs_starts},
            {at[name]: step(name, []) for name in incomplete},
            {at[name]: step(name, [*redrawn[k:], *replaced], flags=True).rough for k, name in enumerate(redrawn)},
            {
                at[name]: step(name, replaced[k + 1 :] * hides_later, flags=True, replacing=True)
                for k, name in enumerate(replaced)
            },
            {
                at[name]: step(name, [*order.descendants([name]), *(set(replaced) - order.ancestors(name))])
                for name in plan.followers
            },
        )


def _step(
    plan: Plan, features: Features, name: str, hidden: Sequence[str], *, flags: bool = False, replacing: bool = False
) -> Step:
    spec, settings, at = plan.spec, plan.spec.columns[name], features.positions
    unseen = {at[other] for other in hidden if other != name}
    if settings.predictors is not None:
        kept = {*settings.predictors, *settings.groups, *spec.design_columns}
        unseen |= {position for other, position in at.items() if other not in kept and other in spec.columns} - {
            at[name]
        }
    unseen |= {features.summaries[position] for position in unseen & features.summaries.keys()}
    unseen |= {at[name], *(() if flags else features.flags.values())}
    predictors = tuple(
        k for k, column in enumerate(features.columns) if k not in unseen and len(column.labels) <= MAX_LEVELS
    )

    stage = spec.synthesize if replacing and spec.synthesize else spec.impute
    # A gap in a replaced column must not be filled with a selected record's exact value either.
    smooth = name in spec.replaced and spec.synthesize is not None and spec.synthesize.smooth
    target = Target(features.columns, at[name], predictors, stage.min_leaf, smooth, *settings.bounds)
    if replacing and spec.synthesize:
        later = tuple(at[other] for other in hidden if plan.columns[other].categorical)
        target = replace(target, prune=spec.synthesize.prune, replacing=True, later=later)
    method = build_method(
        spec.synthesis_method(name) if replacing else spec.imputation_method(name),
        plan.columns[name],
        transform=settings.transform,
        groups=[at[other] for other in settings.groups if at[other] in predictors],
        nesting=plan.logic.nestings.get(name) if at.get(settings.nested_in or "") in predictors else None,
        may_not_apply=plan.columns[name].partial and not settings.universe,
        constrained=any(rule.binds_draws and name in rule.columns for rule in plan.logic.rules),
    )
    donors = np.clip(_DONORS_PER_RELEASED_RECORD * plan.sample_size, *DONORS)
    return Step(method, target, donors / max(1, plan.counts.donors[name] if replacing else plan.usable.get(name, 0)))
