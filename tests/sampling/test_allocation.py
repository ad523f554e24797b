from collections import Counter

import numpy as np
import pytest
from scipy import stats

from censussyn import InputError
from censussyn.randomness import Stream
from censussyn.sampling.allocation import allocate
from censussyn.sampling.strata import Chooser, Strata, count_strata
from censussyn.spec.columns import Column
from censussyn.spec.model import SampleSpec

COLUMN = Column("s", "category", ("a", "b", "c"))


def sizes(population, **options):
    strata = Strata.from_counts([Counter({(float(h),): n for h, n in enumerate(population)})], [COLUMN])
    return allocate(SampleSpec(strata=["s"], **options), strata).tolist()


def test_allocations_equal_those_worked_by_hand():
    assert sizes([1000, 254, 46], fraction=0.1) == [100, 25, 5]
    assert sizes([1000, 254, 46], size=100) == [77, 20, 3]  # 76.92, 19.54 and 3.54
    assert sizes([1000, 254, 46], size=100, allocation="equal") == [34, 33, 33]
    assert sizes([1000, 254, 46], size={"c": 46, "a": 2, "b": 9}) == [2, 9, 46]
    assert sizes([1000, 254, 46], fraction=0.01, min_per_stratum=4) == [10, 4, 4]


@pytest.mark.parametrize(
    ("population", "options", "message"),
    [
        ([100, 100, 1], {"fraction": 0.5}, "Merge it with another"),
        ([100, 100, 9], {"size": 60, "allocation": "equal"}, "larger than its stratum in «c: 20 of 9»"),
        ([100, 100, 9], {"size": 600}, "larger than the census"),
        ([100, 100, 9], {"size": {"a": 5, "b": 5}}, "Add «c»"),
    ],
)
def test_impossible_samples_are_refused(population, options, message):
    with pytest.raises(InputError, match=message):
        sizes(population, **options)


def test_every_pair_of_a_stratum_is_equally_likely_however_the_census_is_split():
    keys = np.array([0, 1, 0, 0, 1, 0, 1, 0, 0.0])[:, None]
    parts = [keys[:4], keys[4:]]
    strata = Strata.from_counts([count_strata(part) for part in parts], [COLUMN])
    pairs = Counter()
    for seed in range(1_500):
        picks = [Chooser(strata, np.array([2, 3]), Stream.from_seed(seed), at).choose(parts[at]) for at in (0, 1)]
        chosen, stratum, rows = (np.concatenate(pair) for pair in zip(*picks, strict=True))
        chosen[len(picks[0][0]) :] += 4
        assert sorted(rows + 2 * stratum) == [0, 1, 2, 3, 4]
        pairs[tuple(chosen[stratum == 0])] += 1
    assert len(pairs) == 15
    assert stats.chisquare(list(pairs.values())).pvalue > 0.01
