"""What `on_violation = "impute"` blanks, and what `check` says of rules that a draw could not meet."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import problems_of, spec_for, types_of

import censussyn as cs
from censussyn.ingest.in_memory import census_of
from censussyn.spec.model import Spec

NAN = np.nan
HOMES = {"key": "home", "reference": "role == 'head'"}


def blanked(frame, edits, columns=None, **tables):
    """For each record, the columns that screening turned into gaps. The column `row` tracks the records."""
    frame = frame.assign(row=range(len(frame)))
    types = types_of(frame.drop(columns="home", errors="ignore")) | (columns or {})
    spec = Spec(columns=types, rules={"edits": edits, "on_violation": "impute"}, **{"sample": {"fraction": 1}} | tables)
    census = census_of(frame, spec)
    cells = pd.DataFrame(census.cells, columns=list(census.columns)).sort_values("row", ignore_index=True)
    lost = cells[list(types)].isna() & frame[list(types)].notna()
    return [set(lost.columns[row]) for row in lost.to_numpy()]


def parts(records=200):
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 50, (records, 3)), columns=["a", "b", "c"], dtype=float)
    return frame.assign(total=frame.sum(axis=1))


def small_spec(folder, frame, edits=(), on_violation=None, **columns):
    rules = {"edits": list(edits)} | ({"on_violation": on_violation} if on_violation else {})
    tables = {"columns": types_of(frame) | columns, "rules": rules, "synthesize": None, "sample": {"fraction": 0.5}}
    return spec_for(folder, frame, **tables)


def test_the_sets_are_as_small_as_a_search_of_every_record_finds():
    names = ["a", "b", "c", "d", "kind"]
    grid = pd.DataFrame(itertools.product(*[range(4)] * 4, ["x", "y", "z"]), columns=names)
    edits = ["a <= b", "b < c", "kind != 'x' or a + d == 3", "kind != 'y' or c <= 1", "kind != 'z' or d > c"]
    valid = grid.query(" and ".join(f"({edit})" for edit in edits))
    bounds = {name: {"type": "integer", "min": 0, "max": 3} for name in "abcd"}
    for record, lost in zip(grid.to_numpy(), blanked(grid, edits, bounds), strict=True):
        differs = valid.to_numpy() != record
        assert len(lost) == differs.sum(axis=1).min()
        assert not differs[:, [name not in lost for name in names]].any(axis=1).all()


def test_ties_are_shared_evenly_and_the_same_each_time():
    frame = pd.concat([parts(), pd.DataFrame([[10.0, 10, 10, 31]] * 1200, columns=parts().columns)], ignore_index=True)
    lost = blanked(frame, ["a + b + c == total"])
    assert lost[:200] == [set()] * 200
    assert {len(names) for names in lost[200:]} == {1}
    assert pd.Series([min(names) for names in lost[200:]]).value_counts().tolist() == pytest.approx([300] * 4, abs=50)
    assert lost == blanked(frame, ["a + b + c == total"])


def test_a_wild_value_goes_and_the_design_stays():
    frame = pd.DataFrame({"age": [80] + [30] * 20, "years": [5] + [200] * 20})
    assert blanked(frame, [], {"years": {"type": "integer", "max": "age"}})[1:] == [{"years"}] * 20
    design = {"sample": {"fraction": 1, "strata": "years"}}
    assert blanked(frame, ["years <= age"], **design)[1:] == [{"age"}] * 20


def test_a_universe_limits_what_blanking_can_mend():
    frame = pd.DataFrame({"age": [40] + [9] * 20, "works": ["yes"] + [None] * 20, "wed": ["no"] + ["yes"] * 20})
    columns = {"works": {"type": "category", "universe": "age >= 15"}}
    assert blanked(frame, ["age >= 18 or wed == 'no'"], columns)[1:] == [{"wed"}] * 20


def test_a_record_with_too_many_sets_to_try_loses_no_value_needlessly():
    names = [f"x{at}" for at in range(24)]
    frame = pd.DataFrame([range(24), range(24, 0, -1)], columns=names)
    good, bad = blanked(frame, [" <= ".join(names)])
    assert (good, len(bad)) == (set(), 23)


def homes(*members):
    rows = [(home, *member) for home in range(30) for member in members]
    return pd.DataFrame([*rows, (99, "head", 80), (99, "spouse", 1), (99, "child", 1)], columns=["home", "role", "age"])


def test_the_failing_member_loses_a_value_and_the_reference_person_does_not():
    frame = homes(("child", 35), ("head", 40), ("child", 5))
    lost = blanked(frame, ["role != 'child' or reference(age) - age >= 12"], households=HOMES)
    assert [len(names) for names in lost[:90]] == [1, 0, 0] * 30


def test_a_fault_of_the_reference_person_costs_the_others_nothing():
    lost = blanked(homes(("child", 5), ("head", 9)), ["reference(age) >= 15"], households=HOMES)
    assert lost[:60] == [set(), {"age"}] * 30


@pytest.mark.parametrize("spouses", [2, 3])
def test_only_the_spouses_too_many_lose_their_role(spouses):
    frame = homes(("head", 40), ("child", 5), *[("spouse", 40)] * spouses)
    lost = frame.assign(lost=list(map(len, blanked(frame, ["members(role == 'spouse') <= 1"], households=HOMES))))
    assert lost.groupby("home").lost.sum().tolist() == [spouses - 1] * 30 + [0]
    assert set(lost.role[lost.lost > 0]) == {"spouse"}


def test_an_institution_loses_no_more_than_a_family():
    frame = pd.DataFrame({"home": 0, "role": ["head", "spouse", "spouse"] + ["inmate"] * 897})
    lost = blanked(frame, ["members(role == 'spouse') <= 1"], households=HOMES)
    assert [frame.role[at] for at, names in enumerate(lost) if names] == ["spouse"]


def test_a_household_total_that_is_off_costs_one_value():
    frame = homes(("head", 40), ("spouse", 30), ("child", 5)).assign(total=lambda f: np.where(f.home == 99, 82, 76))
    lost = blanked(frame, ["total == household_sum(age)"], households=HOMES | {"columns": ["total"]})
    by_home = [sorted(name for names in lost[at : at + 3] for name in names) for at in range(0, 90, 3)]
    assert set(map(tuple, by_home)) == {("age",), ("total",) * 3}


def test_each_rule_is_charged_its_values(tmp_path):
    frame = parts()
    frame.loc[:4, "total"] += 1
    frame.loc[5, ["a", "b", "c", "total"]] = [NAN, NAN, 40, 10]
    frame.loc[6:7, "c"] = -1
    spec = small_spec(tmp_path, frame, ["a + b + c == total"], "impute", c={"type": "number", "min": 0})
    summary = cs.check(spec, progress=False)
    assert {
        "Blanked 6 value(s) for edit rule 1.",
        "Blanked 2 value(s) for the min of 'c'.",
        "Blanked values of 1 record(s) whose gaps could not meet edit rule 1.",
    } <= set(summary.decisions)
    assert sum(summary.gaps.values()) == 2 + 6 + 2


def test_gaps_with_no_room_are_refused_and_a_negative_remainder_is_pointed_out(tmp_path):
    frame, edits = parts(), ["a + b + c == total", "c <= 60"]
    frame.loc[3] = [NAN, 5, 40, 10]
    (warning,) = [text for text in cs.check(small_spec(tmp_path, frame, edits)).warnings if "below 0" in text]
    assert "row 5: 1 record(s) have a gap that edit rule 1 fixes" in warning
    message = problems_of(small_spec(tmp_path, frame, edits, a={"type": "number", "min": 0}))
    assert "row 5: 1 record(s) have gaps that no value can fill within edit rule 1" in message
    assert "edit rule 2" not in message


def test_a_gap_that_no_label_fits_is_refused(tmp_path):
    frame = parts().assign(kind=lambda f: np.where(f.a < 25, "low", "high"))
    frame.loc[0, ["a", "kind"]] = [70, None]
    message = problems_of(small_spec(tmp_path, frame, ["kind != 'low' or a < 25", "kind != 'high' or a < 50"]))
    assert all(f"no value can fill within edit rule {number}" in message for number in (1, 2))


@pytest.mark.parametrize(
    ("edits", "named"),
    [
        (["a < b", "c <= total", "b < c", "c < a"], "edit rule 1 together with edit rule 3 together with edit rule 4,"),
        (["a <= total", "a > 5 and a < 3"], "edit rule 2,"),
        (["kind == 'low'", "kind != 'low' or kind == 'high'"], "edit rule 1 together with edit rule 2,"),
    ],
)
def test_rules_that_nothing_can_satisfy_are_named(tmp_path, edits, named):
    frame = parts().assign(kind=["low", "high"] * 100)
    assert f"No record can satisfy {named}" in problems_of(small_spec(tmp_path, frame, edits, "impute"))


def test_a_nested_code_that_is_all_gaps_in_a_group(tmp_path):
    frame = parts().assign(state=["n", "s"] * 100, county=["n1", "s1", "n2", None] * 50)
    nested = {"county": {"type": "category", "nested_in": "state"}}
    assert cs.check(small_spec(tmp_path, frame, **nested), progress=False).gaps["county"] == 50
    frame.loc[frame.state == "s", "county"] = None
    assert "'county' is all gaps in 1 group(s) of 'state'" in problems_of(small_spec(tmp_path, frame, **nested))
