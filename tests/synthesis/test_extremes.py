"""What an intruder gets from a release's largest and smallest values."""

import warnings

import numpy as np
import pandas as pd
import pytest

import censussyn as cs
from censussyn.models.grid import Grid
from censussyn.planning.tails import Ends
from censussyn.spec.columns import Column
from censussyn.synthesis.extremes import _moved

TOP, BOTTOM, COUNT = 48_317_200, -7_654_300, 1_500
FREE = (-np.inf, np.inf)


def census():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"region": rng.choice(list("ABC"), COUNT), "age": rng.integers(18, 91, COUNT)})
    data["income"] = np.exp(9.5 + 0.01 * data.age + rng.normal(0, 0.7, COUNT)).round(-2)
    data.loc[[0, 1], ["region", "income"]] = [["A", TOP], ["A", BOTTOM]]
    return data


def specification(seed=0, income=None, **tables):
    columns = {"region": "category", "age": "integer", "income": {"type": "integer", **(income or {})}}
    spec = {"seed": f"a-seed-that-is-long-enough-{seed}", "columns": columns, "sample": {"fraction": 0.9}}
    return spec | tables


def released(folder, data, spec):
    """The incomes, as copies by records."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = cs.run(spec, folder / "out", data=data, progress=False, overwrite=True).dataset["income"].values
    return values.reshape(-1, values.shape[-1])


def moved_tails(values, seeds, bounds=FREE):
    ends = Ends.of(values)
    grid = Grid.of(Column("x", "integer", decimals=0), values).within(*bounds)
    for tail in ends.tails(bounds):
        yield tail, np.array([_moved(tail, grid, np.random.default_rng(seed)) for seed in range(seeds)])


def far(guess, true):
    return abs(guess / true - 1) > 0.15


@pytest.mark.parametrize(
    ("method", "income", "where"),
    [
        ("cart", {}, {}),
        ("bootstrap", {}, {}),
        ("pmm", {}, {}),
        ("normal", {"transform": "rank"}, {}),
        ("cart", {}, {"where": "income > 60000 or income < 0"}),
        ("cart", {}, {"where": "region == 'A'"}),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_neither_end_is_given_away(tmp_path, method, income, where, seed):
    data = census()
    if "region" in where.get("where", ""):
        data.loc[2, ["region", "income"]] = ["B", 20 * TOP]  # so the selection's extreme is not the census's
    replace = {"columns": ["income"], "method": method, "m3": 20, **where}
    values = released(tmp_path, data, specification(seed, income, synthesize=replace))
    values = values[:, np.ptp(values, axis=0) > 0]
    assert not (values % 100).any()
    for drawn, true in ((values, TOP), (-values, -BOTTOM)):
        assert far(drawn.max(), true)
        assert drawn.max() > true / 20, "the tail was dropped"
        if method != "normal":
            assert far(drawn[drawn > true / 4].mean(), true)


def test_a_regression_s_variance_does_not_give_a_dominant_value_back(tmp_path):
    spec = specification(synthesize={"columns": ["income"], "method": "normal", "m3": 10})
    assert far(released(tmp_path, census().drop(1), spec).std() * np.sqrt(COUNT), TOP)


def test_a_donor_that_fills_gaps_is_moved(tmp_path):
    data = census()
    data.loc[COUNT // 2 :, "income"] = np.nan
    values = released(tmp_path, data, specification(impute={"m1": 5, "m2": 4}))
    filled = values[:, np.ptp(values, axis=0) > 0]
    assert TOP / 2.1 < filled.max() < TOP * 2.1
    assert far(filled.max(), TOP)
    assert far(filled.min(), BOTTOM)


@pytest.mark.parametrize("seed", range(4))
def test_a_spouse_s_filled_gap_does_not_echo_the_extreme(tmp_path, seed):
    data, rng = census().assign(home=np.arange(COUNT) // 2), np.random.default_rng(0)
    data["income"] = np.repeat(data.income.to_numpy()[::2], 2) + rng.integers(0, 300, COUNT)
    data.loc[1::10, "income"] = np.nan
    tables = {
        "households": {"key": "home"},
        "impute": {"m1": 2, "m2": 2},
        "synthesize": {"columns": ["income"], "m3": 8},
    }
    assert far(released(tmp_path, data, specification(seed, **tables)), TOP).all()


def test_a_plug_in_sees_only_moved_values(tmp_path, monkeypatch):
    class Largest:
        def __init__(self, target, subsample):
            self.at, self.seen = target.position, [target.column.high, subsample.column(target.position).max()]

        def summarize(self, rows, keep):
            return rows.column(self.at).max()

        def merge(self, first, second):
            return max(first, second)

        def finish(self, summary, posterior):
            self.seen.append(summary)
            return self

        def draw(self, rows, stream):
            return np.array(self.seen)[(3 * rows.uniforms(stream)[0]).astype(int)]

    monkeypatch.setitem(cs.models.METHODS, "largest", Largest)
    values = released(tmp_path, census(), specification(synthesize={"columns": ["income"], "method": "largest"}))
    (seen,) = np.unique(values)
    assert far(seen, TOP)


def test_no_rule_of_thumb_undoes_the_error():
    values = census().income.to_numpy().copy()
    values[2] = second = 9_000_000
    _, (tail, moved) = moved_tails(values, 600)
    assert (np.diff(moved, axis=1) <= 0).all()
    assert (moved >= tail.anchor).all()
    assert far(moved[:, 0], TOP).all()
    assert far(moved[:, :5].sum(axis=1) - tail.values[1:5].sum(), TOP).mean() > 0.85
    assert max((~far(moved[:, 0] * factor, TOP)).mean() for factor in np.geomspace(0.4, 2.5, 60)) < 0.5
    assert far(moved[:, 0] * second / moved[:, 1], TOP).mean() > 0.6
    totals = moved @ tail.counts
    assert abs(totals.mean() - tail.values @ tail.counts) < 3 * totals.std() / np.sqrt(len(totals))


def test_bounds_and_signs_hold():
    values = np.append(np.random.default_rng(1).lognormal(8, 2, 2_000).round() + 1, [-3, -900, TOP])
    bounds = (-1_000, 1.1 * TOP)
    tails = list(moved_tails(values, 100, bounds))
    assert len(tails) == 2
    for tail, moved in tails:
        assert (moved * tail.values > 0).all()
        assert bounds[0] <= (tail.side * moved).min() <= (tail.side * moved).max() <= bounds[1]
        assert far(moved[:, 0], tail.values[0]).all()


def test_dense_ends_spikes_and_codes_stay():
    rng = np.random.default_rng(2)
    assert Ends.of(rng.integers(18, 91, 2_000).astype(float)).tails(FREE) == []
    amounts = np.append(np.zeros(50), rng.lognormal(8, 1, 2_000))
    assert [tail.side for tail in Ends.of(amounts).tails(FREE)] == [1]
    assert Ends.of(amounts.clip(max=20_000)).tails((0, 20_000)) == []


def test_blocks_find_the_tails_of_the_whole():
    values = np.random.default_rng(3).pareto(1.5, 20_000).round(3) + 1
    first, *others = map(Ends.of, np.array_split(values, 7))
    (tail,) = sum(others, first).tails(FREE)
    assert np.array_equal(np.repeat(tail.values, tail.counts), np.sort(values)[::-1][: tail.counts.sum()])


def test_the_agency_is_told_what_it_costs():
    def told(data, income=None, **settings):
        spec = specification(income=income, synthesize={"columns": ["income"], **settings})
        return [text for text in cs.check(spec, data=data, progress=False).warnings if "top_code" in text]

    (warning,) = told(census())
    assert "'income'" in warning
    assert not told(census(), {"top_code": 100_000, "bottom_code": 0})
    assert not told(census().iloc[2:])
    assert "smooth = false" in told(census(), smooth=False)[0]


@pytest.mark.parametrize("smooth", [True, False])
def test_the_report_shows_the_distances(tmp_path, smooth):
    replace = {"columns": ["income"], "m3": 20, "smooth": smooth}
    values = released(tmp_path, census(), specification(synthesize=replace, assess={}))
    assessment = cs.assess(tmp_path / "out", progress=False)
    rows = assessment.findings["risk"]["extremes"]
    assert [row["distance"] for row in rows] == pytest.approx(
        [abs(values.min() / BOTTOM - 1), abs(values.max() / TOP - 1)]
    )
    assert [row["close"] for row in rows] == [not smooth] * 2
    assert ("the largest income" in repr(assessment)) != smooth
    assert 'id="extremes"' in assessment.report.read_text()
