from dataclasses import replace

import numpy as np
import pytest
from modelling import NUMBER, STREAM, category, fit, problem
from scipy.special import softmax

from censussyn.errors import InputError
from censussyn.models import METHODS
from censussyn.models.protocol import Rows, WantedMargins
from censussyn.models.tree import calibration, donors, structure
from censussyn.spec.columns import Column


def mean_of_draws(sampler, rows, statistic, copies=40):
    return np.mean([statistic(sampler.draw(rows, STREAM.child(copy))) for copy in range(copies)], axis=0)


@pytest.fixture
def one_leaf(monkeypatch):
    """Then calibration alone must carry every effect."""
    monkeypatch.setattr(structure, "EVIDENCE", 1e3)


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


def test_labels_keep_their_shares_and_means_where_some_chances_are_tiny(one_leaf):
    random = np.random.default_rng(1)
    x = random.normal(size=20_000)
    y = (np.outer(x, [0, 0.7, -0.6, 0.2]) + np.array([1, 0, -1, -1]) + random.gumbel(size=(20_000, 4))).argmax(axis=1)
    target, rows = problem([category(4), NUMBER], y, x)
    sampler = fit("cart", target, rows)

    def moments(labels):
        return np.array([np.bincount(labels.astype(int), weights) for weights in (None, x)]) / len(x)

    assert mean_of_draws(sampler, rows, moments) == pytest.approx(moments(y), abs=0.002)


def test_slopes_allow_for_leaves_that_are_purer_in_the_subsample_than_in_the_census():
    random = np.random.default_rng(7)
    x = random.normal(size=(200_000, 6))
    y = (x @ random.normal(0, 0.5, (6, 8)) + random.gumbel(size=(200_000, 8))).argmax(axis=1)
    target, rows = problem([category(8), *[NUMBER] * 6], y, *x.T)
    model = METHODS["cart"](
        replace(target, prune=False, min_leaf=20, census_scale=10, replacing=True), rows.take(np.arange(20_000))
    )
    sampler = model.finish(model.summarize(rows, np.ones(200_000, dtype=bool)), None)

    def cross_products(labels):
        return x.T @ np.eye(8)[labels.astype(int)] / len(x)

    assert mean_of_draws(sampler, rows, cross_products) == pytest.approx(cross_products(y), abs=0.0012)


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


def test_bands_keep_each_groups_shape():
    random = np.random.default_rng(4)
    group = random.integers(0, 2, 20_000)
    y = np.where(group, random.normal(3, 0.5, 20_000), random.gamma(1, 3, 20_000))  # of one mean
    target, rows = problem([NUMBER, category(2)], y, group)

    def quartiles(values):
        return np.array([np.quantile(values[group == code], [0.25, 0.75]) for code in (0, 1)])

    errors = np.abs(
        mean_of_draws(fit("cart", replace(target, replacing=True), rows), rows, quartiles, 5) - quartiles(y)
    )
    assert errors.max() < 0.1


def test_later_columns_get_the_chances_of_linear_discriminants_and_never_reads_the_later_label():
    random = np.random.default_rng(5)
    later = random.choice(3, 40_000, p=[0.5, 0.3, 0.2])
    means = np.array([[0, 0], [1, 0], [-0.5, 1]])
    x = means[later] + random.normal(size=(40_000, 2))
    target, rows = problem([NUMBER] * 3 + [category(3)], later + random.normal(size=40_000), *x.T, later)
    target = replace(target, predictors=(1, 2), replacing=True, later=(3,))
    sampler = fit("cart", target, rows)
    exact = softmax(x @ means.T - np.square(means).sum(axis=1) / 2 + np.log([0.5, 0.3, 0.2]), axis=1)
    assert np.abs(sampler.chances.added(rows).added[0].columns.T - exact[:, 1:]).mean() < 0.01
    drawn = sampler.draw(rows, STREAM)
    rows.values[:, [0, 3]] = np.nan
    assert np.array_equal(sampler.draw(rows, STREAM), drawn)


