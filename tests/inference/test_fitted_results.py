"""Fitted statsmodels results are pooled on the right scale, by the right name and with the right df."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels.ordinal_model import OrderedModel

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


@pytest.fixture(scope="module")
def data():
    """Eight groups. `z` is constant within each, and `grade` has four ordered outcomes."""
    random, group = np.random.default_rng(1), np.repeat(np.arange(8), 30)
    x, effect = random.normal(size=240), random.normal(size=8)[group]
    y = 3 * (x + effect + random.normal(size=240))
    columns = {"g": group, "h": np.arange(240) % 5, "x": x, "z": random.normal(size=8)[group], "y": y}
    columns |= {"f": random.choice(list("abc"), 240), "grade": np.digitize(y, np.quantile(y, [0.25, 0.5, 0.75]))}
    count = random.poisson(np.exp(1 + 0.3 * x + effect / 2)) * (random.random(240) < 0.8)
    return pd.DataFrame(columns | {"count": count, "time": random.exponential(np.exp(x)), "event": np.arange(240) < 40})


def twice(fit):
    return cs.pool([fit, fit], rule="partial").set_index("term")


def by_group(data, **more):
    return {"cov_type": "cluster", "cov_kwds": {"groups": data.g, **more}}


def ordered(data):
    return OrderedModel(data.grade, data[["x"]]).fit(disp=0, method="bfgs")


FITS = {
    "ordered": (ordered, 236),
    "negative binomial": (lambda d: smf.negativebinomial("count ~ x", d).fit(disp=0, **by_group(d)), 7),
    "zero-inflated": (lambda d: sm.ZeroInflatedPoisson.from_formula("count ~ x", d).fit(disp=0), 238),
    "hurdle": (lambda d: HurdleCountModel.from_formula("count ~ x", d).fit(disp=0), 236),
    "GEE": (lambda d: smf.gee("y ~ x", "g", d).fit(), 7),
    "robust GLM": (lambda d: smf.glm("count ~ x", d, family=sm.families.Poisson()).fit(cov_type="HC1"), 238),
    "clusters with no df": (lambda d: smf.ols("y ~ x", d).fit(**by_group(d, df_correction=False)), 7),
    "two ways": (lambda d: smf.ols("y ~ x", d).fit(**by_group(d, groups=d[["g", "h"]].values, df_correction=False)), 4),
    "quantile": (lambda d: smf.quantreg("y ~ x", d).fit(q=0.75), 238),
    "Cox": (lambda d: smf.phreg("time ~ x + f", d, status=d.event).fit(), 37),
    "Cox with groups": (lambda d: smf.phreg("time ~ x", d).fit(groups=d.g), 7),
    "large regressors": (lambda d: smf.ols("y ~ I(x + 2000) + I((x + 2000)**2)", d).fit(), 237),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_keeps_its_own_estimates_and_gets_its_df(data, name):
    fit, df = FITS[name][0](data), FITS[name][1]
    pooled = twice(fit)
    np.testing.assert_allclose(pooled[["estimate", "std_error"]].T, [fit.params, fit.bse], equal_nan=False)
    assert (set(pooled.df), set(pooled.note)) == ({df}, {""})


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_mixed_model_has_its_groups_df_for_what_compares_groups(data):
    fit = smf.mixedlm("y ~ x + z", data, groups="g", re_formula="1", vc_formula={"h": "0 + C(h)"}).fit()
    pooled = cs.pool([fit, fit], rule="partial")
    assert dict(zip(pooled.term, pooled.df, strict=True)) == {"Intercept": 6, "x": 237, "z": 6, "g Var": 6, "h Var": 6}
    np.testing.assert_allclose(pooled.estimate[3:], [fit.cov_re.iloc[0, 0], fit.vcomp[0]])
    assert pooled.note.str.contains("few groups").tolist() == [False] * 3 + [True] * 2
    assert pooled.contrast(["2 * x", "x - z"]).df.tolist() == [237, 6]
    assert pooled.test(["x", "z"]).df2[0] == 6
    assert pooled.covariance().loc["z", "z"] == pytest.approx(fit.bse["z"] ** 2)
    assert set(cs.pool([fit, fit], rule="partial", df=50).df) == {50}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_random_slopes_and_crossed_effects_have_few_df(data):
    assert twice(smf.mixedlm("y ~ x", data, groups="g", re_formula="~x").fit()).df["x"] == 7
    crossed = smf.mixedlm("y ~ 1", data, groups=np.ones(240), vc_formula={"g": "0 + C(g)", "h": "0 + C(h)"}).fit()
    assert twice(crossed).df["Intercept"] == 4


def test_a_fit_with_a_negative_variance_is_noted_and_that_term_is_not_pooled():
    fit = SimpleNamespace(params=pd.Series({"x": 1.0, "g Var": 0.0}), cov_params=lambda: np.diag([4.0, -1.0]))
    pooled = twice(fit)
    np.testing.assert_array_equal(pooled.std_error, [2, np.nan])
    assert pooled.note.str.contains("negative variance in some copies").all()


@pytest.mark.parametrize(("absent", "pooled"), [(0, ["x", "2/3"]), (1, ["x"]), (3, ["x", "0/1", "1/2"])])
def test_thresholds_are_pooled_only_if_measured_from_the_same_one(data, absent, pooled):
    table = cs.pool([ordered(data), ordered(data[data.grade != absent])], rule="partial")
    assert table.term[table.estimate.notna()].tolist() == pooled
    assert table.note.str.contains("measured from different").any() == (absent < 3)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_a_factor_whose_reference_differs_between_copies_is_refused(data, engine, monkeypatch):
    monkeypatch.setattr("statsmodels.formula.options.formula_engine", engine)
    full, no_a, no_b = (smf.ols("y ~ x + f", data[data.f != absent]).fit() for absent in "-ab")
    with pytest.raises(cs.InputError, match="different reference levels for f"):
        cs.pool([full, no_a], rule="partial")
    table = cs.pool([full, no_b], rule="partial")
    assert table.term[table.estimate.isna()].tolist() == ["f[T.b]"]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.IterationLimitWarning")
def test_a_nominal_gee_whose_last_outcome_differs_is_refused(data):
    fits = [smf.nominal_gee("grade ~ x", "g", data[data.grade < top]).fit(maxiter=1) for top in (3, 4)]
    with pytest.raises(cs.InputError, match="different reference levels for the outcome"):
        cs.pool(fits, rule="partial")


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("model", [smf.ols, smf.glm, smf.quantreg])
@pytest.mark.parametrize(("absent", "pooled"), [("a", ["x"]), ("b", ["Intercept", "f[T.c]", "x"])])
def test_a_level_with_no_record_in_one_copy_is_not_pooled(data, model, absent, pooled):
    """A release's categories keep all their labels, so the fit still reports a coefficient for it."""
    data = data.astype({"f": "category"})
    table = cs.pool([model("y ~ f + x", copy).fit() for copy in (data, data[data.f != absent])], rule="partial")
    assert table.term[table.estimate.notna()].tolist() == pooled
    assert table.note[table.estimate.isna()].str.contains("no record").all()


