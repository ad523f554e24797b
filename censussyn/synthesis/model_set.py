"""The conditional models of a release: which one predicts which column from what, before and after fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from censussyn.errors import InputError
from censussyn.io.store import Copies
from censussyn.models import build_method
from censussyn.models.protocol import Method, Model, Rows, Sampler, Target, WantedMargins
from censussyn.planning.features import Features
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import subsample_size
from censussyn.randomness import Stream
from censussyn.spec.columns import MAX_LEVELS

DONORS = (500_000, 4_000_000)
_DONORS_PER_RELEASED_RECORD = 10
ROUGH_FIT_RECORDS = 20_000
"""Enough for a model whose draws are only a starting point."""

Samplers = dict[int, Sampler]
"""By the position of the column that each draws, in the order of drawing."""
Traces = dict[str, list[float]]
"""For each incomplete column, a mean of its filled values after each sweep of a chain."""


@dataclass(frozen=True, repr=False)
class ConditionalModel:
    """The model of one column given others, not yet fitted."""

    method: Method
    target: Target
    donor_rate: float
    records: int
    """That the last fit will see."""

    def shape(self, subsample: Rows) -> Model:
        """Settle the model's form, such as a tree's splits. Its parameters come later, from every record."""
        if not len(subsample):
            raise InputError(f"columns.{self.target.column.name}: too few records have a value to fit its model on.")
        return self.method(replace(self.target, census_scale=max(1, self.records / len(subsample))), subsample)

    @property
    def rough(self) -> "ConditionalModel":
        return replace(self, target=replace(self.target, rough=True))

    def fit(
        self, rows: Rows, posterior: np.random.Generator | None, *, resample: bool = False
    ) -> tuple[Model, Sampler]:
        """Fit on a bounded sample alone. Shaping on a resample makes the shape as uncertain as it really is."""
        subsample = rows
        if resample and posterior is not None and len(rows):
            subsample = rows.take(np.sort(posterior.integers(len(rows), size=len(rows))))
        model = self.shape(subsample)
        return model, model.finish(model.summarize(rows, np.ones(len(rows), dtype=bool)), posterior)

    def donors(self, rows: Rows, stream: Stream) -> np.ndarray:
        """The rows whose values the model may store."""
        if self.donor_rate >= 1:
            return np.ones(len(rows), dtype=bool)
        return rows.uniforms(stream)[0] < self.donor_rate


@dataclass(frozen=True, repr=False)
class ModelSet:
    """Everything that a task needs besides its records and the fitted models.

    Each dictionary of models is keyed by the position of the column that they draw, in the order of drawing.
    """

    features: Features
    depths: dict[str, int]
    copies: Copies
    is_survey: bool
    sweeps: int
    subsamples_overlap: bool
    """Whether a training subsample is most of the census, so that all `l` have nearly the same."""
    calibrates_twice: bool
    """Whether the error that one pass leaves in step 3's margins would show beside the release's sampling error."""
    stream: Stream
    initial: dict[int, ConditionalModel]
    """A first guess at each gap, from the complete columns and the gaps before it."""
    imputation: dict[int, ConditionalModel]
    """Each incomplete column, given all the others."""
    redraw: dict[int, ConditionalModel]
    """A first guess at a selected record's gaps that knows nothing of the values being replaced."""
    replacement: dict[int, ConditionalModel]
    """Each replaced column, given the unchanged ones and those replaced before it."""
    skip_pattern: dict[int, ConditionalModel]
    """For a record that a replacement moves into a column's universe."""

    @classmethod
    def of(cls, plan: Plan, stream: Stream) -> "ModelSet":
        spec, features, order = plan.spec, Features.of(plan), plan.logic.dependencies
        incomplete = order.in_order(sorted(filter(plan.gaps.get, plan.columns), key=plan.gaps.__getitem__))
        redrawn, replaced, at = [name for name in incomplete if name in plan.redrawn], spec.replaced, features.positions
        # Where records are selected for different columns, a model sees the later ones wherever they stay.
        hides_later = plan.selection.is_uniform and not spec.households
        needs_initial = len(incomplete) > 1 or spec.households
        model = partial(_conditional_model, plan, features)
        return cls(
            features=features,
            depths=plan.depths,
            copies=plan.copies,
            is_survey=spec.survey is not None,
            sweeps=spec.impute.sweeps,
            subsamples_overlap=2 * subsample_size(plan) > plan.records,
            calibrates_twice=_calibrates_twice(plan),
            stream=stream,
            initial={at[name]: model(name, incomplete[k:]).rough for k, name in enumerate(incomplete) if needs_initial},
            imputation={at[name]: model(name, []) for name in incomplete},
            redraw={
                at[name]: model(name, [*redrawn[k:], *replaced], flags=True).rough for k, name in enumerate(redrawn)
            },
            replacement={
                at[name]: model(name, replaced[k + 1 :] if hides_later else [], flags=True, replacing=True)
                for k, name in enumerate(replaced)
            },
            skip_pattern={
                at[name]: model(name, [*order.descendants([name]), *(set(replaced) - order.ancestors(name))])
                for name in plan.skip_pattern_columns
            },
        )


