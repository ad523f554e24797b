"""A number modelled by its distance from another, or as its share of the range between two.

The others are the limits that rules set, and the reference person's value. A spouse's age is best told as a difference,
and a part as a share of its total. Each scale is tried on held-out records, and the number's own is kept unless another
does better.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from censussyn.models.composite import AroundSeveralModels
from censussyn.models.grid import Grid
from censussyn.models.protocol import Method, Model, Rows, Sampler, Statistics, Target, prepared
from censussyn.models.regression.normal import Normal
from censussyn.models.transformed import Transformed
from censussyn.models.tree.cart import Cart
from censussyn.randomness import Stream
from censussyn.spec.columns import Column

_TRIAL_RECORDS, _TRIAL_DRAWS, _MIN_RECORDS, _TRIES = 8_000, 4, 30, 8
# Another scale must beat the number's own by this much. A draw that a limit would reject counts double.
_ADVANTAGE, _REJECTION_COST = 0.98, 2.0
_SPIKE_SHARE = 0.1


@dataclass(frozen=True)
class RelativeScale:
    """The distance from the column `origin`, downwards with a `sign` of -1; or the share of the way to `end`."""

    origin: int
    sign: float = 1.0
    end: int | None = None
    step: float = 0.0
    roles: tuple[int, tuple[float, ...]] | None = None
    """A column, and the only labels of it for which the scale is used."""

    def applies(self, rows: Rows) -> np.ndarray:
        applies = np.isfinite(rows.column(self.origin))
        if self.end is not None:
            applies &= rows.column(self.end) - rows.column(self.origin) > 1.5 * self.step
        return applies & np.isin(rows.column(self.roles[0]), self.roles[1]) if self.roles else applies

    def _ruler(self, rows: Rows) -> tuple[np.ndarray, np.ndarray | float]:
        origin = rows.column(self.origin)
        # Each point of the grid that lies strictly inside owns an equal part of the shares.
        return (
            (origin, self.sign)
            if self.end is None
            else (origin + self.step / 2, rows.column(self.end) - origin - self.step)
        )

    def forward(self, rows: Rows, at: int) -> Rows:
        zero, unit = self._ruler(rows)
        return rows.with_column(at, np.round((rows.column(at) - zero) / unit, 9))

    def back(self, rows: Rows, scaled: np.ndarray) -> np.ndarray:
        zero, unit = self._ruler(rows)
        return zero + unit * scaled

    def target(self, target: Target, scaled: Rows) -> Target:
        values, column = scaled.column(target.position), target.column
        decimals = column.decimals if self.end is None else None
        low, high = (-np.inf, np.inf) if self.end is None else (0.0, 1.0)
        rescaled = Column(column.name, "number", low=min(0, values.min()), high=max(1, values.max()), decimals=decimals)
        return replace(target.with_column(rescaled), low=low, high=high)


@dataclass(frozen=True)
class OwnScale(RelativeScale):
    """The number as it is. It only sets apart the records that know `origin`, to have a model of their own."""

    def forward(self, rows: Rows, at: int) -> Rows:
        return rows

    def back(self, rows: Rows, scaled: np.ndarray) -> np.ndarray:
        return scaled

    def target(self, target: Target, scaled: Rows) -> Target:
        return target


def on_best_scale(method: Method, target: Target, subsample: Rows) -> Model:
    scale = _best_scale(target, subsample.take(np.arange(0, len(subsample), 1 + len(subsample) // _TRIAL_RECORDS)))
    return _on_scales([*filter(None, [scale]), *_after_the_first(target)], method, target, subsample)


def on_own_scale(method: Method, target: Target, subsample: Rows) -> Model:
    return _on_scales(_after_the_first(target), method, target, subsample)


def _after_the_first(target: Target) -> list[RelativeScale]:
    """Whoever is drawn first knows no housemate's value, and so varies more than one regression for all could allow."""
    if target.reference is not None and target.reference in target.predictors:
        return [OwnScale(target.reference)]
    return []


def _on_scales(scales: list[RelativeScale], method: Method, target: Target, subsample: Rows) -> Model:
    """Each record goes by the first of the scales that applies to it, and has enough records."""
    for at, scale in enumerate(scales):
        if scale.applies(subsample).sum() >= _MIN_RECORDS:
            return Rescaled(scale, method, target, subsample, partial(_on_scales, scales[at + 1 :], method))
    return method(target, subsample)


def _candidates(target: Target, rows: Rows) -> Iterator[RelativeScale]:
    if target.reference is not None and not _smears_a_spike(RelativeScale(target.reference), rows, target.position):
        yield RelativeScale(target.reference)
    if target.limits is not None:
        low, high = target.limits
        yield from (RelativeScale(low), RelativeScale(high, -1.0))
        yield RelativeScale(
            low, end=high, step=0.0 if target.column.decimals is None else 10.0**-target.column.decimals
        )


def _smears_a_spike(scale: RelativeScale, rows: Rows, at: int) -> bool:
    """Where most have no interest, a member's distance is mostly the head's amount, which no tree can hit exactly."""
    rows = rows.take(scale.applies(rows))
    own, scaled = (
        np.unique(its.column(at), return_counts=True)[1].max(initial=0) for its in (rows, scale.forward(rows, at))
    )
    return bool(own > max(_SPIKE_SHARE * len(rows), scaled))


