from dataclasses import replace

import numpy as np
import pytest
from modelling import NUMBER, STREAM, category, fit, problem

from censussyn.models.protocol import WantedMargins
from censussyn.models.tree.screening import screened


@pytest.fixture
def wide():
    """Of 400 predictors, number 101 has a slope, 202 a bend, and 303 is a category that matters."""
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 600))
    x[300:] = random.integers(0, 5, (100, 600))
    y = x[100] + x[201] ** 2 + 2 * (x[302] == 3) + 0.3 * random.normal(size=600)
    x[5, ::3] = np.nan
    return problem([*[NUMBER] * 301, *[category(5)] * 100], (y - y.mean()) / y.std(), *x)


def test_the_predictors_that_matter_are_kept_with_those_that_were_asked_for(wide):
    target, rows = wide
    kept = screened(target, rows).predictors
    assert len(kept) == 93  # 600 / log(600)
    assert {101, 202, 303} <= set(screened(replace(target, rough=True), rows).predictors) < set(kept)
    dropped = tuple(set(target.predictors) - set(kept))[:2]
    assert set(dropped) <= set(screened(replace(target, margins=WantedMargins(asked=(dropped,))), rows).predictors)
    assert np.corrcoef(fit("cart", target, rows).draw(rows, STREAM), rows.column(0))[0, 1] > 0.6


def test_a_large_census_keeps_every_predictor(wide):
    target, rows = wide
    assert screened(replace(target, census_scale=10), rows).predictors == target.predictors
