"""Hard cases for the estimators, and surveys as input."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, command, people, problems_of, release_from, release_of, spec_for, stored, types_of

import censussyn as cs
from censussyn.query.estimators import quantiles


@pytest.fixture(scope="module")
def release(out):
    return cs.open_release(out)


def one_copy(**columns):
    return release_from([pd.DataFrame(columns)], (1, 1, 1), "missing")


def survey_spec(folder, survey, **tables):
    frame = people().assign(psu=[f"PSU-{n % 7}" for n in range(3_000)], weight=np.arange(3_000) % 5 + 1)
    return spec_for(
        folder, frame, **{"columns": types_of(people()), "survey": survey, "sample": None, "impute": None} | tables
    )


@pytest.mark.parametrize(
    ("rule", "copies", "tables"),
    [
        ("missing", (5, 1, 1), {"synthesize": None}),
        ("partial", (1, 1, 2), {"columns": types_of(people().drop(columns=["hours", "job"]))}),
        ("two-stage", (5, 1, 2), {}),
    ],
)
def test_a_survey_release_records_its_design_and_rule(tmp_path, rule, copies, tables):
    spec = survey_spec(tmp_path, {"weight": "weight", "strata": "region", "clusters": "psu"}, **tables)
    release = release_of(spec, tmp_path / "out")
    dataset, readme = stored(tmp_path / "out"), (tmp_path / "out/release/README.md").read_text()
    assert (release.copies, dataset.sizes["record"], len(np.unique(dataset._cluster))) == (copies, 3_000, 21)
    assert f"`{rule}`" in readme
    assert "PSU" not in readme
    assert not {"psu", "weight"} & set(dataset)

    def design_mean(copy):
        mean = np.average(copy.income, weights=copy._weight)
        totals = (
            (copy._weight * (copy.income - mean) / copy._weight.sum()).groupby([copy._stratum, copy._cluster]).sum()
        )
        return mean, 7 * totals.groupby("_stratum").var().sum()

    estimates, variances = zip(*map(design_mean, all_copies(release).values()), strict=True)
    if rule != "missing":  # there, income is the same in every copy
        expected = cs.pool(estimates, variances, rule=rule, copies=copies, df=18)
        columns = ["estimate", "std_error", "df"]
        np.testing.assert_allclose(release.mean("income").compute()[columns], expected[columns])
    with pytest.raises(cs.InputError, match="Use the Wald test"):
        release.test("ols", "income ~ age", null="income ~ 1", method="lr")


@pytest.mark.parametrize(
    ("survey", "tables", "message"),
    [
        ({"strata": "psu", "clusters": "psu"}, {}, "have one cluster"),
        ({"population_sizes": 100}, {}, "more sampled records than"),
        ({"strata": "region", "population_sizes": "weight"}, {}, "the same throughout a stratum"),
        ({"weight": "hours"}, {}, "every record needs a value"),
        ({"weight": "income"}, {}, "can't be replaced"),
        ({}, {"impute": {"m2": 3}}, "Leave m2 out"),
        ({}, {"sample": {"fraction": 0.5}}, "either [sample]"),
    ],
)
def test_a_bad_survey_design_is_explained(tmp_path, survey, tables, message):
    assert message in problems_of(survey_spec(tmp_path, survey, **tables))


def test_separation_and_collinearity_are_flagged_term_by_term():
    random = np.random.default_rng(0)
    x, rare = random.normal(size=300), np.arange(300) < 20
    y = (random.logistic(size=300) < x) | rare
    release = one_copy(y=y * 1.0, x=x, rare=rare * 1.0, twice=2 * x + 1)
    table = release.logit("y ~ x + rare").compute().set_index("term")
    assert np.isnan(table.estimate["rare"])
    assert "separation" in table.note["rare"]
    assert table.estimate["x"] == pytest.approx(
        release.logit("y ~ x", where="rare == 0").compute().estimate[1], rel=1e-5
    )
    assert release.logit("I(x > 0) ~ x").compute().estimate.isna().iloc[1]

    table = release.ols("y ~ x + twice + rare").compute()
    assert table.note.str.contains("collinear").tolist() == table.estimate.isna().tolist() == [True, True, True, False]
    assert table.std_error[3] == pytest.approx(release.ols("y ~ x + rare").compute().std_error[2])
    with pytest.raises(cs.InputError, match="collinear"):
        release.test("ols", "y ~ x + twice", null="y ~ x").compute()
    with pytest.raises(cs.InputError, match="from 0 to 1"):
        release.logit("x ~ y").compute()


def test_a_level_that_is_empty_in_some_copies_is_flagged():
    x = np.arange(40.0)
    copies = [pd.DataFrame({"x": x, "y": np.sin(x), "g": (x < size) * 1.0}) for size in (0, 5, 6)]
    release = release_from(copies, (3, 1, 1), "missing")
    table = release.ols("y ~ x + I(g > 0)").compute()
    assert table.estimate.isna().tolist() == [False, False, True]
    assert "in some copies" in release.proportion("g > 0").compute().note[0]
    for ask in (release.mean, release.median, release.total):
        assert "empty in some copies" in ask("y", by="g > 0").compute().note[1]


def test_transforms_are_fixed_once_for_all_copies(release):
    hours = pd.concat(all_copies(release).values())
    centre = np.average(hours.hours, weights=hours._weight)
    spread = np.sqrt(np.average((hours.hours - centre) ** 2, weights=hours._weight))
    plain, scaled = (release.ols(f"age ~ {term}").compute().estimate for term in ("hours", "scale(hours)"))
    assert scaled.tolist() == pytest.approx([plain[0] + centre * plain[1], spread * plain[1]])


def test_reference_levels_and_models_without_an_intercept(release):
    means = release.mean("age", by="region").compute().estimate
    for formula in ("age ~ C(region, ref='south')", "age ~ C(region, Treatment('south'))"):
        assert release.ols(formula).compute().estimate.tolist() == pytest.approx([means[2], *(means[:2] - means[2])])
    assert release.ols("age ~ region - 1").compute().estimate.tolist() == pytest.approx(means.tolist())


def test_a_formula_runs_no_code(release, tmp_path):
    for part in (f"open({str(tmp_path / 'made')!r}, 'w')", f"{{__import__('os').mkdir({str(tmp_path / 'made')!r})}}"):
        with pytest.raises(cs.InputError):
            release.ols(f"age ~ {part}").compute()
    assert not (tmp_path / "made").exists()


def test_shares_stay_within_0_and_1_and_sum_as_asked(release):
    table = release.proportion("age > 88", by="job").compute()
    assert (table.estimate - 2 * table.std_error < 0).any()
    assert (table.lower >= 0).all()
    (none,) = release.proportion("age > 200").compute().itertuples()
    assert none.lower == 0 < none.upper < 0.01
    for share, margin in (("row", "sex"), ("column", "job"), ("cell", "term")):
        assert release.crosstab("sex", "job", share=share).compute().groupby(
            margin
        ).estimate.sum().to_numpy() == pytest.approx(1)


def test_a_median_is_the_mean_of_the_copies_medians(release, monkeypatch):
    medians = [
        np.quantile(c.income, 0.5, weights=c._weight, method="inverted_cdf") for c in all_copies(release).values()
    ]
    (row,) = release.median("income").compute().itertuples()
    assert row.estimate == pytest.approx(np.mean(medians))
    assert release.quantile("income", 0.05).compute()[["lower", "upper"]].to_numpy().tolist() == [[0, 0]]
    monkeypatch.setattr(quantiles, "_POINTS", 12 * 300)
    monkeypatch.setattr(quantiles, "_MIN_POINTS", 1)
    assert abs(release.median("income").compute().estimate[0] - row.estimate) < 0.3 * row.std_error


def test_details_add_up_and_a_contrast_is_the_matching_slope(release):
    (row,) = release.mean("income", details=True).compute().itertuples()
    assert row.var_sampling + row.var_gaps + row.var_replacements + row.var_copies == pytest.approx(row.std_error**2)
    assert (row.n, row.mc_error**2) == pytest.approx((750, row.var_copies))
    difference = release.mean("income", by="job", where="job != 'nurse'").contrast({"gap": "farmer - clerk"}).compute()
    slope = release.ols("income ~ job", where="job != 'nurse'").compute()[1:]
    np.testing.assert_allclose(difference.estimate, slope.estimate)
    np.testing.assert_allclose(difference.std_error, slope.std_error, rtol=0.01)
    with pytest.raises(cs.InputError, match="Did you mean 'farmer'"):
        release.mean("income", by="job").contrast("farmr - clerk").compute()


def test_a_test_of_one_term_is_its_interval_and_unequal_weights_refuse_the_likelihood_ratio(out, release):
    slope = release.ols("income ~ hours").compute().iloc[1]
    ask = ("test", out, "ols", "income ~ hours", "--null", "income ~ 1")
    (row,) = json.loads(command(*ask, "--format", "json")[1])
    assert (row["statistic"], row["df2"]) == pytest.approx(((slope.estimate / slope.std_error) ** 2, slope.df))
    status, _, errors = command(*ask, "--method", "lr")
    assert (status, "unequal weights" in errors) == (2, True)
    assert command(*ask[:4], "--null", "income ~ age")[0] == 2


def test_a_plot_shows_each_interval_and_keeps_labels_as_text(release, tmp_path):
    table = release.mean("income", by="job").compute().replace({"job": {"clerk": "$1 to $\\x"}})
    axes = cs.plot(table, tmp_path / "plot.svg")
    assert [label.get_text() for label in axes.get_yticklabels()] == ["$1 to $\\x", "farmer", "nurse"]
    assert [line[:, 0].tolist() for line in axes.collections[0].get_segments()] == table[
        ["lower", "upper"]
    ].to_numpy().tolist()


def test_a_coefficient_that_rests_on_one_record_gets_no_interval():
    release = one_copy(y=np.sin(np.arange(300.0)), lone=np.arange(300) == 0, few=np.arange(300) > 294)
    table = release.ols("y ~ I(lone > 0) + I(few > 0)").compute()
    assert table.lower.isna().tolist() == [False, True, False]
    assert table.note.str.contains("few sampled units").tolist() == [False, True, True]


def test_complete_separation_leaves_no_term_estimated(release):
    assert release.logit("I(age > 60) ~ age + sex").compute().estimate.isna().all()


def test_an_empty_cell_counts_in_a_table_of_integers(tmp_path):
    frame = people(600).assign(
        kids=lambda f: 2 * (f.age // 30 + (f.sex == "F")), text=lambda f: "k" + f.kids.astype(str)
    )
    release = release_of(spec_for(tmp_path, frame, sample={"fraction": 0.5}), tmp_path / "out")
    pd.testing.assert_frame_equal(*(release.independence(name, "sex").compute() for name in ("kids", "text")))


def test_the_poisson_likelihood_ratio_allows_for_dispersion():
    random = np.random.default_rng(0)
    release = one_copy(y=random.negative_binomial(1, 0.05, 2_000) * 1.0, x=random.normal(size=2_000))
    wald, ratio = (release.test("poisson", "y ~ x", null="y ~ 1", method=method).compute() for method in ("wald", "lr"))
    assert ratio.statistic[0] == pytest.approx(wald.statistic[0], rel=0.01)


def test_a_null_formula_that_is_coded_differently_is_refused(release):
    with pytest.raises(cs.InputError, match="codes its factors differently"):
        release.test("ols", "hours ~ sex * age", null="hours ~ sex + sex:age").compute()
