"""The baseline: what the unchanged released columns tell of a replaced value, without the record's own copies.

The guess has three parts. Trees find interactions, and are cross-fitted so that none sees the record that it predicts.
Tables stand for what a calibrated release publishes on purpose: the column's mean in each large cell of its margins.
One pruned tree of all the records shows how much any fitted model follows their noise by chance.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from censussyn.assessment.scales import Scale
from censussyn.ingest.households import Households
from censussyn.models import default_trees
from censussyn.models.protocol import Rows, Sampler, Target
from censussyn.models.two_part import TwoPart
from censussyn.planning.aggregates import aggregate
from censussyn.planning.plan import Plan
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream
from censussyn.spec.columns import MAX_LEVELS, NOT_APPLICABLE, Column

PARTS, _DRAWS, _MIN_LEAF = 3, 16, 20
MOST_BY_FITTING = 1 / _MIN_LEAF
"""The share of pure noise that the means of cells of the smallest size explain."""
_ROLES = 32
_FOLDS, _FITTED_RECORDS = (2, 5), 120_000
_RANGES, _VALUES, _RECORDS_PER_RANGE, _SWEEPS = 64, 128, 100, 4


class _EvenDraw(Stream):
    """One of `_DRAWS` draws that together form a Latin hypercube, so that their mean is nearly the expectation."""

    def __init__(self, stream: Stream, number: int) -> None:
        self._stream, self._number = stream, number

    def child(self, *labels: int | str) -> "_EvenDraw":
        return _EvenDraw(self._stream.child(*labels), self._number)

    def uniforms(self, records: np.ndarray) -> np.ndarray:
        slices = self._stream.generator().random((2, _DRAWS)).argsort()[:, [self._number]]
        return (slices + self._stream.uniforms(records)) / _DRAWS


def _draw_evenly(tree: Sampler, rows: Rows, stream: Stream) -> np.ndarray:
    return np.array([tree.draw(rows, _EvenDraw(stream, number)) for number in range(_DRAWS)])


def _visible(name: str, work: Workspace, plan: Plan) -> list[tuple[Column, np.ndarray]]:
    """What the release shows of each record and its household, whatever is drawn. A value not shown is NaN."""
    spec, positions = plan.spec, work.features.positions
    masked = work.copy()
    for at, chosen in work.chosen.items():
        masked.put(at, chosen, np.nan)
    lookup, sources = masked.lookup(), plan.logic.dependencies.sources
    always_drawn = {other for other in spec.replaced if spec.selection_of(other) is None}
    shown = [
        (plan.logic.columns[other], lookup(other))
        for other in dict.fromkeys([*plan.depths, *spec.design_columns])
        if always_drawn.isdisjoint(sources([other])) and len(plan.logic.columns[other].labels) <= MAX_LEVELS
    ]
    drawn = {name, *(other for other in spec.replaced if spec.selection_of(other) == spec.selection_of(name))}
    own = [(column, values) for column, values in shown if drawn.isdisjoint(sources([column.name]))]
    # Which records vary between the copies shows the selections.
    if not plan.selection.is_uniform:
        own += [_number(work.chosen[positions[other]]) for other in spec.replaced if other != name]
    if work.households is None:
        return own
    personal = [(column, values) for column, values in shown if column.name not in spec.household_columns]
    released = {positions.get(column.name) for column, _ in shown}
    # A guess that lacked what the release's own model is told of the others would pass that model's skill for a leak.
    wanted = [its for its in plan.household_predictors.get(name, []) if its.sources <= released]
    found = aggregate(masked.values, work.households, np.arange(len(masked.values)), wanted)
    told = [(its.column(work.features.columns), values) for its, values in zip(wanted, found, strict=True)]
    return own + _household_context(personal, work.households, plan.role) + told


def _number(values: np.ndarray) -> tuple[Column, np.ndarray]:
    return Column("", "number"), values.astype(float)


def _household_context(
    personal: list[tuple[Column, np.ndarray]], households: Households, role: str | None
) -> list[tuple[Column, np.ndarray]]:
    """The household's size, the member's place, the first member's values, and the members' means, maxima and roles."""
    which = households.household
    context = [_number(households.sizes[which]), _number(households.place)]
    for column, values in personal:
        context.append((column, values[households.order[households.firsts]][which]))
        if column.name == role:
            context += [_number(households.total(values == code)) for code in range(min(len(column.labels), _ROLES))]
        if column.categorical and len(column.labels) > 2:
            continue
        known = np.isfinite(values)
        total, count = households.total(np.where(known, values, 0)), households.total(known)
        context.append(_number(np.where(count > 0, total / np.maximum(count, 1), np.nan)))
        if not column.categorical:
            most = np.maximum.reduceat(np.where(known, values, -np.inf), households.firsts)[which]
            context += [_number(total), _number(np.where(count > 0, most, np.nan))]
    return context


@dataclass(frozen=True, repr=False)
class _Table:
    """The effect on the scores of each cell of some columns."""

    edges: dict[int, np.ndarray]
    """For each column's position, the upper ends of its ranges. Gaps have a range of their own."""
    cells: np.ndarray
    """The sorted codes of the cells that are large enough to have an effect."""
    effects: np.ndarray
    """Scores by cells, and then zeros for the small cells."""

    @classmethod
    def of(cls, edges: dict[int, np.ndarray], rows: Rows, width: int) -> "_Table":
        cells, counts = np.unique(_codes(edges, rows), return_counts=True)
        cells = cells[counts >= _MIN_LEAF]
        return cls(edges, cells, np.zeros((width, len(cells) + 1)))

    def places(self, rows: Rows) -> np.ndarray:
        codes = _codes(self.edges, rows)
        places = np.searchsorted(self.cells, codes)
        return np.where(np.append(self.cells, -1)[places] == codes, places, len(self.cells))


