import dask
import eager
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from helpers import all_copies, people, release_of, spec_for
from scipy import stats

import censussyn as cs
from censussyn.io.store import Store
from censussyn.query import source

STRATA = {"strata": ["region"], "size": {"east": 200, "north": 300, "south": 250}}


@pytest.fixture(scope="module")
def release(out):
    return cs.open_release(out / "release")


@pytest.fixture(scope="module")
def copies(release):
    return list(all_copies(release).values())


def agrees(query, expected):
    np.testing.assert_allclose(query.compute()[["estimate", "std_error", "df"]], expected, rtol=1e-9)


def ones(copy):
    return np.ones((len(copy), 1))


def test_domain_means_agree_with_the_eager_rule(release, copies):
    expected = [
        eager.regression(
            copies, release.copies, lambda c, job=job: (c.income, ones(c), (c.job == job) & (c.hours > 25))
        )[0]
        for job in ("clerk", "farmer", "nurse")
    ]
    agrees(release.mean("income", by="job", where="hours > 25"), expected)


def test_proportions_agree_with_the_eager_rule(release, copies):
    expected = [
        eager.regression(copies, release.copies, lambda c, job=job, sex=sex: (c.job == job, ones(c), c.sex == sex))[0]
        for sex in ("F", "M")
        for job in ("clerk", "farmer", "nurse")
    ]
    agrees(release.proportion("job", by="sex"), expected)


def test_a_domain_total_agrees_with_the_eager_rule(release, copies):
    weighted = np.array([copy.income * copy._weight * (copy.sex == "F") for copy in copies])
    df = (copies[0].sex == "F").sum() - 3
    expected = eager.census_rule(weighted.sum(axis=1), weighted, copies[0], release.copies, df)
    agrees(release.total("income", where='sex == "F"'), [(weighted.sum(axis=1).mean(), *expected)])


@pytest.mark.parametrize("held", [True, False])
def test_least_squares_agree_with_the_eager_rule(out, copies, monkeypatch, held):
    monkeypatch.setattr(source, "_BYTES_HELD", held << 30)
    release = cs.open_release(out)

    def design(c):
        male = c.sex == "M"
        return c.income, np.column_stack([ones(c), c.hours, male, np.log(c.age), c.hours * male]), c.job != "clerk"

    query = release.ols("income ~ hours * sex + log(age)", where='job != "clerk"')
    assert query.compute().term.tolist() == ["Intercept", "hours", "sex[T.M]", "log(age)", "hours:sex[T.M]"]
    agrees(query, eager.regression(copies, release.copies, design))


def test_an_untouched_column_gets_the_textbook_stratified_interval(release, copies):
    sizes, by_stratum = people().region.value_counts(), copies[0].groupby("region").age
    weights, n = sizes / sizes.sum(), by_stratum.size()
    estimate = (weights * by_stratum.mean()).sum()
    error = np.sqrt((weights**2 * (1 - n / sizes) * by_stratum.var() / n).sum())
    (row,) = release.mean("age", level=0.9).compute().itertuples()
    assert (row.estimate, row.std_error, row.df) == pytest.approx((estimate, error, 747))
    assert (row.lower, row.upper) == pytest.approx(stats.t.interval(0.9, 747, estimate, error))


