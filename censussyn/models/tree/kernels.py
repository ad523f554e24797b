"""Compiled loops that grow a tree on binned predictors, and send records down it.

Plain loops stand where array expressions would read better, since those take numba many times longer to compile.
"""

import numpy as np
from numba import njit
from numpy import uint64

from censussyn.models.blocks import Blocks, column_of

# The columns of a table of nodes. A leaf has no feature; a node's children are `CHILD` and `CHILD + 1`.
FEATURE, CUT, TABLE, CHILD, PARENT, FIRST_LEAF, END_LEAF = range(7)
_MAX_DEPTH = 80
_BATCH = 16_384
_UNSEEN = 2
_MANY_CLASSES = 16
# Sorting L levels by pure noise and cutting at the best place gains about this much for each level.
_GAIN_PER_LEVEL, _VARIANCE_PER_LEVEL = 0.64, 0.9


@njit(nogil=True, cache=True)
def _sort_by(items: np.ndarray, keys: np.ndarray) -> None:
    """Shell's sort: in place, and quick on the few levels that most nodes have."""
    gap = 1
    while gap < len(items) // 3:
        gap = 3 * gap + 1
    while gap:
        for at in range(gap, len(items)):
            item, to = items[at], at
            while to >= gap and keys[items[to - gap]] > keys[item]:
                items[to] = items[to - gap]
                to -= gap
            items[to] = item
        gap //= 3


@njit(nogil=True, cache=True)
def _occupied(sizes: np.ndarray, bin_count: int, order: np.ndarray) -> int:
    found = 0
    for bin_ in range(bin_count):
        if sizes[bin_]:
            order[found] = bin_
            found += 1
    return found


@njit(nogil=True, cache=True)
def _split_numbers(
    bins: np.ndarray, bin_count: int, unordered: bool, rows: np.ndarray, centred: np.ndarray,
    min_leaf: int, order: np.ndarray, sizes: np.ndarray, sums: np.ndarray,
) -> tuple[float, int, int]:  # fmt: skip
    """The best fall in squared error, the bins that go left, and the bins in use, which `order` lists."""
    sizes[:bin_count], sums[:bin_count] = 0, 0.0
    for at in range(len(rows)):
        bin_ = bins[rows[at]]
        sizes[bin_] += 1
        sums[bin_] += centred[at]
    used = _occupied(sizes, bin_count, order)
    for bin_ in order[:used]:
        sums[bin_] /= sizes[bin_]
    if unordered:
        _sort_by(order[:used], sums)
    best, cut, left, total = 0.0, 0, 0, 0.0
    for at in range(used - 1):
        left += sizes[order[at]]
        total += sums[order[at]] * sizes[order[at]]
        right = len(rows) - left
        if min(left, right) >= min_leaf:
            gain = total * total * len(rows) / left / right
            if gain > best:
                best, cut = gain, at + 1
    return best, cut, used


@njit(nogil=True, cache=True)
def _score_levels(
    cells: np.ndarray, levels: np.ndarray, sizes: np.ndarray, totals: np.ndarray, scores: np.ndarray
) -> None:
    """Place levels along the first principal axis of their class shares (Coppersmith et al. 1999)."""
    axis = np.empty(len(totals))
    for label in range(len(totals)):
        axis[label] = np.sqrt(totals[label]) * np.cos(2.4 * label)
    for _ in range(3):
        mean, records = 0.0, 0
        for label in range(len(totals)):
            mean += axis[label] * totals[label]
            records += totals[label]
        mean /= records
        for level in levels:
            scores[level] = -mean
        for cell in range(len(cells)):
            scores[cells[cell, 0]] += axis[cells[cell, 1]] * cells[cell, 2] / sizes[cells[cell, 0]]
        axis[:] = 0.0
        for cell in range(len(cells)):
            axis[cells[cell, 1]] += scores[cells[cell, 0]] * cells[cell, 2]


