"""The intervals that the rules leave, against worked answers and against trying every value."""

import itertools
import pickle

import numpy as np
import pytest

from censussyn.ingest.rule_groups import RuleGroup
from censussyn.spec.columns import Column
from censussyn.spec.logic import Logic
from censussyn.spec.model import Spec
from censussyn.spec.ranges import Ranges

NAN, INF = np.nan, np.inf


def ranges_for(edits, decimals=0, low=0, **settings):
    numbers = {name: {"type": "number"} for name in ("a", "b", "c", "t")}
    tables = numbers | {"role": {"type": "category"}}
    tables |= {name: tables.get(name, {}) | more for name, more in settings.items()}
    spec = Spec.model_validate({"columns": tables, "rules": {"edits": edits}, "sample": {"fraction": 0.5}})
    columns = {name: Column(name, "number", (), low, 9, decimals, "universe" in tables[name]) for name in numbers}
    columns["role"] = Column("role", "category", ("head", "child"))
    return pickle.loads(pickle.dumps(Ranges(Logic.of(spec, columns))))


def interval(ranges, name, **values):
    low, high = ranges.of(name, ranges.logic.lookup(lambda column: np.array([values.get(column, NAN)], float)))
    return (low[0], high[0]) if low[0] <= high[0] else None


@pytest.mark.parametrize(
    ("edits", "values", "expected"),
    [
        (["a <= b <= c <= t"], {"t": 40, "a": 99}, (0, 40)),
        (["a < b < c < t"], {"t": 40}, (0, 37)),
        (["a <= b <= c"], {"b": -INF, "c": 4}, (0, INF)),
        (["a + b + c == t"], {"t": 40, "c": 5}, (0, 35)),
        (["a + b + c == t"], {"t": 40, "c": 5, "b": 7}, (28, 28)),
        (["a + b + c == t"], {"t": 4, "c": 5, "b": 7}, (-8, -8)),
        (["a + b + c == t"], {"t": 4, "c": 5}, None),
        (["a + b == t", "a <= b"], {"t": 11}, (0, 5)),
        (["a + b == t", "b - a > 3"], {"t": 11}, (0, 3)),
        (["b + c == a", "b + c == t"], {"t": 11}, (11, 11)),
        (["2 * a == t"], {"t": 5}, None),
        (["not (a > t / 2 or a < b)"], {"t": 9, "b": 2}, (2, 4)),
        (["role != 'child' or t - a >= 12"], {"role": 1, "t": 30}, (0, 18)),
        (["role != 'child' or t - a >= 12"], {"role": 0, "t": 30}, (0, INF)),
        (["role != 'child' or t - a >= 12"], {"t": 30}, (0, INF)),
        (["a == b or a == c"], {"b": 3, "c": 8}, (3, 8)),
        (["a * b <= t", "a % 5 == 0"], {"b": 3, "t": 8, "a": 1}, (0, INF)),
        (["a % 5 == 0 or a <= t"], {"t": 8, "a": 1}, (0, INF)),
    ],
)
def test_worked_intervals(edits, values, expected):
    assert interval(ranges_for(edits), "a", **values) == expected


def test_parts_that_are_at_most_their_total_add_no_clause():
    assert len(ranges_for(["a + b + c == t", "a <= t", "b <= t"]).clauses) == 4


def test_declared_bounds_count_and_the_observed_range_does_not():
    assert interval(ranges_for(["a + b == t"], b={"min": 3, "max": 20}), "a", t=50) == (30, 47)
    assert interval(ranges_for(["a + b == t"], low=-1), "a", t=50) == (-INF, INF)
    assert interval(ranges_for(["a + b == t"], a={"min": 0}), "a", t=5, b=6) is None


@pytest.mark.parametrize("decimals", [2, None])
def test_a_deduced_amount_adds_up(decimals):
    random, ranges = np.random.default_rng(0), ranges_for(["a + b + c == t"], decimals)
    cells = {name: np.round(random.lognormal(10, 3, 2000), decimals or 12) for name in "abc"}
    cells["t"] = np.round(sum(cells.values()), decimals or 12)
    low, high = ranges.of("a", cells.__getitem__)
    assert (low == high).all()
    assert decimals is None or (low == cells["a"]).all()
    assert not ranges.logic.rules[0].broken((cells | {"a": low}).__getitem__).any()