def test_building_a_query_computes_and_reads_nothing(out, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    monkeypatch.setattr(Store, "read", refuse)
    with dask.config.set(scheduler=refuse):
        for copies in (cs.open_release(out), cs.open_populations(out).sample(0.1, strata=["region"])):
            lazy = [
                copies.mean("income", by="sex"),
                copies.total("age"),
                copies.proportion("job"),
                copies.frame(1, 1, 1),
            ]
            assert all(map(dask.is_dask_collection, [*lazy, copies.ols("income ~ job + scale(age)")]))
        assert dask.is_dask_collection(cs.open_release(out).dataset)


def test_queries_computed_together_read_each_block_once(out, monkeypatch):
    reads, read = [], Store.read
    monkeypatch.setattr(Store, "read", lambda *arguments: reads.append(arguments[1:3]) or read(*arguments))
    release = cs.open_release(out)
    dask.compute(release.mean("income", by="sex"), release.ols("income ~ sex"))
    assert len(reads) == len(set(reads)) == 4 * 2


def test_a_query_runs_on_the_connected_cluster(release):
    query = release.ols("income ~ age", by="sex")
    expected = query.compute()
    with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        pd.testing.assert_frame_equal(query.compute(), expected)
        assert any(worker.state.executed_count for worker in client.cluster.workers.values())


def test_a_lazy_sample_with_the_releases_design_is_the_release(out, release):
    sample = cs.open_populations(out).sample(**STRATA)
    for ask in (lambda copies: copies.mean("income", by="job"), lambda copies: copies.ols("hours ~ income")):
        pd.testing.assert_frame_equal(ask(sample).compute(), ask(release).compute())
    frames = [copies.frame(2, 1, 0).compute().astype(str) for copies in (sample, release)]
    pd.testing.assert_frame_equal(*(frame.sort_values(list(frame), ignore_index=True) for frame in frames))
    assert sample.dataset.income.shape == (3, 2, 2, 750)
    other = cs.open_populations(out).sample(**STRATA, seed=1)
    assert other.mean("age").compute().estimate[0] != release.mean("age").compute().estimate[0]


def test_populations_are_a_complete_count(out):
    populations = cs.open_populations(out)
    (row,) = populations.mean("age").compute().itertuples()
    assert (row.estimate, row.std_error) == pytest.approx((people().age.mean(), 0))
    assert populations.frame(1, 0, 1).compute().sex.tolist() == people().sex.tolist()
    with pytest.raises(cs.InputError, match="can't be a stratum"):
        populations.sample(0.1, strata="job")


def test_doubtful_domains_are_flagged(release, copies):
    counts = pd.DataFrame([copy[copy.income > 30_000].age.value_counts() for copy in copies]).fillna(0)
    table = release.mean("hours", by="age", where="income > 30000").compute().set_index("age")
    sometimes, single = table.loc[counts.columns[counts.min() == 0]], table.loc[counts.columns[(counts == 1).all()]]
    assert len(sometimes) and len(single)
    assert sometimes.estimate.isna().all() and sometimes.note.str.contains("empty in some copies").all()
    assert single.lower.isna().all() and single.note.str.contains("too few").all()
    (row,) = release.mean("income", where="age > 200").compute().itertuples()
    assert np.isnan(row.estimate)
    assert "no sampled record" in row.note


def test_large_values_keep_their_precision(tmp_path):
    frame = people(gaps=False)
    release = release_of(spec_for(tmp_path, frame.assign(big=frame.age + 10**9), synthesize=None), tmp_path / "out")
    for ask in (
        release.mean,
        release.total,
        lambda name: release.ols(f"hours ~ {name}"),
        lambda name: release.ols(f"{name} ~ sex"),
    ):
        assert ask("big").compute().std_error.iloc[-1] == pytest.approx(
            ask("age").compute().std_error.iloc[-1], rel=1e-6
        )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda release: release.mean("incme"), "Did you mean 'income'"),
        (lambda release: release.mean("sex"), "labels, not numbers. Ask for its proportion"),
        (lambda release: release.mean("age", by="income"), "too many values to group by"),
        (lambda release: release.mean("age", where="job == 'nurze'"), "no label"),
        (lambda release: release.mean("age", rule="missing"), "would give wrong intervals"),
        (lambda release: release.mean("age", level=95), "such as 0.95"),
        (lambda release: release.ols("income"), "Can't read the formula"),
        (lambda release: release.ols("job ~ age"), "has 3 labels"),
        (lambda release: release.ols("income ~ print(age)"), "no function 'print'"),
        (lambda release: release.frame(l=3), "from 0 to 2"),
    ],
)
def test_bad_queries_fail_as_they_are_built(release, ask, message):
    with pytest.raises(cs.InputError, match=message):
        ask(release)


@pytest.mark.parametrize("by", [[], ["sex"], ["job", "region"]])
@pytest.mark.parametrize("target", [("income",), ("log(income)",), ("age",), ("income", "hours")])
def test_the_compiled_sums_of_a_large_release_equal_the_plain_ones(out, monkeypatch, by, target):
    def answers():
        sources = cs.open_release(out), cs.open_populations(out).sample(0.3, strata="sex")
        asked = [(source.mean, source.ratio)[len(target) - 1] for source in sources]
        return pd.concat(ask(*target, by=by, where="age > 30", details=True).compute() for ask in asked)

    plain = answers()
    monkeypatch.setattr("censussyn.query.estimators.ratios.COMPILED_FROM", 0)
    pd.testing.assert_frame_equal(answers(), plain, rtol=1e-9)


def test_the_compiled_sums_pass_over_a_block_with_no_sampled_record(out, monkeypatch):
    query = cs.open_populations(out).sample(size=4)
    plain = query.mean("income").compute()
    monkeypatch.setattr("censussyn.query.estimators.ratios.COMPILED_FROM", 0)
    pd.testing.assert_frame_equal(query.mean("income").compute(), plain, rtol=1e-9)


def test_a_small_domain_with_unequal_weights_has_fewer_degrees_of_freedom(tmp_path):
    frame = people(gaps=False).assign(age=lambda frame: np.where(frame.age < 22, 20, 50))
    sample = {"strata": ["region"], "size": {"east": 400, "north": 60, "south": 500}}
    release = release_of(spec_for(tmp_path, frame, sample=sample), tmp_path / "out")
    # No young person's income is replaced, so all the df is the design's.
    weights = release.frame().compute().query("age == 20")._weight
    expected = (weights**2).sum() ** 2 / (weights**4).sum() - 1
    assert expected < 10 < 60 < len(weights)
    assert release.mean("income", where="age == 20").compute().df[0] == pytest.approx(expected)
    assert release.mean("hours", where="age == 20").compute().df[0] == len(weights) - 3
