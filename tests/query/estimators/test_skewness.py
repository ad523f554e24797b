"""Intervals and notes for skewed values. As a script, this prints the figures that docs/queries.md gives."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import gamma, stdtrit

from censussyn.compute.graphs import broadcast
from censussyn.query.estimators import ratios
from censussyn.query.estimators.skewness import SKEWED, WIDENED
from censussyn.query.queryable import Queryable
from censussyn.query.source import Block, Design, Source
from censussyn.spec.columns import Column

# Each amount's draws and its true mean.
AMOUNTS = {
    "sparse Lomax": (lambda random, n: (random.random(n) < 0.3) * random.pareto(2.5, n), 0.3 / 1.5),
    "sparse Weibull": (lambda random, n: (random.random(n) < 0.5) * random.weibull(0.5, n), 0.5 * gamma(3)),
}


def sample_of(area, fraction=0.1, blocks=1, **values):
    """One copy of a simple random sample."""
    records = len(area)
    held = values | {"area": area, "_stratum": np.zeros(records, dtype=int), "_weight": np.full(records, 1 / fraction)}
    columns = {name: Column(name, "number") for name in values}
    columns["area"] = Column("area", "category", tuple(map(str, range(area.max() + 1))))
    parts = np.array_split(np.arange(records), blocks)
    handles = [broadcast(Block({name: column[rows] for name, column in held.items()})) for rows in parts]
    design = broadcast(Design.of([records], [records / fraction], ["all"]))
    return Queryable(Source(columns, dict.fromkeys(columns, 0), (1, 1, 1), "census", records, design, handles))


def noted(query):
    return query.compute().note.isin([SKEWED, WIDENED]).tolist()


@pytest.fixture(scope="module")
def values():
    random, area = np.random.default_rng(0), np.repeat(np.arange(21), [300] * 20 + [30_000])
    interest = (random.random(len(area)) < 0.2) * random.lognormal(0, 1.3, len(area))
    interest[area == 0] = random.uniform(0, 1, 300)  # it lacks the large values, and shows no skewness of its own
    wage, age = random.lognormal(10, 0.8, len(area)), random.uniform(0, 90, len(area))
    return {"area": area, "interest": interest, "wage": wage, "age": age, "rate": (area == 3) + 0.1}


def simulated(amount, samples):
    """For 100 domains of each sample, whether the mean's interval is widened, and how it compares with t's."""
    (draw, truth), random = AMOUNTS[amount], np.random.default_rng(2026)
    area = np.repeat(np.arange(100), np.repeat([30, 100, 300, 1_000, 3_000], 20))
    drawn = (sample_of(area, 0.001, y=draw(random, len(area))) for _ in range(samples))
    rows = pd.concat([sample.mean("y", by="area").compute() for sample in drawn])
    half = stdtrit(rows.df, 0.975) * rows.std_error
    covered, by_t = (rows.lower <= truth) & (truth <= rows.upper), (rows.estimate - truth).abs() <= half
    width = (rows.upper - rows.lower) / (2 * half)
    return pd.DataFrame({"widened": rows.note == WIDENED, "covered": covered, "by_t": by_t, "width": width})


def test_the_rows_that_a_t_interval_covers_too_seldom_get_one_that_covers():
    rows = pd.concat([simulated(amount, 20) for amount in AMOUNTS])
    widened, others = rows[rows.widened], rows[~rows.widened]
    assert widened.by_t.mean() < 0.9 and 0.94 < widened.covered.mean() < 0.98 and widened.width.median() < 1.5
    assert others.covered.mean() > 0.93 and others.width.to_numpy() == pytest.approx(1)
    assert 0.3 < rows.widened.mean() < 0.8


def test_a_kind_of_record_that_is_more_skewed_than_the_whole_gets_intervals_that_cover():
    """Most people with no schooling are children, and a few are old. Age itself is hardly skewed."""
    random, area, schooled = np.random.default_rng(0), np.arange(2_000).repeat(80), np.arange(160_000) % 4 > 0
    young = random.random(len(area)) < 0.92
    age = np.where(~schooled & young, random.uniform(0, 10, len(area)), random.uniform(10, 90, len(area)))
    sample, truth = sample_of(area, 0.001, age=age, schooled=schooled * 1.0), 0.92 * 5 + 0.08 * 50
    crossed = sample.mean("age", by=["area", "schooled == 1"]).compute()
    assert WIDENED not in set(crossed.note[crossed.estimate > 35])
    for rows in (crossed[crossed.estimate < 35], sample.mean("age", by="area", where="schooled == 0").compute()):
        assert ((rows.estimate - truth).abs() <= stdtrit(rows.df, 0.975) * rows.std_error).mean() < 0.85
        assert 0.93 < ((rows.lower <= truth) & (truth <= rows.upper)).mean() < 0.995


def test_the_total_of_a_rare_constant_amount_has_the_exact_poisson_interval():
    """R's poisson.test(3) gives 0.6186721 to 8.7672731, and poisson.test(0) gives 0 to 3.688879."""
    area, grant = np.repeat([0, 1], 30_000), np.zeros(60_000)
    grant[:3] = 7
    sample = sample_of(area, 1e-6, grant=grant)
    exact = np.array([[0.6186721, 8.7672731], [0, 3.688879]])
    for query, each in ((sample.total, 7e6), (sample.mean, 7 / 30_000)):
        rows = query("grant", by="area").compute()
        assert rows[["lower", "upper"]].to_numpy() / each == pytest.approx(exact, rel=1e-3)
        assert rows.note.tolist() == [WIDENED] * 2


