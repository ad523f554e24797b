"""R's stored answers. The scripts beside them in tests/reference made them."""

import io
import json

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import DATA, ROOT, command, needs_data, release_from, release_of, spec_for

import censussyn as cs
from censussyn.ingest import census

REFERENCE = ROOT / "tests" / "reference"
SURVEY, POOLING, CLUSTERED = (
    json.loads((REFERENCE / f"{name}.json").read_text()) for name in ("survey", "pooling", "clustered")
)
DESIGNS = {
    "weights": {},
    "strata": {"strata": ["PUMA"], "population_sizes": "people"},
    "clusters": {"strata": ["PUMA"], "clusters": "psu", "population_sizes": "psus"},
}


def agrees(table, expected, name=""):
    for column, values in expected.items():
        np.testing.assert_allclose(table[column], values, rtol=1e-6, err_msg=f"{name}: {column}")


@needs_data
@pytest.mark.parametrize("design", DESIGNS)
def test_one_copy_agrees_with_survey(tmp_path, monkeypatch, design):
    monkeypatch.setattr(census, "BLOCK_RECORDS", 8_192)
    acs = pd.read_csv(DATA / "acs-excerpt" / "national2019.csv", dtype=str)
    acs["psu"], acs["psus"] = acs.index % 12, 15 + 3 * pd.factorize(acs.PUMA, sort=True)[0]
    columns = dict.fromkeys(["SEX", "OWN_RENT", "DEYE"], "category") | {"AGEP": "integer", "DENSITY": "number"}
    columns |= {name: {"type": "number", "not_applicable": ["N"]} for name in ("PINCP", "NOC")}
    survey = {"weight": "PWGTP", **DESIGNS[design]}
    tables = {"columns": columns, "survey": survey, "sample": None, "impute": None, "synthesize": None}
    release = release_of(spec_for(tmp_path, acs.assign(people=400 * acs.psus), **tables), tmp_path / "out")

    old, linear = "AGEP >= 60", "PINCP ~ AGEP * SEX + OWN_RENT + log(DENSITY)"
    by_sex = release.mean("PINCP", by="SEX", where=old)
    queries = {
        "mean": release.mean("AGEP"),
        "domain_means": by_sex,
        "difference": by_sex.contrast("`1` - `2`"),
        "log_ratio": by_sex.contrast("log(`1` / `2`)"),
        "totals": release.total("PINCP", by="SEX"),
        "proportions": release.proportion("OWN_RENT", where=old),
        "ratio": release.ratio("PINCP", "AGEP", where=old),
        "quantiles": release.quantile("PINCP", [0.25, 0.5, 0.9], where=old),
        "cells": release.crosstab("SEX", "OWN_RENT"),
        "row_shares": release.crosstab("SEX", "OWN_RENT", share="row", where="SEX == 2"),
        "ols": release.ols(linear),
        "logit": release.logit("I(PINCP > 50000) ~ AGEP + I(AGEP**2) + SEX"),
        "poisson": release.poisson("NOC ~ AGEP + OWN_RENT"),
        "wald": release.test("ols", linear, null="PINCP ~ AGEP * SEX + log(DENSITY)"),
        "independence": release.independence("DEYE", "OWN_RENT", where=old),
    }
    assert queries.keys() == SURVEY[design].keys()
    for name, table in dask.compute(queries)[0].items():
        agrees(table, SURVEY[design][name], name)


@pytest.fixture(scope="module")
def copies():
    return [copy.drop(columns="l") for _, copy in pd.read_csv(REFERENCE / "copies.csv").groupby("l")]


@pytest.fixture(scope="module")
def fits(copies):
    return [smf.ols("y ~ a + b + c", copy).fit() for copy in copies]


def test_missing_and_partial_agree_with_mice(fits):
    agrees(cs.pool(fits, rule="missing"), POOLING["missing"])
    agrees(cs.pool(fits, rule="partial", df=np.inf), POOLING["partial"])


def test_d1_agrees_with_mitml(fits):
    agrees(cs.pool(fits, rule="missing", df=np.inf).test(["b", "c"]), POOLING["D1"])
    agrees(cs.pool(fits, rule="missing", df=np.inf).test("c"), POOLING["D1_one_term"])
    agrees(cs.pool(fits, rule="missing").test(["b", "c"]), POOLING["D1_small_sample"])


def test_d3_agrees_with_mitml_and_with_r_by_hand(copies):
    release = release_from(copies, (5, 1, 1), "missing")
    agrees(release.test("ols", "y ~ a + b + c", null="y ~ a", method="lr").compute(), POOLING["D3"])
    agrees(
        release.test("logit", "I(y > 0) ~ a + b + c", null="I(y > 0) ~ a", method="lr").compute(), POOLING["D3_logit"]
    )


def test_missing_information_agrees_with_mice(fits, tmp_path):
    agrees(cs.pool(fits, rule="missing", details=True), POOLING["fmi"])
    rows = [pd.DataFrame({"l": l, "estimate": fit.params, "std_error": fit.bse}) for l, fit in enumerate(fits)]
    pd.concat(rows).to_csv(tmp_path / "fits.csv", index_label="term")
    agrees(printed("pool", tmp_path / "fits.csv", "--rule", "missing", "--df", 76, "--details"), POOLING["fmi"])


