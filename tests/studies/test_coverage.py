"""Quick, seeded forms of `make coverage`. The bounds allow for the Monte Carlo error of 80 repetitions."""

import pytest

from censussyn.studies import si_reiter


@pytest.mark.parametrize("follows", [False, True], ids=["at random", "nonresponse follows the replaced column"])
def test_intervals_cover_on_the_papers_population(usual_blocks, follows):
    table = si_reiter.study(4_000, nonresponse_follows_y4=follows).repeat(80, seed=1).compute(scheduler="sync")
    assert len(table) == 12
    assert 0.925 <= table.coverage.mean() <= 0.975
    assert table.coverage.min() >= 0.87
    assert 0.85 < table.variance_ratio.mean() < 1.25
