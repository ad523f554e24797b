"""Stored outputs still open. The pickled models of version 0.3.0 name modules that no longer exist."""

import json
import shutil

import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, all_copies, command
from scipy.special import stdtrit

import censussyn as cs
from censussyn.io.store import Store


def unpacked(name, folder):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / f"0.3.0-{name}.zip", folder)
    return folder


@pytest.fixture(params=["households", "survey"])
def old(request, tmp_path):
    return unpacked(request.param, tmp_path / "out")


def with_households_df(means, release):
    """The stored means by sex came before the safeguard for few households, which is worked here from the records."""
    people = pd.concat(all_copies(release).values(), keys=range(len(all_copies(release))), names=["copy"])
    units = people.dropna(subset="income").groupby(["sex", "copy", "_cluster"], observed=True)
    units = units.agg(stratum=("_stratum", "first"), own=("_weight", "first"), whole=("_weight", "sum"))

    def effective(weights):
        squares, fourths = ((weights**p).groupby(["sex", "copy"]).sum().groupby("sex").mean() for p in (2, 4))
        return squares**2 / fourths - 1

    by_copy = units.groupby(["sex", "copy"]).stratum
    before = (by_copy.size() - by_copy.nunique()).groupby("sex").mean()
    before = before.mask(effective(units.own) < before.clip(upper=30), effective(units.own))
    halved = (effective(units.whole) / 2).clip(lower=3)
    assert (halved < before.clip(upper=30)).all()
    df = 1 / (1 / means.df + (1 / halved - 1 / before)[means.sex].to_numpy())
    reach = stdtrit(df, 0.975) * means.std_error
    return means.assign(df=df, lower=means.estimate - reach, upper=means.estimate + reach)


def assert_as_stored(table, path, of_households=None):
    found = table.drop(columns="note", errors="ignore")
    expected = pd.read_csv(path) if of_households is None else with_households_df(pd.read_csv(path), of_households)
    if "df" in expected:
        # 0.3.0 gave one mean of the survey a df of 0.006 and no bounds. Its m1 is 3, so the floor is 2.
        vast = expected.df < 0.01
        reach = 4.302653 * expected.std_error
        floored = expected.assign(df=2.0, lower=expected.estimate - reach, upper=expected.estimate + reach)
        expected = expected.mask(vast, floored, axis=0)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_categorical=False)


def test_queries_give_the_answers_that_they_gave(old):
    release = cs.open_release(old)
    of_households = release if (old / "confidential/populations.zarr").exists() else None
    assert_as_stored(release.mean("income", by="sex").compute(), old / "expected/mean.csv", of_households)
    assert_as_stored(release.ols("income ~ age + sex").compute(), old / "expected/ols.csv")
    assert release.verify() == (old / "expected/digest.txt").read_text()


def test_an_export_has_the_stored_values(old, tmp_path):
    files = cs.open_release(old).export(tmp_path / "export", "csv")
    expected = pd.read_csv(old / "expected/copy-1-0-1.csv")[["age", "job", "income"]]
    assert sum(pd.read_csv(file)[list(expected)].astype(expected.dtypes).equals(expected) for file in files) == 1


def test_it_says_that_it_lacks_the_input_s_codes(old, tmp_path):
    with pytest.raises(cs.InputError, match="does not hold the input's codes"):
        cs.open_release(old).export(tmp_path / "export", "dta", codes="original")


def test_it_can_be_assessed(old):
    assert b"censussyn.stages" in (old / "confidential/models/0.pickle").read_bytes()
    earlier = old / "confidential/assessment.json"
    before = json.loads(earlier.read_text())["headlines"] if earlier.exists() else None
    after = cs.assess(old, progress=False).findings["headlines"]
    assert after["violations"] == 0
    assert 0 <= after["own_value"] < 0.2
    if before:
        assert (after["own_value"], after["rep_u"]) == (before["own_value"], before["rep_u"])


def test_the_populations_open(tmp_path):
    out = unpacked("households", tmp_path)
    assert_as_stored(cs.open_populations(out).mean("income", by="sex").compute(), out / "expected/populations-mean.csv")
    assert command("verify", out / "confidential/populations.zarr")[0] == 0


def test_sharded_stores_of_format_2_open_whole(tmp_path):
    """The expected answers are those of the same run without shards."""
    shutil.unpack_archive(ROOT / "tests/fixtures/format-2.zip", tmp_path)
    release, populations, expected = cs.open_release(tmp_path), cs.open_populations(tmp_path), tmp_path / "expected"
    assert_as_stored(release.frame(1, 0, 1).compute().reset_index(drop=True), expected / "copy-1-0-1.csv")
    assert_as_stored(release.mean("income", by="sex").compute(), expected / "mean.csv", release)
    assert_as_stored(release.ols("income ~ age + sex").compute(), expected / "ols.csv")
    assert_as_stored(populations.mean("income", by="sex").compute(), expected / "populations-mean.csv")
    assert (release.verify(), populations.verify()) == ((expected / "digest.txt").read_text(), None)
    plain = xr.open_zarr(tmp_path / "release/sample.zarr", consolidated=False)
    xr.testing.assert_identical(plain.load(), release.dataset.load())
    census = Store.open(tmp_path / "confidential/census.zarr", "census")
    assert (census.read("age", range(census.records)).ravel() == populations.dataset.age.to_numpy()).all()


def test_an_audit_opens_and_can_be_replaced(tmp_path):
    out = unpacked("audit", tmp_path / "audit")
    (store,) = out.glob("*.zarr")
    assert xr.open_zarr(store, consolidated=False).value.sel(series="series1", period="2001 Q1")[0] == 49_201
    again = cs.audit(ROOT / "examples/qcew-table1.csv", out, iterations=200, overwrite=True, progress=False)
    assert len(again.cells) == 14