def test_r_squared_and_a_correlation_are_pooled_as_mice_pools_them(copies):
    release = release_from(copies, (5, 1, 1), "missing")
    agrees(release.r_squared("y ~ a + b + c").compute(), POOLING["r_squared"])
    agrees(release.correlation("a", "y", details=True).compute(), POOLING["correlation"])


def printed(*arguments):
    status, out, err = command(*arguments, "--format", "csv")
    assert status == 0, err
    return pd.read_csv(io.StringIO(out))


def clustered_release(folder, strata, **survey):
    frame = pd.read_csv(REFERENCE / "clustered.csv").query(f"stratum < {strata}")
    grade = {"type": "ordinal", "levels": ["low", "fair", "good", "high", "top"]}
    columns = {"stratum": "integer", "x": "number", "y": "number", "group": "category", "grade": grade}
    survey |= {"weight": "weight", "strata": "stratum", "clusters": "cluster"}
    tables = {"columns": columns, "survey": survey, "sample": None, "impute": None, "synthesize": None}
    release_of(spec_for(folder, frame, **tables), folder / "out")
    return folder / "out"


@pytest.fixture(scope="module")
def corrected(tmp_path_factory):
    return clustered_release(tmp_path_factory.mktemp("corrected"), 4, population_sizes="clusters")


@pytest.fixture(scope="module")
def single_clusters(tmp_path_factory):
    return clustered_release(tmp_path_factory.mktemp("single"), 6, population_sizes="clusters")


@pytest.mark.parametrize("design", ["corrected", "uncorrected"])
def test_design_effects_agree_with_survey(corrected, tmp_path, design):
    out = corrected if design == "corrected" else clustered_release(tmp_path, 4)
    release, expected = cs.open_release(out), CLUSTERED["deff"][design]
    queries = {
        "mean": release.mean("y", deff=True),
        "domain_means": release.mean("y", by="group", deff=True),
        "domain_totals": release.total("y", by="group", deff=True),
        "proportions": release.proportion("grade", deff=True),
        "ratio": release.ratio("x", "y", deff=True),
    }
    assert queries.keys() == expected.keys()
    for name, table in dask.compute(queries)[0].items():
        agrees(table, expected[name], name)
    agrees(printed("query", out, "mean", "y", "--deff"), expected["mean"])


def test_correlations_and_r_squared_agree_with_survey(corrected):
    release = cs.open_release(corrected)
    for table in (release.correlation("x", "y").compute(), printed("query", corrected, "correlation", "x", "y")):
        agrees(table, CLUSTERED["correlation"])
        agrees(table, CLUSTERED["svyvar_correlation"])
    agrees(release.correlation("x", "y", by="group").compute()[1:], CLUSTERED["domain_correlation"])
    agrees(release.r_squared("y ~ x + group").compute(), CLUSTERED["r_squared"])
    agrees(printed("query", corrected, "r_squared", "y ~ x + group"), CLUSTERED["r_squared"])


def test_an_ordinals_quantiles_agree_with_survey(corrected):
    agrees(cs.open_release(corrected).quantile("grade", [0.25, 0.5, 0.9]).compute(), CLUSTERED["ordinal"])
    (median,) = printed("query", corrected, "median", "grade").itertuples()
    labels = ["low", "fair", "good", "high", "top"]
    for name, places in CLUSTERED["ordinal"].items():
        assert getattr(median, f"{name}_label") == labels[places[1] - 1]


@pytest.mark.parametrize("treatment", ["adjust", "average", "certainty"])
def test_a_stratum_with_one_cluster_is_treated_as_survey_treats_it(single_clusters, treatment):
    release = cs.open_release(single_clusters, single_cluster=treatment)
    by_group, expected = release.mean("y", by="group"), CLUSTERED["single_cluster"][treatment]
    queries = {
        "mean": release.mean("y"),
        "total": release.total("y"),
        "domain_means": by_group,
        "some_strata": release.mean("y", where="stratum >= 2"),
        "difference": by_group.contrast("a - b"),
        "proportions": release.proportion("grade"),
        "ols": release.ols("y ~ x + group"),
        "wald": release.test("ols", "y ~ x + group", null="y ~ 1"),
    }
    assert queries.keys() == expected.keys()
    for name, table in dask.compute(queries)[0].items():
        agrees(table, expected[name], name)
        assert table.note.str.contains("has one cluster").all(), name
    option = "--single-cluster", treatment
    agrees(printed("query", single_clusters, "total", "y", *option), expected["total"])
    agrees(printed("test", single_clusters, "ols", "y ~ x + group", "--null", "y ~ 1", *option), expected["wald"])


def test_the_default_treatment_is_the_wide_one_and_is_noted_only_where_it_applies(single_clusters):
    assert "2 stratum(s) have one sampled unit" in (single_clusters / "confidential" / "manifest.json").read_text()
    release = cs.open_release(single_clusters)
    agrees(release.total("y").compute(), CLUSTERED["single_cluster"]["adjust"]["total"])
    assert release.mean("y", where="stratum < 4").compute().note[0] == ""
    assert "has one cluster" in release.independence("group", "grade").compute().note[0]
    # With no other stratum in the domain, there is no average to take.
    row = cs.open_release(single_clusters, single_cluster="average").mean("y", where="stratum >= 4").compute()
    assert np.isnan(row.std_error[0])
    assert "too few" in row.note[0]
    with pytest.raises(cs.InputError, match="Did you mean 'adjust'"):
        cs.open_release(single_clusters, single_cluster="adjusted")
