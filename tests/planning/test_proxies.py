"""The search for proxies finds each kind of planted relation, and nothing where there is none."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import SEED, types_of

import censussyn as cs

RECORDS = 2_400
HIDDEN = {"type": "integer", "release": False}


@pytest.fixture
def random():
    return np.random.default_rng(1)


@pytest.fixture
def frame(random):
    amounts = {name: random.lognormal(8, 0.8, RECORDS).astype(int) + 50 for name in ("pay", "a", "b", "c")}
    return pd.DataFrame(amounts | {"hours": random.integers(5, 60, RECORDS), "area": random.choice([*"NSEW"], RECORDS)})


@pytest.fixture
def homes(frame, random):
    return frame.assign(home=np.repeat(np.arange(RECORDS), random.integers(1, 5, RECORDS))[:RECORDS])


def spec_of(frame, replaced="pay", columns=None, where=None, allow=(), **tables):
    spec = {"seed": SEED, "columns": types_of(frame) | (columns or {})}
    spec["synthesize"] = {"columns": [replaced], "allow_proxies": list(allow)} | ({"where": where} if where else {})
    spec |= {"households": {"key": "home"}} if "home" in frame else {}
    return spec | ({} if "survey" in tables else {"sample": {"fraction": 0.5}}) | tables


def checked(frame, *arguments, **options):
    return cs.check(spec_of(frame, *arguments, **options), data=frame, progress=False)


def refusal(frame, *arguments, **options):
    with pytest.raises(cs.InputError, match="allow_proxies") as caught:
        checked(frame, *arguments, **options)
    return str(caught.value)


def warning(summary, words):
    (found,) = [text for text in summary.warnings if words in text]
    return found


@pytest.mark.parametrize(
    ("formula", "culprits"),
    [
        (lambda f: f.pay + f.a - f.b, "'a', 'b', 'x'"),
        (lambda f: (0.7 * f.pay + 0.2 * f.a + 3 * f.b + f.c).round(), "'a', 'b', 'c', 'x'"),
        (lambda f: (f.pay + f.a + f.b).clip(upper=(f.pay + f.a + f.b).quantile(0.992)), "'a', 'b', 'x'"),
        (lambda f: (f.pay / f.hours / 52).round(4), "'hours', 'x'"),
        (lambda f: f.pay * f.a / f.b, "'a', 'b', 'x'"),
        (lambda f: f.pay + f.hours * f.a / 40, "'a', 'hours', 'x'"),
        (lambda f: (f.pay + f.a) / f.hours, "'a', 'hours', 'x'"),
        (lambda f: (f.pay + f.a).mask(f.index % 5 == 0), "'a', 'x'"),
    ],
)
def test_arithmetic_that_determines_a_column_is_refused(frame, formula, culprits):
    assert f"'pay' is determined by {culprits}, which" in refusal(frame.assign(x=formula(frame)))


def test_a_top_coded_total_of_many_parts_among_other_columns(frame, random):
    extra = pd.DataFrame(random.lognormal(8, 0.8, (RECORDS, 60)).astype(int)).add_prefix("v")
    total = frame.pay + extra.iloc[:, :30].sum(axis=1)
    message = refusal(frame.join(extra).assign(total=total.clip(upper=total.quantile(0.995))))
    assert set(re.findall(r"'v(\d+)'", message)) == set(map(str, range(30)))


@pytest.mark.parametrize("share", [0.06, 0.25, 0.7])
@pytest.mark.parametrize(
    ("formula", "culprits"),
    [(lambda f: f.pay + f.a + f.b, "'a', 'b', 'x'"), (lambda f: f.pay / f.hours, "'hours', 'x'")],
)
def test_a_relation_that_holds_for_some_is_counted(frame, random, share, formula, culprits):
    factor = np.where(random.random(RECORDS) < share, 1, random.uniform(1.1, 2, RECORDS))
    summary = checked(frame.assign(x=formula(frame) * factor))
    assert f"computed from {culprits}:" in warning(summary, "computed")
    assert summary.recovered["pay"] == pytest.approx(share, abs=0.04)


def test_a_few_selected_records_are_tried_with_what_the_others_teach(frame):
    frame = frame.assign(x=frame.pay + 2 * frame.a + frame.b + frame.c)
    assert "by 'a', 'b', 'c', 'x', " in refusal(frame, where="pay > quantile(pay, 0.993)")


def test_correlated_columns_are_no_proxies(homes, random):
    summary = checked(homes.assign(x=homes.pay * random.lognormal(0, 0.5, RECORDS)))
    assert summary.warnings == []
    assert summary.recovered["pay"] < 0.02


def test_a_hidden_column_counts_only_where_the_release_shows_it(frame):
    frame = frame.assign(x=frame.pay + frame.a)
    assert checked(frame, columns={"x": HIDDEN}).recovered["pay"] < 0.02
    for derive, words in (("x / 12", "'a', 'shown'"), ("x + pay", "'a', 'x' (shown by 'shown')")):
        assert words in refusal(frame, columns={"x": HIDDEN, "shown": {"type": "number", "derive": derive}})


def test_what_is_derived_from_a_replaced_column_is_no_proxy(homes):
    derived = {
        "both": {"type": "integer", "derive": "pay + a"},
        "all": {"type": "number", "derive": "household_sum(pay)"},
    }
    assert checked(homes, columns=derived, where="hours > 30").recovered["pay"] < 0.02


@pytest.mark.parametrize(("how", "words"), [("sum", "sum of"), ("max", "highest"), ("mean", "mean of")])
def test_a_household_column_that_sums_up_its_members(homes, how, words):
    homes["x"] = homes.groupby("home").pay.transform(how).round()
    assert f"the household's {words} 'pay'" in refusal(homes, "x", households={"key": "home", "columns": ["x"]})


def test_a_household_count_of_members(homes):
    homes["x"] = (homes.area == "N").groupby(homes.home).transform("sum")
    assert "a count of members by 'area'" in refusal(homes, "x", households={"key": "home", "columns": ["x"]})


def test_a_household_total_less_the_unselected_members(homes):
    homes["x"] = homes.groupby("home").pay.transform("sum")
    homes["turn"] = homes.groupby("home").cumcount()
    assert "'x', the housemates' sum of 'pay'" in refusal(homes, where="turn == 0")


def test_a_household_total_of_several_amounts(homes):
    homes["x"] = (homes.pay + homes.a).groupby(homes.home).transform("sum")
    summary = checked(homes)
    assert "from the household's sum of 'a', 'x', for" in warning(summary, "Each household's total")
    assert summary.recovered["pay"] == pytest.approx((homes.groupby("home").size() == 1).sum() / RECORDS, abs=0.03)


def test_a_housemate_who_is_not_selected(homes, random):
    homes["faith"] = random.choice([*"abcdefgh"], RECORDS)[homes.home]
    homes["turn"] = homes.groupby("home").cumcount()
    message = refusal(homes, "faith", where="turn == 1")
    assert "by a housemate's 'faith'" in message
    assert "listing 'faith' under" in message
    assert checked(homes, "faith", where="turn == 1", allow=["faith"]).recovered["faith"] > 0.8
    assert "a housemate's 'faith' alone" in warning(checked(homes, "faith", where="hours > 45"), "guessed")
    assert checked(homes, "faith").recovered["faith"] < 0.05


def test_the_order_of_members(homes):
    roles = np.array(["head", "partner", "child", "child"])[homes.groupby("home").cumcount()]
    assert "by the order of members" in refusal(homes.assign(role=roles), "role")
    ordered = homes.sort_values(["home", "pay"], ascending=False, ignore_index=True)
    assert "order of their true 'pay'" in warning(checked(ordered), "Members are listed")


def test_a_rule_that_fixes_a_few_values(frame):
    few = frame.hours == 5
    frame.loc[few, "pay"] = np.maximum(frame.a, frame.b)[few] // 3
    summary = checked(frame, rules={"edits": ["hours > 5 or pay == max(a, b) // 3"]})
    text = warning(summary, "deduced")
    assert "(through edit rule 1)" in text
    assert int(re.search(r"for (\d+) of", text)[1]) == pytest.approx(few.sum(), abs=2)
    assert checked(frame, rules={"edits": ["pay <= 1000 * a"]}).warnings == []


def test_a_rule_on_a_hidden_column_forces_the_true_value(frame):
    options = {"columns": {"x": HIDDEN}, "rules": {"edits": ["x == pay + a"]}}
    assert "'x', 'a' (through edit rule 1)" in refusal(frame.assign(x=frame.pay + frame.a), **options)


def test_weights_and_strata_that_mark_a_tail(frame, random):
    poor, noise = frame.pay.rank(pct=True) <= 0.02, random.uniform(1, 1.5, RECORDS)
    base = frame.area.map({"N": 1, "S": 10, "E": 100, "W": 1000})
    survey = {"columns": {"w": {"type": "number", "release": False}}, "survey": {"weight": "w", "strata": ["area"]}}
    summary = checked(frame.assign(w=base * noise * np.where(poor, 3, 1)), **survey)
    assert "'w' (released as _weight) marks the bottom" in warning(summary, "marks")
    assert summary.recovered["pay"] > 0.9
    assert not any("marks" in text for text in checked(frame.assign(w=base * noise), **survey).warnings)
    assert "'w' (released as _weight)" in refusal(frame.assign(w=1e6 / frame.pay), **survey)
    strata = {"columns": {"s": {"type": "category", "release": False}}, "sample": {"fraction": 0.5, "strata": ["s"]}}
    summary = checked(frame.assign(s=np.where(frame.pay.rank(pct=True) > 0.95, "x", frame.area)), **strata)
    assert "'s' (released as _stratum) marks the top" in warning(summary, "marks")


def test_an_accepted_proxy_still_fails_the_gate(frame, tmp_path):
    frame = frame.assign(x=frame.pay + frame.a)
    spec = spec_of(frame, allow=["x"], assess={"keys": ["area"], "limits": {"max_recovered": 0.5}})
    with pytest.raises(cs.LimitExceeded, match="max_recovered"):
        cs.run(spec, tmp_path / "out", data=frame, progress=False)
