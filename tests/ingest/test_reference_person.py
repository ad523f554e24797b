"""Finding the reference person, and rules between members in the input and in a release."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import problems_of, release_of, spec_for, types_of

import censussyn as cs
from censussyn.assessment.linking import Case
from censussyn.ingest import census as census_module
from censussyn.ingest.census import Census
from censussyn.ingest.in_memory import census_of
from censussyn.io.store import Store
from censussyn.spec.load import valid_spec
from censussyn.spec.logic import Logic

HEADED = {"key": "home", "reference": "role == 'head'"}


def families(homes=300, alone=0.3):
    """Members are listed in any order, and `line` numbers them."""
    random = np.random.default_rng(0)
    sizes = np.where(random.random(homes) < alone, 1, random.integers(2, 6, homes))
    home = np.repeat(np.arange(homes), sizes)
    rank = np.concatenate([random.permutation(size) for size in sizes])
    return pd.DataFrame(
        {
            "home": home,
            "line": np.concatenate([np.arange(1, size + 1) for size in sizes]).astype(str),
            "citizen": np.where(random.random(len(home)) < 0.99, "yes", "no"),
            "role": np.array(["head", "spouse", "child"])[np.minimum(rank, 2)],
            "age": np.where(rank < 2, random.integers(35, 70, len(home)), random.integers(0, 18, len(home))),
            "pay": random.integers(0, 900, len(home)),
        }
    )


def in_memory(frame, **columns):
    spec, _ = valid_spec({"columns": types_of(frame) | columns, "households": {"key": "home"}, "survey": {}})
    return spec, census_of(frame, spec)


def on_file(folder, frame, **tables):
    usual = {"households": HEADED, "synthesize": {"columns": ["pay"], "m3": 2}, "sample": {"fraction": 0.5}}
    return spec_for(folder, frame, **usual | tables)


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks whose ends cut through households."""
    monkeypatch.setattr(census_module, "BLOCK_RECORDS", 256)


@pytest.mark.parametrize(
    ("alone", "dropped", "expected"),
    [
        (0.3, [], "role == 'head'"),
        (0.95, [], "role == 'head'"),
        (0.3, ["role"], "line == '1'"),
        (0.95, ["role", "line"], None),
        (1.0, [], None),
    ],
)
def test_the_reference_person_is_found(alone, dropped, expected):
    frame = families(1_000, alone).drop(columns=dropped)
    if "role" in frame:
        frame.loc[::50, "role"] = "child"
        frame.loc[3::9, "role"] = None
    assert in_memory(frame)[1].reference == expected


@pytest.mark.parametrize("name", ["tie to head", "संबंध", "in"])
def test_any_name_and_label_can_be_found(name):
    frame = families().replace({"head": 'l\'a "tête" `1`'}).rename(columns={"role": name})
    spec, census = in_memory(frame)
    assert Logic.of(spec, census.columns, census.reference).reference.names == [name]


def test_the_choice_and_the_irregular_households_are_reported_and_stored(tmp_path, small_blocks):
    frame = families()
    frame.loc[frame.index[frame.role == "head"][:3], "role"] = "child"
    frame.loc[frame.index[frame.role == "spouse"][-5:], "role"] = "head"
    spec = on_file(tmp_path, frame, households={"key": "home"})
    decisions = "\n".join(cs.check(spec, progress=False).decisions)
    assert "role == 'head'" in decisions
    assert "3 household(s) have no reference person" in decisions
    assert "5 household(s) have several" in decisions
    release_of(spec, tmp_path / "out")
    (path,) = (tmp_path / "out").rglob("census.zarr")
    assert Census.of_store(Store.open(path, "census")).reference == "role == 'head'"


def test_screening_counts_violations_in_whole_households(tmp_path, small_blocks):
    frame = families().sample(frac=1, random_state=0)
    head = frame.age.where(frame.role == "head").groupby(frame.home).transform("max")
    too_close = ((frame.role == "child") & (head - frame.age < 25)).sum()
    crowded = ((frame.role == "child").groupby(frame.home).transform("sum") > 2).sum()
    edits = ["role != 'child' or reference(age) - age >= 25", "members(role == 'child') <= 2"]
    message = problems_of(on_file(tmp_path, frame, rules={"edits": edits}))
    assert f" {too_close} record(s) break edit rule 1" in message
    assert f" {crowded} record(s) break edit rule 2" in message


def test_where_selects_by_the_household(tmp_path, small_blocks):
    frame = families()
    where = "household_sum(pay) > quantile(household_sum(pay), 0.7) and members(age < 18) > 0"
    total, young = (values.groupby(frame.home).transform("sum") for values in (frame.pay, frame.age < 18))
    summary = cs.check(on_file(tmp_path, frame, synthesize={"columns": ["pay"], "where": where}), progress=False)
    assert summary.selected == ((total > np.quantile(total, 0.7, method="inverted_cdf")) & (young > 0)).sum()


def test_assess_counts_violations_in_every_copy(tmp_path, small_blocks, monkeypatch):
    edits = ["role != 'child' or reference(age) - age >= 12", "household_sum(age) >= age"]
    spec = on_file(tmp_path, families(), rules={"edits": edits}, assess={"keys": ["role", "age"]})
    released = Case.released

    def with_one_copy_spoiled(case, name, rows):
        values = np.array(released(case, name, rows))
        if name == "age":
            values[1] = 30
        return values

    monkeypatch.setattr(Case, "released", with_one_copy_spoiled)
    release = release_of(spec, tmp_path / "out")
    (path,) = (tmp_path / "out").rglob("assessment.json")
    children = (release.frame(0, 0, 1).compute().role == "child").sum()
    assert json.loads(path.read_text(encoding="utf-8"))["utility"]["violations"] == [
        {"rule": "edit rule 1", "count": children},
        {"rule": "edit rule 2", "count": 0},
    ]


def test_blank_and_marked_cells_outside_a_universe_are_told_apart():
    frame = families()
    child = frame.age < 18
    frame = frame.assign(pay=frame.pay.mask(child), hours=frame.pay.mask(child, -9).mask(frame.index % 7 == 0))
    settings = {"type": "integer", "universe": "age >= 18", "not_applicable": -9}
    assert in_memory(frame, pay=settings, hours=settings)[1].blank_outside == {"pay"}
