import numpy as np
import pytest
from modelling import NUMBER, STREAM, category, fit, problem

from censussyn.models import METHODS, donors, tree


def mean_of_draws(sampler, rows, statistic, copies=40):
    return np.mean([statistic(sampler.draw(rows, STREAM.child(copy))) for copy in range(copies)], axis=0)


@pytest.fixture
def one_leaf(monkeypatch):
    """Then the tilt alone must carry every effect."""
    monkeypatch.setattr(tree, "EVIDENCE", 1e3)


def test_a_number_keeps_its_values_and_gets_its_slopes(one_leaf):
    random = np.random.default_rng(0)
    x, group = random.normal(size=20_000), random.integers(0, 3, 20_000)
    y = np.round(random.gamma(2, 1, 20_000) * np.exp(0.1 * x + 0.1 * group), 1)
    target, rows = problem([NUMBER, NUMBER, category(3)], y, x, group)
    sampler, regressors = fit("cart", target, rows), np.column_stack([x, np.eye(3)[group]])
    assert sampler.tree.leaf_count == 1
    assert np.isin(sampler.draw(rows, STREAM), y).all()
    slopes = mean_of_draws(sampler, rows, lambda drawn: np.linalg.lstsq(regressors, drawn)[0])
    assert slopes == pytest.approx(np.linalg.lstsq(regressors, y)[0], abs=0.01)
    assert mean_of_draws(sampler, rows, np.std) == pytest.approx(y.std(), rel=0.005)


def test_labels_keep_their_shares_and_means_where_chances_reach_zero(one_leaf):
    random = np.random.default_rng(1)
    x = random.normal(size=20_000)
    y = (np.outer(x, [0, 0.7, -0.6, 0.2]) + np.array([1, 0, -1, -1]) + random.gumbel(size=(20_000, 4))).argmax(axis=1)
    target, rows = problem([category(4), NUMBER], y, x)
    sampler = fit("cart", target, rows)
    assert (sampler.tilted.chances(rows, sampler.tree.leaves(rows), 0.0) == 0).mean() > 0.01

    def moments(labels):
        return np.array([np.bincount(labels.astype(int), weights) for weights in (None, x)]) / len(x)

    assert mean_of_draws(sampler, rows, moments) == pytest.approx(moments(y), abs=0.002)


def test_a_slope_has_the_posterior_variance_of_least_squares(one_leaf):
    random = np.random.default_rng(2)
    x, y = random.normal(size=(2, 2_000))
    target, rows = problem([NUMBER] * 2, y, x)
    model = METHODS["cart"](target, rows)
    summary = model.summarize(rows, np.ones(2_000, dtype=bool))
    slopes = [np.polyfit(x, model.finish(summary, random).draw(rows, STREAM), 1)[0] for _ in range(600)]
    assert np.var(slopes) == pytest.approx(1 / 2_000, rel=0.2)


def test_thinned_donors_keep_the_distribution(monkeypatch):
    monkeypatch.setattr(donors, "_MOST_KEPT", 1_000)
    y = np.random.default_rng(3).lognormal(size=20_000)
    sampler = fit("cart", *problem([NUMBER], y))
    assert len(sampler.values) < 1_100
    assert sampler.values[-5:].tolist() == np.sort(y)[-5:].tolist()
    shares = sampler.cumulative[1:] / 20_000
    assert np.abs(shares - np.searchsorted(np.sort(y), sampler.values) / 20_000).max() < 0.001
