"""The degrees of freedom of a mean, total or ratio in a domain of few households."""

import numpy as np
import pytest
from scipy.special import stdtrit

from censussyn.compute.graphs import broadcast
from censussyn.query.queryable import Queryable
from censussyn.query.source import Block, Design, Source
from censussyn.spec.columns import Column


def households(home, area, age, fraction=0.1, depth=3, rule="census"):
    """Two copies that are the same, so that all of the df is the design's. The records are in two blocks."""
    design = {"_stratum": 0 * home, "_weight": np.full(len(home), 1 / fraction), "_cluster": home}
    held = design | {"area": area, "age": np.broadcast_to(age, (1, 1, 2 if depth else 1, len(age)))}
    columns = {
        "age": Column("age", "number"),
        "area": Column("area", "category", tuple(map(str, range(area.max() + 1)))),
    }
    parts = home <= home.max() / 2, home > home.max() / 2
    handles = [broadcast(Block({name: values[..., rows] for name, values in held.items()})) for rows in parts]
    sampled = broadcast(Design.of([home.max() + 1], [(home.max() + 1) / fraction], ["all"]))
    return Queryable(Source(columns, {"age": depth, "area": 0}, (1, 1, 2), rule, len(home), sampled, handles, True))


@pytest.fixture(scope="module")
def areas():
    """Thirty singles and ten couples; 200 singles; and twenty singles with a household of 30."""
    sizes = [[1] * 30 + [2] * 10, [1] * 200, [1] * 20 + [30]]
    home = np.repeat(np.arange(sum(map(len, sizes))), np.concatenate(sizes))
    return home, np.repeat(np.arange(3), list(map(sum, sizes))), np.random.default_rng(0).uniform(20, 80, len(home))


def test_the_df_is_half_the_effective_number_of_households_where_that_is_small(areas):
    release, expected = households(*areas), [((30 + 10 * 4) ** 2 / (30 + 10 * 16) - 1) / 2, 199, 3]
    for query in (release.mean("age", by="area"), release.total("age", by="area")):
        assert query.compute().df.tolist() == pytest.approx(expected)
    assert release.ratio("age", "age + 1", where="area == '0'").compute().df[0] == pytest.approx(expected[0])


@pytest.mark.parametrize("setting", [{"fraction": 1.0}, {"depth": 0}, {"rule": "partial"}])
def test_a_whole_census_an_unchanged_column_and_a_survey_keep_the_ordinary_df(areas, setting):
    rows = households(*areas, **setting).mean("age", by="area").compute()
    assert rows.df.tolist() == pytest.approx([39, 199, 20])


def test_the_mean_ages_of_small_areas_are_covered():
    """A household has one or two adults of an age and, if they are young, up to five children."""
    random, count, per_area = np.random.default_rng(1), 100_000, 20
    adults, adult_age = random.integers(1, 3, count), random.uniform(20, 90, count)
    children = np.minimum(random.geometric(0.45, count) - 1, 5) * (adult_age < 50)
    home = np.repeat(np.arange(count), sizes := adults + children)
    is_adult = np.arange(len(home)) - (sizes.cumsum() - sizes)[home] < adults[home]
    age = np.where(is_adult, adult_age[home], random.uniform(0, 18, len(home)))
    rows = households(home, home // per_area, age, fraction=0.001).mean("age", by="area").compute()
    by_t = (rows.estimate - age.mean()).abs() <= stdtrit(per_area - 1, 0.975) * rows.std_error
    assert by_t.mean() < 0.935 and 0.94 < ((rows.lower <= age.mean()) & (age.mean() <= rows.upper)).mean() < 0.97
