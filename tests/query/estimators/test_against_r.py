"""R's stored answers. The scripts beside them in tests/reference made them."""

import json

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import DATA, ROOT, needs_data, release_from, release_of, spec_for

import censussyn as cs
from censussyn.ingest import census

REFERENCE = ROOT / "tests" / "reference"
SURVEY, POOLING = (json.loads((REFERENCE / f"{name}.json").read_text()) for name in ("survey", "pooling"))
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
