"""`reference()`, `members()` and `household_sum()`, against answers worked out one household at a time."""

import operator
import pickle

import numpy as np
import pandas as pd
import pytest

from censussyn.errors import InputError
from censussyn.spec.columns import NOT_APPLICABLE, Column
from censussyn.spec.expressions import FALSE, TRUE, UNDECIDED
from censussyn.spec.load import valid_spec
from censussyn.spec.logic import Logic

HEAD, SPOUSE, CHILD = 0, 1, 2
GAP, NONE = np.nan, NOT_APPLICABLE
COLUMNS = {
    "role": Column("role", "category", ("head", "spouse", "child")),
    "sex": Column("sex", "category", ("F", "M")),
    "age": Column("age", "integer", decimals=0),
    "net pay": Column("net pay", "number", decimals=2, partial=True),
    "pension": Column("pension", "number", decimals=2, partial=True),
}
HOUSEHOLDS = {"key": "home", "reference": "role == 'head'"}


def spec_of(edits=(), households=HOUSEHOLDS, columns=(), **tables):
    types = {name: column.type for name, column in COLUMNS.items()} | dict(columns)
    tables |= {"households": households} if households else {}
    return valid_spec({"columns": types, "rules": {"edits": list(edits)}, "survey": {}, **tables})[0]


def logic_of(*edits, **options):
    return Logic.of(spec_of(edits, **options), COLUMNS)


def lookup_of(logic, sizes, **cells):
    cells = {name.replace("_", " "): np.array(values, dtype=float) for name, values in cells.items()}
    return logic.lookup((cells | {"_member": np.concatenate([np.arange(size) for size in sizes])}).__getitem__)


def test_the_calls_agree_with_pandas():
    random = np.random.default_rng(0)
    sizes = np.append(random.integers(1, 7, 300), 900)
    home = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame({"role": random.integers(0, 3, len(home)), "age": random.integers(0, 90, len(home))})
    logic = logic_of("members(age > reference(age)) <= household_sum(age * 2)")
    lookup = lookup_of(pickle.loads(pickle.dumps(logic)), sizes, **frame)
    head = frame.age.where(frame.role == HEAD).groupby(home).transform("first")
    assert head.isna().any()
    np.testing.assert_array_equal(lookup("reference(age)"), head.fillna(NONE))
    older = (frame.age > head).groupby(home).transform("sum")
    np.testing.assert_array_equal(lookup("members(age > reference(age))"), older)
    np.testing.assert_array_equal(lookup("household_sum(age * 2)"), 2 * frame.age.groupby(home).transform("sum"))


def test_a_gap_hides_the_reference_person_only_if_it_could_come_first():
    role, age = [GAP, HEAD, HEAD, GAP, CHILD, GAP, HEAD], [1, 2, 3, 4, 5, 6, GAP]
    lookup = lookup_of(logic_of("reference(age + 1) > 0"), [2, 2, 2, 1], role=role, age=age)
    np.testing.assert_array_equal(lookup("reference(age + 1)"), [GAP, GAP, 4, 4, GAP, GAP, GAP])


@pytest.mark.parametrize(
    ("text", "broken"),
    [
        ("reference(sex) == sex", [0]),
        ("reference(sex) == 'M'", [0, 1]),
        ("reference(sex) not in ['F']", [0, 1]),
        ("role != 'child' or reference(age) - age >= 12", [0]),
        ("reference(sex) == role", [0, 1]),
    ],
)
def test_without_a_reference_person_no_rule_breaks(text, broken):
    logic = logic_of(text)
    lookup = lookup_of(logic, [2, 2], role=[CHILD, HEAD, CHILD, SPOUSE], sex=[1, 0, 1, 0], age=[20, 25, 20, 25])
    assert np.flatnonzero(logic.rules[0].broken(lookup)).tolist() == broken


