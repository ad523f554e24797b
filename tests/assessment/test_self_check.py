"""The self-check: it names the tables that a release distorts, and is quiet on a sound one."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import people, release_of, spec_for, types_of

import censussyn as cs
from censussyn.assessment import checked_tables, tables
from censussyn.assessment.differences import Differences, Scored, Setting, Units, coverage
from censussyn.ingest import census
from censussyn.planning import subsamples

pytestmark = pytest.mark.usefixtures("usual_blocks")


def checks_of(out):
    return json.loads((out / "confidential/manifest.json").read_text())["self_check"]


def distorted(out):
    return [check["columns"] for check in checks_of(out) if check["distorted"]]


def warnings_of(spec, out):
    with warnings.catch_warnings(record=True, action="always") as caught:
        cs.run(spec, out, progress=False)
    return [str(warning.message) for warning in caught if "self-check" in str(warning.message)]


def areas(records=60_000, count=400):
    """The other columns matter more than the areas, so a tree spends its splits on those."""
    random = np.random.default_rng(3)
    area, age, sex, job = random.integers([0, 18, 0, 0], [count, 80, 2, 12], (records, 4)).T
    income = 0.4 * random.normal(size=count)[area] + 0.04 * age + sex + 0.3 * job + random.normal(size=records)
    labels = {"area": [f"a{k}" for k in area], "sex": np.where(sex, "F", "M"), "job": [f"j{k}" for k in job]}
    return pd.DataFrame(labels | {"age": age, "income": income})


def replacing_income(folder, frame, **more):
    usual = {"synthesize": {"columns": ["income"], "m3": 5}, "sample": {"fraction": 0.4}}
    return spec_for(folder, frame, **usual | {"output": {"populations": False}} | more)


@pytest.fixture(scope="module")
def flattened(tmp_path_factory):
    """A run whose model of income does not see the areas, and its warnings."""
    folder, frame = tmp_path_factory.mktemp("flattened"), areas(8_000, 40)
    columns = types_of(frame) | {"income": {"type": "number", "predictors": ["age", "sex", "job"]}}
    return folder / "out", warnings_of(replacing_income(folder, frame, columns=columns), folder / "out")


def test_the_warning_names_the_table_and_the_missing_predictor(flattened):
    out, (warning,) = flattened
    assert ["income", "area"] in distorted(out)
    assert all("area" in table for table in distorted(out))
    assert "income by area" in warning
    assert "Add 'area' to columns.income.predictors" in warning


def test_the_release_lists_its_tables_with_no_figure(flattened):
    lists = cs.open_release(flattened[0])._store.details["self_check"]
    assert lists["distorted"][0] == ["income", "area"]
    assert lists["checked"]["income"][:4] == [[], ["area"], ["sex"], ["job"]]
    assert not any(character.isdigit() for character in json.dumps(lists))
    readme = (flattened[0] / "release/README.md").read_text()
    assert "- income by area\n" in readme
    assert "| income | itself; every other column" in readme


def test_queries_that_use_a_distorted_table_get_a_note(flattened):
    release = cs.open_release(flattened[0])
    noted = [
        release.mean("income", by="area"),
        release.median("income", where="area == 'a1'"),
        release.ols("income ~ age + area"),
        release.mean("income", by="area").contrast("a1 - a2"),
        release.mean("income", by="area").test("a1 - a2"),
        release.independence("income > 2", "area"),
    ]
    for query in noted:
        assert query.compute().note.str.count("distorts income by area").eq(1).all(), query
    for query in (release.mean("income", by="sex"), release.mean("age", by="area")):
        assert not query.compute().note.str.contains("distorts").any()


def test_the_report_has_the_areas_and_the_distorted_table(flattened):
    assessment, frame = cs.assess(flattened[0], progress=False), areas(8_000, 40)
    found = assessment.findings["utility"]["areas"]
    assert sorted(found["true"]) == pytest.approx(sorted(frame.groupby("area").income.mean()))
    assert np.mean(found["covered"]) < 0.8
    assert assessment.findings["headlines"]["distorted_tables"] >= 1
    page = assessment.report.read_text()
    assert page.count("<circle") == 40
    assert "<td>income by area</td>" in page
    assert "acceptably" not in page


@pytest.fixture
def small_subsample(monkeypatch):
    """As in a large census, the records that shape a tree are too few to tell the areas apart."""
    monkeypatch.setattr(subsamples, "SUBSAMPLE_RECORDS", (8_000, 8_000))


def test_areas_are_flagged_without_calibration_and_the_estimate_is_their_coverage(tmp_path, small_subsample):
    frame = areas()
    (warning,) = warnings_of(replacing_income(tmp_path, frame, calibration={"automatic": False}), tmp_path / "out")
    assert "income by area" in warning
    assert "calibration.automatic = true" in warning
    means = cs.open_release(tmp_path / "out").mean("income", by="area").compute().set_index("area")
    held = frame.groupby("area").income.mean()[means.index].between(means.lower, means.upper).mean()
    (check,) = (check for check in checks_of(tmp_path / "out") if check["columns"] == ["income", "area"])
    assert check["coverage"] == pytest.approx(held, abs=0.07)  # three standard errors of a share of 400


def test_calibrated_areas_are_quiet(tmp_path, small_subsample):
    assert warnings_of(replacing_income(tmp_path, areas()), tmp_path / "out") == []
    assert ["income", "area"] in [check["columns"] for check in checks_of(tmp_path / "out")]


def curved(records=6_000):
    random = np.random.default_rng(4)
    age = random.integers(18, 80, records)
    return pd.DataFrame({"age": age, "income": -(((age - 50) / 15) ** 2) + random.normal(size=records)})


def test_a_normal_model_of_a_curve_breaks_the_limit(tmp_path):
    synthesize, assess = {"columns": ["income"], "method": "normal"}, {"limits": {"max_distorted_tables": 0}}
    spec = replacing_income(tmp_path, curved(), synthesize=synthesize, assess=assess)
    refused = pytest.raises(cs.LimitExceeded, match="max_distorted_tables")
    with warnings.catch_warnings(record=True, action="always") as caught, refused:
        cs.run(spec, tmp_path / "out", progress=False)
    assert any('income by age. The method "normal"' in str(warning.message) for warning in caught)
    assert any('columns.income.synthesize = "cart"' in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("method", "share", "flagged"), [("normal", 0.4, 1), ("normal", 0.01, 0), ("cart", 0.4, 0)])
def test_a_flat_imputation_model_is_flagged_if_it_fills_enough(tmp_path, method, share, flagged):
    frame = curved()
    frame["income"] = frame.income.mask(np.random.default_rng(5).random(len(frame)) < share)
    spec = replacing_income(tmp_path, frame, synthesize=None, impute={"m1": 3, "m2": 2, "method": method})
    found = warnings_of(spec, tmp_path / "out")
    assert len(found) == flagged
    assert all("income by age" in text and 'columns.income.impute = "cart"' in text for text in found)


DESIGNS = {
    "strata": {},
    "everything replaced": {"synthesize": {"columns": ["job", "hours", "income"]}},
    "survey": {"sample": None, "impute": {"m1": 3}, "survey": {"strata": ["region"]}},
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_sound_release_is_quiet(tmp_path, design, seed):
    release_of(spec_for(tmp_path, people(seed=seed), **DESIGNS[design]), tmp_path / "out")
    assert len(checks_of(tmp_path / "out")) >= 15
    assert distorted(tmp_path / "out") == []


def test_a_wide_file_has_its_most_telling_tables_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(checked_tables, "MOST_TABLES", 5)
    release_of(spec_for(tmp_path), tmp_path / "out")
    checked = [check["columns"] for check in checks_of(tmp_path / "out")]
    assert len(checked) == 5
    assert [checked[0], checked[3]] == [["income"], ["income", "region"]]
    assert sorted(checked[1:3]) == [["hours"], ["job"]]


def test_tables_of_many_areas_leave_room_for_those_of_few_cells(tmp_path, monkeypatch):
    """The table by area would fit, but nothing after it would."""
    frame = areas()
    monkeypatch.setattr(checked_tables, "_MOST_CELLS", 2 * frame.area.nunique() + 4)
    monkeypatch.setattr(checked_tables, "MOST_TABLES", 4)
    warnings_of(replacing_income(tmp_path, frame), tmp_path / "out")
    checked = [check["columns"][1:] for check in checks_of(tmp_path / "out")]
    assert {*frame.columns} - {"income", "area"} <= {name for by in checked for name in by}


def simulated_table(random, bias, members, biased=(1, 1), odds_of_a_gap=0):
    """400 groups of 200 households, whose members share one value. A tenth is released, in 10 copies."""
    households, shift = 80_000, bias * random.normal(size=400)
    groups = np.tile(np.arange(households, dtype=np.int32) % 400, (3, 1))
    values = random.normal(size=groups.shape) + np.array([0, *biased])[:, None] * shift[groups]
    groups, values = (np.repeat(its, members, axis=1) for its in (groups, values))
    ones, sums = np.ones(households * members), Differences.empty(400, 1)
    units = Units(np.arange(households + 1) * members, ones, ones / 10)
    sums.count(groups, Scored(np.zeros(groups.shape, dtype=np.intp), values), units)
    return coverage(sums, Setting(1, 1, 1, 10, False, odds_of_a_gap), 0.001)


@pytest.mark.parametrize("members", [1, 3])
def test_coverage_is_that_of_a_known_bias(members):
    random = np.random.default_rng(members)
    assert simulated_table(random, 0, members).at_most == pytest.approx(0.95)
    # The release's standard error is sqrt((0.1 + 1/10) / 20) = 0.1. A like bias leaves P(|z| < 1.96 / sqrt(2)).
    assert simulated_table(random, 0.1, members).estimate == pytest.approx(0.834, abs=0.035)


def test_one_fit_that_is_far_from_the_other_is_no_noise_unless_most_values_are_missing():
    def at_most(bias, odds_of_a_gap):
        return simulated_table(np.random.default_rng(0), bias, 1, (1, 0), odds_of_a_gap).at_most

    assert at_most(2, 0) < 0.88 < min(at_most(0.3, 0), at_most(2, 50))


def test_the_assessments_tables_are_the_same_dense_or_sparse(flattened, monkeypatch):
    dense = cs.assess(flattened[0], progress=False).findings["utility"]
    monkeypatch.setattr(tables, "_MOST_DENSE_CELLS", 0)
    sparse = cs.assess(flattened[0], progress=False).findings["utility"]
    assert sparse["k_marginal"] == pytest.approx(dense["k_marginal"])
    assert [table["all"] for table in sparse["s_pmse"]] == pytest.approx([table["all"] for table in dense["s_pmse"]])


@pytest.mark.slow
def test_the_findings_are_the_same_on_several_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(census, "BLOCK_RECORDS", 512)
    spec = replacing_income(tmp_path, curved(), synthesize={"columns": ["income"], "method": "normal"})
    for workers in (None, 2):
        release_of(spec, tmp_path / str(workers), workers=workers)
    assert distorted(tmp_path / "2")
    assert checks_of(tmp_path / "2") == checks_of(tmp_path / "None")
