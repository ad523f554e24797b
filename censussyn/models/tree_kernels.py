"""Compiled loops that grow a tree on binned predictors, and send records down it."""

import numpy as np
from numba import njit

# The columns of a table of nodes. A leaf has no feature; a node's children are `CHILD` and `CHILD + 1`.
FEATURE, CUT, TABLE, CHILD, PARENT, FIRST_LEAF, END_LEAF = range(7)
_MAX_DEPTH = 80
# Sorting L levels by pure noise and cutting at the best place gains about this much for each level.
_GAIN_PER_LEVEL = 0.64


@njit(nogil=True, cache=True)
def _sort_by(items: np.ndarray, keys: np.ndarray) -> None:
    if len(items) > 48:
        items[:] = items[np.argsort(keys[items], kind="mergesort")]
        return
    for at in range(1, len(items)):
        item, to = items[at], at
        while to and keys[items[to - 1]] > keys[item]:
            items[to] = items[to - 1]
            to -= 1
        items[to] = item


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
    axis = np.sqrt(totals) * np.cos(2.4 * np.arange(len(totals)))
    for _ in range(3):
        mean = (axis * totals).sum() / totals.sum()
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
                cells[cell_count] = bin_, label, 0, latest[bin_]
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
    best, cut, left = 0.0, 0, 0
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
            if gain > best:
                best, cut = gain, at + 1
    return best, cut, used


@njit(nogil=True, cache=True)
def _class_totals(response: np.ndarray) -> np.ndarray:
    ends = np.append(np.flatnonzero(response[1:] != response[:-1]) + 1, len(response))
    ends[1:] -= ends[:-1].copy()
    return ends


@njit(nogil=True, cache=True)
def _chi_squared_scale(totals: np.ndarray) -> tuple[float, float]:
    """The unit and degrees of freedom with which a meaningless split's Gini gain is about chi-squared."""
    shares = totals / totals.sum()
    second, third = (shares**2).sum(), (shares**3).sum()
    freedom = (1 - second) ** 2 / max(second - 2 * third + second**2, 1e-300)
    return (1 - second) / freedom, freedom


