"""What a record is told of its housemates, worked by hand."""

import numpy as np
import pytest

from censussyn.ingest.households import Households
from censussyn.planning.aggregates import COUNT, FIRST, LACKING, MEAN, Aggregate, aggregate

WANTED = [Aggregate(MEAN, 1), Aggregate(FIRST, 1), Aggregate(LACKING, 1), Aggregate(COUNT, 1, 40)]
MEMBERS = np.array([[0, 40], [1, np.nan], [2, 10], [0, 70]])
TOLD = np.array([[10, 10, 1, 0], [25, 40, 0, 1], [40, 40, 1, 1], [np.nan, np.nan, 0, 0]])


@pytest.mark.parametrize("records", [4, 0])
def test_each_member_is_told_of_the_others_and_a_block_may_have_nobody(records):
    values = MEMBERS[:records]
    found = aggregate(values, Households.of(values[:, 0]), np.arange(records), WANTED)
    np.testing.assert_array_equal(found.T, TOLD[:records])
