"""The three stages do what the method says."""

import numpy as np
import pandas as pd
import pytest
from helpers import people, release_of, spec_for, stored

from censussyn.inference.components import mean_squares
from censussyn.planning import subsamples
from censussyn.synthesis import model_set

POPULATIONS = "confidential/populations.zarr"


def test_only_gaps_and_selected_values_change(out):
    census, populations = people(), stored(out, POPULATIONS)
    young, observed = census.age < 40, census.hours.notna()
    assert (populations.age == census.age.to_numpy()).all()
    assert (populations.hours.values[..., observed] == census.hours[observed].to_numpy()).all()
    assert (populations.income.values[..., young] == census.income[young].to_numpy()).all()
    earners = ~young & (census.income > 0)
    assert (populations.income.values[..., earners] == census.income[earners].to_numpy()).mean() < 0.001
    varies_with_j = (populations.hours.std("j") > 0).any(["l", "i"]).to_numpy()
    assert (varies_with_j == (~observed & ~young)).all()


def test_a_record_that_might_meet_the_condition_is_selected(tmp_path):
    census = people()
    release_of(spec_for(tmp_path, synthesize={"columns": ["age"], "where": "hours > 35"}), tmp_path / "out")
    changed = (stored(tmp_path / "out", POPULATIONS).age != census.age.to_numpy()).any(["l", "i", "j"])
    assert (changed == ~(census.hours <= 35).to_numpy()).all()


@pytest.mark.parametrize("method", ["cart", "normal"])
def test_parameters_vary_with_l_and_are_held_fixed_over_i(tmp_path, usual_blocks, method):
    """With 30 observed values, the posterior's variance of a mean is 100 times that of drawing 3,000 gaps."""
    values = np.random.default_rng(0).normal(size=3_030)
    values[30:] = np.nan
    frame = pd.DataFrame({"y": values, "one": "x"})
    impute = {"m1": 20, "m2": 4, "method": method}
    release_of(spec_for(tmp_path, frame, impute=impute, synthesize=None, sample={"size": 2}), tmp_path / "out")
    squares = mean_squares(stored(tmp_path / "out", POPULATIONS).y.mean("record").values[..., None, None])
    variance = np.nanvar(values)
    assert 0.4 < squares.b.item() / (variance / 30) < 2
    assert 0.4 < squares.w1.item() / (variance / 3_000) < 2


@pytest.mark.parametrize("method", ["cart", "normal"])
def test_replacements_come_from_the_selected_records_alone(tmp_path, method):
    census = people(gaps=False)
    synthesize = {"columns": ["age"], "where": "age >= 70", "method": method}
    release_of(spec_for(tmp_path, census, synthesize=synthesize), tmp_path / "out")
    ages = stored(tmp_path / "out", POPULATIONS).age
    assert ages.shape == (1, 1, 3, 3_000)
    assert ages.values[..., census.age >= 70].mean() == pytest.approx(census.age[census.age >= 70].mean(), abs=0.6)


def test_gaps_alone(tmp_path):
    release = release_of(spec_for(tmp_path, synthesize=None), tmp_path / "out")
    assert release.copies == (3, 2, 1)
    (row,) = release.mean("hours").compute().itertuples()
    assert row.lower < people(gaps=False).hours.mean() < row.upper


def test_jointly_missing_twins_follow_their_predictor(tmp_path):
    """Sweeps alone would leave two nearly equal columns wherever they started."""
    random = np.random.default_rng(0)
    x = random.normal(size=2_000)
    a = x + random.normal(0, 0.5, 2_000)
    frame = pd.DataFrame({"x": x, "a": a, "b": a + random.normal(0, 0.001, 2_000)})
    frame.loc[:599, ["a", "b"]] = np.nan
    spec = spec_for(tmp_path, frame, impute={"method": "normal"}, synthesize=None, sample={"size": 2})
    release_of(spec, tmp_path / "out")
    filled = stored(tmp_path / "out", POPULATIONS).isel(l=0, i=0, record=slice(600))
    assert np.corrcoef(filled.x, filled.a)[0, 1] == pytest.approx(0.894, abs=0.03)
    assert np.corrcoef(filled.a, filled.b)[0, 1] > 0.999


def test_models_learn_from_every_record_though_pilots_and_reservoirs_are_small(tmp_path, monkeypatch):
    monkeypatch.setattr(subsamples, "SUBSAMPLE_RECORDS", (200, 200))
    monkeypatch.setattr(subsamples, "_MIN_OBSERVED", 200)
    monkeypatch.setattr(model_set, "DONORS", (500, 500))
    census = people(6_000)
    spec = spec_for(tmp_path, census, synthesize={"columns": ["income"], "m3": 48}, impute={"m1": 2, "m2": 2})
    release_of(spec, tmp_path / "out")
    means = stored(tmp_path / "out", POPULATIONS).income.mean(["j", "record"])
    # The 48 copies' own noise is sd / 537. A mean of 500 donors would be off by sd / 22.
    assert np.abs(means - census.income.mean()).max() < census.income.std() / 80
