import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import all_copies, problems_of, release_of, spec_for, stored

import censussyn as cs

COLUMNS = {
    "region": "category",
    "size": "integer",
    "rent": "number",
    "age": "integer",
    "pay": "number",
    "tax": "number",
}
HOUSEHOLDS = {"key": "home", "columns": ["region", "size", "rent"]}


def residents(count=900, seed=0):
    """In no order, so that a household's members are far apart."""
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 6, count)
    home = np.repeat(np.arange(count), sizes)
    means = random.normal(size=count)
    homes = {"region": random.choice(["a", "b"], count), "size": sizes, "rent": means + random.normal(size=count)}
    homes["rent"][random.random(count) < 0.1] = np.nan
    pay = 2 * means[home] + random.normal(size=len(home))
    tax = np.where(random.random(len(home)) < 0.2, np.nan, pay + random.normal(size=len(home)))
    frame = pd.DataFrame(
        {"home": [f"HOME-{n}" for n in home], **{name: values[home] for name, values in homes.items()}}
    )
    return frame.assign(age=random.integers(0, 90, len(home)), pay=pay, tax=tax).round(4).sample(frac=1, random_state=0)


def household_spec(folder, frame, **tables):
    usual = {
        "columns": COLUMNS,
        "households": HOUSEHOLDS,
        "impute": {"m1": 2, "m2": 2},
        "synthesize": {"columns": ["pay", "rent"], "m3": 2, "where": "age >= 50"},
        "sample": {"fraction": 0.5, "strata": ["region"]},
    }
    return spec_for(folder, frame, **usual | tables)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("households")
    release_of(household_spec(folder, residents()), folder / "out")
    return folder / "out"


def test_whole_households_are_released_under_new_keys(out):
    for copy in all_copies(cs.open_release(out)).values():
        homes = copy.groupby("home")
        assert (homes.size() == homes["size"].first()).all()
        assert (homes[HOUSEHOLDS["columns"]].nunique() == 1).all(axis=None)
        assert list(homes.groups) == list(range(1, homes.ngroups + 1))
    assert not any(b"HOME-" in path.read_bytes() for path in out.rglob("*") if path.is_file())


def test_variances_treat_households_as_clusters(out):
    release = cs.open_release(out)
    copy = release.frame().compute()
    totals = (copy.age * copy._weight).groupby([copy._stratum, copy.home]).sum().groupby("_stratum")
    variance = (totals.var() * totals.size() * (1 - 1 / copy.groupby("_stratum")._weight.first())).sum()
    (row,) = release.total("age").compute().itertuples()
    assert (row.std_error**2, row.df) == pytest.approx((variance, copy.home.nunique() - 2))


def test_stored_populations_agree_with_the_release_across_block_edges(out):
    sample = cs.open_populations(out).sample(0.5, strata="region")
    for ask in (lambda copies: copies.ols("tax ~ pay + rent"), lambda copies: copies.mean("pay", by="age > 60")):
        pd.testing.assert_frame_equal(ask(sample).compute(), ask(cs.open_release(out)).compute())
    with pytest.raises(cs.InputError, match="Whole households"):
        cs.open_populations(out).sample(0.5, strata="age").mean("pay").compute()


def test_two_files_give_the_same_release_as_one(out, tmp_path):
    frame = residents()
    homes = frame[["home", *HOUSEHOLDS["columns"]]].drop_duplicates("home")
    pd.concat([homes, homes[:1].assign(home="vacant")]).to_parquet(tmp_path / "homes.parquet")
    households = HOUSEHOLDS | {"path": str(tmp_path / "homes.parquet")}
    spec = household_spec(tmp_path, frame.drop(columns=HOUSEHOLDS["columns"]), households=households)
    release_of(spec, tmp_path / "out")
    xr.testing.assert_identical(stored(tmp_path / "out"), stored(out))
    assert "Left out 1 household(s) with no members." in cs.check(spec).decisions
    pd.concat([homes[1:], homes[5:6]]).to_parquet(tmp_path / "homes.parquet")
    message = problems_of(spec)
    assert "census.csv, row 2" in message and "not in the households' file" in message
    assert "homes.parquet, row 900: a household key that an earlier row" in message


def test_members_who_disagree_and_records_without_a_key_are_reported(tmp_path):
    frame = residents().sort_values(["size", "home"], ascending=False, ignore_index=True)
    frame.loc[1, "size"], frame.loc[20, "home"] = 4, None
    message = problems_of(household_spec(tmp_path, frame))
    assert "row 3: 1 record(s) break the rule that 'size' is the same throughout a household" in message
    assert "row 22: no household key" in message


@pytest.mark.parametrize("method", ["cart", "normal"])
def test_members_stay_alike_without_giving_each_other_away(tmp_path, usual_blocks, method):
    """All pay is replaced and nothing unchanged predicts it, so no average over the copies may either."""
    frame = residents(2_000).assign(row=lambda f: np.arange(len(f)))
    frame["tax"] = frame.tax.mask(frame.home.str[-1] < "5")
    tables = {
        "columns": {"row": "integer", "pay": "number", "tax": "number"},
        "households": {"key": "home"},
        "impute": {"m1": 2, "m2": 3, "method": method},
        "synthesize": {"columns": ["pay"], "method": method},
    }
    release = release_of(household_spec(tmp_path, frame, sample={"fraction": 1.0}, **tables), tmp_path / "out")
    copies = [copy.set_index("row").sort_index() for copy in all_copies(release).values()]
    unknown = (frame.home.str[-1] < "5").to_numpy()
    average = sum(copy[["pay", "tax"]] for copy in copies)[unknown]
    assert (average.corrwith(frame.set_index("row").pay[unknown]) ** 2).max() < 0.03

    def likeness(table):
        pairs = table[unknown].groupby("home").pay.agg(["first", "last", "size"]).query("size > 1")
        return pairs["first"].corr(pairs["last"])

    assert likeness(copies[0]) == pytest.approx(likeness(frame), abs=0.1)


def test_an_unchanged_household_total_is_refused(tmp_path):
    frame = residents().assign(rent=lambda f: f.groupby("home").pay.transform("sum").round(4))
    assert "'pay' is determined by 'rent'" in problems_of(
        household_spec(tmp_path, frame, synthesize={"columns": ["pay"]})
    )


def test_a_survey_may_name_its_households_as_clusters(tmp_path):
    spec = household_spec(tmp_path, residents(200), sample=None, survey={"clusters": "home"}, impute={"m1": 2})
    assert release_of(spec, tmp_path / "out").mean("age").compute().df[0] == 199
