import numpy as np
import pandas as pd
import pytest

from censussyn.inference.rules import NEGATIVE
from censussyn.studies.plots import to_text
from censussyn.studies.study import Study
from censussyn.studies.summary import summarize


def rows(estimates, **columns):
    estimates = np.array(estimates, dtype=float)
    given = {"estimate": estimates, "std_error": 1.0, "lower": estimates - 2, "upper": estimates + 2, "truth": 10.0}
    return pd.DataFrame(given | {"case": "a", "estimand": "b", "note": "", "trial": range(len(estimates))} | columns)


def test_figures_worked_by_hand():
    study = Study(None, 0, {("a", "b"): {"coverage": 0.5}}, printed_repetitions=5)
    table = summarize(rows([9, 10, 11, 14, np.nan], note=["", NEGATIVE, "", "", ""]), study)
    expected = {"bias": 1, "bias_mc": np.sqrt(14 / 3 / 4), "variance": 14 / 3, "variance_ratio": 3 / 14, "width": 4}
    expected |= {"coverage": 0.75, "coverage_mc": 0.25, "negative": 0.25, "no_interval": 0.2, "off_by": 2**-0.5}
    assert table.iloc[0][list(expected)].to_dict() == pytest.approx(expected)
    assert "75.0 ±25.0 [50]" in to_text(table)


def test_repetitions_of_one_trial_count_as_one():
    table = summarize(rows([9, 9, 9, 11, 11, 11], trial=[0, 0, 0, 1, 1, 1]), Study(None, 0))
    assert table.bias_mc[0] == pytest.approx(1)


def test_the_ratios_monte_carlo_error_is_a_chi_squareds():
    table = summarize(rows(np.random.default_rng(0).normal(10, 1, 20_000)), Study(None, 0))
    assert table.variance_ratio_mc[0] == pytest.approx(np.sqrt(2 / 20_000), rel=0.05)
