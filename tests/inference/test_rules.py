import numpy as np
import pytest
from scipy import stats

from censussyn.inference.components import Components, MeanSquares, mean_squares
from censussyn.inference.rules import combine

# Means for each (l, i) are 2, 6, 8 and 12, and for each l 4 and 10. So b = 18, w1 = 8 and w2 = 2.
ESTIMATES = np.array([[[1, 3], [5, 7]], [[7, 9], [11, 13]]], dtype=float)[..., None]


def pooled(rule, u, fraction=None, df=np.inf, estimates=ESTIMATES):
    components = Components.of_one_stratum(estimates.shape[:3], mean_squares(estimates), np.array([u]), fraction, df)
    variance = combine(rule, components)
    return variance.total.item(), variance.df.item()


def test_mean_squares():
    assert [square.item() for square in vars(mean_squares(ESTIMATES)).values()] == pytest.approx([18, 8, 2])


def test_si_reiter_25_and_47():
    # 100 - 1.5 * 8 - 0.5 * 2 + 1.5 * 18
    assert pooled("si-reiter", 100) == pytest.approx((114, 114**2 / (27**2 / 1 + 12**2 / 2 + 1**2 / 4)))


def test_si_reiter_26():
    # 0.75 * (100 - 8 - 2) + 27 + 8/4 + 2/8
    assert pooled("si-reiter", 100, 0.25) == pytest.approx((96.75, 96.75**2 / 801.25))


def test_si_reiter_falls_back_when_negative():
    same_l = np.array([[[1, 3], [5, 7]], [[1, 3], [5, 7]]], dtype=float)[..., None]
    assert pooled("si-reiter", 4, estimates=same_l)[0] == 4


def test_census_is_the_papers_rule_for_a_negligible_fraction():
    assert pooled("census", 100, 0.0) == pytest.approx(pooled("si-reiter", 100))


def test_census_with_a_fraction_and_a_design_df():
    # W = 9. Sampling 0.75 * 91, unknown 0.25 * 9, parameter 18 - 4, copies 9. c1 = -4 - 4, c2 = -0.5.
    df_copies = 93.5**2 / (27**2 + 8**2 / 2 + 0.5**2 / 4)
    assert pooled("census", 100, 0.25, 30) == pytest.approx((93.5, 1 / (1 / df_copies + 1 / 30)))


def test_census_floors():
    # u < W, so sampling is 0; the matched df is under m1 - 1.
    assert pooled("census", 5, 0.25) == pytest.approx((2.25 + 14 + 9, 1))


def test_census_with_nothing_missing():
    estimates = np.array([1.0, 2, 6]).reshape(1, 1, 3, 1)  # w2 = 7
    total = 0.75 * (20 - 7) + 0.25 * 7 + 7 / 3
    assert pooled("census", 20, 0.25, estimates=estimates) == pytest.approx((total, 2 * total**2 / (7 / 3 - 3.5) ** 2))


def test_census_with_no_variation_is_the_design_variance():
    assert pooled("census", 20, 0.25, 30, np.full((2, 2, 2, 1), 1e9 + 0.1)) == (15, 30)


def test_strata():
    """Two strata with f = 0.5 and 0.1: u = 40 and 60, b = 10 and 4, w1 = 6 and 2, w2 = 2 and 4."""

    def squares(*values):
        return MeanSquares(*np.array(values, dtype=float)[:, None])

    u, corrected, df = np.array([[100.0], [74], [np.inf]])
    components = Components((2, 2, 2), squares(18, 9, 6), squares(14, 8, 6), squares(5.4, 3.2, 1.4), u, corrected, df)
    census = combine("census", components)
    # W = 7 and 4: sampling 0.5 * 33 + 0.9 * 56, unknown 3.5 + 0.4, parameter 18 - 4.5, copies 9.
    assert census.total.item() == pytest.approx(93.3)
    assert census.df.item() == pytest.approx(93.3**2 / (27**2 + (-1.6 - 4.5) ** 2 / 2 + 1.6**2 / 4))
    # (26) in each stratum: 16 + 15 + 1.5 + 0.25 and 48.6 + 6 + 0.5 + 0.5.
    printed = combine("si-reiter", components)
    assert printed.total.item() == pytest.approx(88.35)
    assert printed.df.item() == pytest.approx(88.35**2 / (21**2 + 12**2 / 2 + 3**2 / 4))


def test_census_lowers_its_df_where_imputation_noise_cancels_u():
    # With u = W = 9 and b = 0.05, T is 0.01. The standard error of W is that of a mean square of 9 with 10 df.
    squares = MeanSquares(*np.array([[0.05], [9], [0]]))
    variance = combine("census", Components.of_one_stratum((5, 3, 1), squares, np.array([9.0]), 0.0, np.inf))
    assert (variance.total, variance.df) == (pytest.approx(0.01), 1)
    squares = MeanSquares(*np.array([[2.5], [9], [0]]))
    variance = combine("census", Components.of_one_stratum((5, 3, 1), squares, np.array([9.0]), 0.0, np.inf))
    assert stats.t.ppf(0.975, variance.df) ** 2 * 0.5 == pytest.approx(1.96**2 * 9 * (2 / 10) ** 0.5 / 2, rel=1e-3)


def simulated_coverage(copies, share, fraction, count=20_000):
    """`share` of each copy's variance of 1 is the noise of its replacements."""
    random = np.random.default_rng(0)
    errors = np.sqrt(share) * random.normal(size=(*copies, count))
    errors += np.sqrt((1 - fraction) * (1 - share) + fraction * share) * random.normal(size=count)
    components = Components.of_one_stratum(copies, mean_squares(errors), np.ones(count), fraction, np.inf)
    variance = combine("census", components)
    return (np.abs(errors.mean(axis=(0, 1, 2))) < stats.t.ppf(0.975, variance.df) * np.sqrt(variance.total)).mean()


@pytest.mark.parametrize("copies", [(5, 3, 3), (10, 3, 3)])
def test_census_covers_when_a_copys_variance_is_mostly_noise(copies):
    assert min(simulated_coverage(copies, share, 0.001) for share in (0.5, 0.7, 0.8, 0.9)) > 0.935
