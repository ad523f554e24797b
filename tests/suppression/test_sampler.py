"""The posterior, against the paper, a plain implementation of it, and simulated truth."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
from auditing import TABLE_1, TABLE_2, audited, wide
from helpers import DATA, ROOT, needs_data
from scipy import sparse, stats
from scipy.signal import lfilter

from censussyn.studies.tables import local_levels
from censussyn.suppression import kernels
from censussyn.suppression.diagnostics import mixing
from censussyn.suppression.elimination import null_space

LIMITS = ["estimate", "lower", "upper"]
FLAT = {"series": {"total": ["part 1", "part 2", "part 3"]}}


@needs_data
@pytest.mark.parametrize("number", [1, 2])
def test_the_papers_tables_3_and_4(tmp_path, number):
    audited(DATA / f"qcew-paper/table{number}.csv", tmp_path, iterations=10_000)
    ours, printed = (
        pd.read_csv(path, dtype={"quarter": str}, index_col=["year", "quarter", "series"])
        for path in (tmp_path / "cells.csv", DATA / f"qcew-paper/table{number}_published.csv")
    )
    ours, width = ours.loc[printed.index], printed.upper - printed.lower
    assert ((ours.estimate - printed.estimate).abs() / width).max() < 0.05
    # The paper prints a negative limit as 0.
    assert ((ours.upper - ours.lower.clip(0)) / width).between(0.85, 1.15).all()
    assert ours.mixed.all()


def test_the_posterior_is_that_of_the_papers_own_steps(tmp_path):
    found = importlib.util.spec_from_file_location("plain", ROOT / "benchmarks/plain_sampler.py")
    found.loader.exec_module(plain := importlib.util.module_from_spec(found))
    draws = plain.sample(pd.read_csv(TABLE_1), 6_000, 0)
    cells, limits = audited(TABLE_1, tmp_path, iterations=6_000).cells, np.quantile(draws, [0.025, 0.975], axis=0)
    assert (np.abs(cells[LIMITS].T.to_numpy() - [draws.mean(axis=0), *limits]) / np.ptp(limits, axis=0)).max(
        axis=None
    ) < 0.06
    assert cells.lower.min() < 0 <= cells.constrained_lower.min()
    # The cells of 2003 move as one, so theirs is the plain posterior, cut to their bounds.
    own = cells.index[(cells.year == 2003) & (cells.series == "series1")]
    allowed = draws[(draws[:, own] >= 0).all(axis=1)][:, own]
    assert cells.constrained_estimate[own].to_numpy() == pytest.approx(allowed.mean(axis=0), rel=0.05)


@pytest.mark.parametrize("seasonal", [False, True])
@pytest.mark.slow
def test_intervals_cover_on_tables_from_the_model(tmp_path, seasonal):
    published, truth = local_levels(np.random.default_rng(0), 120, 5, seasonal=seasonal)
    found = audited(published, tmp_path, truth=truth, hierarchy=FLAT, seasonal=seasonal, iterations=600)
    assert found.accuracy.coverage[:2].between(0.93, 0.97).all()
    assert found.accuracy.within_5[0] > found.accuracy.within_5[2:].max()


@pytest.mark.slow
def test_intervals_cover_on_coarsely_rounded_tables(tmp_path):
    published, truth = local_levels(np.random.default_rng(2), 80, 4)
    published["value"] = [value if value == "S" else round(value / 5_000) * 5_000 for value in published.value]
    found = audited(published, tmp_path, truth=truth, hierarchy=FLAT, iterations=600)
    assert "rounded to the nearest 5000" in found.warnings[0]
    assert found.accuracy.coverage[:2].between(0.93, 0.97).all()


def test_seasonal_effects_narrow_the_intervals_of_seasonal_series(tmp_path):
    published, _ = local_levels(np.random.default_rng(1), 10, 8, seasonal=True)
    plain, seasonal = (audited(published, tmp_path, hierarchy=FLAT, seasonal=its).cells for its in (False, True))
    assert ((seasonal.upper - seasonal.lower) / (plain.upper - plain.lower)).median() < 0.8


def test_neither_the_unit_nor_the_order_of_the_series_matters(tmp_path):
    table = pd.read_csv(TABLE_2, dtype=str)
    figures = table.columns[2:]
    changed = table.assign(
        **{name: table[name].map(lambda its: its if its == "S" else int(its) / 1e6) for name in figures}
    )
    first, second = (audited(its, tmp_path).cells for its in (table, changed.iloc[::-1, ::-1]))
    for name in (*LIMITS, "constrained_lower", "bound_upper"):
        assert second[name].to_numpy() * 1e6 == pytest.approx(first[name].to_numpy(), rel=1e-6)


def test_a_level_that_the_data_leave_open_gets_no_interval(tmp_path):
    table = wide("year,total,ab,a,b,c", "1,100,60,S,S,40", "2,104,S,S,S,S", "3,110,66,S,S,44", "4,103,61,S,S,42")
    found = audited(table, tmp_path, hierarchy={"series": {"total": ["ab", "c"], "ab": ["a", "b"]}})
    cells = found.cells.set_index(["series", "year"])
    assert cells.undetermined.groupby("series").mean().to_dict() == {"a": 1, "b": 1, "ab": 0, "c": 0}
    assert cells[cells.undetermined].filter(regex="^(constrained_)?(estimate|lower|upper)").isna().all(axis=None)
    assert cells.bound_upper["a"].tolist() == [60, 104, 66, 61]
    assert 55 < cells.lower["ab", 2] < 62 < cells.upper["ab", 2] < 70
    store = found.imputations
    assert store.value.sel(series="a").isnull().all()
    assert np.allclose(store.non_negative.sel(series=["a", "b"]).sum("series"), store.non_negative.sel(series="ab"))


def test_a_series_with_no_figure_is_determined_by_its_annual_sums(tmp_path):
    rows = [f"2020,{quarter},{100 + quarter},S,S" for quarter in range(1, 5)]
    cells = audited(wide("year,quarter,total,a,b", *rows, "2020,A,410,110,300"), tmp_path).cells
    assert not cells.undetermined.any()
    assert cells.groupby("series").estimate.sum().to_dict() == pytest.approx({"a": 110, "b": 300})


def test_short_chains_draw_a_warning(tmp_path):
    found = audited(TABLE_2, tmp_path, iterations=100, chains=2, imputations=2)
    assert not found.cells.mixed.all()
    assert "have not mixed" in found.warnings[0]


def test_the_diagnostics_on_chains_of_known_behaviour():
    noise = np.random.default_rng(0).normal(size=(4, 50_000))
    chains = [noise, lfilter([1], [1, -0.8], noise), noise + np.c_[[0, 0, 0, 1]], noise * np.c_[[1, 1, 1, 4]]]
    r_hat, ess = mixing(np.array(chains))
    assert ess[:2] == pytest.approx([200_000, 200_000 * 0.2 / 1.8], rel=0.1)
    assert r_hat[:2].max() < 1.01 < 1.05 < r_hat[2:].min()


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (-1, np.inf), (-0.5, 0.7), (1, 1.5), (6, np.inf), (-9, -3)])
def test_truncated_normals(limits):
    random = np.random.default_rng(0)
    draws = [kernels.truncated_normal(random, *map(float, limits)) for _ in range(4_000)]
    assert stats.kstest(draws, stats.truncnorm(*limits).cdf).pvalue > 0.01


@pytest.mark.parametrize(("shape", "least"), [(0.51, 0.2), (0.51, 3.0), (4.0, 9.0)])
def test_truncated_gammas(shape, least):
    random, whole = np.random.default_rng(0), stats.gamma(shape)
    draws = [kernels.gamma_above(random, shape, least) for _ in range(4_000)]
    assert stats.kstest(draws, lambda value: 1 - whole.sf(value) / whole.sf(least)).pvalue > 0.01


def test_the_sparse_null_space_is_the_whole_one():
    random = np.random.default_rng(0)
    for _ in range(50):
        matrix = random.choice([0.0, 0, 0, 0, 1, -1, 12], random.integers(1, 12, 2))
        basis, free = null_space(sparse.csr_array(matrix), random.permutation(matrix.shape[1]))
        assert len(free) == matrix.shape[1] - np.linalg.matrix_rank(matrix)
        assert np.allclose(matrix @ basis.toarray(), 0)
        assert np.array_equal(basis.toarray()[free], np.eye(len(free)))
