"""The compiled loops, against the plain NumPy that they stand for."""

import numpy as np
import pytest
from modelling import NUMBER, STREAM, category, fit, problem

from censussyn.models.blocks import gathered
from censussyn.models.protocol import Rows
from censussyn.models.tree import raking_kernels
from censussyn.models.tree.binning import binned
from censussyn.models.tree.lanes import zeros
from censussyn.models.tree.slots import bin_numbers


def test_a_number_s_bin_counts_the_edges_below_it_and_a_label_has_its_own():
    random = np.random.default_rng(0)
    few, every = random.integers(5, size=3_000), np.arange(3_000) % 128
    values = np.column_stack([random.pareto(1, 3_000), few, few, every, np.full(3_000, np.nan)])
    values[::7, :3], values[1::7, :2] = np.nan, -np.inf
    index = np.arange(100, 3_000)
    found = binned(Rows(values, np.arange(3_000), index), np.array([2, 0, 1, 3, 4]), np.array([5, 0, 0, 0, 0]))

    assert found.bins[0].tolist() == (np.nan_to_num(values[index, 2], nan=-1) + 1).tolist()
    assert found.counts[[0, 2, 3, 4]].tolist() == [6, 7, 130, 2]
    assert found.edges[2, :6].tolist() == [-np.inf, 0, 1, 2, 3, 4]
    for bins, edges, column in zip(found.bins[1:], found.edges[1:], [0, 1, 3, 4], strict=True):
        assert bins.tolist() == (values[index, column, None] > edges).sum(axis=1).tolist()
    assert np.bincount(found.bins[1])[1:].max() < 0.015 * len(index)


@pytest.mark.parametrize("width", [8, 32, 72])
def test_the_chances_and_their_excess(width):
    random = np.random.default_rng(0)
    shares = random.dirichlet(np.ones(width), 6).astype(np.float32)
    offsets, scores, powers = (
        random.normal(0, 0.2, shape).astype(np.float32) for shape in ((7, 8), (3, width), (9, width))
    )
    cells = random.integers([0, 3, 7, 12], [3, 7, 12, 16], (500, 4)).astype(np.uint32)
    leaves, groups = random.integers(6, size=500), random.integers(width, size=500)
    indicators = np.eye(16)[cells].sum(axis=1)
    weights = shares[leaves] * np.exp(indicators[:, :7] @ offsets[:, :3] @ scores + indicators[:, 7:] @ powers)
    cells = cells.T.copy()
    chances = raking_kernels.chances(cells, 2, leaves, shares, offsets, scores, powers)
    assert chances == pytest.approx(weights / weights.sum(axis=1, keepdims=True), rel=2e-3)

    excess = chances - np.eye(width)[groups]
    sums = zeros(shares.shape), zeros(offsets.shape), zeros(powers.shape), np.zeros(16, np.int64)
    raking_kernels.add_excess(chances, groups, leaves, cells, 2, scores, *sums)
    assert sums[0] == pytest.approx(np.eye(6)[leaves].T @ excess, abs=1e-4)
    assert sums[1][:, :3] == pytest.approx(indicators[:, :7].T @ excess @ scores.T, abs=1e-4)
    assert sums[2] == pytest.approx(indicators[:, 7:].T @ excess, abs=1e-4)
    assert sums[3].tolist() == indicators.sum(axis=0).tolist()


@pytest.mark.parametrize(
    "edges", [[-np.inf], [3.0], [-np.inf, 0, 1e-9, 2e-9, 1, 2, 50, 1e12, 1e13], np.arange(-99.0, 99)]
)
def test_a_number_s_bin_is_that_of_a_search_however_the_edges_are_spaced(edges):
    edges, random = np.array(edges), np.random.default_rng(0)
    values = np.concatenate([edges, np.nextafter(edges, np.inf), random.standard_cauchy(2_000) ** 5, [np.inf, -np.inf]])
    assert bin_numbers(values, edges).tolist() == np.searchsorted(edges, values).tolist()
    assert bin_numbers(np.array([np.nan]), edges).tolist() == [0]


@pytest.mark.parametrize("which", [[0, 1, 2], [0, 0, 2], [3, 1], []])
def test_added_columns_follow_their_records(which):
    values, index, added = np.arange(12.0).reshape(6, 2), np.array([1, 2, 3, 5]), -np.arange(8.0).reshape(2, 4)
    rows = Rows(values, np.arange(6), index).widened(added).take(np.array(which, dtype=np.intp))
    wanted = np.vstack([values[index].T, added])[:, which]
    assert gathered(rows.blocks, np.arange(4)).tolist() == wanted.tolist()
    assert [rows.column(at).tolist() for at in range(4)] == wanted.tolist()


def test_a_label_that_does_not_apply_is_drawn_for_as_an_unknown_one():
    """A reference person's label does not apply in a household that a replacement has left without one."""
    random = np.random.default_rng(0)
    label, x = random.integers(3, size=3_000), random.normal(size=3_000)
    target, rows = problem([NUMBER, category(3), NUMBER], label + x + random.normal(size=3_000), label, x)
    sampler, drawn = fit("cart", target, rows), []
    for rows.values[:, 1] in (np.nan, -np.inf):
        drawn.append(sampler.draw(rows, STREAM).tolist())
    assert drawn[0] == drawn[1]
