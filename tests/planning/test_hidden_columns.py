"""A column with `release = false` is kept from step 3's models and from the files, or a warning names it."""

import numpy as np
import pandas as pd
import pytest
from helpers import people, release_of, spec_for, stored

import censussyn as cs
from censussyn.compute.executor import Executor
from censussyn.compute.reporting import Reporter
from censussyn.ingest.findings import Findings
from censussyn.ingest.ingestion import ingest
from censussyn.planning.plan import make_plan
from censussyn.randomness import Stream
from censussyn.spec.load import load_spec
from censussyn.synthesis.model_set import ModelSet

HIDDEN = {"type": "category", "release": False}
EVERYONE = {"columns": ["spending"], "m3": 8}


def patients(folder, columns=None, gaps=False, **tables):
    """The ill spend far more, and `number` lets a test find them."""
    random = np.random.default_rng(0)
    ill = random.random(2_000) < 0.2
    frame = pd.DataFrame({"number": np.arange(2_000), "age": random.integers(20, 80, 2_000)})
    frame["diagnosis"] = np.where(ill, "ill", "well")
    frame["spending"] = (1_000 + 500 * ill + random.normal(0, 100, 2_000)).round().astype(int)
    frame["visits"] = (10 + 5 * ill + random.normal(0, 1, 2_000)).round()
    frame["visits"] = frame.visits.mask(random.random(2_000) < 0.4 * ill + 0.1) if gaps else random.poisson(9, 2_000)
    spec = spec_for(folder, frame, **({"synthesize": EVERYONE, "sample": {"fraction": 1}} | tables))
    spec["columns"] |= {"diagnosis": HIDDEN} | (columns or {})
    return spec, frame


def said(spec, name="diagnosis"):
    return " ".join(text for text in cs.check(spec, progress=False).warnings if text.startswith(f"{name!r} is not rel"))


def gap_between_ill_and_well(spec, frame, out, name, among=True):
    release_of(spec, out)
    data = stored(out)
    means = data[name].values.reshape(-1, len(frame)).mean(axis=0)[np.argsort(data.number.values)]
    return means[(frame.diagnosis == "ill") & among].mean() - means[(frame.diagnosis == "well") & among].mean()


def test_replacements_show_a_hidden_column_only_if_it_is_named(tmp_path):
    spec, frame = patients(tmp_path)
    summary = cs.check(spec, progress=False)
    assert not said(spec) and ["diagnosis"] not in summary.margins["spending"]
    assert abs(gap_between_ill_and_well(spec, frame, tmp_path / "blind", "spending")) < 25
    spec["columns"]["spending"] = {"type": "integer", "predictors": ["diagnosis"]}
    assert gap_between_ill_and_well(spec, frame, tmp_path / "named", "spending") > 450


def test_a_released_column_stands_in_for_its_hidden_source(tmp_path):
    derived = {"type": "category", "derive": {"a": "diagnosis == 'ill'", "b": "diagnosis == 'well'"}}
    spec, frame = patients(tmp_path, {"group": derived})
    assert "'group' is derived from it" in said(spec)
    assert gap_between_ill_and_well(spec, frame, tmp_path / "out", "spending") > 450


@pytest.mark.parametrize("use_hidden", [True, False])
def test_gaps_are_filled_from_a_hidden_column_with_a_warning_or_not_at_all(tmp_path, use_hidden):
    spec, frame = patients(tmp_path, gaps=True, synthesize=None, impute={"m1": 3, "m2": 2, "use_hidden": use_hidden})
    del spec["columns"]["spending"]
    found = gap_between_ill_and_well(spec, frame, tmp_path / "out", "visits", frame.visits.isna())
    assert found == pytest.approx(5 * use_hidden, abs=0.5)
    assert ("gaps in 'visits'" in said(spec)) == use_hidden


FLAG = {"flag": {"type": "category", "derive": {"yes": "diagnosis == 'ill'"}, "release": False}}