@pytest.mark.parametrize(
    ("sign", "holds"),
    {"<=": operator.le, "<": operator.lt, ">": operator.gt, "==": operator.eq, "!=": operator.ne}.items(),
)
def test_a_count_is_decided_as_soon_as_the_gaps_cannot_change_it(sign, holds):
    logic = logic_of(f"members(role == 'spouse') {sign} 2")
    for known, gaps in np.ndindex(4, 4):
        role = [HEAD, *[SPOUSE] * known, *[GAP] * gaps]
        outcomes = {holds(count, 2) for count in range(known, known + gaps + 1)}
        expected = UNDECIDED if len(outcomes) > 1 else TRUE if outcomes.pop() else FALSE
        assert set(logic.rules[0].condition.truth(lookup_of(logic, [len(role)], role=role))) == {expected}


def test_a_sum_counts_what_does_not_apply_as_zero_and_keeps_its_decimals():
    logic = logic_of("household_sum(`net pay` + pension) > 0", "household_sum(pension < 5) > 0")
    lookup = lookup_of(logic, [3, 2], net_pay=[0.1, NONE, NONE, 1, 1], pension=[NONE, 0.2, NONE, GAP, 1])
    np.testing.assert_array_equal(lookup("household_sum(`net pay` + pension)"), [0.3, 0.3, 0.3, GAP, GAP])
    np.testing.assert_array_equal(lookup("household_sum(pension < 5)"), [1, 1, 1, GAP, GAP])


def test_rules_know_their_input_columns_through_derived_ones():
    columns = {
        "younger": {"type": "integer", "derive": "reference( age ) - age"},
        "far": {"type": "category", "derive": {"yes": "younger > 12"}},
        "twice": {"type": "integer", "derive": "2 * age"},
        "pension": {"type": "number", "universe": "members(sex == 'F') > 0", "max": "reference(`net pay`)"},
    }
    logic = logic_of("far == 'yes'", "twice < 300", columns=columns)
    assert [(set(rule.columns), rule.between_members) for rule in logic.rules] == [
        ({"pension", "sex"}, True),
        ({"pension", "net pay", "role"}, True),
        ({"age", "role"}, True),
        ({"age"}, False),
    ]
    assert logic.between_members["reference(age)"].function == "reference"
    lookup = lookup_of(logic, [2, 1], role=[CHILD, HEAD, CHILD], age=[3, 30, 5])
    np.testing.assert_array_equal(lookup("younger"), [27, 0, NONE])


def test_a_derived_column_can_pick_the_reference_person():
    columns = {
        "younger": {"type": "integer", "derive": "reference(age) - age"},
        "adult": {"type": "category", "derive": {"yes": "age >= 18"}},
    }
    logic = logic_of(columns=columns, households={"key": "home", "reference": "adult == 'yes'"})
    np.testing.assert_array_equal(lookup_of(logic, [3], age=[3, 30, 40])("younger"), [27, 0, -10])


def test_a_households_column_may_have_a_universe_on_its_members():
    households = HOUSEHOLDS | {"columns": ["pension"]}
    columns = {"pension": {"type": "number", "universe": "members(age > 64) > 0"}}
    assert logic_of(households=households, columns=columns).rules[0].between_members
    with pytest.raises(InputError, match=r"only households\.columns"):
        spec_of(households=households, columns={"pension": {"type": "number", "universe": "age > 64"}})


def test_predictors_and_margins_may_be_derived():
    columns = {"old": {"type": "category", "derive": {"yes": "age > 64"}}}
    columns["pension"] = {"type": "number", "predictors": ["old", "sex"]}
    assert spec_of(columns=columns, calibration={"margins": [["old", "sex"]]}).predictors_of("pension", True) == ["sex"]


@pytest.mark.parametrize(
    ("text", "households", "message"),
    [
        ("members(age > 1) > 0", None, r"needs \[households\]"),
        ("reference(age) > 0", {"key": "home"}, "needs a reference person"),
        ("age > 0", {"key": "home", "reference": "age == household_sum(age)"}, "own values"),
        ("age > 0", {"key": "home", "reference": "role == 'haed'"}, "households.reference.*no label"),
        ("members(age) > 0", HOUSEHOLDS, "not a condition"),
        ("household_sum(sex) > 0", HOUSEHOLDS, "holds labels"),
        ("reference(age, sex) > 0", HOUSEHOLDS, "takes 1"),
        ("reference(aeg) > 0", HOUSEHOLDS, "not a column"),
    ],
)
def test_misuse_is_explained(text, households, message):
    with pytest.raises(InputError, match=message):
        logic_of(text, households=households)