def _best_scale(target: Target, rows: Rows) -> RelativeScale | None:
    known, tried = rows.take(np.arange(0, len(rows), 2)), rows.take(np.arange(1, len(rows), 2))
    usable = [scale for scale in _candidates(target, rows) if scale.applies(known).sum() >= _MIN_RECORDS]
    if not usable:
        return None
    rough = replace(target, rough=True, smooth=False, census_scale=1.0)
    plain = _ADVANTAGE * _losses(Cart(rough, known), rough, known, tried)
    best, most = None, 0.0
    for scale in usable:
        gains = (plain - _losses(Rescaled(scale, Cart, rough, known), rough, known, tried)) * scale.applies(tried)
        if scale.origin == target.reference and target.role is not None:
            roles = tried.column(target.role)
            helped = tuple(
                role
                for role in np.unique(roles).tolist()
                if _is_told_by_distance(target, scale, tried.take(roles == role), gains[roles == role])
            )
            scale, gains = replace(scale, roles=(target.role, helped)), np.abs(gains[np.isin(roles, helped)])
        if gains.sum() > most and scale.applies(rows).sum() >= _MIN_RECORDS:
            best, most = scale, gains.sum()
    return best


def _is_told_by_distance(target: Target, scale: RelativeScale, members: Rows, gains: np.ndarray) -> bool:
    """A rare role has too few held-out records to prove a gain. It is enough that it keeps its distance closely."""
    if gains.sum() > 0:
        return True
    members = members.take(scale.applies(members))
    values = members.column(target.position)
    keeps_it = len(members) > 5 and (values - members.column(scale.origin)).var() < values.var() / 2
    return bool(keeps_it and gains.sum() > -3 * np.sqrt(np.square(gains).sum()))


def _losses(model: Model, target: Target, known: Rows, tried: Rows) -> np.ndarray:
    """Each held-out record's continuous ranked probability score (Gneiting and Raftery 2007), in ranks."""
    sampler, stream = (
        model.finish(model.summarize(known, np.ones(len(known), dtype=bool)), None),
        Stream.from_seed("scale"),
    )
    drawn = np.array([sampler.draw(tried, stream.child(number)) for number in range(_TRIAL_DRAWS)])
    ordered = np.sort(known.column(target.position))
    ranks, true = np.searchsorted(ordered, drawn), np.searchsorted(ordered, tried.column(target.position))
    losses = np.abs(ranks - true).mean(axis=0) - np.abs(ranks - np.roll(ranks, 1, axis=0)).mean(axis=0) / 2
    if target.limits is not None:
        low, high = map(tried.column, target.limits)
        losses += _REJECTION_COST * losses.mean() * ((drawn <= low) | (drawn >= high)).mean(axis=0)
    return losses


class Rescaled(AroundSeveralModels):
    """One model on the scale, and one on the number's own for the records to which the scale does not apply."""

    def __init__(
        self, scale: RelativeScale, method: Method, target: Target, subsample: Rows, rest: Method | None = None
    ) -> None:
        self._scale, self._at = scale, target.position
        self._grid = Grid.of(target.column, subsample.column(self._at))
        self._few_others = (~scale.applies(subsample)).sum() < _MIN_RECORDS
        (scaled, _), (others, _) = self._parts(subsample)
        # A model that next to nobody needs learns from everyone, and need not be a fine one.
        plain = replace(target, rough=True) if self._few_others else target
        self._by_limit = scale.origin in (target.limits or ())
        # A distance from a limit is skewed, and cutting a normal off at the limit would move its mean.
        on_scale = partial(Transformed, "rank", method) if method is Normal and self._by_limit else method
        self._models = on_scale(scale.target(target, scaled), scaled), (rest or method)(plain, others)

    def _parts(self, rows: Rows) -> list[tuple[Rows, np.ndarray]]:
        applies = self._scale.applies(rows)
        others = ~applies | self._few_others
        return [(self._scale.forward(rows.take(applies), self._at), applies), (rows.take(others), others)]

    def finish(self, summary: list[Statistics], posterior: np.random.Generator | None) -> "RescaledSampler":
        scaled, plain = (model.finish(its, posterior) for model, its in zip(self._models, summary, strict=True))
        return RescaledSampler(self._scale, self._grid, scaled, plain, self._by_limit)


@dataclass(frozen=True, repr=False)
class RescaledSampler:
    scale: RelativeScale
    grid: Grid
    scaled: Sampler
    plain: Sampler
    reflects: bool
    """Whether a draw beyond the column's range is mirrored into it. Drawing again would thin out a sharp edge."""

    def prepared(self, rows: Rows) -> Sampler:
        return replace(self, plain=prepared(self.plain, rows.take(~self.scale.applies(rows))))

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        drawn, applies, column = np.empty(len(rows)), self.scale.applies(rows), self.grid.column
        if not applies.all():
            drawn[~applies] = self.plain.draw(rows.take(~applies), stream)
        pending = np.flatnonzero(applies)
        if isinstance(self.scale, OwnScale):
            drawn[pending] = self.scaled.draw(rows.take(pending), stream) if len(pending) else []
            return drawn
        half_step = 0.0 if column.decimals is None else 10.0**-column.decimals / 2
        low, high = column.low - half_step, column.high + half_step  # all that rounds into the column's range
        for attempt in range(_TRIES):
            if len(some := rows.take(pending)):
                drawn[pending] = self.scale.back(some, self.scaled.draw(some, stream.child("scaled", attempt)))
                if self.reflects:
                    drawn[pending] = _reflected(drawn[pending], low, high)
                pending = pending[(drawn[pending] < low - 1e-9) | (drawn[pending] > high + 1e-9)]
        if len(self.grid.steps) > 1:
            drawn[applies] = self.grid.snap(drawn[applies], rows.take(applies).uniforms(stream.child("heaps"))[0])
        else:
            drawn[applies] = self.grid.nearest(drawn[applies])
        return drawn


def _reflected(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return values + 2 * np.maximum(low - values, 0) - 2 * np.maximum(values - high, 0)
