"""The conditional models of a release: which one predicts which column from what, before and after fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from censussyn.errors import InputError
from censussyn.ingest.households import MEMBER, TURNS
from censussyn.io.store import Copies
from censussyn.models import build_method
from censussyn.models.protocol import Method, Model, Rows, Sampler, Target, WantedMargins
from censussyn.models.regression.first_guess import FirstGuess
from censussyn.planning.aggregates import REFERENCE, Aggregate
from censussyn.planning.features import Features
from censussyn.planning.hidden_columns import derived_predictors
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import SUBSAMPLE_RECORDS, share_for_imputation, share_for_replacement, subsample_size
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream
from censussyn.spec.columns import MAX_LEVELS
from censussyn.spec.ranges import Ranges
from censussyn.synthesis.balance.solving import Balance
from censussyn.synthesis.balance.tables import share_for_balancing
from censussyn.synthesis.context import Context, Extra
from censussyn.synthesis.extremes import Extremes

DONORS = (500_000, 4_000_000)
_DONORS_PER_RELEASED_RECORD = 10
_LEAST_IN_FIRST_PASS = 1_000_000
_GAPS_THAT_SHOW = 400
_GOLDEN_RATIO = (1 + 5**0.5) / 2
ROUGH_FIT_RECORDS = 20_000
"""Enough for a model whose draws are only a starting point."""


class Drawer(NamedTuple):
    """A fitted model, and what it must be shown of a record."""

    context: Context
    sampler: Sampler


Samplers = dict[int, Drawer]
"""By the position of the column that each draws, in the order of drawing."""
Purpose = Literal["initial", "imputation", "redraw", "replacement", "skip pattern"]
_IN_STEP_3 = ("redraw", "replacement", "skip pattern")
Traces = dict[str, list[float]]
"""For each incomplete column, a standardized mean of its filled values after each sweep of a chain."""


@dataclass(frozen=True, repr=False)
class ConditionalModel:
    """The model of one column given others, not yet fitted."""

    method: Method
    target: Target
    context: Context
    unknown: tuple[str, ...]
    """The columns that are not drawn yet when it draws, although the records that it is fitted on have them."""
    donor_rate: float
    records: int
    """That the last fit will see."""
    extremes: Extremes
    is_first_guess: bool = False
    guesses_universe: bool = False
    """Whether it must also say if the column applies, since the filter is erased and may truly have been unknown."""
    unfilled: tuple[int, ...] = ()
    """Columns whose gaps are not drawn yet when it draws, and whose observed values bind it."""

    def training_rows(self, work: Workspace, mask: np.ndarray, most: tuple[int, Stream] | None = None) -> Rows:
        """The marked records to which the column applies, or about `most` of them."""
        work = self.extremes.hidden(work.copy() if self.unfilled else work, [self.target.position])
        for at in self.unfilled:
            work.put(at, work.gaps[at], np.nan)
        rows = work.training_rows(self.target.position, mask, outside_too=self.guesses_universe)
        index = (rows.at_most(*most) if most else rows).index
        if self.is_first_guess and self.context.sees_housemates and len(index):
            return self._rows_in_turn(work, index)
        return self.context.rows(work, index, self.unknown)

    def _rows_in_turn(self, work: Workspace, index: np.ndarray) -> Rows:
        """Where a whole household lacks a column, each first guess knows the earlier members' values alone.

        The model must learn from households that look the same, or its guesses are too little spread and too little
        alike, which sweeps are slow to mend. So later members are hidden about as often as they will be unknown.
        """
        households = work.households
        assert households is not None
        at, hidden = self.target.position, work.copy()
        true, gaps = work.values[:, at], work.gaps[at]
        answered = households.total(~gaps & (true != self.target.column.absent))
        lacking = gaps & (households.total(gaps) + answered > 1)
        share = (answered[lacking] == 0).sum() / max(1, lacking.sum())
        erased = households.household * _GOLDEN_RATIO % 1 < share
        hidden.put(at, erased, np.nan)
        turn = np.minimum(households.place, TURNS - 1)
        groups = [index[turn[index] == number] for number in range(TURNS)]
        # A turn that nobody is trained on still has its values back before the next.
        first = next(number for number, group in enumerate(groups) if len(group))
        hidden.put(at, turn < first, true[turn < first])

        def reveal(number: int) -> None:
            hidden.put(at, now := turn == first + number, true[now])

        rows = self.context.training_rows(hidden, groups[first:], reveal, self.unknown)
        return rows.with_column(at, true[rows.index]).take(np.argsort(rows.index))

    def shape(self, subsample: Rows) -> Model:
        """Settle the model's form, such as a tree's splits. Its parameters come later, from every record."""
        if not len(subsample):
            raise InputError(f"columns.{self.target.column.name}: too few records have a value to fit its model on.")
        return self.method(replace(self.target, census_scale=max(1, self.records / len(subsample))), subsample)

    @property
    def rough(self) -> "ConditionalModel":
        return replace(self, target=replace(self.target, rough=True))

    def fit(self, rows: Rows, posterior: np.random.Generator | None, *, resample: bool = False) -> tuple[Model, Drawer]:
        """Fit on a bounded sample alone. Shaping on a resample makes the shape as uncertain as it really is."""
        subsample = rows
        if resample and posterior is not None and len(rows):
            subsample = rows.take(np.sort(posterior.integers(len(rows), size=len(rows))))
        model = self.shape(subsample)
        summary = model.summarize(
            replace(rows, share=min(1, len(rows) / max(1, self.records))), np.ones(len(rows), dtype=bool)
        )
        return model, Drawer(self.context, model.finish(summary, posterior))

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
    extremes: Extremes
    depths: dict[str, int]
    copies: Copies
    is_survey: bool
    sweeps: int
    redraw_sweeps: int
    """Of one draw of step 3."""
    subsamples_overlap: bool
    """Whether a training subsample is most of the census, so that all `l` have nearly the same."""
    first_pass: float
    """The share of the census on which step 3's margins are calibrated first, or 0 if one pass is enough."""
    last_pass: float
    """The share on which step 3's parameters are estimated."""
    balancing: float
    """The share of the census on which each `l` is balanced, or 0 if it is not."""
    fits_each_completion: bool
    """Whether step 3's parameters are estimated for each `(l, i)`, or once for each `l`."""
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
        spec, order, extremes = plan.spec, plan.logic.dependencies, Extremes.of(plan, stream.child("extremes"))
        features = replace(Features.of(plan), columns=extremes.columns)
        incomplete = order.in_order(sorted(filter(plan.gaps.get, plan.columns), key=plan.gaps.__getitem__))
        redrawn, replaced, at = [name for name in incomplete if name in plan.redrawn], spec.replaced, features.positions
        # Where records are selected for different columns, a model sees the later ones wherever they stay.
        hides_later = plan.selection.is_uniform and (not spec.households or plan.selected == plan.records)
        needs_initial = len(incomplete) > 1 or spec.households
        contexts = _contexts(plan, features, incomplete)
        last_pass = share_for_replacement(plan)
        model = partial(_conditional_model, plan, features, contexts, extremes, (share_for_imputation(plan), last_pass))
        return cls(
            features=features,
            extremes=extremes,
            depths=plan.depths,
            copies=plan.copies,
            is_survey=spec.survey is not None,
            sweeps=spec.impute.sweeps,
            redraw_sweeps=_redraw_sweeps(plan),
            subsamples_overlap=2 * subsample_size(plan) > plan.records,
            first_pass=min(_first_pass(plan), last_pass),
            last_pass=last_pass,
            balancing=share_for_balancing(plan),
            fits_each_completion=plan.affected <= SUBSAMPLE_RECORDS[0],
            stream=stream,
            initial={
                at[name]: model(name, "initial", incomplete[k:]).rough
                for k, name in enumerate(incomplete)
                if needs_initial
            },
            imputation={at[name]: model(name, "imputation", []) for name in incomplete},
            redraw={at[name]: model(name, "redraw", [*redrawn[k:], *replaced]).rough for k, name in enumerate(redrawn)},
            replacement={
                at[name]: model(name, "replacement", replaced[k + 1 :] if hides_later else [])
                for k, name in enumerate(replaced)
            },
            skip_pattern={
                at[name]: model(
                    name, "skip pattern", [*order.descendants([name]), *(set(replaced) - order.ancestors(name))]
                )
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
    balances: tuple[Balance, ...] = ()
    """Of private households, and of institutions."""

    @property
    def drawn_in_step_3(self) -> set[int]:
        return {*self.redraw, *self.skip_pattern, *next(iter(self.replacement.values()), ())}


def _contexts(plan: Plan, features: Features, incomplete: list[str]) -> dict[tuple[str, bool], Context]:
    """By column, and by whether it is step 3 that draws. There a follow-up may have to yield to its filter."""
    follow_ups = {features.columns[at].name for at in features.follow_ups}
    moving = [*plan.spec.replaced, *plan.skip_pattern_columns]
    hidden = [*plan.spec.hidden, *plan.logic.dependencies.descendants(plan.spec.hidden)]
    before, within = (Ranges(plan.logic, follow_ups=its) for its in (follow_ups, follow_ups - {*moving, *hidden}))
    found = {(name, False): Context.of(name, plan, features, before).without_exposed for name in incomplete}
    return found | {(name, True): Context.of(name, plan, features, within) for name in (*plan.redrawn, *moving)}


def _redraw_sweeps(plan: Plan) -> int:
    """With households each draws every member again, and the first already starts close. Two draws share them."""
    sweeps = (plan.spec.impute.sweeps + 1) // 2 if plan.spec.households else plan.spec.impute.sweeps
    return max(1, sweeps // 2) if share_for_balancing(plan) else sweeps


def _first_pass(plan: Plan) -> float:
    """One pass leaves the error of a subsample. The m1 subsamples' errors average out, but a large release shows it."""
    size, affected = subsample_size(plan), max(1, plan.affected)
    if plan.sample_size * (1 - size / affected) <= size * plan.copies[0] / 4:
        return 0.0
    return min(1.0, max(_LEAST_IN_FIRST_PASS, plan.sample_size) / affected)


def _gaps_would_show(plan: Plan, name: str) -> bool:
    """An error in the gaps' model shifts a table by their share of it, beside a standard error of one over root n."""
    applicable = plan.gaps[name] + plan.usable.get(name, 0)
    return plan.gaps[name] ** 2 / applicable * plan.sample_size / plan.records >= _GAPS_THAT_SHOW


def _predictors(plan: Plan, features: Features, context: Context, purpose: Purpose, hidden: Sequence[str]) -> list[int]:
    at, name = features.positions, features.columns[context.at].name
    in_step_3 = purpose in _IN_STEP_3
    allowed = {at[other] for other in plan.spec.predictors_of(name, in_step_3) if other not in hidden}
    unreleased = {at[other] for other in plan.spec.hidden_from(name, in_step_3)}
    derived = derived_predictors(name, plan, in_step_3)
    fills_gaps = purpose in ("initial", "imputation", "redraw")
    own = allowed - set(context.follow_ups) if fills_gaps else allowed
    known = {position for other, position in at.items() if other not in hidden and other != MEMBER}

    def sees(extra: Extra) -> bool:
        if extra.hints_at & unreleased or (extra.kind == "derived" and extra.column.name not in derived):
            return False
        if extra.kind in ("blank", "answer") and not fills_gaps:
            return False
        return extra.sources <= (known if extra.kind == "derived" else allowed | {context.at})

    added = [position for position, extra in enumerate(context.extras, len(at)) if sees(extra)]
    return [*(position for position in sorted(own) if len(features.columns[position].labels) <= MAX_LEVELS), *added]


def _target(plan: Plan, features: Features, context: Context, purpose: Purpose, hidden: Sequence[str]) -> Target:
    spec, name, width = plan.spec, features.columns[context.at].name, len(features.columns)
    settings, predictors = spec.columns[name], _predictors(plan, features, context, purpose, hidden)
    synthesize = spec.synthesize if purpose == "replacement" else None
    # A margin may name a derived column, or a follow-up that the model sees only as it was answered.
    extras = dict(enumerate(context.extras, width))
    at = features.positions | {
        its.column.name: k for k, its in extras.items() if its.kind in ("derived", "answer") and k in predictors
    }
    pairs = (plan.crossed.replacement if synthesize else plan.crossed.imputation).get(name, [])
    asked = tuple(tuple(at[other] for other in names if other in at) for names in spec.calibration.margins)
    limits = [position for position, extra in extras.items() if extra.kind == "limit" and position in predictors]
    reference = None
    if (own := Aggregate(REFERENCE, context.at)) in context.aggregates and not settings.transform:
        reference = width + len(extras) - len(context.aggregates) + context.aggregates.index(own)
    return Target(
        columns=(*features.columns, *(extra.column for extra in context.extras)),
        position=context.at,
        predictors=tuple(predictors),
        min_leaf=(synthesize or spec.impute).min_leaf,
        # A gap in a replaced column must not be filled with a selected record's exact value either.
        smooth=name in spec.replaced and spec.synthesize is not None and spec.synthesize.smooth,
        low=settings.bounds[0],
        high=settings.bounds[1],
        thorough=purpose == "imputation" and _gaps_would_show(plan, name),
        prune=synthesize.prune if synthesize else True,
        replacing=synthesize is not None,
        later=tuple(at[other] for other in hidden if plan.columns[other].categorical) if synthesize else (),
        margins=WantedMargins(spec.calibration.automatic, tuple((at[many], at[few]) for many, few in pairs), asked),
        limits=(limits[0], limits[1]) if limits else None,
        reference=reference,
        role=at[plan.role] if plan.role and at[plan.role] in predictors else None,
    )


def _conditional_model(
    plan: Plan,
    features: Features,
    contexts: dict[tuple[str, bool], Context],
    extremes: Extremes,
    seen_in_steps_1_and_3: tuple[float, float],
    name: str,
    purpose: Purpose,
    hidden: Sequence[str],
) -> ConditionalModel:
    """The model of `name`, which does not see the columns `hidden`."""
    spec, settings, at, replacing = plan.spec, plan.spec.columns[name], features.positions, purpose == "replacement"
    context = contexts[name, purpose in _IN_STEP_3]
    context = context.without_exposed if purpose == "skip pattern" else context
    target = _target(plan, features, context, purpose, hidden)
    filters = set(plan.logic.dependencies.ancestors(name)) if at[name] in features.follow_ups else set()
    guesses_universe = purpose == "redraw" and bool(filters & set(spec.replaced))
    method = build_method(
        spec.synthesis_method(name) if replacing else spec.imputation_method(name),
        plan.columns[name],
        transform=settings.transform,
        groups=[at[other] for other in settings.groups if at[other] in target.predictors],
        nesting=plan.logic.nestings.get(name) if at.get(settings.nested_in or "") in target.predictors else None,
        may_not_apply=plan.columns[name].partial and (guesses_universe or not settings.universe),
        constrained=any(rule.binds_draws and name in rule.columns for rule in plan.logic.rules),
        limited=target.limits is not None,
    )
    if purpose in ("initial", "redraw"):
        seen = set(spec.predictors_of(name, purpose in _IN_STEP_3)) - {*plan.logic.dependencies.descendants([name])}
        later = [other for other in hidden if other in seen and (purpose == "initial" or other not in spec.replaced)]
        method = partial(FirstGuess, tuple(at[other] for other in later), method)
    unknown = tuple(other for other in hidden if other != name) if purpose in ("redraw", "skip pattern") else ()
    tied = context.tied - {at[other] for other in spec.replaced} if purpose == "redraw" else set()
    unfilled = tuple(at[other] for other in unknown if at.get(other) in tied)
    unknown = tuple(other for other in unknown if at.get(other) not in tied)
    donors = np.clip(_DONORS_PER_RELEASED_RECORD * plan.sample_size, *DONORS)
    in_census = plan.counts.donors[name] if replacing else plan.usable.get(name, 0)
    candidates = round(in_census * seen_in_steps_1_and_3[replacing])
    if name in spec.household_columns:
        candidates = round(candidates / plan.records_per_unit)
    rate, is_first_guess = donors / max(1, candidates), purpose in ("initial", "redraw")
    return ConditionalModel(
        method, target, context, unknown, rate, candidates, extremes, is_first_guess, guesses_universe, unfilled
    )