@njit(nogil=True, cache=True)
def _split_classes(
    bins: np.ndarray, bin_count: int, unordered: bool, rows: np.ndarray, totals: np.ndarray,
    min_leaf: int, order: np.ndarray, sizes: np.ndarray, scores: np.ndarray,
    cells: np.ndarray, latest: np.ndarray, on_left: np.ndarray,
) -> tuple[float, int, int]:  # fmt: skip
    """As `_split_numbers`, for the Gini index. Its cost doesn't grow with bins times classes.

    Rows come sorted by class, so the non-empty (bin, class, count, bin's previous cell) are listed in a pass.
    """
    sizes[:bin_count], latest[:bin_count] = 0, -1
    cell_count, start = 0, 0
    for label in range(len(totals)):
        first_cell = cell_count
        for at in range(start, start + totals[label]):
            bin_ = bins[rows[at]]
            if latest[bin_] < first_cell:
                cells[cell_count, 0], cells[cell_count, 1] = bin_, label
                cells[cell_count, 2], cells[cell_count, 3] = 0, latest[bin_]
                latest[bin_] = cell_count
                cell_count += 1
            cells[latest[bin_], 2] += 1
        start += totals[label]
    for cell in range(cell_count):
        sizes[cells[cell, 0]] += cells[cell, 2]
    used = _occupied(sizes, bin_count, order)
    if unordered and used > 2:
        _score_levels(cells[:cell_count], order[:used], sizes, totals, scores)
        _sort_by(order[:used], scores)

    left_squares, right_squares = 0, 0
    for label in range(len(totals)):
        on_left[label] = 0
        right_squares += totals[label] ** 2
    unsplit = right_squares / len(rows)
    best, best_rank, cut, left = 0.0, 0.0, 0, 0
    for at in range(used - 1):
        cell = latest[order[at]]
        while cell >= 0:
            label, count = cells[cell, 1], cells[cell, 2]
            left_squares += count * (2 * on_left[label] + count)
            right_squares -= count * (2 * (totals[label] - on_left[label]) - count)
            on_left[label] += count
            cell = cells[cell, 3]
        left += sizes[order[at]]
        right = len(rows) - left
        if min(left, right) >= min_leaf:
            gain = left_squares / left + right_squares / right - unsplit
            # Among many classes, peeling off one gains as much as halving them, and makes the tree a chain.
            rank = gain * np.sqrt(np.sqrt(left * right)) if len(totals) > _MANY_CLASSES else gain
            if rank > best_rank:
                best, best_rank, cut = gain, rank, at + 1
    return best, cut, used


@njit(nogil=True, cache=True)
def _describe_classes(response: np.ndarray, rows: np.ndarray, totals: np.ndarray) -> tuple[int, float, float]:
    """Count each class into `totals`. Returns how many there are, and the unit and degrees of freedom with
    which a meaningless split's Gini gain is about chi-squared."""
    classes = 0
    for at in range(len(rows)):
        if at == 0 or response[rows[at]] != response[rows[at - 1]]:
            totals[classes] = 0
            classes += 1
        totals[classes - 1] += 1
    if classes == 1:
        return 1, 0.0, 1.0
    second = third = 0.0
    for label in range(classes):
        share = totals[label] / len(rows)
        second += share * share
        third += share * share * share
    freedom = (1 - second) ** 2 / max(second - 2 * third + second * second, 1e-300)
    return classes, (1 - second) / freedom, freedom


@njit(nogil=True, cache=True)
def _describe_numbers(response: np.ndarray, rows: np.ndarray, centred: np.ndarray) -> float:
    """Write the values less their mean into `centred`, and return their variance."""
    total = squares = 0.0
    for at in range(len(rows)):
        centred[at] = response[rows[at]] - response[rows[0]]
        total += centred[at]
    for at in range(len(rows)):
        centred[at] -= total / len(rows)
        squares += centred[at] * centred[at]
    return squares / len(rows)


@njit(nogil=True, cache=True)
def _describe_spread(centred: np.ndarray) -> float:
    """Turn centred values into their centred distances from the mean (Levene's test), and return their variance."""
    total = squares = 0.0
    for at in range(len(centred)):
        total += abs(centred[at])
    mean = total / len(centred)
    for at in range(len(centred)):
        centred[at] = abs(centred[at]) - mean
        squares += centred[at] * centred[at]
    return squares / len(centred) if squares > 1e-12 * mean * total else 0.0


