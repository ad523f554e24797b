"""The shape of a classification or regression tree."""

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.regression.linear import Regressors, inverse_root
from censussyn.models.tree import kernels
from censussyn.models.tree.kernels import CUT, END_LEAF, FEATURE, TABLE

_BINS = 128
_BINNING_SAMPLE = 8192
# The standard deviations by which a split must beat chance. A tree that fits noise puts each record with others of
# nearly its own value, which gives that value away. Faint effects are left to calibration, which needs many records.
EVIDENCE, _IF_FEW_RECORDS, _IF_UNPRUNED = 3.5, 2.5, -10.0
_FEW_RECORDS = 2_000
_MAX_GUIDES = 4
_TAIL = 0.15
_RECORDS_PER_GUIDE_TERM = 30
_MAX_GUIDE_LEVELS = 300


class Tree:
    """Splits on the predictors and on guides: linear predictions of the target from all of them.

    The guides carry the many weak effects that no single split would find.
    """

    def __init__(self, target: Target, subsample: Rows, *, guided: bool = True) -> None:
        classes, response = target.column.categorical, subsample.column(target.position)
        room = min(len(subsample) // _RECORDS_PER_GUIDE_TERM, _MAX_GUIDE_LEVELS)
        self._guides, guides = None, np.empty((len(subsample), 0))
        if guided and 1 < len(target.predictors) <= room:
            regressors = Regressors(target, subsample, _RECORDS_PER_GUIDE_TERM, room)
            coefficients = _fit_guides(target, regressors, subsample)
            self._guides = regressors.predictions(coefficients)
            guides = self._guides(subsample)[:, : coefficients.shape[1]]

        features = [*target.predictors, *(len(target.columns) + np.arange(guides.shape[1]))]
        bins = np.empty((len(features), len(subsample)), dtype=np.uint16)
        bin_counts, edges = np.empty(len(features), dtype=np.int64), {}
        for k, feature in enumerate(features):
            is_guide = k >= len(target.predictors)
            values = guides[:, k - len(target.predictors)].copy() if is_guide else subsample.column(feature)
            if not is_guide and target.columns[feature].type == "category":
                bins[k] = np.nan_to_num(values, nan=-1) + 1
                bin_counts[k] = len(target.columns[feature].labels) + 1
            else:
                edges[k] = _edges(values)
                bins[k], bin_counts[k] = kernels.bin_numbers(values, edges[k]), len(edges[k]) + 1
        unordered = np.array([k not in edges for k in range(len(features))], dtype=bool)

        if classes:
            order = np.argsort(response.astype(np.int16), kind="stable")
            bins, response = bins.take(order, axis=1), response[order]

        rules = target.min_leaf, _evidence(target, len(subsample))
        nodes = np.full((2 * (len(subsample) // target.min_leaf) + 1, END_LEAF + 1), -1, dtype=np.int32)
        node_count, self._tables = kernels.grow(
            bins, bin_counts, unordered, response, classes, *rules, bin_counts.max(initial=1), nodes
        )
        self.nodes = nodes[:node_count].copy()
        self._thresholds = np.zeros(len(self.nodes))
        split_on = self.nodes[:, FEATURE].copy()
        for k, feature in enumerate(features):
            self.nodes[split_on == k, FEATURE] = feature
            if k in edges:
                ordered = (split_on == k) & (self.nodes[:, TABLE] < 0)
                self._thresholds[ordered] = edges[k][self.nodes[ordered, CUT]]
        if self.nodes[:, FEATURE].max() < len(target.columns):
            self._guides = None

    @property
    def leaf_count(self) -> int:
        return int(self.nodes[0, END_LEAF])

    def leaves(self, rows: Rows) -> np.ndarray:
        guides = self._guides(rows) if self._guides else np.empty((len(rows), 1))
        return kernels.locate(rows.values, rows.index, guides, self.nodes, self._thresholds, self._tables)


def _evidence(target: Target, records: int) -> float:
    if not target.prune:
        return _IF_UNPRUNED
    return _IF_FEW_RECORDS if records < _FEW_RECORDS and not target.rough else EVIDENCE


def _edges(values: np.ndarray) -> np.ndarray:
    """Upper ends of the bins: each value if there are few, else quantiles, finer in the tails."""
    some = values[:: max(1, len(values) // _BINNING_SAMPLE)]
    some = np.sort(np.where(np.isnan(some), -np.inf, some))
    distinct = np.unique(some)
    if len(distinct) > _BINS:
        shares = (1 - np.cos(np.linspace(0, np.pi, _BINS + 1)[1:-1])) / 2
        distinct = np.unique(some[(shares * len(some)).astype(int)])
    return np.union1d(distinct, [-np.inf])


def _fit_guides(target: Target, regressors: Regressors, subsample: Rows) -> np.ndarray:
    """For a number, predictions of it and of each tail; for labels, what best separates the common ones."""
    classes, response = target.column.categorical, subsample.column(target.position)
    if classes:
        counts = np.bincount(response.astype(int))
        common = np.argsort(-counts, kind="stable")[: min(4 * _MAX_GUIDES, np.count_nonzero(counts))]
        responses = (response[:, None] == common).astype(float)
    else:
        low, high = np.quantile(response, [_TAIL, 1 - _TAIL])
        responses = np.column_stack([response, response <= low, response > high])
    squares, products = regressors.cross_products(subsample, responses - responses.mean(axis=0))
    root = inverse_root(squares + regressors.ridge(target.columns, target.min_leaf))
    effects = root.T @ products
    if classes:
        effects = np.linalg.svd(effects, full_matrices=False)[0][:, : max(1, min(_MAX_GUIDES, len(common) - 1))]
    return root @ effects
