"""A replaced number with few values, such as an age, is calibrated value by value and by its distances."""

from dataclasses import replace

import numpy as np
import pytest
from modelling import NUMBER, STREAM, category, problem

from censussyn.models import build_method
from censussyn.models.protocol import Rows
from censussyn.models.tree import calibration, structure
from censussyn.spec.columns import Column

AGE = Column("age", "integer", low=0, high=90, decimals=0)
RECORDS = 40_000


@pytest.fixture(autouse=True)
def one_leaf(monkeypatch):
    """Then calibration alone must carry every effect."""
    monkeypatch.setattr(structure, "EVIDENCE", 1e3)


def shaped(target, rows):
    settings = {"transform": None, "groups": (), "nesting": None, "may_not_apply": False, "constrained": False}
    return build_method("cart", AGE, **settings)(replace(target, replacing=True), rows)


def fitted(target, rows):
    model = shaped(target, rows)
    return model.finish(model.summarize(rows, np.ones(len(rows), dtype=bool)), None)


def test_a_sharp_age_of_retirement_is_kept():
    random = np.random.default_rng(0)
    age = random.integers(20, 91, RECORDS)
    retired = random.random(RECORDS) < np.where(age >= 65, 0.9, 0.05)
    target, rows = problem([AGE, category(2)], age, retired)
    drawn = fitted(target, rows).draw(rows, STREAM)
    assert retired[np.isin(drawn, [63, 64])].mean() == pytest.approx(0.05, abs=0.03)
    assert retired[np.isin(drawn, [65, 66])].mean() == pytest.approx(0.9, abs=0.04)


def test_a_spouse_keeps_the_distance_from_the_reference_person_and_her_own_tables():
    random = np.random.default_rng(1)
    head = random.integers(25, 80, RECORDS)
    age = head + np.rint(random.normal(-2, 3, RECORDS)).clip(-10, 10)
    retired = random.random(RECORDS) < np.where(age >= 65, 0.9, 0.05)
    target, rows = problem([AGE, AGE, category(2)], age, head, retired, reference=1)
    drawn = fitted(target, rows).draw(rows, STREAM)
    assert [(drawn - head).mean(), (drawn - head).std()] == pytest.approx([-2, 3], abs=0.15)
    assert retired[drawn == 64].mean() < 0.12
    assert retired[drawn == 65].mean() > 0.8


def test_few_rounds_keep_wide_age_gaps_rare_although_the_leaves_overlap_them(monkeypatch):
    monkeypatch.setattr(structure, "EVIDENCE", 3.5)
    monkeypatch.setattr(calibration, "_TO_REPLACE", calibration._TO_REPLACE._replace(rounds=(3, 3)))
    random = np.random.default_rng(2)
    head, role = random.integers(25, 80, RECORDS), random.choice(3, RECORDS, p=[0.45, 0.45, 0.1])
    gaps = random.laplace(0, 2.8, RECORDS), random.uniform(-42, -17, RECORDS), random.normal(0, 15, RECORDS)
    age, spouses = (head + np.rint(np.choose(role, gaps))).clip(0, 90), role == 0
    columns, clues = [AGE, AGE, category(3), NUMBER, NUMBER], (age + random.normal(0, 3, RECORDS), age < 18)
    target, rows = problem(columns, age, head, role, *clues, reference=1, role=2, min_leaf=20)
    sampler = fitted(target, rows)
    wide = np.mean([np.abs(sampler.draw(rows, STREAM.child(copy)) - head)[spouses] >= 10 for copy in range(10)])
    assert wide == pytest.approx(np.mean(np.abs(age - head)[spouses] >= 10), rel=0.06)


def test_a_lone_record_sways_its_own_draws_no_more_than_in_the_smallest_leaf():
    """Two margins leave it over. In a leaf of 20, a change of its value would move its mean draw by a twentieth."""
    random = np.random.default_rng(2)
    age, area = random.integers(20, 71, RECORDS), random.integers(0, 20, RECORDS)
    district, means = area.copy(), []
    area[0], district[0] = 0, 1
    for age[0] in (20, 70):
        target, rows = problem([AGE, category(20), category(20)], age, area, district, min_leaf=20)
        many_times = Rows(np.tile(rows.values[0], (100_000, 1)), np.arange(100_000), np.arange(100_000))
        means.append(fitted(target, rows).draw(many_times, STREAM).mean())
    assert abs(means[1] - means[0]) < 50 / 20


def test_a_few_strays_that_raking_does_not_see_leave_their_leaf_s_ages_alone(monkeypatch):
    monkeypatch.setattr(structure, "EVIDENCE", 3.5)
    age = np.random.default_rng(3).integers(0, 60, RECORDS)
    age[:60] = 17
    # The tree takes the first of these columns. The others tell the same, as a skip pattern's do, but for the strays.
    strays, asked = np.arange(RECORDS) < 60, age >= 15
    target, rows = problem([AGE, *[category(2)] * 9], age, asked & ~strays, *[asked] * 8)
    model = shaped(target, rows.take(~strays))
    usual, rare = (model.summarize(rows.take(its), np.ones(its.sum(), dtype=bool)) for its in (~strays, strays))
    summary = model.merge(usual, replace(rare, excess=replace(rare.excess, kept=())))
    drawn = model.finish(summary, None).draw(rows, STREAM)
    assert (drawn[~asked] >= 15).mean() < 0.01