def test_a_ratio_a_column_with_losses_and_one_far_from_zero_keep_the_t_interval_and_say_so(values):
    sample = sample_of(**values, profit=values["interest"] - 0.01, year=2026 - values["interest"])
    for query in (sample.ratio("interest", "age", by="area"), *(sample.mean(y, by="area") for y in ("profit", "year"))):
        rows = query.compute()[:20]
        assert set(rows.note) == {SKEWED}
        assert (rows.upper - rows.estimate).to_numpy() == pytest.approx(rows.estimate - rows.lower)


@pytest.mark.parametrize("blocks", [1, 7])
def test_small_domains_of_a_heavy_tailed_amount_are_noted(values, blocks):
    sample = sample_of(blocks=blocks, **values)
    for query in (sample.mean, sample.total, lambda y, by: sample.ratio(y, "age", by=by)):
        assert noted(query("interest", by="area")) == [True] * 20 + [False]


def test_the_compiled_sums_give_the_same_notes(values, monkeypatch):
    monkeypatch.setattr(ratios, "COMPILED_FROM", 0)
    assert noted(sample_of(**values).mean("interest", by="area")) == [True] * 20 + [False]


def test_a_condition_is_judged_by_the_records_outside_it_unless_it_caps_the_values(values):
    sample = sample_of(**values)
    assert noted(sample.mean("interest", where="area == '0'")) == [True]
    assert not any(noted(sample.mean("interest", by="area", where="interest < 1")))


def test_ordinary_columns_counts_and_complete_counts_are_not_noted(values):
    sample = sample_of(**values)
    for column in ("wage", "age", "interest > 20"):
        assert not any(noted(sample.mean(column, by="area")) + noted(sample.total(column, by="area")))
    assert not any(noted(sample.mean("rate", by="area")))
    assert not any(noted(sample_of(fraction=1, **values).mean("interest", by="area")))


def test_a_domain_in_which_an_ordinary_amount_is_rare_or_absent_is_noted(values):
    pension = np.where(values["area"] < 2, 0, values["age"])
    pension[:3] = 40
    sample = sample_of(values["area"], pension=pension)
    for query in (sample.mean, sample.total):
        assert noted(query("pension", by="area")) == [True] * 2 + [False] * 19


def test_a_contrast_keeps_the_note_and_still_explains_a_missing_value(values):
    means = sample_of(**values).mean("interest", by="area")
    notes = means.contrast(["`1` - `2`", "log(-`1`)"]).compute().note.tolist()
    assert notes == [SKEWED, f"{SKEWED}; the expression has no value in some copies"]


if __name__ == "__main__":
    for name in AMOUNTS:
        found = simulated(name, 200)
        figures = found.groupby("widened").agg({"covered": "mean", "by_t": "mean", "width": "median"})
        print(name, f"{found.widened.mean():.1%} widened", figures, sep="\n")
