import io
import json

import pandas as pd
import pytest
from helpers import command, example, needs_data, people, release_of, spec_for, types_of, write_toml

import censussyn as cs

TEXT_IN_AGE = people().astype({"age": object}).replace({"age": {40: "forty"}})


@pytest.mark.parametrize("action", ["check", "run"])
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"input": {"path": "absent.csv"}}, "absent.csv"),
        ({"columns": types_of(people()) | {"wage": "number"}}, "census.csv has no column 'wage'"),
        ({"frame": TEXT_IN_AGE, "columns": types_of(people())}, "census.csv, column 'age', row "),
        ({"impute": {"m1": 1}}, "with m1 = 1"),
        ({"sample": {"strata": ["region"], "size": 2_400, "allocation": "equal"}}, "larger than its stratum in «east"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(tmp_path, action, changes, cause):
    spec = write_toml(tmp_path / "release.toml", spec_for(tmp_path, **changes))
    status, printed, errors = command(action, spec, *(["-o", tmp_path / "out"] if action == "run" else []))
    assert (status, printed) == (2, "")
    assert cause in errors
    assert not (tmp_path / "out").exists()


def test_check_prints_the_plan(tmp_path):
    status, printed, _ = command("check", write_toml(tmp_path / "release.toml", spec_for(tmp_path)))
    census, words = people(), " ".join(printed.split())
    assert status == 0
    for expected in (
        "Records: 3,000",
        f"hours {census.hours.isna().sum()} of 3,000",
        f"records selected {(census.age >= 40).sum():,} of 3,000",
        f"east 200 of {(census.region == 'east').sum()}",
        "Copies: 12 (m1 = 3, m2 = 2, m3 = 2)",
        "Disk needed",
    ):
        assert expected in words


def test_query_formats_agree_with_python(out):
    expected = cs.open_release(out).mean("income", by=["sex", "region"], where="age > 30").compute()
    ask = ("query", out / "release", "mean", "income", "--by", "sex", "--by", "region", "--where", "age > 30")
    assert json.loads(command(*ask, "--format", "json")[1]) == expected.drop(columns="note").to_dict("records")
    from_csv = pd.read_csv(io.StringIO(command(*ask, "--format", "csv")[1]))
    pd.testing.assert_frame_equal(from_csv.drop(columns="note"), expected.drop(columns="note"))
    assert f"{expected.estimate[0]:,.0f}" in command(*ask)[1]


def test_infinite_df_is_null_and_a_clashing_group_is_prefixed(tmp_path):
    frame = people().rename(columns={"sex": "term"}).replace({"term": {"F": "=1+1"}})
    release_of(spec_for(tmp_path, frame), tmp_path / "out")
    ask = ("query", tmp_path / "out", "mean", "age", "--by", "term", "--rule", "si-reiter", "--format")
    row = json.loads(command(*ask, "json")[1])[0]
    assert (row["by_term"], row["term"], row["df"]) == ("=1+1", "age", None)
    assert "\n'=1+1,age," in command(*ask, "csv")[1]


def test_the_demo_runs_and_keeps_what_is_there(tmp_path, usual_blocks):
    status, printed, progress = command("demo", tmp_path)
    assert status == 0
    assert "mean income --by region" in printed
    assert printed.endswith(f"censussyn serve {tmp_path / 'release'}\n")
    assert "Fitting models" in progress
    assert command("demo", tmp_path)[0] == 2
    (tmp_path / "release.toml").write_text("mine")
    assert command("demo", tmp_path, "--overwrite")[0] == 2


@needs_data
def test_adult_becomes_a_release(tmp_path, usual_blocks):
    spec = write_toml(tmp_path / "adult.toml", example("adult"))
    assert command("run", spec, "-o", tmp_path)[0] == 0
    (row,) = cs.open_release(tmp_path).mean("age", where='sex == "Female"', level=0.99999).compute().itertuples()
    assert row.lower < 36.858 < row.upper
    assert row.std_error < 0.6


@pytest.mark.parametrize("words", [["demo"], ["simulate-census", "--records", 1000], ["init", "census.csv", "-o"]])
def test_a_url_is_not_taken_for_a_local_folder(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, message = command(*words, "s3://bucket/folder")
    assert (status, "is a URL" in message, list(tmp_path.iterdir())) == (2, True, [])
