"""Quick, seeded forms of `make coverage`. The bounds allow for the Monte Carlo error of 80 repetitions."""

import pytest

from censussyn.studies import designs, si_reiter


@pytest.mark.parametrize("follows", [False, True], ids=["at random", "nonresponse follows the replaced column"])
def test_intervals_cover_on_the_papers_population(usual_blocks, follows):
    table = si_reiter.study(4_000, nonresponse_follows_y4=follows).repeat(80, seed=1).compute(scheduler="sync")
    assert len(table) == 12
    assert 0.925 <= table.coverage.mean() <= 0.975
    assert table.coverage.min() >= 0.87
    assert 0.85 < table.variance_ratio.mean() < 1.25


def test_intervals_cover_in_a_two_stage_release_from_a_survey(usual_blocks):
    table = designs.survey_study("two-stage", records=500).repeat(100, seed=1).compute(scheduler="sync")
    assert 0.92 <= table.coverage.mean() <= 0.98
    assert table.variance_ratio.min() > 0.75


def test_tests_keep_their_size_with_unequal_strata_and_have_power(usual_blocks):
    def rates(repetitions, effect):
        return designs.rejection_rates("census, unequal strata", repetitions, 1, effect).compute(scheduler="sync")

    assert rates(60, 0).max() <= 0.12
    assert rates(5, 0.4).min() == 1


def test_intervals_cover_when_households_are_sampled(usual_blocks):
    table = designs.household_study("normal", households=600).repeat(30, seed=1).compute(scheduler="sync")
    assert table.coverage.mean() >= 0.9
    assert 0.7 < table.variance_ratio.median() < 1.5
