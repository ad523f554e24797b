"""Conditional models: one per file, behind the protocol in `protocol`. They see arrays, never Dask."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import entry_points

import numpy as np

from censussyn.errors import InputError, suggest
from censussyn.models.fallback import WithMarginal
from censussyn.models.grouped import Grouped
from censussyn.models.limited import Limited
from censussyn.models.protocol import Method, Model, Rows, Target
from censussyn.models.regression.logistic import MAX_CLASSES, Multinomial, ProportionalOdds
from censussyn.models.regression.normal import Normal
from censussyn.models.regression.pmm import PredictiveMeanMatching
from censussyn.models.rescaled import on_best_scale, on_own_scale
from censussyn.models.transformed import Transformed
from censussyn.models.tree.cart import Cart
from censussyn.models.tree.later_columns import WithLaterColumns
from censussyn.models.two_part import TwoPart
from censussyn.spec.columns import NOT_APPLICABLE, Column

_MIN_AMOUNTS, _SPIKE_AMONG_AMOUNTS, _FEW_VALUES = 200, 0.1, 128
_BEYOND_AN_END = 0.25
# With fewer records, sampling error hides what the later columns' probabilities would mend.
_MIN_FOR_LATER_COLUMNS = _MIN_BY_VALUE = 20_000


def bootstrap(target: Target, subsample: Rows) -> Model:
    """A tree with nothing to split on: Rubin's (1981) Bayesian bootstrap given a posterior, or else a plain draw."""
    return Cart(replace(target, predictors=()), subsample)


def default_trees(target: Target, subsample: Rows) -> Model:
    if target.later and len(target.predictors) > 1 and len(subsample) >= _MIN_FOR_LATER_COLUMNS:
        return WithLaterColumns(default_trees, target, subsample)
    if not (target.column.categorical or target.rough):
        # Where many records share one number, such as zero, a single tree would learn little of the others' amounts.
        distinct, counts = np.unique(subsample.column(target.position), return_counts=True)
        share = _SPIKE_AMONG_AMOUNTS if len(distinct) > _FEW_VALUES else 0.5
        spike, others = counts.argmax(), len(subsample) - counts.max()
        # A spike in the middle, such as 40 hours, is no matter of yes or no: what predicts less does not predict more.
        is_at_an_end = min(counts[:spike].sum(), counts[spike + 1 :].sum()) <= _BEYOND_AN_END * others
        if counts.max() >= share * len(subsample) and others >= _MIN_AMOUNTS and is_at_an_end:
            return TwoPart(distinct[spike], Cart, Cart, target, subsample)
    return Cart(target, subsample)


def _by_value_if_few(otherwise: Method, target: Target, subsample: Rows) -> Model:
    """A replaced number with few values, such as an age, has one model for its limits and all of its scales."""
    values, decimals = subsample.column(target.position), target.column.decimals
    if not target.replacing or decimals is None or len(subsample) < _MIN_BY_VALUE:
        return otherwise(target, subsample)
    first, last = (round(end * 10**decimals) for end in (values.min(), values.max()))
    if not 2 <= last - first < _FEW_VALUES or 2 * np.unique(values, return_counts=True)[1].max() >= len(values):
        return otherwise(target, subsample)
    points = tuple(np.arange(first, last + 1) / 10**decimals)
    return on_own_scale(default_trees, replace(target, points=points), subsample)


METHODS: dict[str, Method] = {
    "cart": default_trees,
    "bootstrap": bootstrap,
    "normal": Normal,
    "pmm": PredictiveMeanMatching,
    "two-part": partial(TwoPart, 0.0, Multinomial, PredictiveMeanMatching),
    "logit": Multinomial,
    "multinomial": Multinomial,
    "ordinal": ProportionalOdds,
}
_FOR_NUMBERS, _FOR_LABELS = ("normal", "pmm", "two-part"), ("logit", "multinomial", "ordinal")
_BUILT_IN = (*METHODS, "parametric")


def register_model(name: str, method: Method) -> None:
    """Let specifications use a conditional model of your own.

    Parameters
    ----------
    name : str
        What `method`, `impute` and `synthesize` will call it in a specification.
    method : callable
        `method(target, subsample)` returns a model with `summarize`, `merge` and `finish`. The manual's page
        "Models" gives that protocol.

    Examples
    --------
    >>> class Mean:
    ...     def __init__(self, target, subsample):
    ...         self.position = target.position
    ...     def summarize(self, rows, keep):
    ...         return np.array([rows.column(self.position).sum(), len(rows)])
    ...     def merge(self, first, second):
    ...         return first + second
    ...     def finish(self, summary, posterior):
    ...         self.mean = summary[0] / summary[1]
    ...         return self
    ...     def draw(self, rows, stream):
    ...         return np.full(len(rows), self.mean)
    >>> cs.register_model("mean", Mean)
    """
    if name in _BUILT_IN:
        raise InputError(f"The method {name!r} is built in. Choose another name.")
    METHODS[name] = method


def _parametric_method(column: Column, classes: int) -> str:
    if not column.categorical:
        return "normal"
    if classes > MAX_CLASSES:
        return "cart"
    if classes <= 2:
        return "logit"
    return "ordinal" if column.type == "ordinal" else "multinomial"


def choose_method(name: str, column: Column) -> str:
    """The method that `name` stands for with this column."""
    classes = len(column.labels) - (column.absent != NOT_APPLICABLE)
    if name == "parametric":
        return _parametric_method(column, classes)
    if name not in METHODS:
        for plugin in entry_points(group="censussyn.models", name=name):
            register_model(name, plugin.load())
    if name not in METHODS:
        raise InputError(f"there is no method {name!r}. {suggest(name, [*METHODS, 'parametric'])}")
    if name in (_FOR_NUMBERS if column.categorical else _FOR_LABELS):
        raise InputError(
            f'the method "{name}" is for {"numbers" if column.categorical else "labels"}. Use "cart" or "parametric".'
        )
    if name in _FOR_LABELS and classes > (2 if name == "logit" else MAX_CLASSES):
        raise InputError(f'the column has {classes:,} labels, too many for "{name}". Use "cart" or "parametric".')
    return name


def build_method(
    name: str,
    column: Column,
    *,
    transform: str | None,
    groups: Sequence[int],
    nesting: np.ndarray | None,
    may_not_apply: bool,
    constrained: bool,
    limited: bool = False,
) -> Method:
    """A method with what the column's settings wrap around it."""
    name = choose_method(name, column)
    method = METHODS[name]
    if transform and name == "two-part":
        method = partial(TwoPart, 0.0, Multinomial, partial(Transformed, transform, Normal))
    elif transform:
        method = partial(Transformed, transform, method)
    if name in _BUILT_IN and not column.categorical:
        method = partial(on_best_scale, method)
        if limited:
            method = partial(Limited, Cart, method)
        if name == "cart" and not transform:
            method = partial(_by_value_if_few, method)
    if may_not_apply:
        method = partial(TwoPart, NOT_APPLICABLE, Cart, method)
    if groups:
        method = partial(Grouped, tuple(groups), nesting, method)
    if constrained:
        marginal = partial(TwoPart, NOT_APPLICABLE, bootstrap, bootstrap) if may_not_apply else bootstrap
        method = partial(WithMarginal, marginal, method)
    return method
