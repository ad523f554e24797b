import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from censussyn import InputError
from censussyn.spec.columns import NOT_APPLICABLE, Column
from censussyn.spec.expressions import Condition, Expression

COLUMNS = {
    "age": Column("age", "integer"),
    "class": Column("class", "category", ("01", "1", "it's")),
    "size": Column("size", "ordinal", ("small", "large")),
    "net pay": Column("net pay", "number", partial=True),
}
VALUES = {
    "age": np.array([10, 70, np.nan]),
    "class": np.array([0, 1, 2.0]),
    "size": np.array([1, np.nan, 0]),
    "net pay": np.array([NOT_APPLICABLE, 5, 8]),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age >= 60", "FT?"),
        ("not age >= 60", "TF?"),
        ("5 < age < 20", "TF?"),
        ('age >= 60 or class == "it\'s"', "FTT"),
        ('age >= 60 and class == "01"', "FFF"),
        ("class == 1", "FTF"),
        ("class not in ['01', 1]", "FFT"),
        ('size > "small"', "T?F"),
        ("`net pay` < 6", "FTF"),
        ("`net pay` != 5", "TFT"),
        ("max(age, 20) * 2 == 40", "TF?"),
        ("missing(age)", "FFT"),
    ],
)
def test_conditions_have_three_values(text, expected):
    assert "".join("F?T"[value] for value in Condition(text, COLUMNS).truth(VALUES.get)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("aeg > 1", "Did you mean 'age'"),
        ('size == "smal"', "Did you mean «small»"),
        ("class > 1", "no order"),
        ("age = 1", "Can't read"),
        ("age + 1", "not a condition"),
        ("class + 1 > 2", "labels, not numbers"),
        ('age == "old"', "number is needed"),
        ("age.real > 1", "no column"),
        ("[a for a in age]", "Can't read"),
        ("(age).real > 1", "don't have"),
        ("eval(age) > 1", "no function"),
        ("-" * 60 + "age > 1", "at most 50 deep"),
        ("age > 1" + " " * 20_000, "at most 20,000"),
    ],
)
def test_bad_conditions_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        Condition(text, COLUMNS)


def test_a_condition_runs_no_code(tmp_path):
    with pytest.raises(InputError):
        Condition(f"open({str(tmp_path / 'made')!r}, 'w') == age", COLUMNS)
    assert not (tmp_path / "made").exists()


PIECES = ["age", "class", "`net pay`", "1", "0", "'01'", "(", ")", "[", "]", ",", "<", "==", "and", "not", "in"]
PIECES += ["-", "/", "**", "%", "log", "missing", "=", "1e999", "9" * 400, "True", "#", "\n", "`", "."]


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=8))
def test_any_text_gives_values_or_an_input_error(pieces):
    with contextlib.suppress(InputError):
        assert Expression(" ".join(pieces), COLUMNS).numbers(VALUES.get).shape == (3,)


def test_ordinals_are_ordered_against_each_other_only_on_the_same_levels():
    columns = COLUMNS | {"other": Column("other", "ordinal", ("small", "medium", "large"))}
    with pytest.raises(InputError, match="same levels"):
        Condition("size < other", columns)
    assert Condition("size == other", columns).truth((VALUES | {"other": np.array([2.0, 0, 1])}).get).tolist() == [
        2,
        1,
        0,
    ]
