"""The measures on cases small enough to work by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import chi2_contingency

from censussyn.assessment.analyses import overlap
from censussyn.assessment.attribute_disclosure import _explained
from censussyn.assessment.matching import ExactKeys, NearKeys
from censussyn.assessment.propensity import pmse
from censussyn.assessment.scales import Scale
from censussyn.assessment.tables import s_pmse
from censussyn.spec.columns import Column

AGE = Scale.of(Column("age", "integer", decimals=0), np.arange(100.0), tolerance=1)


def test_s_pmse_by_hand_and_as_pearsons_statistic():
    assert s_pmse(np.array([10, 20, 0, 0]), np.array([14, 14, 2, 0])) == pytest.approx((16 / 12 + 36 / 17 + 4) / 2)
    observed, synthetic = np.random.default_rng(0).multinomial(500, np.ones(12) / 12, 2)
    # With files of one size, the sum is twice the chi-squared for their homogeneity.
    assert s_pmse(observed, synthetic) == pytest.approx(2 * chi2_contingency([observed, synthetic])[0] / 11)


def test_pmse_is_that_of_statsmodels_logit():
    random = np.random.default_rng(1)
    synthetic = np.repeat([0.0, 1.0], 200)
    regressors = sm.add_constant(random.normal(size=(400, 3)) + 0.3 * synthetic[:, None])
    expected = np.square(sm.Logit(synthetic, regressors).fit(disp=0).predict() - 0.5).mean()
    found = pmse(np.column_stack([regressors, regressors[:, 1]]), synthetic)
    assert found == pytest.approx({"pmse": expected, "ratio": expected / (3 / 8 / 400)})


def test_overlap_by_hand():
    assert overlap((0, 4), (3, 5)) == pytest.approx((1 / 4 + 1 / 2) / 2)
    assert overlap((0, 1), (2, 4)) == pytest.approx(-(1 + 1 / 2) / 2)


def test_matching_by_hand():
    """Three people aged 30, 31 and 50, in two copies. Ages match within a year."""
    near = NearKeys([AGE], {"age": np.array([30.0, 31, 50])})
    places = near.places({"age": np.array([[30.0, 32, 31], [29, 50, 60]])})
    counts = near.counts(places)
    assert counts[near.of_person].tolist() == [[2, 1], [3, 0], [0, 1]]
    best = near.best(places, 1 / np.maximum(counts, 1), near.of_person)
    # The first is found; the second ties with both others; the third is taken for the second.
    assert best.top[near.of_person] == pytest.approx([1 / 2 + 1, 1 / 3, 1])
    assert best.ties[near.of_person].tolist() == [1, 3, 1]
    assert best.among_top(near.of_person).tolist() == [True, True, False]


def test_exact_keys_tell_columns_apart_and_find_their_extremes():
    keys = ExactKeys(["a", "b"], {"a": np.array([1.0, 2]), "b": np.array([2.0, 1])})
    files = {"a": np.array([[1.0, 1, 2, 3]]), "b": np.array([[2.0, 2, 1, 0]])}
    assert keys.counts(files)[0, keys.of_person].tolist() == [2, 1]
    assert keys.extremes(files, np.array([[5.0, 7, 9, 11]]))[:, 0, keys.of_person].tolist() == [[7, 9], [-5, -9]]


def test_the_typical_value_is_the_mode_or_else_the_median():
    copies = pd.DataFrame({"mode": [9, 9, 9, 1, 2, 3, 4], "median": [1, 2, 3, 4, 5, 9, 9]}).to_numpy(float)
    assert AGE.typical(copies).tolist() == [9, 4]


def test_groups_of_a_number_are_named_for_their_own_values():
    scale = Scale.of(Column("age", "integer", decimals=0), np.arange(1.0, 101))
    named = [scale.names[group] for group in scale.groups(np.array([10.0, 11, 20, 91]))]
    assert named == ["up to 10", "11 to 20", "11 to 20", "over 90"]


def test_every_label_is_a_group_of_its_own():
    scale = Scale.of(Column("area", "category", tuple(map(str, range(500)))), np.zeros(10))
    assert [scale.names[group] for group in scale.groups(np.array([0.0, 77, 499]))] == ["0", "77", "499"]


@pytest.mark.parametrize(("followed", "gain"), [(0.0, 0.0), (1.0, 0.5 * 0.5 - 0.05 * 0.5)])
def test_copies_gain_what_they_explain_and_not_what_the_baseline_s_own_tree_does(followed, gain):
    """Half of the variance is signal. The tree of all the records also follows half of the noise."""
    signal, noise, error, unrelated = np.random.default_rng(0).normal(size=(4, 200_000))
    overfitted = signal + (noise + error) / 2
    copies = followed * overfitted + (1 - followed) * unrelated
    columns = np.column_stack([signal + noise, np.ones(len(signal)), signal, signal, overfitted, copies])
    guess, release, _ = _explained(columns.T @ columns, 1)
    assert guess == pytest.approx(0.5 + 0.05 * 0.5, abs=0.005)
    assert release - guess == pytest.approx(gain, abs=0.005)
