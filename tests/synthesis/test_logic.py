"""Universes, bounds, edit rules, derived columns and selection hold in every record of every copy."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, people, problems_of, release_of, spec_for, stored, types_of
from hypothesis import given, settings
from hypothesis import strategies as st

import censussyn as cs
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.spec.model import Spec

POPULATIONS = "confidential/populations.zarr"
COLUMNS = {
    "age": {"type": "integer", "min": 0},
    "works": {"type": "category", "universe": "age >= 15"},
    "wage": {"type": "number", "universe": "works == 'yes'", "min": 0},
    "years": {"type": "integer", "min": 0, "max": "age"},
    "marital": "category",
    "rent": "number",
    "both": {"type": "number", "derive": "wage + rent"},
}
RULES = {"edits": ["age >= 18 or marital == 'never'"]}


def families(records=900, seed=0, missing=0.1):
    random = np.random.default_rng(seed)
    age = random.integers(0, 45, records)
    works = np.where(age >= 15, random.choice(["yes", "no"], records), None)
    frame = pd.DataFrame(
        {
            "age": age,
            "works": works,
            "wage": np.where(works == "yes", np.round(100 + 5 * age + random.normal(0, 20, records), 2), np.nan),
            "years": (age * random.random(records)).astype(int),
            "marital": np.where((age >= 18) & (random.random(records) < 0.6), "married", "never"),
            "rent": np.round(random.uniform(0, 50, records), 2),
        }
    )
    return frame.mask(random.random(frame.shape) < missing)


def violations(c):
    return (
        ((c.works == "not applicable") != (c.age < 15))
        | (c.wage.isna() != (c.works != "yes"))
        | (c.wage < 0)
        | ~c.years.between(0, c.age)
        | ((c.age < 18) & (c.marital != "never"))
        | ((c.both != (c.wage + c.rent).round(2)) & ~(c.both.isna() & c.wage.isna()))
        | c[["age", "works", "years", "marital", "rent"]].isna().any(axis=1)
    ).sum()


def logic_spec(folder, frame, **tables):
    usual = {"columns": COLUMNS, "rules": RULES, "sample": {"fraction": 1.0}, "synthesize": {"columns": ["age"]}}
    return spec_for(folder, frame, **usual | tables)


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(
    seed=st.integers(0, 99),
    method=st.sampled_from(["cart", "parametric", "bootstrap"]),
    replaced=st.sets(st.sampled_from(list(COLUMNS)[:-1]), min_size=1),
    where=st.sampled_from([None, "rent > 20", {"age": "rent < 30", "wage": "years > 3"}]),
    redraw=st.booleans(),
    households=st.booleans(),
)
def test_every_copy_keeps_the_logic(seed, method, replaced, where, redraw, households):
    columns = [name for name in COLUMNS if name in replaced]
    where = {name: text for name, text in where.items() if name in columns} if isinstance(where, dict) else where
    synthesize = {"columns": columns, "m3": 2, "method": method, "where": where, "redraw_gaps": redraw}
    spec = Spec(
        columns=COLUMNS,
        rules=RULES,
        impute={"m1": 2, "m2": 2, "method": method, "sweeps": 2},
        synthesize=synthesize,
        sample={"fraction": 1.0},
        households={"key": "home"} if households else None,
    )
    release = release_in_memory(spec, census_of(families(500, seed).assign(home=np.arange(500) // 3), spec), seed)
    assert [violations(copy) for copy in all_copies(release).values()] == [0] * 8


def test_columns_follow_an_age_that_crosses_their_universe(tmp_path):
    frame = families(missing=0)
    spec = logic_spec(tmp_path, frame, synthesize={"columns": ["age"], "method": "bootstrap"})
    assert any("whether 'works', 'wage' applies gives away" in text for text in cs.check(spec).warnings)
    assert not any(map(violations, all_copies(release_of(spec, tmp_path / "out")).values()))
    drawn = stored(tmp_path / "out", POPULATIONS).isel(l=0, i=0, j=2)
    stayed = ((drawn.age >= 15) == (frame.age >= 15).to_numpy()).to_numpy()
    assert ((frame.age < 15) & drawn.wage.notnull().to_numpy()).any()
    assert (frame.wage.notna() & (drawn.age < 15).to_numpy()).any()
    np.testing.assert_array_equal(drawn.wage[stayed], frame.wage[stayed])


def test_observed_values_stay_and_bind_the_gaps(tmp_path):
    frame = families(missing=0.2).dropna(how="all")
    release_of(logic_spec(tmp_path, frame, synthesize=None), tmp_path / "out")
    drawn = stored(tmp_path / "out", POPULATIONS)
    assert (drawn.wage.values[..., frame.wage.notna()] == frame.wage.dropna().to_numpy()).all()
    assert (drawn.age.values[..., frame.works.notna()] >= 15).all()


def test_draws_spread_below_a_cap_that_no_observed_record_has(tmp_path):
    """Observed values are uniform below their cap, and never on it. Clipping would put 70% of the draws there."""
    frame = pd.DataFrame({"cap": [100] * 3_000 + [30] * 2_000, "y": [*range(100)] * 30 + [np.nan] * 2_000})
    columns = {"cap": "integer", "y": {"type": "integer", "max": "cap", "impute": "bootstrap"}}
    release_of(spec_for(tmp_path, frame, columns=columns, synthesize=None, sample={"size": 2}), tmp_path / "out")
    filled = stored(tmp_path / "out", POPULATIONS).y.values[..., 3_000:]
    assert filled.max() <= 30
    assert (filled == 30).mean() < 0.01
    assert np.bincount(filled.ravel() // 10)[:3] / filled.size == pytest.approx([1 / 3] * 3, abs=0.03)


def test_input_that_breaks_a_rule_stops_the_run_or_is_blanked(tmp_path):
    frame = families(missing=0)
    frame.loc[[3, 700], ["age", "works", "wage", "years", "marital"]] = [2, None, None, 1, "married"]
    frame.loc[5, ["age", "works", "wage", "years", "marital"]] = [2, "no", None, -4, "never"]
    message = problems_of(logic_spec(tmp_path, frame))
    assert "census.csv, row 5, row 702: 2 record(s) break edit rule 1" in message
    assert "row 7: 1 record(s) break the universe of 'works'" in message
    assert "row 7: 1 record(s) break the min of 'years'" in message
    release = release_of(logic_spec(tmp_path, frame, rules=RULES | {"on_violation": "impute"}), tmp_path / "out")
    assert not any(map(violations, all_copies(release).values()))
    decisions = json.loads((tmp_path / "out/confidential/manifest.json").read_text())["plan"]["decisions"]
    assert "Blanked values of 2 record(s) that broke edit rule 1." in decisions


def test_a_rule_that_no_draw_can_meet_is_named(tmp_path):
    """No whole number's square is 2, which `check` can't see."""
    frame = pd.DataFrame({"side": [np.nan, *range(1, 200)], "area": [2, *np.arange(1, 200) ** 2]})
    tables = {"rules": {"edits": ["side * side == area"]}, "synthesize": None, "sample": {"fraction": 1.0}}
    spec = spec_for(tmp_path, frame, columns=dict.fromkeys(frame, "integer"), **tables)
    with pytest.raises(cs.InputError, match="No draw satisfies edit rule 1"):
        release_of(spec, tmp_path / "out")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"columns": COLUMNS | {"age": {"type": "integer", "universe": "wage > 0"}}}, "in a circle"),
        ({"columns": COLUMNS | {"rent": {"type": "number", "universe": "marital == 'wed'"}}}, "no label «wed»"),
        ({"synthesize": {"columns": ["wage", "age"]}}, "must come after it"),
        ({"synthesize": {"columns": ["both"]}}, "is derived"),
        ({"synthesize": {"columns": ["age"], "method": "catr"}}, "Did you mean 'cart'"),
        ({"rules": {"edits": ["agee > 1"]}}, "Did you mean 'age'"),
    ],
)
def test_faulty_logic_is_explained(tmp_path, changes, message):
    assert message in problems_of(logic_spec(tmp_path, families(), **changes))


@pytest.mark.parametrize("method", ["cart", "normal"])
def test_a_number_that_may_not_apply_keeps_its_relationships(tmp_path, method):
    frame = people(gaps=False).assign(income=lambda f: np.where(f.age < 25, -9, 1000 * f.age + f.income / 2).round())
    columns = types_of(frame) | {"income": {"type": "number", "not_applicable": [-9]}}
    spec = spec_for(tmp_path, frame, columns=columns, synthesize={"columns": ["income"], "method": method})
    release = release_of(spec, tmp_path / "out")
    assert release.ols("income ~ age").compute().estimate[1] == pytest.approx(1000, rel=0.05)
    assert (release.frame().compute().pipe(lambda c: c.income.isna() == (c.age < 25))).mean() > 0.99


def test_each_column_can_have_its_own_selection_by_risk(tmp_path):
    frame = people(gaps=False)
    where = {"hours": "count(age, sex, region) < 3", "income": "income > quantile(income, 0.9)"}
    release_of(spec_for(tmp_path, frame, synthesize={"columns": ["hours", "income"], "where": where}), tmp_path / "out")
    drawn = stored(tmp_path / "out", POPULATIONS)
    changed = {name: (drawn[name] != frame[name].to_numpy()).any(["l", "i", "j"]).to_numpy() for name in where}
    assert (changed["hours"] == (frame.groupby(["age", "sex", "region"]).age.transform("size") < 3)).all()
    assert (changed["income"] == (frame.income > frame.income.quantile(0.9, interpolation="lower"))).all()


def test_top_coding_and_pooling(tmp_path):
    frame = people().assign(sex=lambda f: f.sex.mask(f.index < 4, "rare").mask(f.index == 9, "rarer"))
    columns = types_of(frame) | {
        "income": {"type": "number", "top_code": 30_000},
        "sex": {"type": "category", "pool_below": 5},
    }
    release_of(spec_for(tmp_path, frame, columns=columns), tmp_path / "out")
    drawn = stored(tmp_path / "out", POPULATIONS)
    assert (drawn.income.max(), drawn.sex.categories, (drawn.sex == 2).sum()) == (30_000, ["F", "M", "other"], 5)
    assert (drawn.income == 30_000).mean() == pytest.approx((frame.income >= 30_000).mean(), abs=0.01)


def test_blanking_carries_down_a_chain_of_universes(tmp_path):
    frame = families(missing=0)
    frame.loc[0, ["age", "works", "wage", "years", "marital"]] = [10, "yes", 500, 1, "never"]
    spec = logic_spec(tmp_path, frame, rules={"on_violation": "impute"}, synthesize=None)
    assert not any(map(violations, all_copies(release_of(spec, tmp_path / "out")).values()))


def test_a_broken_design_column_stops_the_run_even_when_imputing(tmp_path):
    tables = {
        "rules": {"edits": ["marital == 'never'"], "on_violation": "impute"},
        "sample": {"fraction": 0.5, "strata": "marital"},
    }
    assert "the design is never imputed" in problems_of(logic_spec(tmp_path, families(missing=0), **tables))


def test_amounts_add_up_despite_binary_arithmetic_and_a_top_code_hides_no_wild_value(tmp_path):
    frame = families(missing=0).assign(total=lambda f: (f.wage + f.rent).round(2))
    total = {"type": "number", "not_applicable": [""], "min": "wage + rent"}
    tables = {"rules": {"edits": ["total == wage + rent", "total - wage == rent"]}, "synthesize": None}
    assert cs.check(logic_spec(tmp_path, frame, columns=COLUMNS | {"total": total}, **tables)).records == 900
    frame.loc[0, "rent"] = 999
    columns = COLUMNS | {"rent": {"type": "number", "max": 100, "top_code": 40}}
    assert "break the max of 'rent'" in problems_of(logic_spec(tmp_path, frame, columns=columns))


def test_a_nested_code_selected_alone_in_its_group_is_still_replaced(tmp_path):
    frame = pd.DataFrame({"broad": np.arange(1_600) % 40, "risky": (np.arange(1_600) < 40) * 1})
    frame["detail"] = 10 * frame.broad + np.random.default_rng(0).integers(0, 8, 1_600)
    columns = {"broad": "category", "risky": "integer", "detail": {"type": "category", "nested_in": "broad"}}
    synthesize = {"columns": ["detail"], "where": "risky == 1", "m3": 10}
    release_of(spec_for(tmp_path, frame, columns=columns, synthesize=synthesize, sample={"size": 9}), tmp_path / "out")
    detail = stored(tmp_path / "out", POPULATIONS).detail
    drawn = np.array(detail.categories, dtype=int)[detail.values[..., :40]]
    assert (drawn // 10 == np.arange(40)).all()
    assert (drawn == frame.detail[:40].to_numpy()).mean() < 0.25


def test_a_column_with_its_own_methods_codes_and_universe(tmp_path):
    frame = people().assign(age=lambda f: f.age - 10)
    frame["income"] = frame.income.mask(frame.index % 9 == 0, -9).astype(object).mask(frame.age < 15, "N")
    income = {"type": "number", "impute": "pmm", "synthesize": "cart", "missing": [-9], "not_applicable": ["N"]}
    columns = {
        "region": "category",
        "age": {"type": "integer", "min": 0, "max": 115},
        "income": income | {"universe": "age >= 15"},
    }
    for copy in all_copies(release_of(spec_for(tmp_path, frame, columns=columns), tmp_path / "out")).values():
        assert (copy.income.isna() == (copy.age < 15)).all()
        assert copy.income.min() == 0