def test_a_gap_that_may_not_apply_passes_no_limit_on():
    ranges = ranges_for(["a <= b <= c"], b={"universe": "role == 'head'"})
    assert interval(ranges, "a", c=5, role=0) == (0, 5)
    assert interval(ranges, "a", c=5) == (0, INF)


def test_derived_columns_bounded_and_partners():
    ranges = ranges_for(["both == t", "c >= 2"], both={"type": "number", "derive": "a + b"})
    assert (ranges.bounded, ranges.partners("a"), ranges.partners("c")) == ({"a", "b", "t"}, {"b", "t"}, set())
    assert interval(ranges, "a", a=1, b=2, t=9) == (7, 7)
    assert interval(ranges_for(["half <= t"], half={"type": "integer", "derive": "a / 2"}), "a", t=2)[1] >= 5


def test_generated_rules_never_lose_a_value_that_fits_and_one_unknown_is_exact():
    random, names = np.random.default_rng(1), ["a", "b", "c", "t"]
    grid = dict(zip(names, np.array(list(itertools.product(range(5), repeat=4)), float).T, strict=True))

    def comparison():
        x, y, z = random.permutation(names)[:3]
        sign = random.choice(["<", "<=", "==", ">=", ">", "!="])
        return f"{random.integers(1, 3)} * {x} {random.choice(['+', '-'])} {y} {sign} {z} + {random.integers(3)}"

    for _ in range(60):
        shapes = [comparison(), f"{comparison()} or {comparison()}", f"not ({comparison()} and {comparison()})"]
        edits = list(random.choice(shapes, 2, replace=False))
        ranges = ranges_for(edits, **{name: {"min": 0, "max": 4} for name in names})
        met = ~np.any([rule.broken(grid.__getitem__) for rule in ranges.logic.rules], axis=0)
        for hidden in ([], ["b"], ["b", "t"]):
            low, high = ranges.of("a", (grid | {name: np.full(625, NAN) for name in hidden}).__getitem__)
            assert ((low <= grid["a"]) & (grid["a"] <= high))[met].all(), edits
        low, high = ranges.of("a", grid.__getitem__)
        fitting = np.where(met, grid["a"], INF).reshape(5, 125).min(axis=0)
        assert (low[:125] == fitting)[np.isfinite(fitting)].all(), edits


def test_household_calls():
    edits = ["role != 'child' or reference(age) - age >= 12", "total == household_sum(pay)"]
    columns = {name: Column(name, "integer", (), 0, 9, 0) for name in ("age", "pay", "total", "_member")}
    spec = Spec(
        columns={"role": "category", "age": "integer", "pay": "integer", "total": "integer"},
        households={"key": "home", "columns": ["total"], "reference": "role == 'head'"},
        rules={"edits": edits},
        sample={"fraction": 1},
    )
    logic = Logic.of(spec, columns | {"role": Column("role", "category", ("head", "child"))})
    ranges = Ranges(logic)
    assert (ranges.bounded, ranges.partners("total")) == ({"age", "pay", "total"}, {"pay"})

    def limits(name, **changes):
        cells = {"_member": [0, 1, 0, 1], "role": [0, 1, 0, 1], "age": [40, NAN, NAN, NAN]}
        cells |= {"pay": [30, NAN, NAN, NAN], "total": [100, 100, 50, 50]} | changes
        cells = {column: np.array(values, float) for column, values in cells.items()}
        return np.transpose(ranges.of(name, RuleGroup(logic, logic.rules).detached(cells).__getitem__)).tolist()

    assert limits("age")[1:] == [[0, 28], [0, INF], [0, INF]]
    assert limits("pay")[1:] == [[70, 70], [0, 50], [0, 50]]
    assert limits("total", pay=[30, NAN, 4, 5]) == [[30, INF], [30, INF], [9, 9], [9, 9]]
    assert limits("total", pay=[-INF, 7, -INF, NAN]) == [[7, 7], [7, 7], [0, INF], [0, INF]]