@pytest.mark.parametrize(
    ("columns", "tables", "words"),
    [
        ({"spending": {"type": "integer", "predictors": ["diagnosis"]}}, {}, "named as a predictor"),
        ({"spending": {"type": "integer", "within": ["diagnosis"]}}, {}, "named as a predictor"),
        ({}, {"calibration": {"margins": [["diagnosis", "age"]]}}, "named as a predictor"),
        (FLAG, {"calibration": {"margins": [["flag"]]}}, "'spending' (through 'flag')"),
        ({}, {"synthesize": EVERYONE | {"where": "count(diagnosis, age) < 9"}}, "synthesize.where"),
        (FLAG, {"synthesize": EVERYONE | {"where": {"spending": "flag == 'yes'"}}}, "by it (through 'flag')"),
        ({}, {"rules": {"edits": ["diagnosis == 'well' or spending > 900"]}}, "edit rule 1"),
        ({"age": {"type": "integer", "universe": "diagnosis in ['ill', 'well']"}}, {}, "universe of 'age'"),
        ({}, {"sample": {"fraction": 0.5, "strata": ["diagnosis"]}}, "`_stratum`"),
        ({}, {"sample": None, "impute": None, "survey": {"strata": ["diagnosis"]}}, "`_stratum`"),
    ],
)
def test_each_way_that_shows_it_is_named(tmp_path, columns, tables, words):
    disclosures = cs.check(patients(tmp_path, columns, **tables)[0], progress=False).disclosures
    assert any(text.startswith("'diagnosis' is not released") and words in text for text in disclosures)


def test_a_survey_s_own_design_columns_are_seen_and_draw_no_warning(tmp_path):
    spec, _ = patients(tmp_path, sample=None, impute=None, survey={"strata": ["diagnosis"]})
    del spec["columns"]["diagnosis"]
    assert not said(spec) and ["diagnosis"] in cs.check(spec, progress=False).margins["spending"]


def test_no_model_of_step_3_sees_it_in_any_guise(tmp_path):
    frame = people(900).assign(home=np.arange(900) // 3, role=np.tile(["head", "other", "other"], 300))
    frame["secret"] = (frame.income.fillna(0) + 1e6).mask(frame.index % 7 == 0)
    frame["income"] = frame.income.mask(frame.index % 11 == 0)
    frame["pension"] = np.where(frame.age >= 60, 1 + frame.index % 5, -9)
    spec = spec_for(tmp_path, frame.drop(columns="region"), households={"key": "home"}, sample={"fraction": 0.5})
    spec |= {"synthesize": {"columns": ["age", "income"]}, "rules": {"edits": ["income < secret or age < 17"]}}
    spec["columns"] |= {"secret": {"type": "number", "release": False}, "role": HIDDEN}
    spec["columns"] |= {"pension": {"type": "integer", "universe": "age >= 60", "not_applicable": [-9]}}
    spec["columns"]["income"] = {"type": "number", "max": "secret"}
    loaded, findings, compute = load_spec(spec), Findings(), Executor(None, Reporter(say=None))
    census = ingest(loaded.spec, tmp_path, tmp_path / "census.zarr", tmp_path / "parsed", compute, findings)
    models = ModelSet.of(make_plan(loaded.spec, census, compute, findings), Stream.from_seed("test"))

    def seen(kind):
        targets = [its.target for its in kind.values() if its.target.column.name != "secret"]
        return {target.columns[at].name for target in targets for at in target.predictors}

    telling = ("secret", "role", "least of", "greatest of", "range of", "a rule is met")
    assert all(any(word in name for name in seen(models.imputation)) for word in telling)
    for kind in (models.replacement, models.redraw, models.skip_pattern):
        assert kind and not [name for name in seen(kind) if any(word in name for word in telling)]
    assert census.reference and models.features.reference is None


@pytest.mark.parametrize("is_survey", [False, True])
def test_hidden_strata_leave_no_name_label_or_order_behind(tmp_path, is_survey):
    sizes = 60 + 10 * np.arange(8)
    frame = people(sizes.sum(), gaps=False).assign(ward=np.repeat([f"zq{k}zq" for k in range(8)], sizes))
    frame["size"] = np.repeat(sizes, sizes)
    labels = dict(zip(frame.ward.unique(), (sizes * 2).tolist(), strict=True))
    design = {"sample": {"strata": ["ward"], "size": dict.fromkeys(labels, 30)}}
    if is_survey:
        design = {"sample": None, "survey": {"strata": ["ward"], "population_sizes": labels}}
    spec = spec_for(tmp_path, frame, impute=None, assess={"keys": ["age", "sex"]}, **design)
    spec["columns"]["ward"] = HIDDEN
    release = release_of(spec, tmp_path / "out")
    for path in (path for path in (tmp_path / "out/release").rglob("*") if path.is_file()):
        assert b"ward" not in path.read_bytes() and b"zq1zq" not in path.read_bytes(), path
    strata = release.frame(0, 0, 0).compute().groupby("_stratum", observed=True)
    found = strata["size"].first().to_numpy()
    assert sorted(found) == sizes.tolist() != found.tolist()
    assert strata._weight.sum().to_numpy() == pytest.approx(found * (1 + is_survey))
    assert stored(tmp_path / "out").attrs["stratum_population"] == (found * (1 + is_survey)).tolist()
