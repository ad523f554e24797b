from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from modelling import NUMBER, STREAM, category, fit, problem

from censussyn.models import METHODS
from censussyn.models.tree.structure import Tree
from censussyn.spec.columns import Column


@pytest.mark.parametrize("method", ["cart", "normal", "pmm", "two-part", "bootstrap"])
def test_a_fit_in_blocks_equals_a_fit_in_one_and_a_draw_ignores_its_block(method):
    random = np.random.default_rng(0)
    x, group = random.normal(size=900), random.integers(0, 3, 900)
    y = np.abs(np.round(x + group + random.normal(size=900)))
    target, rows = problem([Column("y", "integer", decimals=0), NUMBER, category(3)], y, x, group)
    model = METHODS[method](target, rows)
    parts = [model.summarize(rows.take(part), np.ones(450, dtype=bool)) for part in np.split(np.arange(900), 2)]
    merged, whole = model.finish(model.merge(*parts), None), fit(method, target, rows)
    assert (merged.draw(rows, STREAM) == whole.draw(rows, STREAM)).all()
    assert (whole.draw(rows.take(np.arange(5, 900, 7)), STREAM) == whole.draw(rows, STREAM)[5::7]).all()


def test_normal_has_the_posterior_of_least_squares():
    random = np.random.default_rng(1)
    x = 1e6 + random.normal(size=40)
    y = 2 * x + random.normal(size=40)
    target, rows = problem([NUMBER] * 3, y, x, 3 * x)  # the last column is collinear
    reference = sm.OLS(y, sm.add_constant(x - 1e6)).fit()
    point = fit("normal", target, rows)
    assert point.regressors.predict(rows, point.coefficients)[:, 0] == pytest.approx(reference.fittedvalues, abs=1e-5)
    assert point.spread**2 == pytest.approx(reference.scale)
    draws = [fit("normal", target, rows, random) for _ in range(1_500)]
    first = [sampler.regressors.predict(rows, sampler.coefficients)[0, 0] for sampler in draws]
    assert np.var(first) == pytest.approx(reference.get_prediction().var_pred_mean[0] * 38 / 36, rel=0.12)


def test_a_tree_learns_hundreds_of_levels_from_hundreds_of_levels():
    random = np.random.default_rng(2)
    source = random.integers(0, 400, 20_000)
    truth = random.permutation(400)[source]
    target, rows = problem([category(400), category(400), NUMBER], truth, source, random.normal(size=20_000))
    assert (fit("cart", target, rows).draw(rows, STREAM) == truth).mean() > 0.99


def test_a_tree_does_not_fit_noise():
    random = np.random.default_rng(3)
    values = [*random.normal(size=(5, 5_000)), random.integers(0, 300, 5_000)]
    target, rows = problem([NUMBER] * 5 + [category(300)], *values)
    sampler = fit("cart", target, rows)
    average = np.mean([sampler.draw(rows, STREAM.child(copy)) for copy in range(100)], axis=0)
    assert np.corrcoef(average, values[0])[0, 1] ** 2 < 0.03


def test_no_leaf_is_smaller_than_asked():
    x = np.arange(1_000.0)
    target, rows = problem([NUMBER] * 2, x**2, x, min_leaf=25)
    sizes = np.bincount(Tree(target, rows).leaves(rows))
    assert len(sizes) > 20
    assert sizes.min() >= 25


def test_the_bayesian_bootstrap_has_the_variance_of_a_mean():
    random = np.random.default_rng(4)
    target, rows = problem([NUMBER], y := random.normal(size=50))
    samplers = [fit("cart", target, rows, random) for _ in range(1_500)]
    means = [np.average(sampler.values, weights=np.diff(sampler.cumulative)) for sampler in samplers]
    assert np.var(means) == pytest.approx(y.var() / 51, rel=0.12)


def test_a_reservoir_keeps_the_mean_of_all_records():
    random = np.random.default_rng(5)
    target, rows = problem([NUMBER], y := random.lognormal(size=50_000))
    model = METHODS["cart"](target, rows)
    sampler = model.finish(model.summarize(rows, random.random(50_000) < 0.02), None)
    assert len(sampler.values) < 1_200
    assert np.average(sampler.values, weights=np.diff(sampler.cumulative)) == pytest.approx(y.mean())


def test_smoothing_hides_values_and_keeps_spikes_range_precision_and_mean():
    random = np.random.default_rng(6)
    y = np.round(random.lognormal(9, 1, 20_000), 2) * (random.random(20_000) < 0.6)
    y[:300] = 52_000
    target, rows = problem([replace(NUMBER, low=0, high=y.max(), decimals=2)], y, smooth=True)
    drawn = fit("cart", target, rows).draw(rows, STREAM)
    donors = fit("cart", replace(target, smooth=False), rows).draw(rows, STREAM)
    for spike in (0, 52_000):
        assert ((drawn == spike) == (donors == spike)).all()
    assert np.isin(drawn[(drawn != 0) & (drawn != 52_000)], y).mean() < 0.02
    assert drawn.min() >= 0
    assert drawn.max() < y.max()
    assert (np.round(drawn, 2) == drawn).all()
    assert (drawn.mean(), drawn.std()) == pytest.approx((donors.mean(), donors.std()), rel=0.005)


def test_a_tree_learns_a_spread_where_the_mean_is_flat():
    random = np.random.default_rng(7)
    wide = random.integers(0, 2, 4_000)
    target, rows = problem([NUMBER, category(2)], random.normal(0, 1 + 2 * wide), wide)
    drawn = fit("cart", target, rows).draw(rows, STREAM)
    assert (drawn[wide == 0].std(), drawn[wide == 1].std()) == pytest.approx((1, 3), rel=0.1)
