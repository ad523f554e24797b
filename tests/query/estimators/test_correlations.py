"""Correlations and R-squared: awkward data, and a census's copies. test_against_r.py has R's answers."""

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, command, release_from

import censussyn as cs


def one_copy(**columns):
    return release_from([pd.DataFrame(columns)], (1, 1, 1), "missing")


@pytest.fixture
def pair():
    x, noise = np.random.default_rng(0).normal(size=(2, 400))
    return x, x + noise


def test_a_census_release_is_pooled_on_fishers_scale(out):
    release = cs.open_release(out)
    matrices = [np.cov(copy.hours, copy.income, aweights=copy._weight) for copy in all_copies(release).values()]
    z = np.mean([np.arctanh(m[0, 1] / np.sqrt(m[0, 0] * m[1, 1])) for m in matrices])
    r, squared = release.correlation("hours", "income").compute(), release.r_squared("income ~ hours").compute()
    assert (r.estimate[0], np.arctanh([r.lower[0], r.upper[0]]).mean()) == pytest.approx((np.tanh(z), z))
    # The two are linearized by different scores, which agree to first order.
    assert squared.estimate[0] == pytest.approx(r.estimate[0] ** 2)
    assert squared.std_error[0] == pytest.approx(2 * r.estimate[0] * r.std_error[0], rel=0.05)


def test_correlations_can_be_compared(pair):
    x, y = pair
    table = one_copy(x=x, y=y, half=np.arange(400.0)).correlation("x", "y", by="half < 200")
    rows, difference = table.compute(), table.contrast("`False` - `True`").compute()
    assert difference.estimate[0] == pytest.approx(rows.estimate[0] - rows.estimate[1])
    assert difference.std_error[0] == pytest.approx(np.hypot(*rows.std_error))


def test_values_near_a_billion_keep_their_precision(pair):
    near, far = (one_copy(x=pair[0] + shift, y=pair[1] + shift) for shift in (0, 1e9))
    for query in (lambda release: release.correlation("x", "y"), lambda release: release.r_squared("y ~ x")):
        np.testing.assert_allclose(*(query(one).compute()[["estimate", "std_error"]] for one in (near, far)), rtol=1e-5)


@pytest.mark.parametrize("other", ["constant", "twice"])
def test_a_constant_or_an_exact_relation_gets_a_note_and_no_estimate(pair, other):
    release = one_copy(x=pair[0], constant=np.full(400, 0.1), twice=2 * pair[0])
    for query in (release.correlation("x", other), release.r_squared(f"{other} ~ x")):
        (row,) = query.compute().itertuples()
        assert np.isnan([row.estimate, row.lower, row.upper]).all()
        assert "not estimable" in row.note


def test_small_and_empty_domains_are_noted(pair):
    release = one_copy(x=pair[0], y=pair[1], rank=np.arange(400.0))
    for size, note in ((0, "no sampled record"), (3, "too few"), (20, "may be too narrow")):
        where = f"rank < {size}"
        for query in (release.correlation("x", "y", where=where), release.r_squared("y ~ x", where=where)):
            (row,) = query.compute().itertuples()
            assert note in row.note
            assert np.isnan(row.lower) == (size < 20)


def test_r_squared_says_when_chance_explains_much_of_it(pair):
    noise = dict(zip("abcdef", np.random.default_rng(1).normal(size=(6, 400)), strict=True))
    release = one_copy(x=pair[0], y=pair[1], **noise)
    assert "biased upwards" in release.r_squared("y ~ a + b + c + d + e + f").compute().note[0]
    assert release.r_squared("y ~ x + a").compute().note[0] == ""
    assert release.r_squared("y ~ a").compute().lower[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["correlation", "age"], "two columns"),
        (["correlation", "age", "job"], "holds labels"),
        (["r_squared", "income ~ age - 1"], "an intercept"),
        (["r_squared", "income ~ 1"], "at least one term"),
        (["correlation", "age", "hours", "--deff"], "deff is for"),
        (["mean", "age", "--by", "sex", "--contrast", "M - F", "--deff"], "no contrast"),
    ],
)
def test_a_bad_query_is_explained(out, arguments, message):
    status, _, error = command("query", out, *arguments)
    assert (status, message in error) == (2, True)