def test_an_outcome_that_is_a_label_with_no_record_is_not_pooled(data):
    data = data.astype({"f": "category"})
    copies = data, data[data.f != "b"]
    fits = [sm.MNLogit(copy.f, sm.add_constant(copy[["x"]])).fit(disp=0, method="bfgs") for copy in copies]
    table = cs.pool(fits, rule="partial")
    assert table.term[table.estimate.notna()].tolist() == ["1: const", "1: x"]


def test_unnamed_estimates_of_different_lengths_are_refused(data):
    fits = [sm.OLS(data.y.to_numpy(), data[names].to_numpy()).fit() for names in (["x", "z"], ["z"])]
    for results in (fits, [(fit.params, fit.bse**2) for fit in fits]):
        with pytest.raises(cs.InputError, match="no names to match them by"):
            cs.pool(results, rule="partial")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_doubtful_fit_is_noted_in_contrasts_and_tests_too(data):
    fits = [smf.poisson("count ~ x", data).fit(disp=0, maxiter=steps) for steps in (35, 1)]
    pooled = cs.pool(fits, rule="partial")
    for table in (pooled, pooled.contrast("exp(x)"), pooled.test("x")):
        assert table.note.str.contains("did not converge").all()
    assert twice(smf.glm("y ~ x", data, freq_weights=data.h + 1).fit()).note.str.contains("repeated records").all()