def test_smoothing_keeps_the_sign_where_zero_means_none():
    random = np.random.default_rng(6)
    y = np.round(np.concatenate([np.zeros(300), -random.lognormal(8, 1, 5), random.lognormal(8, 3, 1_500)]))
    target, rows = problem([Column("income", "integer", decimals=0)], y, smooth=True)
    negative = mean_of_draws(fit("cart", target, rows), rows, lambda drawn: (drawn < 0).sum(), 200)
    assert negative == pytest.approx(5, abs=0.5)


def test_an_empty_reservoir_is_refused():
    target, rows = problem([NUMBER], np.arange(50.0))
    model = METHODS["cart"](target, rows)
    with pytest.raises(InputError, match="Too few records"):
        model.finish(model.summarize(rows, np.zeros(50, dtype=bool)), None)


def census_of_areas(random, records, areas):
    area, degree = random.integers(0, areas, records), random.integers(0, 2, records)
    level, premium = random.normal(0, [[0.3], [0.3]], (2, areas))
    return level[area] + premium[area] * degree + random.normal(size=records), area, degree


@pytest.mark.parametrize("labelled", [False, True])
def test_areas_that_the_subsample_cannot_tell_apart_keep_their_means(labelled):
    y, area, degree = census_of_areas(np.random.default_rng(8), 300_000, 300)
    y, cells = (y > 0.3) * 1.0 if labelled else y, 2 * area + degree
    target, rows = problem([category(2) if labelled else NUMBER, category(300), category(2)], y, area, degree)

    def bias(margins):
        """In standard errors of a 10% sample."""
        its = replace(target, margins=margins, census_scale=50, replacing=True, min_leaf=20)
        model = METHODS["cart"](its, rows.take(np.arange(6_000)))
        sampler = model.finish(model.summarize(rows, np.ones(len(y), dtype=bool)), None)
        errors = mean_of_draws(sampler, rows, lambda drawn: np.bincount(cells, drawn - y), 12)
        return np.sqrt(np.mean(errors**2 / np.bincount(cells) / 9)) / y.std()

    assert bias(WantedMargins(crossed=((1, 2),))) < 0.3
    assert bias(WantedMargins(automatic=False, asked=((1, 2),))) < 0.3
    assert bias(WantedMargins()) > 0.5
    assert bias(WantedMargins(automatic=False)) > 1


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("situation", ["left over by two margins", "in a tiny area"])
def test_a_lone_record_sways_its_own_draws_no_more_than_in_the_smallest_leaf(one_leaf, labelled, situation):
    """Change its value, and see how far its mean draw follows. In a leaf of 20 that is a twentieth of the way."""
    random = np.random.default_rng(9)
    area, degree = random.integers(0, 40, 30_000), random.integers(0, 2, 30_000)
    y, district = random.integers(0, 2, 30_000) * 1.0 if labelled else random.normal(size=30_000), area.copy()
    area[0], district[0] = (40, 40) if situation == "in a tiny area" else (0, 1)
    ends, means = (0, 1) if labelled else (-2, 2), []
    for y[0] in ends:
        columns = [category(2) if labelled else NUMBER, category(41), category(41), category(2)]
        margins = WantedMargins(crossed=((1, 3), (2, 3)))
        target, rows = problem(columns, y, area, district, degree, min_leaf=20, replacing=True, margins=margins)
        many_times = Rows(np.tile(rows.values[0], (200_000, 1)), np.arange(200_000), np.arange(200_000))
        means.append(fit("cart", target, rows).draw(many_times, STREAM).mean())
    assert abs(means[1] - means[0]) < (ends[1] - ends[0]) / 20


def test_an_area_s_mean_has_the_posterior_variance_of_its_records(one_leaf):
    random = np.random.default_rng(10)
    y, area, degree = census_of_areas(random, 20_000, 50)
    target, rows = problem([NUMBER, category(50), category(2)], y, area, degree)
    model = METHODS["cart"](target, rows)
    summary, sizes = model.summarize(rows, np.ones(20_000, dtype=bool)), np.bincount(area)
    means = [np.bincount(area, model.finish(summary, random).draw(rows, STREAM)) / sizes for _ in range(60)]
    assert (np.var(means, axis=0, ddof=1) * sizes).mean() == pytest.approx(1, abs=0.2)


