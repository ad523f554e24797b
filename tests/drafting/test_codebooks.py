"""Drafts follow what a codebook says, and what the answers show."""

import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import censussyn as cs
from censussyn.drafting import wording

COUNT = 1_500


@pytest.fixture
def random():
    return np.random.default_rng(3)


def drafted(path, frame=None):
    """The draft, which must pass `check` as it is, with each column as a table."""
    if frame is not None:
        frame.to_csv(path, index=False)
    spec = tomllib.loads(text := cs.init(path, path.with_suffix(".toml")))
    summary = cs.check(path.with_suffix(".toml"), progress=False)
    columns = {name: each if isinstance(each, dict) else {"type": each} for name, each in spec["columns"].items()}
    return spec | {"columns": columns, "text": text, "gaps": summary.gaps}


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("N.I.U. (Not in Universe).", True),
        ("IAP", True),
        ("Inapplicable", True),
        ("N/A (under 16)", True),
        ("N/A or no schooling", False),
        ("Niue", False),
        ("Naples", False),
        ("No", False),
    ],
)
def test_words_for_not_applicable(label, expected):
    assert wording.says_not_applicable(label) == expected


def test_codes_in_notes():
    notes = "Codes999,999 = N.I.U. (Not in Universe)\n0999998 = Missing. Top code: see below\n-9.5 = Loss"
    assert wording.codes_in_notes(notes) == {"999999": "N.I.U", "999998": "Missing", "-9.5": "Loss"}


def test_stata_s_lettered_codes(tmp_path, random):
    age = random.integers(0, 80, COUNT)
    hours = np.select([age < 16, np.arange(COUNT) < 200], [70_009, 70_018], random.integers(1, 60, COUNT))
    frame, path = pd.DataFrame({"age": age, "hours": hours}, dtype="int32"), tmp_path / "d.dta"
    frame.to_stata(path, write_index=False, value_labels={"hours": {70_009: "inapplicable", 70_018: "refused"}})
    # pandas writes no lettered code, so put in Stata's own numbers for .i and .r, in the data and the labels alike.
    for letter in (9, 18):
        stand_in, code = (np.int32(start + letter).tobytes() for start in (70_000, 2_147_483_621))
        path.write_bytes(path.read_bytes().replace(stand_in, code))
    draft = drafted(tmp_path / "d.dta")
    assert draft["columns"]["hours"] == {"type": "integer", "not_applicable": ["inapplicable"], "universe": "age >= 16"}
    assert draft["gaps"]["hours"] == (hours == 70_018).sum()


def test_labels_say_what_is_a_number_and_what_is_a_gap(tmp_path, random):
    age, band = random.integers(0, 86, COUNT), random.integers(1, 19, COUNT)
    job = np.where(age < 14, 0, random.choice([1, 2, 9], COUNT))
    pay = np.where(job == 1, random.choice([*range(100, 900), *[998] * 50], COUNT), 999)
    labels = {
        "v1": {0: "Under 1 year", 85: "85+"} | {years: f"{years} years" for years in range(1, 85)},
        "band": {code: f"{5 * code - 5} to {5 * code - 1}" for code in range(1, 19)},
        "job": {0: "NIU", 1: "At work", 2: "Doesn't work", 9: "Not stated"},
        "pay": {998: "Don't know", 999: "Not applicable"},
    }
    frame = pd.DataFrame({"v1": age, "band": band, "job": job, "pay": pay}, dtype=float)
    pyreadstat.write_sav(
        frame,
        tmp_path / "d.sav",
        variable_value_labels=labels,
        column_labels={"v1": "Age of respondent"},
        missing_ranges={"pay": [{"lo": 999, "hi": 999}]},
    )
    draft = drafted(tmp_path / "d.sav")
    assert [each["type"] for each in draft["columns"].values()] == ["integer", "category", "category", "integer"]
    assert draft["columns"]["job"]["not_applicable"] == ["NIU"]
    assert draft["columns"]["pay"]["not_applicable"] == ["999"]
    assert (draft["gaps"]["job"], draft["gaps"]["pay"]) == ((job == 9).sum(), (pay == 998).sum())


def test_a_padded_code_is_a_category_but_a_padded_age_is_not(tmp_path, random):
    frame = pd.DataFrame({"q7": random.integers(1, 200, COUNT), "age": random.integers(0, 90, COUNT)})
    columns = drafted(tmp_path / "d.csv", frame.map("{:03}".format))["columns"]
    assert (columns["q7"]["type"], columns["age"]["type"]) == ("category", "integer")


def test_universes_in_a_wide_file_and_none_for_chance_gaps(tmp_path, random):
    frame = pd.DataFrame(random.choice(["a", "b", "c"], (COUNT, 120)), columns=[f"q{n}" for n in range(120)])
    frame.iloc[:, :60] = frame.iloc[:, :60].mask(random.random((COUNT, 60)) < random.uniform(0.05, 0.9, 60))
    frame["age"] = random.integers(0, 90, COUNT)
    frame["born"] = pd.Series(random.integers(0, 15, COUNT)).where((frame.age >= 12) & (frame.q100 == "b"))
    columns = drafted(tmp_path / "d.csv", frame)["columns"]
    universes = {name: each["universe"] for name, each in columns.items() if "universe" in each}
    assert universes == {"born": "age >= 12 and q100 == 'b'"}


