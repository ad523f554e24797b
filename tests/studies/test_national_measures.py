"""The national benchmark's measures, against pandas, statsmodels and errors that were planted."""

import importlib

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ROOT

from censussyn.studies.national.variables import LABELS
from censussyn.studies.national.writing import write_census


@pytest.fixture(scope="module")
def national():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        return importlib.import_module("national")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_census(folder := tmp_path_factory.mktemp("national"), 20_000)
    return folder


@pytest.fixture(scope="module")
def truth(folder):
    return pd.read_parquet(folder / "truth.parquet")


def test_bias_is_that_of_tables_made_by_pandas(national, folder, truth, monkeypatch):
    true = national.true_values(folder / "truth.parquet")
    planted = {"wage": true("wage") + 1_000, "marital": np.roll(true("marital"), 500)}

    def reordered(name):
        return (planted[name] if name in planted else true(name))[::-1]

    monkeypatch.setattr(national, "copies_of", lambda out: [(0, reordered), (1, reordered)])
    found = national.measure_bias(folder, folder).set_index(["column", "by"])
    assert found.raw["education", "area"] == 0

    wages = truth.groupby(["area", "sex"]).wage
    errors = (1_000 / np.sqrt(9 * wages.var(ddof=0) / wages.count()))[wages.count() >= 200]
    assert found.cells["wage", "area x sex"] == len(errors)
    assert found.net["wage", "area x sex"] == pytest.approx(np.sqrt((errors**2).mean()))

    counts, drawn = (pd.crosstab(truth.age, np.roll(truth.marital, by)).to_numpy() for by in (0, 500))
    sizes = counts.sum(axis=1, keepdims=True)
    used = (sizes >= 200) & (counts >= 20) & (sizes - counts >= 20)
    squares = ((drawn - counts) ** 2)[used] / (9 * counts * (1 - counts / sizes))[used]
    assert found.raw["marital", "age"] == pytest.approx(np.sqrt(squares.mean()))


def test_net_bias_is_rid_of_noise_that_copies_share(national):
    random = np.random.default_rng(1)
    shared = random.normal(0.3, 0.4, (2, 100_000))
    found = national.summary({l: list(random.normal(shared[l], 0.5, (4, 100_000))) for l in range(2)})
    assert found["raw"] == pytest.approx(np.sqrt(0.3**2 + 0.4**2 / 2 + 0.5**2 / 8), abs=0.005)
    assert found["net"] == pytest.approx(0.3, abs=0.005)


def test_the_regression_and_medians_are_those_of_statsmodels_and_pandas(national, folder, truth):
    true, earners = national.true_values(folder / "truth.parquet"), truth[truth.wage > 0]
    earners = earners.assign(education=pd.Categorical(earners.education, LABELS["education"]))
    fit = smf.ols("np.log(wage) ~ 0 + area + age + I(age**2) + sex + education", earners).fit(cov_type="HC0")
    slopes = ["age", "I(age ** 2)", "sex[T.male]", *(f"education[T.{level}]" for level in LABELS["education"][1:])]
    terms = [*slopes, *(f"area[{area}]" for area in LABELS["area"][:50])]
    estimates, errors, _ = national.regression(true, np.zeros(len(slopes)))
    np.testing.assert_allclose(estimates[: len(terms)], fit.params[terms], rtol=1e-6)
    np.testing.assert_allclose(errors[: len(slopes)], 3 * fit.bse[slopes], rtol=1e-6)
    np.testing.assert_array_equal(national.medians(true)[0][:50], earners.groupby("area").wage.median())
