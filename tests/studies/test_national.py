"""The simulated national census, and the command that writes it."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import command

from censussyn.studies.national import writing
from censussyn.studies.national.country import Country

RECORDS = 70_001
FILES = ["census.parquet", "release.toml", "truth.parquet"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("national")
    assert command("simulate-census", folder, "--records", RECORDS)[0] == 0
    return folder


@pytest.fixture(scope="module")
def truth(folder):
    return pd.read_parquet(folder / "truth.parquet")


@pytest.fixture(scope="module")
def census(folder):
    return pd.read_parquet(folder / "census.parquet")


def beside_head(truth, role):
    return truth[truth.role == role].merge(truth[truth.role == "head"], on="household", suffixes=("", "_head"))


@pytest.mark.parametrize("records", [1, 2, 49, 50, 51, 333])
def test_there_are_exactly_as_many_records_as_asked_for(records):
    assert sum(len(collected) for _, collected in writing.row_groups(records, 3)) == records


def test_row_groups_hold_whole_households(folder):
    file = pq.ParquetFile(folder / "census.parquet")
    first, second = (file.read_row_group(group)["household"].to_numpy() for group in range(file.num_row_groups))
    assert len(first) + len(second) == RECORDS
    assert first.max() < second.min()


@pytest.mark.parametrize(("records", "areas"), [(1_000, 50), (1_000_000, 500), (300_000_000, 2_400)])
def test_fifty_states_hold_an_area_for_each_two_thousand_records(records, areas):
    country = Country(records, np.random.default_rng(1))
    sizes = np.diff(country.area_ends, prepend=0)
    assert (len(sizes), len(set(country.state))) == (areas, 50)
    assert sizes.max() > 5 * sizes.min()


def test_a_household_has_one_reference_person_unless_it_is_an_institution(truth):
    households = truth.assign(is_head=truth.role == "head").groupby("household")
    institution = households.dwelling.first() == "institution"
    assert (households.is_head.sum() == ~institution).all()
    assert institution.any() and households.size()[institution].between(50, 300).all()
    assert 0.7 < households.is_head.first().mean() < 0.95


def test_relatives_have_likely_ages_and_partners_are_alike(truth):
    children, parents, spouses = (beside_head(truth, role) for role in ("child", "parent", "spouse"))
    assert (children.age_head - children.age).between(17, 45).all()
    assert (parents.age - parents.age_head).between(18, 45).all()
    assert (spouses.age - spouses.age_head).abs().median() <= 4
    assert (spouses.group == spouses.group_head).mean() > 0.85
    degrees = spouses[["education", "education_head"]].isin(["bachelor", "graduate"])
    assert degrees.corr().iloc[0, 1] > 0.25


def test_the_census_is_the_truth_with_gaps(census, truth):
    gaps = census.isna() & truth.notna()
    pd.testing.assert_frame_equal(census, truth.mask(gaps), check_dtype=False)
    shares = (gaps.sum() / truth.count()).drop(["earnings", "income"])
    assert set(shares[shares > 0].index) == {"education", "occupation", "hours", "wage", "interest", "tenure"}
    assert shares[shares > 0].between(0.03, 0.12).all()
    assert gaps.wage[truth.weeks > 0].mean() > 2 * gaps.wage[truth.weeks == 0].mean()


def test_totals_add_up_and_occupations_are_nested(census, truth):
    for frame in (census, truth):
        np.testing.assert_array_equal(frame.earnings, frame.wage + frame.business)
        np.testing.assert_array_equal(frame.income, frame.earnings + frame.interest + frame.pension + frame.benefits)
    broad = truth.groupby("occupation").occupation_group.nunique()
    assert len(broad) > 380 and (broad == 1).all()


def test_wages_have_zeros_heaps_a_long_tail_and_differ_by_area(truth):
    earners = truth[truth.wage > 0]
    assert 0.2 < (truth.wage.dropna() == 0).mean() < 0.5
    assert (earners.wage % 1000 == 0).mean() > 0.5
    assert earners.wage.max() > 25 * earners.wage.median()
    assert np.log(earners.groupby("area").wage.median()).std() > 0.1


def test_a_seed_gives_the_same_census_and_another_seed_another_population():
    first, again, other = (next(writing.row_groups(30_000, seed))[0] for seed in (1, 1, 2))
    assert first.equals(again)
    levels = [table.to_pandas().groupby("area").wage.mean() for table in (first, other)]
    assert abs(levels[0].corr(levels[1])) < 0.5


@pytest.mark.slow
def test_the_specification_passes_check(tmp_path, usual_blocks):
    command("simulate-census", tmp_path, "--records", 10_000, "--seed", 2)
    status, out, _ = command("check", tmp_path / "release.toml")
    assert status == 0
    assert "Replaced: age, marital, wage, tenure" in out


def test_only_an_earlier_simulated_census_is_overwritten(tmp_path):
    arguments = ("simulate-census", tmp_path, "--records")
    assert command(*arguments, 100)[0] == 0
    status, _, complaint = command(*arguments, 200)
    assert status == 2 and "--overwrite" in complaint
    assert command(*arguments, 200, "--overwrite")[0] == 0
    assert pq.read_metadata(tmp_path / "census.parquet").num_rows == 200
    (tmp_path / "release.toml").write_text("# mine")
    assert command(*arguments, 300, "--overwrite")[0] == 2
    assert (tmp_path / "release.toml").read_text() == "# mine"


def test_an_interruption_leaves_the_earlier_census_whole(tmp_path, monkeypatch):
    def interrupted(records, seed, whole=writing.row_groups):
        yield from whole(10, seed)
        raise KeyboardInterrupt

    command("simulate-census", tmp_path, "--records", 100)
    monkeypatch.setattr(writing, "row_groups", interrupted)
    assert command("simulate-census", tmp_path, "--records", 200, "--overwrite")[0] == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == FILES
    assert pq.read_metadata(tmp_path / "census.parquet").num_rows == 100


@pytest.mark.parametrize("arguments", [("--records", 0), ("--records", 10, "--seed", -1)])
def test_a_bad_size_or_seed_is_refused(tmp_path, arguments):
    status, _, complaint = command("simulate-census", tmp_path / "new", *arguments)
    assert status == 2 and arguments[-2] in complaint
    assert not (tmp_path / "new").exists()