def test_a_few_stray_answers_do_not_turn_children_s_blanks_into_gaps(tmp_path, random):
    age = np.tile(np.arange(75), COUNT // 75)
    pay = pd.Series(random.integers(100, 900, COUNT)).where((age >= 15) | (np.arange(COUNT) == 0))
    draft = drafted(tmp_path / "d.csv", pd.DataFrame({"age": age, "pay": pay}))
    assert draft["columns"]["pay"]["not_applicable"] == [""]
    assert not draft["gaps"].get("pay")


@pytest.mark.parametrize("newborn", [True, False])
def test_an_age_of_minus_one(tmp_path, random, newborn):
    age = random.integers(-1, 60, COUNT)
    pay = pd.Series(random.integers(100, 900, COUNT)).where((age >= 16) | ((age == -1) & (not newborn)))
    draft = drafted(tmp_path / "d.csv", pd.DataFrame({"age": age, "pay": pay}))
    assert draft["gaps"].get("age", 0) == (0 if newborn else (age == -1).sum())


def test_what_no_child_answers_becomes_a_rule(tmp_path, random):
    age = random.integers(0, 80, COUNT)
    frame = pd.DataFrame({"age": age, "sex": random.choice(["F", "M"], COUNT)})
    frame["marital"] = np.where(age < 18, "single", random.choice(["single", "married"], COUNT))
    frame["pay"] = np.where((age < 16) | (random.random(COUNT) < 0.3), "N", random.integers(100, 900, COUNT))
    edits = drafted(tmp_path / "d.csv", frame)["rules"]["edits"]
    assert edits == ["age >= 15 or marital != 'married'", "age >= 16 or pay != pay"]


def test_households_and_a_survey_s_design(tmp_path, random):
    home = np.repeat(np.arange(500), random.integers(1, 5, 500))
    frame = pd.DataFrame({"hhid": home + 1, "stratum": home // 100, "psu": home // 20 % 5})
    frame["line"], frame["age"] = frame.groupby("hhid").cumcount() + 1, random.integers(0, 90, len(home))
    frame["tenure"] = random.choice(["own", "rent"], 500)[home]
    for name in ["hhwt", "perwt", *(f"repwt{n}" for n in range(1, 9))]:
        frame[name] = random.uniform(50, 150, 500).round(2)[home]
    draft = drafted(tmp_path / "d.csv", frame)
    assert draft["households"] == {"key": "hhid", "columns": ["tenure"]}
    assert draft["survey"] == {"weight": "perwt", "strata": ["stratum"], "clusters": ["psu"]}
    assert list(draft["columns"]) == ["age", "tenure", "perwt"]
    assert "# repwt8 is left out: it is a replicate weight" in draft["text"]


def test_a_body_s_weight_and_a_reused_serial_make_no_design(tmp_path, random):
    frame = pd.DataFrame({"year": np.repeat([2001, 2011], 600), "serial": np.tile(np.arange(600) // 3, 2)})
    frame["height"], frame["weight"] = random.integers(150, 200, 1_200), random.integers(45, 120, 1_200)
    draft = drafted(tmp_path / "d.csv", frame)
    assert not {"survey", "households"} & draft.keys()
    assert list(draft["columns"]) == ["year", "height", "weight"]


def births(random, spelling, last_day):
    parts = {"year": (1930, 2020), "month": (1, 13), "day": (1, last_day + 1)}
    born = pd.to_datetime({part: random.integers(*limits, 200) for part, limits in parts.items()})
    return pd.DataFrame({"born": born.dt.strftime(spelling), "sex": ["F", "M"] * 100})


@pytest.mark.parametrize(("spelling", "expected"), [("%Y-%m-%d", None), ("%m/%d/%Y", "%m/%d/%Y")])
def test_dates_in_text(tmp_path, random, spelling, expected):
    draft = drafted(tmp_path / "d.csv", births(random, spelling, 28))
    assert (draft["columns"]["born"]["type"], draft["columns"]["born"].get("format")) == ("date", expected)
    assert "SET THE FORMAT" not in draft["text"]


def test_dates_that_hide_which_is_the_day_stop_until_a_format_is_set(tmp_path, random):
    with pytest.raises(cs.InputError, match="day and month can't be told apart"):
        drafted(tmp_path / "d.csv", births(random, "%d.%m.%Y", 12))
    assert "SET THE FORMAT" in (tmp_path / "d.toml").read_text()


@pytest.mark.parametrize("kind", ["dta", "sav", "parquet"])
def test_typed_dates(tmp_path, random, kind):
    frame = pd.DataFrame({"born": pd.to_datetime(random.integers(-9_000, 9_000, 200), unit="D").date})
    path = tmp_path / f"d.{kind}"
    frame.to_parquet(path) if kind == "parquet" else getattr(pyreadstat, f"write_{kind}")(frame, path)
    assert drafted(path)["columns"] == {"born": {"type": "date"}}