@njit(nogil=True, cache=True)
def _partition(rows: np.ndarray, bins: np.ndarray, goes_right: np.ndarray, spare: np.ndarray) -> int:
    """Move the rows that go left to the front, keeping each side's order, and return their number."""
    left = right = 0
    for row in rows:
        side = goes_right[bins[row]]
        spare[right] = rows[left] = row
        right += side
        left += 1 - side
    for at in range(right):
        rows[left + at] = spare[at]
    return left


@njit(nogil=True, cache=True)
def _by_chance(gain: float, levels: int, records: int, freedom: float, impurity: float, evidence: float) -> float:
    """What sorting so many levels before the cut may have gained by chance. `impurity` is 0 for numbers."""
    if not levels:
        return 0.0
    # Where most levels lack the rarer classes, a cut gains nearly all that lies between the levels.
    each = max(_GAIN_PER_LEVEL, 1 - records * impurity / levels / 4) if impurity else _GAIN_PER_LEVEL
    # Among many classes, the levels are sorted along the axis that suits them best.
    by_axis = np.sqrt(levels) * (np.sqrt(freedom) - 1)
    spread = np.sqrt(2 * freedom + _VARIANCE_PER_LEVEL * levels) - np.sqrt(2 * freedom)
    # Chance can gain only a share of what a split leaves unexplained, and the levels use up records, as in an F test.
    spare = records - 2 * levels
    unexplained = min(1.0, max(0.0, records - gain / freedom) / spare) if spare > 0 else 1.0
    return (each * levels + by_axis + evidence * spread) * unexplained


@njit(nogil=True, cache=True)
def grow(
    bins: np.ndarray, bin_counts: np.ndarray, unordered: np.ndarray, response: np.ndarray,
    classes: bool, min_leaf: int, evidence: float, widest: int, nodes: np.ndarray,
) -> tuple[int, np.ndarray]:  # fmt: skip
    """Fill `nodes`. Returns their number, and for each split on labels a run of flags for those that go right.

    A split must beat chance by `evidence` standard normal deviates. With `classes`, `response` is sorted.
    Numbers are split by their mean or by their spread: short hours mark the young and the old alike.
    Leaves are numbered from left to right, so a node's leaves are a range.
    """
    records = len(response)
    all_rows, spare, centred = np.empty(records, np.uint32), np.empty(records, np.uint32), np.empty(records)
    for row in range(records):
        all_rows[row] = row
    order, best_order = np.empty(widest, np.int64), np.empty(widest, np.int64)
    sizes, latest, sums = np.empty(widest, np.int64), np.empty(widest, np.int64), np.empty(widest)
    cells, on_left, totals = np.empty((records, 4), np.int64), np.empty(records, np.int64), np.empty(records, np.int64)
    goes_right, tables, table_end = np.empty(widest, np.uint8), np.zeros(widest, np.uint8), 0

    pending, node_count, leaf_count = [(0, 0, records, 0)], 1, 0
    while pending:
        node, start, stop, depth = pending.pop()
        rows = all_rows[start:stop]
        nodes[node, FIRST_LEAF] = leaf_count
        class_count, unit, freedom = 0, 0.0, 1.0
        if len(rows) >= 2 * min_leaf and depth < _MAX_DEPTH:
            if classes:
                class_count, unit, freedom = _describe_classes(response, rows, totals)
            else:
                unit = _describe_numbers(response, rows, centred)
        # Wilson and Hilferty's approximation to a quantile of chi-squared.
        best = freedom * max(0.0, 1 - 2 / (9 * freedom) + evidence * np.sqrt(2 / (9 * freedom))) ** 3
        feature, cut, used = -1, 0, 0
        for trial in range(len(bins) * (1 if classes else 2) if unit > 0 else 0):
            k = trial % len(bins)
            if trial == len(bins):
                unit = _describe_spread(centred[: len(rows)])
                if unit <= 0:
                    break
            if classes:
                gain, its_cut, its_used = _split_classes(
                    bins[k], bin_counts[k], unordered[k], rows, totals[:class_count],
                    min_leaf, order, sizes, sums, cells, latest, on_left,
                )  # fmt: skip
            else:
                gain, its_cut, its_used = _split_numbers(
                    bins[k], bin_counts[k], unordered[k], rows, centred, min_leaf, order, sizes, sums
                )
            levels = unordered[k] * max(0, its_used - 2)
            merit = gain / unit - _by_chance(gain / unit, levels, len(rows), freedom, unit * classes, evidence)
            if its_cut and merit > best:
                best, feature, cut, used = merit, k, its_cut, its_used
                order, best_order = best_order, order
        if feature < 0:
            leaf_count += 1
            nodes[node, END_LEAF] = leaf_count
            continue

        goes_right[:] = _UNSEEN
        for at in range(used):
            goes_right[best_order[at]] = at >= cut
        left = _partition(rows, bins[feature], goes_right, spare)
        if unordered[feature]:
            if table_end + widest > len(tables):
                tables, filled = np.empty(2 * len(tables), np.uint8), tables
                for at in range(table_end):
                    tables[at] = filled[at]
            nodes[node, TABLE] = table_end
            for level in range(bin_counts[feature]):
                # A level that this node never saw joins the larger side.
                tables[table_end] = 2 * left < len(rows) if goes_right[level] == _UNSEEN else goes_right[level] == 1
                table_end += 1
        nodes[node, FEATURE], nodes[node, CHILD] = feature, node_count
        nodes[node, CUT] = (best_order[cut - 1] + best_order[cut] - 1) // 2
        nodes[node_count, PARENT] = nodes[node_count + 1, PARENT] = node
        pending.append((node_count + 1, start + left, stop, depth + 1))
        pending.append((node_count, start, start + left, depth + 1))
        node_count += 2

    for node in range(node_count - 1, -1, -1):
        if nodes[node, FEATURE] >= 0:
            nodes[node, END_LEAF] = nodes[nodes[node, CHILD] + 1, END_LEAF]
    return node_count, tables[:table_end]


