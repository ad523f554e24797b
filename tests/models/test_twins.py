"""Models of a column that a predictor nearly determines."""

from dataclasses import replace

import numpy as np
import pytest
from modelling import NUMBER, STREAM, category, fit, problem

from censussyn.models.regression.association import explained_share
from censussyn.models.regression.first_guess import FirstGuess
from censussyn.models.regression.normal import Normal


@pytest.mark.parametrize("method", ["multinomial", "ordinal"])
@pytest.mark.parametrize("seed", range(3))
def test_a_posterior_draw_never_contradicts_a_twin(method, seed):
    random = np.random.default_rng(seed)
    labels = random.integers(0, 6, 1_000)
    target, rows = problem([category(6), category(6), NUMBER], labels, (labels * 5) % 6, random.normal(size=1_000))
    assert (fit(method, target, rows, random).draw(rows, STREAM) == labels).all()


def test_twins_that_sometimes_differ_still_do():
    random = np.random.default_rng(0)
    twin = random.integers(0, 3, 20_000)
    labels = (twin + (random.random(20_000) < 0.02)) % 3
    target, rows = problem([category(3), category(3)], labels, twin)
    drawn = fit("multinomial", target, rows, random).draw(rows, STREAM)
    assert (drawn == (twin + 1) % 3).mean() == pytest.approx(0.02, abs=0.004)
    assert not (drawn == (twin + 2) % 3).any()


def test_a_first_guess_heeds_a_later_column_where_it_is_known():
    random = np.random.default_rng(0)
    y, known = random.normal(0, 10, 4_000), random.random(4_000) < 0.7
    target, rows = problem([NUMBER] * 3, y, np.where(known, 2 * y, np.nan), random.normal(size=4_000))
    model = FirstGuess((1, 2), Normal, replace(target, predictors=()), rows)
    drawn = model.finish(model.summarize(rows, np.ones(4_000, dtype=bool)), random).draw(rows, STREAM)
    assert drawn[known] == pytest.approx(y[known], abs=1e-4)
    assert drawn[~known].std() == pytest.approx(10, rel=0.08)


@pytest.mark.parametrize("spacing", [1, 50], ids=["small table", "sparse table"])
def test_the_share_explained_is_that_of_the_direction_that_tells_more(spacing):
    """Given the rows, 2 x 16 of the sum of squares of 50 are left: 1 - (32 / 98) / (50 / 99)."""
    rows, columns = np.repeat([[0, 0, 1, 1], [0, 1, 0, 1]], [40, 10, 10, 40], axis=1) * spacing
    assert explained_share(rows, columns) == pytest.approx(1 - (32 / 98) / (50 / 99))
    areas = np.arange(100) % 4 * spacing
    assert explained_share(areas, areas // spacing // 2) == explained_share(areas // spacing // 2, areas) == 1
