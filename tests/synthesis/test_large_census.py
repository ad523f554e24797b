"""What a large census does to save work: portions in steps 1 and 3, and one fit for each `l` in step 3."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import people, release_of, spec_for, stored

from censussyn.compute.graphs import compute_here
from censussyn.ingest.census import join
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import MemoryRun
from censussyn.planning import subsamples
from censussyn.planning.subsamples import (
    Portion,
    share_for_imputation,
    share_for_replacement,
    training_subsample,
    training_subsamples,
)
from censussyn.randomness import Stream
from censussyn.studies.study import specification
from censussyn.synthesis import model_set


@pytest.fixture
def seems_large(monkeypatch):
    """Two thousand records are then treated as millions are."""
    for module in (subsamples, model_set):
        monkeypatch.setattr(module, "SUBSAMPLE_RECORDS", (300, 300))
    monkeypatch.setattr(subsamples, "_MIN_OBSERVED", 10)
    monkeypatch.setattr(subsamples, "_LEAST_FITTED", 400)
    monkeypatch.setattr(subsamples, "_LEAST_FOR_REPLACING", 600)
    monkeypatch.setattr(model_set, "_LEAST_IN_FIRST_PASS", 500)


@pytest.mark.parametrize(
    ("records", "sampled", "gaps", "rare", "share"),
    [
        (100_000_000, 0.01, 0.1, 1, 0.04),  # four times the sample
        (100_000_000, 0.01, 0.5, 1, 0.5),  # 0.01 x 0.25 / 0.5, over 1%
        (1_000_000, 0.01, 0.25, 1, 0.2),  # 150,000 of 750,000 observed
        (100_000_000, 0.01, 0.1, 1e-4, 0.2),  # 2,000 of the 10,000 to whom a complete column applies
        (100_000_000, 0.3, 0.1, 1, 1),
        (100_000, 0.01, 0.1, 1, 1),
    ],
)
def test_the_share_for_imputation_worked_by_hand(records, sampled, gaps, rare, share):
    plan = SimpleNamespace(
        records=records,
        sample_size=sampled * records,
        columns=["income", "rank"],
        gaps={"income": gaps * records, "rank": 0},
        usable={"income": (1 - gaps) * records, "rank": rare * records},
    )
    assert share_for_imputation(plan) == pytest.approx(share)


@pytest.mark.parametrize(
    ("fractions", "m1", "selected", "share"),
    [
        ([0.01], 10, 100_000_000, 0.1),
        ([0.01], 2, 100_000_000, 0.25),
        ([0.01, 0.04], 5, 100_000_000, 0.4),
        ([0.01], 5, 4_000_000, 0.25),
        ([0.01], 5, 900_000, 1),
        ([0.1], 5, 100_000_000, 1),
    ],
)
def test_the_share_for_replacement_worked_by_hand(fractions, m1, selected, share):
    plan = SimpleNamespace(
        sample_design=SimpleNamespace(sizes=np.array(fractions) * 1e6, cells=SimpleNamespace(population=1e6)),
        copies=(m1, 2, 2),
        spec=SimpleNamespace(replaced=["age", "income"]),
        counts=SimpleNamespace(donors={"age": 100_000_000, "income": selected}),
    )
    assert share_for_replacement(plan) == pytest.approx(share)


def test_each_l_replaces_from_its_own_portion_and_the_rule_sees_their_spread(seems_large, usual_blocks):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": np.where(np.arange(20_000) % 50, 0.0, np.nan), "y": random.normal(size=20_000)})
    frame["x"] += random.normal(size=20_000)
    spec = specification(
        dict.fromkeys("xy", "number"),
        impute={"method": "normal", "m1": 30, "m2": 2},
        synthesize={"columns": ["y"], "method": "normal", "m3": 2},
        sample={"fraction": 0.01},
    )
    run = MemoryRun.fitted(spec, census_of(frame, spec), 1)
    assert run.model_set.last_pass == pytest.approx(0.1)
    everyone = run.release(spec.model_copy(update={"sample": spec.sample.model_copy(update={"fraction": 1.0})}))
    found = everyone.mean("y").compute().iloc[0]
    # A portion's mean has the variance 0.9 / 2,000, which the rule takes 31 / 30 times. The draws add 0.5 / 20,000.
    assert found.std_error**2 == pytest.approx(0.9 / 2_000 * 31 / 30 + 0.5 / 20_000, rel=0.5)
    assert abs(found.estimate - frame.y.mean()) < 3 * (0.9 / 2_000 / 30) ** 0.5


class Tenth:
    base = 0.1

    def __call__(self, records):
        return np.full(len(records.numbers), self.base)


def test_a_portion_has_whole_households_and_its_own_subsample():
    frame = pd.DataFrame({"home": np.arange(6_000) // 3, "x": np.arange(6_000.0)})
    spec = specification({"x": "number"}, households={"key": "home"}, synthesize={"columns": ["x"]}, sample={"size": 9})
    census, stream = census_of(frame, spec), Stream.from_seed(1)

    portions = []
    for l, subsample in enumerate(compute_here("", training_subsamples(census, Tenth(), stream, 2))):
        portion = join(*(part for span in census.spans for part in Portion(0.3, stream).read(census, span, l)))
        assert len(portion.numbers) == pytest.approx(1_800, abs=200)
        assert set(np.unique(census.lookup(portion)("x") // 3, return_counts=True)[1]) == {3}
        assert set(subsample.records().numbers) < set(portion.numbers)
        portions.append(set(portion.numbers))
    assert len(portions[0] & portions[1]) == pytest.approx(540, abs=130)


def test_workers_change_no_value(tmp_path, seems_large, monkeypatch):
    spec = spec_for(tmp_path, people(), sample={"fraction": 0.02}, impute={"m1": 2, "m2": 2})
    for threads in (1, 3):
        monkeypatch.setattr("censussyn.compute.executor.CPU_COUNT", threads)
        release_of(spec, tmp_path / str(threads))
    assert stored(tmp_path / "1", "confidential/populations.zarr").equals(
        stored(tmp_path / "3", "confidential/populations.zarr")
    )


@pytest.mark.slow
@pytest.mark.parametrize(("fraction", "share"), [(0.1, 0.6), (1.0, 1.0)])
def test_intervals_cover_where_the_gaps_are_most_of_the_variance(
    seems_large, usual_blocks, monkeypatch, fraction, share
):
    """`y` is 75% missing and wholly replaced, so its gaps reach the release through step 3's fit alone."""
    monkeypatch.setattr(subsamples, "_ADDED_VARIANCE", 1)
    monkeypatch.setattr(subsamples, "_LEAST_FITTED", 300)
    spec = specification(
        dict.fromkeys("xy", "number"),
        impute={"method": "normal", "m1": 6, "m2": 2},
        synthesize={"columns": ["y"], "method": "normal", "m3": 2},
        sample={"fraction": fraction},
    )
    random, rows = np.random.default_rng(0), []
    for seed in range(120):
        x, y = np.cumsum(random.normal(size=(2, 2_000)), axis=0)
        frame = pd.DataFrame({"x": x, "y": np.where(np.arange(2_000) % 4, np.nan, y)})
        run = MemoryRun.fitted(spec, census_of(frame, spec), seed)
        assert (share_for_imputation(run.plan), run.model_set.fits_each_completion) == (share, False)
        rows.append(run.release().mean("y").compute().assign(truth=y.mean()))
    found = pd.concat(rows)
    assert 0.8 < (found.std_error**2).mean() / ((found.estimate - found.truth) ** 2).mean() < 2
    assert found.truth.between(found.lower, found.upper).mean() > 0.92


def test_a_subsample_has_its_records_exact_values():
    values = np.random.default_rng(0).integers(0, 50, (4_000, 4)) + np.array([0, 0.1, 2_048, 70_000])
    values[::7, 0] = np.nan
    spec = specification(dict.fromkeys("abcd", "number"), sample={"size": 9})
    census = census_of(pd.DataFrame(values, columns=list("abcd")), spec)
    (subsample,) = compute_here("", [training_subsample(census, Tenth(), Stream.from_seed(1))])
    assert len(subsample.numbers) == pytest.approx(400, abs=70)
    np.testing.assert_array_equal(subsample.values, values[subsample.numbers])
