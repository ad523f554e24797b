"""A number keeps its grid and its heaping under every method, and noise spares the values that many records hold."""

import numpy as np
import pytest
from modelling import NUMBER, STREAM, problem

from censussyn.models import build_method
from censussyn.models.grid import Grid
from censussyn.models.smoothing import Smoother
from censussyn.spec.columns import Column

METHODS = [
    ("cart", None),
    ("pmm", None),
    ("normal", None),
    ("two-part", None),
    ("two-part", "log"),
    ("normal", "log"),
    ("normal", "rank"),
    ("pmm", "log"),
    ("cart", "rank"),
]


def column_of(values, decimals=0):
    return Column("amount", "number", low=values.min(), high=values.max(), decimals=decimals)


def amounts(count, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=count)
    return np.exp(10.5 + 0.15 * x + random.normal(0, 0.2, count)), x, random.random(count)


def heaped(y, u):
    return np.where(u < 0.4, y.round(-3), np.where(u < 0.7, y.round(-2), y.round()))


def drawn_by(name, transform, y, x, decimals=0):
    column = column_of(y, decimals)
    target, rows = problem([column, NUMBER], y, x, smooth=True)
    method = build_method(
        name, column, transform=transform, groups=(), nesting=None, may_not_apply=False, constrained=False
    )
    model = method(target, rows)
    return model.finish(model.summarize(rows, np.ones(len(rows), dtype=bool)), None).draw(rows, STREAM)


def smoothed(values, seed=1):
    return Smoother(column_of(values), values)(values, np.random.default_rng(seed).random(len(values)))


@pytest.mark.parametrize(("name", "transform"), METHODS)
@pytest.mark.parametrize(("step", "offset"), [(100, 0), (0.25, 0), (5, 0), (12, 0), (500, 250)])
def test_draws_stay_on_the_grid(name, transform, step, offset):
    y, x, _ = amounts(2_000)
    y = (y / 300).round() * step + offset
    drawn = drawn_by(name, transform, y, x, decimals=2 if step < 1 else 0)
    assert ((drawn - offset) % step == 0).all()
    assert drawn.mean() == pytest.approx(y.mean(), rel=0.02)
    assert drawn.std() == pytest.approx(y.std(), rel=0.06)


@pytest.mark.parametrize(("name", "transform"), METHODS)
def test_heaps_keep_their_shares(name, transform):
    y, x, u = amounts(8_000)
    y = heaped(y, u)
    drawn = drawn_by(name, transform, y, x)
    for step in (10, 100, 500, 1_000):
        assert (drawn % step == 0).mean() == pytest.approx((y % step == 0).mean(), abs=0.025)
    assert drawn.mean() == pytest.approx(y.mean(), rel=0.01)


@pytest.mark.parametrize(("name", "transform"), METHODS)
def test_a_few_strays_do_not_spoil_the_grid(name, transform):
    y, x, u = amounts(4_000)
    drawn = drawn_by(name, transform, np.where(u < 0.005, y.round(), y.round(-2)), x)
    assert (drawn % 100 != 0).mean() < 0.012


def test_a_slope_or_a_spike_is_not_heaping():
    random = np.random.default_rng(0)
    wages = np.where(random.random(20_000) < 0.5, 0, amounts(20_000)[0].round())
    for values in (random.geometric(0.3, 20_000), random.integers(0, 90, 20_000), wages, np.array([3, 50_003])):
        assert Grid.of(column_of(values), values.astype(float)).steps.tolist() == [1]


def test_snapping_has_no_bias_and_follows_size():
    y, _, u = amounts(20_000)
    y = np.where(u < np.where(y > 36_000, 0.8, 0.1), y.round(-3), y.round())
    grid, uniform = Grid.of(column_of(y), y), np.random.default_rng(1).random(100_000)
    for value, share in ((28_270.4, 0.1), (47_910.0, 0.8)):
        snapped = grid.snap(np.full(len(uniform), value), uniform)
        assert snapped.mean() == pytest.approx(value, abs=3)
        assert (snapped % 1_000 == 0).mean() == pytest.approx(share, abs=0.05)


def test_a_rare_value_moves_and_stays_as_round():
    y, _, u = amounts(3_000)
    y = np.append(heaped(y, u), 2_000_000)
    moved = smoothed(y)
    _, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    assert (moved != y)[counts[which] < 10].all()
    assert (moved == y)[counts[which] >= 20].all()
    for step in (100, 1_000):
        assert ((moved % step == 0) == (y % step == 0)).all()
    assert (moved % 10 == y % 10)[y % 100 != 0].mean() < 0.13


def test_common_ages_stay_and_rare_ones_keep_to_the_tail():
    ages = np.repeat(np.arange(110.0), [870] * 20 + [1_200] * 68 + [100] * 10 + [4] * 12)
    moved = smoothed(ages)
    assert (moved == ages)[ages < 98].all()
    assert (moved[ages >= 98] >= 98).all()
    assert (moved != ages)[(ages >= 98) & (ages < 109)].all()


@pytest.mark.parametrize("holders", [6, 15])
def test_noise_does_not_drain_the_ends(holders):
    ages = np.repeat(np.arange(120.0), holders)
    moved = np.concatenate([smoothed(ages, seed) for seed in range(100)])
    for end in (0, 119):
        assert (moved == end).mean() == pytest.approx(1 / 120, rel=0.12)