@dataclass(frozen=True, repr=False)
class FittedModels:
    """The models of one `l`, with their parameters fixed. `ModelSet` says what each kind is for."""

    l: int
    initial: Samplers = field(default_factory=dict)
    imputation: Samplers = field(default_factory=dict)
    redraw: Samplers = field(default_factory=dict)
    skip_pattern: Samplers = field(default_factory=dict)
    replacement: dict[tuple[int, int], Samplers] = field(default_factory=dict)
    """For each `(i, j)`. From a census, every `j` has the same."""
    traces: Traces = field(default_factory=dict)


def _calibrates_twice(plan: Plan) -> bool:
    """That error is the subsample's, and the m1 subsamples' errors average out."""
    size = subsample_size(plan)
    return plan.sample_size * (1 - size / max(1, plan.affected)) > size * plan.copies[0] / 4


def _predictors(plan: Plan, features: Features, name: str, hidden: Sequence[str], flags: bool) -> tuple[int, ...]:
    at, allowed = features.positions, set(plan.spec.predictors_of(name)) - set(hidden)
    unseen = {at[other] for other in plan.spec.input_columns if other not in allowed and other != name}
    unseen |= {features.summaries[position] for position in unseen & features.summaries.keys()}
    unseen |= {at[name], *(() if flags else features.flags.values())}
    return tuple(k for k, column in enumerate(features.columns) if k not in unseen and len(column.labels) <= MAX_LEVELS)


def _wanted_margins(plan: Plan, features: Features, name: str, replacing: bool) -> WantedMargins:
    at, calibration = features.positions, plan.spec.calibration
    pairs = (plan.crossed.replacement if replacing else plan.crossed.imputation).get(name, [])
    asked = tuple(tuple(at[other] for other in names) for names in calibration.margins)
    return WantedMargins(calibration.automatic, tuple((at[many], at[few]) for many, few in pairs), asked)


def _conditional_model(
    plan: Plan, features: Features, name: str, hidden: Sequence[str], *, flags: bool = False, replacing: bool = False
) -> ConditionalModel:
    """The model of `name`, which sees neither the columns `hidden` nor, without `flags`, what was missing."""
    spec, settings, at = plan.spec, plan.spec.columns[name], features.positions
    predictors = _predictors(plan, features, name, hidden, flags)
    stage = spec.synthesize if replacing and spec.synthesize else spec.impute
    # A gap in a replaced column must not be filled with a selected record's exact value either.
    smooth = name in spec.replaced and spec.synthesize is not None and spec.synthesize.smooth
    target = Target(features.columns, at[name], predictors, stage.min_leaf, smooth, *settings.bounds)
    target = replace(target, margins=_wanted_margins(plan, features, name, replacing))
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
    candidates = plan.counts.donors[name] if replacing else plan.usable.get(name, 0)
    return ConditionalModel(method, target, donors / max(1, candidates), candidates)
