"""The shape of a classification or regression tree."""

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.regression.linear import Regressors, inverse_root
from censussyn.models.tree import kernels
from censussyn.models.tree.binning import binned
from censussyn.models.tree.kernels import CUT, END_LEAF, FEATURE, TABLE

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
        self._guides, guides = None, 0
        if guided and 1 < len(target.predictors) <= room:
            regressors = Regressors(target, subsample, _RECORDS_PER_GUIDE_TERM, room)
            self._guides = regressors.predictions(_fit_guides(target, regressors, subsample))
            subsample, guides = subsample.widened(self._guides(subsample)), self._guides.count

        features = np.append(np.array(target.predictors, np.intp), len(target.columns) + np.arange(guides))
        columns = [target.columns[at] for at in target.predictors]
        levels = np.array([len(its.labels) * (its.type == "category") for its in columns] + [0] * guides, np.intp)
        bins, bin_counts, edges = binned(subsample, features, levels)
        if classes:
            order = np.argsort(response.astype(np.int16), kind="stable")
            response = response[order]
            for of_feature in bins:  # in place, as a copy of them all would set the fit's peak memory
                of_feature[:] = of_feature[order]

        rules = target.min_leaf, _evidence(target, len(subsample))
        nodes = np.full((2 * (len(subsample) // target.min_leaf) + 1, END_LEAF + 1), -1, dtype=np.int32)
        node_count, self._tables = kernels.grow(
            bins, bin_counts, levels > 0, response, classes, *rules, bin_counts.max(initial=1), nodes
        )
        self.nodes = nodes[:node_count].copy()
        self._thresholds = np.zeros(len(self.nodes))
        splits = np.flatnonzero(self.nodes[:, FEATURE] >= 0)
        on_numbers = splits[self.nodes[splits, TABLE] < 0]
        self._thresholds[on_numbers] = edges[self.nodes[on_numbers, FEATURE], self.nodes[on_numbers, CUT]]
        self.nodes[splits, FEATURE] = features[self.nodes[splits, FEATURE]]
        if self.nodes[:, FEATURE].max() < len(target.columns):
            self._guides = None

    @property
    def leaf_count(self) -> int:
        return int(self.nodes[0, END_LEAF])

    def leaves(self, rows: Rows) -> np.ndarray:
        guided = rows.widened(self._guides(rows)) if self._guides else rows
        return kernels.locate(guided.blocks, self.nodes, self._thresholds, self._tables)


def _evidence(target: Target, records: int) -> float:
    if not target.prune:
        return _IF_UNPRUNED
    return _IF_FEW_RECORDS if records < _FEW_RECORDS and not target.rough else EVIDENCE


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