def _codes(edges: dict[int, np.ndarray], rows: Rows) -> np.ndarray:
    codes = np.zeros(len(rows), dtype=np.int64)
    for at, ends in edges.items():
        codes = codes * (len(ends) + 2) + np.searchsorted(np.append(ends, np.inf), rows.column(at))
    return codes


def _edges(column: Column, values: np.ndarray) -> np.ndarray:
    if column.categorical:
        return np.arange(len(column.labels), dtype=float)
    values = values[~np.isnan(values)]
    if len(distinct := np.unique(values)) <= min(_VALUES, len(values) / (2 * _MIN_LEAF)):
        return distinct
    ranges = min(_RANGES, max(2, len(values) // _RECORDS_PER_RANGE))
    return np.unique(np.sort(values)[np.arange(1, ranges) * len(values) // ranges]) if len(values) else distinct


def _fit_tables(margins: list[tuple[int, ...]], target: Target, rows: Rows, scores: np.ndarray) -> list[_Table]:
    """An additive model by backfitting. The ridge keeps one record from weighing on its cell."""
    edges = {at: _edges(target.columns[at], rows.column(at)) for at in target.predictors}
    tables = [_Table.of({at: edges[at] for at in margin}, rows, scores.shape[1]) for margin in margins]
    places = [table.places(rows) for table in tables]
    residuals = np.ascontiguousarray((scores - scores.mean(axis=0)).T)
    for table, place in list(zip(tables, places, strict=True)) * _SWEEPS:
        counts = np.bincount(place, minlength=len(table.cells) + 1)
        for effects, residual in zip(table.effects, residuals, strict=True):
            step = (np.bincount(place, residual, len(counts)) - _MIN_LEAF * effects) / (counts + _MIN_LEAF)
            step[-1] = 0
            effects += step
            residual -= step[place]
    return tables


class Guesser:
    """Predicts one replaced column. `folds` gives each record a number from 0 to 1, which a household shares."""

    def __init__(self, name: str, work: Workspace, folds: np.ndarray, plan: Plan, scale: Scale) -> None:
        self._name, self._scale, at = name, scale, work.features.positions[name]
        visible, true = _visible(name, work, plan), work.values[:, at]
        columns = (plan.columns[name], *(column for column, _ in visible))
        target = Target(columns, 0, tuple(range(1, len(columns))), _MIN_LEAF, replacing=True)
        index = work.training_rows(at, work.chosen[at] & ~np.isnan(true)).index
        rows = Rows(np.column_stack([true, *(values for _, values in visible)]), work.numbers, index)
        self._trees: list[Sampler] = []
        self._tables: list[_Table] = []
        self._tree_of_all: Sampler | None = None
        if not len(rows):
            return
        may_not_apply = plan.columns[name].partial and name not in plan.logic.universes
        method = partial(TwoPart, NOT_APPLICABLE, default_trees, default_trees) if may_not_apply else default_trees

        def fit(some: Rows) -> Sampler:
            model = method(target, some)
            return model.finish(model.summarize(some, np.ones(len(some), dtype=bool)), None)

        self._tree_of_all, count = fit(rows), int(np.clip(1 + _FITTED_RECORDS // len(rows), *_FOLDS))
        for fold in range(count):
            others = rows.take((folds[index] * count).astype(int) != fold)
            self._trees.append(fit(others) if len(others) else self._tree_of_all)
        first = {column.name: k for k, column in reversed(list(enumerate(columns))) if k}
        crossed = [names for names in plan.crossed_margins(name) if first.keys() >= set(names)]
        margins = [(k,) for k in target.predictors] + [tuple(first[other] for other in names) for names in crossed]
        self._tables = _fit_tables(margins, target, rows, scale.scores(rows.column(0)[None]))

    def guess(
        self, work: Workspace, wanted: np.ndarray, folds: np.ndarray, plan: Plan, stream: Stream
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the wanted records: the likeliest values, and each part's prediction of their `Scale.scores`."""
        visible = [values for _, values in _visible(self._name, work, plan)]
        values = np.column_stack([np.full(len(wanted), np.nan), *visible])
        rows = Rows(values, work.numbers, np.flatnonzero(wanted))
        draws = np.full((_DRAWS, len(rows)), self._scale.commonest)
        for fold, tree in enumerate(self._trees):
            if (own := (folds[wanted] * len(self._trees)).astype(int) == fold).any():
                draws[:, own] = _draw_evenly(tree, rows.take(own), stream)
        fitted = _draw_evenly(self._tree_of_all, rows, stream) if self._tree_of_all and len(rows) else draws
        effects = np.zeros((self._scale.width, len(rows)))
        for table in self._tables:
            effects += table.effects[:, table.places(rows)]
        scores = np.column_stack([self._scale.scores(draws), effects.T, self._scale.scores(fitted)])
        return self._scale.typical(draws), scores
