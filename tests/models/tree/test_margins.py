"""The cells of a margin by one number, worked by hand."""

from dataclasses import replace

import numpy as np
import pytest
from modelling import NUMBER, category, problem

from censussyn.models.protocol import WantedMargins
from censussyn.models.tree.groups import Groups
from censussyn.models.tree.margins import Margins


@pytest.mark.parametrize(
    ("values", "wanted"),
    [
        ([7, 1, 7, 3], [2, 0, 2, 1]),
        ([5, 5, 5], [0, 0, 0]),
        ([2, np.nan, -np.inf, 1], [1, 3, 2, 0]),
        ([9, 8, 7, 6, 5, 4, 3, 2, 1], [2, 2, 2, 1, 1, 1, 0, 0, 0]),
        ([1, 2, 3, *[4] * 9], [0, 0, 0, *[1] * 9]),
    ],
    ids=["few values", "one value", "unknown and not applicable", "thirds", "a heap at the top"],
)
def test_a_number_falls_into_its_values_or_into_thirds(values, wanted):
    labels = np.arange(len(values)) % 2
    target, rows = problem([category(2), NUMBER], labels, np.array(values, dtype=float))
    margins = Margins(replace(target, margins=WantedMargins(False, asked=((1,),))), rows, Groups.of_labels(labels, 2))
    ((_, cells),) = margins.batches(rows)
    assert cells[0].tolist() == wanted and margins.starts[-1] == max(wanted) + 1