def test_raking_keeps_more_of_the_records_that_are_uncertain(monkeypatch):
    """Employees all have a wage, and one in five of the self-employed, who are too few in an even sample of records."""
    monkeypatch.setattr(calibration, "_TO_REPLACE", calibration._TO_REPLACE._replace(kept=(10_000, 10_000)))
    random = np.random.default_rng(11)
    sector, occupation = random.choice(3, 200_000, p=[0.56, 0.4, 0.04]), random.integers(0, 400, 200_000)
    has_wage = random.random(200_000) < np.array([1, 0, 0.2])[sector]
    target, rows = problem([category(2), category(3), category(400)], has_wage, sector, occupation, replacing=True)
    model = METHODS["cart"](replace(target, census_scale=10), rows.take(np.arange(20_000)))
    (kept,) = model.summarize(rows, np.zeros(200_000, dtype=bool)).excess.kept
    assert len(kept.weights) == pytest.approx(10_000, rel=0.1)
    assert kept.weights.sum() == pytest.approx(200_000, rel=0.05)
    uncertain = np.isin(kept.leaves, model._tree.leaves(rows.take(sector == 2)))
    assert uncertain.sum() > 3 * 0.04 * 10_000


def test_the_only_adult_in_a_large_area_sways_its_own_draws_no_more_than_in_the_smallest_leaf():
    """No child is married, so the area's count of the married is that one record's value. The tree is held fixed."""
    random = np.random.default_rng(12)
    area, adult = random.integers(0, 60, 30_000), random.random(30_000) < 0.7
    adult[area == 0], area[0], adult[0] = False, 0, True
    married, means = adult * (random.random(30_000) < 0.5), []
    target, rows = problem([category(2), category(60), category(2)], married, area, adult, min_leaf=20, replacing=True)
    model = METHODS["cart"](target, rows)
    many_times = Rows(np.tile(rows.values[0], (400_000, 1)), np.arange(400_000), np.arange(400_000))
    for rows.values[0, 0] in (0, 1):
        sampler = model.finish(model.summarize(rows, np.ones(30_000, dtype=bool)), None)
        means.append(sampler.draw(many_times, STREAM).mean())
    assert 0 < means[1] - means[0] < 1 / 20


def test_the_ridge_does_not_flatten_areas_of_a_few_hundred_records(one_leaf):
    """Beside 200 records, a ridge that is worth 20 would alone leave about 90% of the areas' differences."""
    random = np.random.default_rng(13)
    area = np.repeat(np.arange(200), 200)
    y = random.normal(0, 0.5, 200)[area] + random.normal(size=len(area))
    target, rows = problem([NUMBER, category(200)], y, area, min_leaf=20, replacing=True)
    sampler = fit("cart", target, rows)
    drawn = np.mean([sampler.draw(rows, STREAM.child(copy)) for copy in range(10)], axis=0)
    assert np.polyfit(np.bincount(area, y), np.bincount(area, drawn), 1)[0] > 0.95


def test_a_label_that_is_rare_in_a_large_cell_keeps_its_count(one_leaf, monkeypatch):
    """The kept records' weights miss that cell's size by more than the label's few records."""
    monkeypatch.setattr(calibration, "_TO_REPLACE", calibration._TO_REPLACE._replace(kept=(10_000, 10_000)))
    random, none = np.random.default_rng(2), np.zeros(300_000, dtype=bool)
    band, others = random.integers(0, 10, 300_000), random.integers(0, 20, (10, 300_000))
    y = random.random(300_000) < np.where(band == 0, 0.001, 0.5)
    target, rows = problem([category(2), category(10), *[category(20)] * 10], y, band, *others, replacing=True)
    model = METHODS["cart"](replace(target, census_scale=15), rows.take(np.arange(20_000)))
    model = model.refined(model.summarize(rows, none))
    sampler = model.finish(model.summarize(rows, none), None)
    assert mean_of_draws(sampler, rows.take(band == 0), np.sum) == pytest.approx(y[band == 0].sum(), abs=8)