@njit(nogil=True, cache=True)
def grow(
    bins: np.ndarray, bin_counts: np.ndarray, unordered: np.ndarray, response: np.ndarray,
    classes: bool, min_leaf: int, evidence: float,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The table of nodes, and for each split on labels a run of flags for the levels that go right.

    A split must beat chance by `evidence` standard normal deviates. With `classes`, `response` is sorted.
    Leaves are numbered from left to right, so a node's leaves are a range.
    """
    records, widest = len(response), max(1, bin_counts.max()) if len(bin_counts) else 1
    nodes = np.full((2 * (records // min_leaf) + 2, 7), -1, np.int32)
    tables, table_end = np.empty(1024, np.uint8), 0
    all_rows, spare = np.arange(records).astype(np.int32), np.empty(records, np.int32)
    order, best_order = np.empty(widest, np.int64), np.empty(widest, np.int64)
    sizes, latest, sums = np.empty(widest, np.int64), np.empty(widest, np.int64), np.empty(widest)
    cells, on_left = np.empty((records, 4), np.int64), np.empty(records, np.int64)
    goes_right, totals = np.empty(widest, np.uint8), np.zeros(1, np.int64)

    pending, node_count, leaf_count = [(0, 0, records, 0)], 1, 0
    while pending:
        node, start, stop, depth = pending.pop()
        rows = all_rows[start:stop]
        nodes[node, FIRST_LEAF] = leaf_count
        centred = response[rows]
        feature, cut, used = -1, 0, 0
        if len(rows) >= 2 * min_leaf and depth < _MAX_DEPTH and centred.min() < centred.max():
            if classes:
                totals = _class_totals(centred)
                unit, freedom = _chi_squared_scale(totals)
            else:
                centred -= centred.mean()
                unit, freedom = (centred * centred).mean(), 1.0
            best = freedom * max(0.0, 1 - 2 / (9 * freedom) + evidence * np.sqrt(2 / (9 * freedom))) ** 3
            for k in range(len(bins)):
                if classes:
                    gain, its_cut, its_used = _split_classes(
                        bins[k], bin_counts[k], unordered[k], rows, totals,
                        min_leaf, order, sizes, sums, cells, latest, on_left,
                    )  # fmt: skip
                else:
                    gain, its_cut, its_used = _split_numbers(
                        bins[k], bin_counts[k], unordered[k], rows, centred, min_leaf, order, sizes, sums
                    )
                if its_cut == 0 or unit <= 0:
                    continue
                # Chance can gain only a share of the impurity that a split leaves behind.
                unexplained = max(0.0, 1 - gain / (unit * freedom * len(rows)))
                merit = gain / unit - unordered[k] * _GAIN_PER_LEVEL * (its_used - 2) * unexplained
                if merit > best:
                    best, feature, cut, used = merit, k, its_cut, its_used
                    best_order[:used] = order[:used]
        if feature < 0:
            leaf_count += 1
            nodes[node, END_LEAF] = leaf_count
            continue

        goes_right[: bin_counts[feature]] = 2
        goes_right[best_order[:cut]] = 0
        goes_right[best_order[cut:used]] = 1
        left = right = 0
        for row in rows:
            if goes_right[bins[feature, row]]:
                spare[right] = row
                right += 1
            else:
                rows[left] = row
                left += 1
        rows[left:] = spare[:right]
        if unordered[feature]:
            while table_end + widest > len(tables):
                tables = np.concatenate((tables, tables))
            nodes[node, TABLE] = table_end
            for level in range(bin_counts[feature]):
                # A level that this node never saw joins the larger side.
                tables[table_end] = (right > left) if goes_right[level] == 2 else goes_right[level] == 1
                table_end += 1
        nodes[node, FEATURE], nodes[node, CHILD] = feature, node_count
        nodes[node, CUT] = (best_order[cut - 1] + best_order[cut] - 1) // 2
        nodes[node_count : node_count + 2, PARENT] = node
        pending.append((node_count + 1, start + left, stop, depth + 1))
        pending.append((node_count, start, start + left, depth + 1))
        node_count += 2

    for node in range(node_count - 1, -1, -1):
        if nodes[node, FEATURE] >= 0:
            nodes[node, END_LEAF] = nodes[nodes[node, CHILD] + 1, END_LEAF]
    return nodes[:node_count].copy(), tables[:table_end].copy()


@njit(nogil=True, cache=True)
def locate(
    values: np.ndarray, index: np.ndarray, guides: np.ndarray,
    nodes: np.ndarray, thresholds: np.ndarray, tables: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The leaf of each row. Features beyond the columns of `values` are columns of `guides`."""
    leaves, width = np.empty(len(index), np.int64), values.shape[1]
    for at in range(len(index)):
        row, node = index[at], 0
        while nodes[node, FEATURE] >= 0:
            feature = nodes[node, FEATURE]
            value = values[row, feature] if feature < width else guides[at, feature - width]
            if nodes[node, TABLE] < 0:
                node = nodes[node, CHILD] + (value > thresholds[node])
            else:
                level = 0 if np.isnan(value) else int(value) + 1
                node = nodes[node, CHILD] + tables[nodes[node, TABLE] + level]
        leaves[at] = nodes[node, FIRST_LEAF]
    return leaves


@njit(nogil=True, cache=True)
def bin_numbers(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The number of edges below each value; none for NaN."""
    bins = np.empty(len(values), np.uint16)
    for at in range(len(values)):
        low, span = 0, len(edges)
        while span > 1:
            half = span // 2
            low += half * (values[at] > edges[low + half - 1])
            span -= half
        bins[at] = low + (values[at] > edges[low])
    return bins
