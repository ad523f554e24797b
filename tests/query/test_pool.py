import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import command, release_of, spec_for
from scipy import stats

import censussyn as cs

ESTIMATES, VARIANCES = np.arange(13, 18), np.arange(3, 8)
TABLE = pd.DataFrame(
    {"l": range(1, 6), "i": 1, "j": 1, "term": "âge", "estimate": ESTIMATES + 0.5, "variance": VARIANCES}
)


def row_of(*arguments, **options):
    (row,) = cs.pool(*arguments, **options).itertuples()
    return row


def test_rules_equal_cases_worked_by_hand():
    # The mean is 15, ubar is 5 and the variance between is 2.5.
    missing, partial = row_of(ESTIMATES, VARIANCES, rule="missing"), row_of(ESTIMATES, VARIANCES, rule="partial")
    assert (missing.estimate, missing.std_error**2, missing.df) == pytest.approx((15, 8, 28.444), abs=5e-4)
    assert (partial.std_error**2, partial.df) == pytest.approx((5.5, 4 * 11**2))
    full = row_of(ESTIMATES, np.ones(5), rule="full")
    assert (full.std_error**2, full.df) == pytest.approx((2, 4 * (2 / 3) ** 2))
    # b = 18 and w2 = 2.
    nested = row_of([[1, 3], [7, 9]], np.full((2, 2), 10), rule="two-stage")
    assert (nested.std_error**2, nested.df) == pytest.approx((36, 36**2 / (27**2 + 1 / 2)))


@pytest.mark.parametrize("df", [None, np.inf, 20])
@pytest.mark.parametrize(
    ("rule", "copies"),
    [
        ("missing", [4]),
        ("partial", [4]),
        ("two-stage", [2, 2]),
        ("full", [4]),
        ("census", [2, 2, 1]),
        ("si-reiter", [1, 1, 4]),
    ],
)
def test_no_variation_between_copies_gives_a_finite_interval(rule, copies, df):
    row = row_of([0.1] * 4, [4] * 4, rule=rule, df=df, copies=copies)
    assert row.std_error == 2
    assert 3.9 < row.upper - 0.1 < 6.4


def test_estimates_near_a_billion_keep_their_precision():
    near, far = (row_of(ESTIMATES + shift, VARIANCES, rule="missing") for shift in (0, 1e9))
    assert (far.estimate - 1e9, far.std_error, far.df) == pytest.approx(
        (near.estimate, near.std_error, near.df), rel=1e-12
    )


def test_a_negative_variance_is_flagged():
    row = row_of([[1, 9], [1, 9]], np.ones((2, 2)), rule="two-stage")
    assert (row.std_error, "negative" in row.note) == (1, True)
    assert "negative" in row_of(ESTIMATES, VARIANCES, rule="full").note


def test_the_two_stage_df_has_a_floor_that_is_noted():
    # b = 0.01 and w2 = 2, so T = 0.1 + 0.04/3 and Reiter's df is 0.04.
    estimates, variances = np.add.outer([-0.1, 0, 0.1], [-1, 1]), np.full((3, 2), 1.1)
    row = row_of(estimates, variances, rule="two-stage")
    assert (row.std_error**2, row.df, row.upper) == pytest.approx((0.34 / 3, 2, stats.t.ppf(0.975, 2) * row.std_error))
    assert "raised to m1 - 1" in row.note
    assert row_of(estimates, variances, rule="two-stage", df=1.5).df == 1.5
    assert row_of(estimates, 10 * variances, rule="two-stage").note == ""


@pytest.mark.parametrize("copies", [(5, 2), (5, 3), (10, 3)])
@pytest.mark.parametrize(("gaps", "replacements"), [(0, 1), (0.3, 1), (1, 0.5)])
def test_two_stage_intervals_are_bounded_and_cover(copies, gaps, replacements):
    """Reiter's (2004) normal model, with a complete-data variance of 1. Each term is one release."""
    random, (m1, m3), releases = np.random.default_rng(0), copies, 4_000
    estimates = random.normal(0, np.sqrt(1 + gaps), releases) + random.normal(0, np.sqrt(gaps), (m1, 1, releases))
    estimates = estimates + random.normal(0, np.sqrt(replacements), (m1, m3, releases))
    table = cs.pool(estimates, np.ones_like(estimates), rule="two-stage")
    assert table.df.min() >= m1 - 1
    assert 0.935 < ((table.lower < 0) & (table.upper > 0)).mean() < 0.975


def test_missing_information_is_a_share_and_is_0_where_the_copies_agree():
    assert row_of([1, 1, 1], [2, 2, 2], rule="missing", df=10, details=True).fmi == 0
    partial = row_of(ESTIMATES, VARIANCES, rule="partial", details=True)
    assert partial.fmi == pytest.approx(1 / 11 + 10 / 11 * 2 / 487)
    assert row_of([[1, 3], [1, 3]], np.full((2, 2), 10), rule="two-stage", details=True).fmi == 0
    assert np.isnan(row_of(ESTIMATES, np.ones(5), rule="full", details=True).fmi)


def test_a_term_that_a_copy_lacks_is_not_pooled():
    table = cs.pool(pd.concat([TABLE, TABLE[1:].assign(term="rare")]), rule="missing")
    assert table.estimate.isna().tolist() == [False, True]
    assert "some copies" in table.note[1]


