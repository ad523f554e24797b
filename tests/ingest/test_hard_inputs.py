"""Inputs that have broken other tools. Each gives a whole release, or a message that names the column."""

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, people, problems_of, release_of, spec_for, types_of

BASE = people(900)
RANDOM = np.random.default_rng(0)


def gappy(values):
    return pd.Series(values).mask(RANDOM.random(900) < 0.2)


EXTRAS = {
    "exactly collinear": {"a": gappy(BASE.age * 2.0), "b": gappy(BASE.age * 2.0)},
    "almost collinear": {"a": gappy(BASE.age + RANDOM.normal(0, 1e-6, 900)), "b": gappy(BASE.age * 1.0)},
    "constant": {"a": gappy(np.full(900, 7.0)), "b": gappy(["x"] * 900), "c": 1},
    "a level seen once": {"a": gappy(["x", "y"] * 450).mask(BASE.index == 0, "once")},
    "separated": {"a": gappy(np.where(BASE.age > 50, "old", "young"))},
    "true and false": {"a": gappy(BASE.age > 50), "b": BASE.sex == "F"},
    "integers with gaps": {"a": gappy(BASE.age).astype("Int64")},
}


@pytest.mark.parametrize("method", ["cart", "parametric"])
@pytest.mark.parametrize("case", EXTRAS)
def test_a_hard_input_gives_a_whole_release(tmp_path, case, method):
    frame = BASE.assign(**EXTRAS[case])
    frame.loc[1, frame.columns.drop("region")[:5]] = None  # a record that is nearly all gaps
    columns = types_of(BASE.assign(**EXTRAS[case]))
    tables = {
        "impute": {"m1": 2, "m2": 2, "method": method},
        "sample": {"fraction": 1.0},
        "output": {"populations": False},
    }
    synthesize = {"columns": ["income"], "m3": 2, "method": method}
    release = release_of(spec_for(tmp_path, frame, columns=columns, synthesize=synthesize, **tables), tmp_path / "out")
    for copy in all_copies(release).values():
        assert not copy.isna().any(axis=None)
        assert (copy.income.round(2) == copy.income).all()
        assert all(copy[name].dtype == np.int64 for name, kind in columns.items() if kind == "integer")


@pytest.mark.parametrize("method", ["cart", "parametric"])
def test_3000_levels_as_target_and_as_predictor(tmp_path, usual_blocks, method):
    frame = people(9_000).assign(
        a=[f"a{n}" for n in RANDOM.permutation(9_000) % 3_000], b=[f"b{n % 3_000}" for n in range(9_000)]
    )
    frame["a"] = frame.a.mask(frame.index % 10 == 0)
    spec = spec_for(
        tmp_path,
        frame,
        impute={"m1": 2, "m2": 2, "sweeps": 2, "method": method},
        synthesize={"columns": ["a"], "m3": 2},
    )
    assert release_of(spec, tmp_path / "out").frame().compute().a.nunique() > 500


@pytest.mark.slow
def test_800_columns(tmp_path, usual_blocks):
    frame = pd.DataFrame(RANDOM.integers(0, 9, (300, 800))).add_prefix("c")
    frame[["c1", "c2"]] = frame[["c1", "c2"]].mask(RANDOM.random((300, 2)) < 0.1)
    tables = {"synthesize": {"columns": ["c0"]}, "sample": {"fraction": 0.5}, "output": {"populations": False}}
    release = release_of(spec_for(tmp_path, frame, **tables), tmp_path / "out")
    assert len(release.columns) == 800
    assert release.mean("c1").compute().std_error[0] > 0


def test_a_record_of_only_missing_codes_is_kept_and_filled(tmp_path):
    frame = BASE.astype(object)
    frame.loc[0] = "?"
    spec = spec_for(tmp_path, frame, columns=types_of(BASE), sample={"fraction": 1.0})
    spec["input"]["missing"] = ["?"]
    assert release_of(spec, tmp_path / "out").frame().compute().dropna().shape[0] == 900


@pytest.mark.parametrize(
    ("extra", "tables", "message"),
    [
        (
            {"a": [-9, None] * 450},
            {"columns": {"a": {"type": "integer", "missing": [-9]}, "age": "integer"}, "synthesize": None},
            "'a' has no observed value",
        ),
        (
            {"a": BASE.index < 3},
            {"synthesize": {"columns": ["income"], "where": "a == True"}},
            "3 record(s) are selected",
        ),
        ({}, {"columns": {f"c{n}": "number" for n in range(2_001)}}, "at most 2000"),
    ],
)
def test_a_hopeless_input_names_its_cause(tmp_path, extra, tables, message):
    frame = BASE.assign(**extra)
    assert message in problems_of(spec_for(tmp_path, frame, sample={"fraction": 0.5}, **tables))
