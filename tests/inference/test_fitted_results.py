"""Fitted statsmodels results are pooled on the right scale, by the right name and with the right df."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import censussyn as cs


def multinomial(seed, outcomes, *, named=True):
    random = np.random.default_rng(seed)
    x = random.normal(size=500)
    utilities = np.outer(x, [ord(outcome) - ord("a") for outcome in outcomes]) / 2
    y = np.array(list(outcomes))[(utilities + random.gumbel(size=utilities.shape)).argmax(axis=1)]
    design = sm.add_constant(pd.DataFrame({"x1": x}))
    return sm.MNLogit(*((pd.Series(y), design) if named else (y, design.to_numpy()))).fit(disp=0)


@pytest.mark.parametrize("named", [True, False])
def test_equations_are_matched_by_outcome(named):
    fits = [multinomial(seed, outcomes, named=named) for seed, outcomes in enumerate(["ac", "abc", "abc"])]
    pooled = cs.pool(fits, rule="partial").set_index("term")
    slopes, errors = np.array([(np.asarray(fit.params)[1, -1], np.asarray(fit.bse)[1, -1]) for fit in fits]).T
    assert pooled.estimate["1: x1"] == pytest.approx(slopes.mean())
    assert pooled.std_error["1: x1"] ** 2 == pytest.approx((errors**2).mean() + slopes.var(ddof=1) / 3)
    assert np.isnan(pooled.estimate["0: x1"])


def test_fits_with_different_references_are_refused():
    with pytest.raises(cs.InputError, match="different reference outcomes"):
        cs.pool([multinomial(0, "bc"), multinomial(1, "abc")], rule="partial")


@pytest.fixture
def groups():
    random, group = np.random.default_rng(0), np.repeat(np.arange(8), 100)
    return pd.DataFrame({"g": group, "y": random.normal(0, 20, 8)[group] + random.normal(0, 10, 800)})


@pytest.mark.parametrize("model", [smf.ols, smf.glm])
def test_clustered_errors_have_the_clusters_df(groups, model):
    fit = model("y ~ 1", groups).fit(cov_type="cluster", cov_kwds={"groups": groups.g})
    assert 5 < cs.pool([fit, fit], rule="partial").df[0] <= 7


def test_a_variance_component_is_that_of_the_analysis_of_variance(groups):
    fit = smf.mixedlm("y ~ 1", groups, groups=groups.g).fit()
    row = cs.pool([fit, fit], rule="partial").set_index("term").loc["Group Var"]
    between, within = groups.groupby("g").y.mean().var(), groups.groupby("g").y.var().mean()
    assert row.estimate == pytest.approx(between - within / 100, rel=0.01)
    assert row.std_error == pytest.approx(between * np.sqrt(2 / 7), rel=0.02)