@njit(nogil=True, cache=True)
def locate(blocks: Blocks, nodes: np.ndarray, thresholds: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """The leaf of each record.

    A batch of them is divided node by node and without branching, since no processor can predict a tree.
    """
    leaves = np.empty(len(blocks[0].places), np.int64)
    members, spare = np.empty(_BATCH, np.uint32), np.empty(_BATCH, np.uint32)
    pending = np.empty((_MAX_DEPTH + 2, 3), np.int64)
    for first in range(0, len(leaves), _BATCH):
        count = min(_BATCH, len(leaves) - first)
        for place in range(count):
            members[place] = first + place
        pending[0, 0], pending[0, 1], pending[0, 2], top = 0, 0, count, 0
        while top >= 0:
            node, start, stop = pending[top, 0], uint64(pending[top, 1]), uint64(pending[top, 2])
            feature, table, threshold = nodes[node, FEATURE], nodes[node, TABLE], thresholds[node]
            top -= 1
            if feature < 0:
                for place in range(start, stop):
                    leaves[members[place]] = nodes[node, FIRST_LEAF]
                continue
            left, right = start, uint64(0)
            values, index = column_of(blocks, feature, 0, len(leaves))
            for place in range(start, stop):
                at = members[place]
                value = values[uint64(index[at])]
                if table < 0:
                    side = uint64(value > threshold)
                else:
                    side = uint64(tables[uint64(table + 1 + int(value if value > -1 else -1.0))])
                members[left] = spare[right] = at
                left, right = left + uint64(1) - side, right + side
            for place in range(right):
                members[left + place] = spare[place]
            for child, low, high in ((1, left, stop), (0, start, left)):
                if high > low:
                    top += 1
                    pending[top, 0], pending[top, 1], pending[top, 2] = nodes[node, CHILD] + child, low, high
    return leaves
