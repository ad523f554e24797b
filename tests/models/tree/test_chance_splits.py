"""A tree that sorts sparse levels by their own records' values would hand those values back."""

import numpy as np
import pytest
from modelling import NUMBER, category, problem

from censussyn.models.tree.structure import Tree


@pytest.mark.parametrize(("records", "levels"), [(60, 30), (1_000, 500), (3_000, 500), (5_000, 2_400)])
@pytest.mark.parametrize("kind", ["number", "rare label", "even labels", "many labels"])
def test_many_levels_that_mean_nothing_are_not_split(kind, records, levels):
    random, split = np.random.default_rng(1), 0
    for _ in range(10):
        uniform = random.random(records)
        y = {"number": uniform, "rare label": uniform < 0.03, "even labels": uniform < 0.5}.get(kind, uniform * 20 // 1)
        columns = [NUMBER if kind == "number" else category(20), category(levels)]
        split += Tree(*problem(columns, y, random.integers(levels, size=records))).leaf_count > 1
    assert split <= 1


def test_sparse_levels_that_decide_the_label_are_split():
    occupation = np.random.default_rng(2).integers(400, size=800)
    target, rows = problem([category(2), category(400)], occupation % 2, occupation)
    assert set(np.unique(Tree(target, rows).leaves(rows) * 2 + occupation % 2)) in ({0, 3}, {1, 2})