@pytest.mark.parametrize(
    ("table", "rule", "message"),
    [
        (TABLE.drop(2), "missing", "l = 3, i = 1, j = 1 is missing"),
        (pd.concat([TABLE, TABLE[:4].assign(j=2)]), "two-stage", "l = 5, i = 1, j = 2 is missing"),
        (pd.concat([TABLE, TABLE.assign(j=2)]), "missing", "not nested"),
        (pd.concat([TABLE, TABLE]), "missing", "occurs twice"),
        (TABLE, "census", "m1 and m2"),
        (TABLE[:1], "missing", "at least two copies"),
        (TABLE.assign(variance=-1), "missing", "is negative"),
        (TABLE.assign(estimate="n/a"), "missing", "column 'estimate', row 2"),
        (TABLE.drop(columns="variance"), "missing", "no column 'variance'"),
        (TABLE, "rubin", "no rule"),
    ],
)
def test_a_bad_file_exits_2(tmp_path, table, rule, message):
    table.to_csv(tmp_path / "estimates.csv", index=False)
    status, _, errors = command("pool", tmp_path / "estimates.csv", "--rule", rule)
    assert status == 2
    assert message in errors


@pytest.mark.parametrize(
    "style", [{}, {"sep": ";", "decimal": ",", "encoding": "cp1252"}, {"sep": "\t", "encoding": "utf-16"}]
)
def test_the_command_reads_a_file_as_a_spreadsheet_saves_it(tmp_path, style):
    TABLE.to_csv(tmp_path / "estimates.csv", **style)
    (row,) = json.loads(command("pool", tmp_path / "estimates.csv", "--rule", "missing", "--format", "json")[1])
    assert (row["term"], row["estimate"], row["df"]) == ("âge", 15.5, pytest.approx(256 / 9))


def test_covariance_matrices_give_contrasts_and_rubins_matrix():
    random = np.random.default_rng(0)
    estimates, within = pd.DataFrame(random.normal(size=(6, 2)), columns=["a", "b"]), np.array([[2, 0.5], [0.5, 1]])
    pooled = cs.pool(estimates, [within] * 6, rule="missing")
    total = within + (1 + 1 / 6) * estimates.cov().to_numpy()
    np.testing.assert_allclose(pooled.covariance(), total)
    assert pooled.contrast("a - b").std_error[0] ** 2 == pytest.approx(total[0, 0] + total[1, 1] - 2 * total[0, 1])
    with pytest.raises(cs.InputError, match="covariance matrix"):
        cs.pool(estimates, np.ones((6, 2)), rule="missing").test(["a", "b"])


@pytest.mark.parametrize(
    ("m1", "df"),
    [
        (4, 4 + (1 + 0.625 * 1.5 - 0.1 * 8 / 7) ** 2 / (0.9375**2 / 2 + (0.8 / 7) ** 2 / 12)),
        (2, (1 + 0.75 - 0.1) ** 2 / (0.75**2 / 2 + 0.1**2 / 8)),
    ],
)
def test_kinney_and_reiters_test_equals_a_case_worked_by_hand(m1, df):
    """Two terms with unit variance, where tr(B)/k = 0.5 and tr(W)/k = 0.3 over three replacements: (11), then (16)."""
    between = np.array([-1.0, 1] * (m1 // 2)) * np.sqrt((m1 - 1) / m1)
    first = 2 + between[:, None] + np.sqrt(0.6) * np.array([-1, 0, 1])
    estimates = np.stack([first, np.ones_like(first)], axis=-1)
    (row,) = (
        cs.pool(estimates, np.broadcast_to(np.eye(2), (m1, 3, 2, 2)), rule="two-stage").test(["0", "1"]).itertuples()
    )
    statistic = 5 / (2 * (1 + (1 + 1 / m1) * 0.5 - 0.1))
    assert (row.statistic, row.df2, row.p_value) == pytest.approx((statistic, df, stats.f.sf(statistic, 2, df)))


def test_apply_matches_the_built_in_estimator(tmp_path):
    release = release_of(spec_for(tmp_path, sample={"fraction": 0.3}), tmp_path / "out")
    own = release.apply(lambda copy: (copy.income.mean(), copy.income.var() / len(copy)), columns=["income"]).compute()
    columns = ["estimate", "std_error", "df", "note"]
    pd.testing.assert_frame_equal(own[columns], release.mean("income").compute()[columns])
    fitted = release.apply(lambda copy: smf.ols("hours ~ sex + age", copy).fit(cov_type="HC1")).compute()
    built_in = release.ols("hours ~ sex + age").compute()
    assert fitted.term.tolist() == built_in.term.tolist()
    np.testing.assert_allclose(fitted.estimate, built_in.estimate)
    np.testing.assert_allclose(fitted.std_error, built_in.std_error, rtol=0.01)
    assert fitted.test(["sex[T.M]", "age"]).p_value[0] < 1e-4


def test_apply_says_when_fractions_differ(out):
    table = cs.open_release(out).apply(lambda copy: (copy.age.mean(), 1.0), columns=["age"]).compute()
    assert "fractions differ" in table.note[0]


def test_apply_says_when_it_is_given_a_distorted_table(out):
    release = cs.open_release(out)
    release._source.distorted = [["income", "sex"]]

    def pooled(columns):
        return release.apply(lambda copy: (copy.income.mean(), 1e6), columns=columns).compute()

    (note,) = release.mean("income", by="sex").compute().note.unique()
    assert "distorts income by sex" in note
    every = pooled(None)
    for table in (pooled(["sex", "income"]), every, every.contrast("2 * estimate"), every.test("estimate")):
        assert note in table.note[0]
        assert "fractions differ" in table.note[0]
    assert "distorts" not in pooled(["income", "age"]).note[0]
