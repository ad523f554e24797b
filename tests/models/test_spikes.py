"""A value that many records share: at an end of the range, in its middle, and beside the reference person's."""

import numpy as np
import pytest
from modelling import NUMBER, STREAM, category, fit, problem

from censussyn.models import build_method
from censussyn.models.tree.cart import Cart

RECORDS = 30_000


def test_a_spike_in_the_middle_keeps_what_predicts_either_side_of_it():
    """Whether someone works 40 hours is no linear function of these ten columns, though the hours are."""
    random = np.random.default_rng(0)
    x = random.normal(size=(10, RECORDS))
    wish = x.sum(axis=0) / 10**0.5 + random.normal(0, 0.3, RECORDS)
    hours = np.round(40 + 15 * np.sign(wish) * np.maximum(np.abs(wish) - 0.7, 0), 1)
    target, rows = problem([NUMBER] * 11, hours, *x)
    drawn = fit("cart", target, rows).draw(rows, STREAM)
    assert np.corrcoef(drawn, x.sum(axis=0))[0, 1] == pytest.approx(np.corrcoef(hours, x.sum(axis=0))[0, 1], abs=0.015)
    assert (drawn == 40).mean() == pytest.approx((hours == 40).mean(), abs=0.01)


def test_members_keep_their_zeros_although_their_amounts_follow_the_reference_person_s():
    random = np.random.default_rng(1)
    head = np.round(np.exp(random.normal(6, 1.5, RECORDS))) * (random.random(RECORDS) < 0.3)
    shares_it = random.random(RECORDS) < 0.9
    own = np.round(head + random.exponential(20, RECORDS)) * (shares_it & (head > 0))
    target, rows = problem([NUMBER, NUMBER, category(2)], own, head, random.integers(2, size=RECORDS), reference=1)
    settings = {"transform": None, "groups": (), "nesting": None, "may_not_apply": False, "constrained": False}
    model = build_method("cart", NUMBER, **settings)(target, rows)
    drawn = model.finish(model.summarize(rows, np.ones(RECORDS, dtype=bool)), None).draw(rows, STREAM)
    assert (drawn[head > 0] == 0).mean() == pytest.approx(0.1, abs=0.02)


def test_a_heaped_amount_is_held_once_in_each_leaf_and_keeps_its_shares():
    group = np.arange(RECORDS) % 2
    amounts = np.where(np.arange(RECORDS) % 10 < 2, 100.0, 200.0) + 100 * group
    target, rows = problem([NUMBER, category(2)], amounts, group)
    model = Cart(target, rows)
    sampler = model.finish(model.summarize(rows, np.ones(RECORDS, dtype=bool)), None)
    assert sorted(sampler.values) == [100, 200, 200, 300]
    drawn = sampler.draw(rows, STREAM) - 100 * group
    assert set(drawn) == {100, 200}
    assert [(drawn[group == own] == 100).mean() for own in (0, 1)] == pytest.approx([0.2, 0.2], abs=0.01)
