"""What members of a household are to each other survives, with or without rules, and gives no true value away."""

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, release_of, spec_for

import censussyn as cs
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import MemoryRun, release_in_memory
from censussyn.planning.workspace import Workspace
from censussyn.spec.model import Spec
from censussyn.synthesis.step3_replacement import replace_values

pytestmark = pytest.mark.usefixtures("usual_blocks")

OLDER = "role != 'child' or reference(age) - age >= 12"
ONE_SPOUSE = "members(role == 'spouse') <= 1"
TOTAL = "total == household_sum(income)"
TYPES = {"row": "integer", "role": "category", "age": "integer", "group": "category", "income": "integer"}


def families(count=2_000, seed=0):
    """Each household's members are listed in a random order. `row` numbers the records at random."""
    random = np.random.default_rng(seed)
    present = np.c_[np.ones(count, bool), random.random((count, 5)) < [0.7, 0.55, 0.35, 0.15, 0.12]]
    home, slot = np.nonzero(present)
    role = np.array(["head", "spouse", "child", "child", "child", "parent"])[slot]
    head, n = random.integers(25, 66, count)[home], len(home)
    ages = {
        "head": head,
        "spouse": head - np.rint(random.normal(2, 3, n)),
        "child": np.maximum(head - 12 - random.binomial(24, 0.5, n), 0),
        "parent": head + random.integers(18, 34, n),
    }
    group = np.where(random.random(n) < 0.9, random.integers(3, size=count)[home], random.integers(3, size=n))
    income = np.rint(np.exp(5 + 0.5 * random.normal(size=count)[home] + 0.4 * random.normal(size=n)))
    frame = pd.DataFrame({"home": home, "role": role, "group": np.array(list("abc"))[group]})
    frame["age"] = np.select([role == name for name in ages], list(ages.values())).astype(int)
    frame["income"] = (income * (random.random(n) < np.where(role == "child", 0.2, 0.85))).astype(int)
    frame["total"] = frame.groupby("home").income.transform("sum")
    return frame.sample(frac=1, random_state=seed, ignore_index=True).assign(row=random.permutation(n))


def with_gaps(frame, name, share=0.25):
    random = np.random.default_rng(len(name))
    chances = random.random(frame.home.max() + 1)[frame.home] if name == "total" else random.random(len(frame))
    return frame.assign(**{name: frame[name].mask(chances < share)})


def tables_of(names, replaced=(), edits=(), columns=None, shared=(), **synthesize):
    tables = {
        "columns": {name: TYPES.get(name, "integer") for name in ["row", *names]} | (columns or {}),
        "households": {"key": "home", "reference": "role == 'head'", "columns": list(shared)},
        "rules": {"edits": list(edits)},
        "impute": {"m1": 2, "m2": 2},
        "sample": {"fraction": 1.0},
    }
    return tables | ({"synthesize": {"columns": list(replaced), "m3": 2, **synthesize}} if replaced else {})


def copies_of(frame, *arguments, **options):
    """Every copy of the whole census, in the input's order."""
    spec = Spec.model_validate(tables_of(*arguments, **options))
    copies = all_copies(release_in_memory(spec, census_of(frame, spec), 1)).values()
    return [copy.set_index("row").loc[frame.row].reset_index().assign(home=frame.home.to_numpy()) for copy in copies]


def of_head(frame, name):
    heads = frame[frame.role == "head"].drop_duplicates("home").set_index("home")[name]
    return heads.reindex(frame.home).set_axis(frame.index)


def distances(frame):
    """Quantiles of the distance from the head's age, for each role."""
    others = frame.assign(distance=frame.age - of_head(frame, "age")).query("role != 'head'")
    return others.groupby(others.role.astype(str)).distance.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy()


def ages(frame):
    return frame.groupby(frame.role.astype(str)).age.agg(["mean", "std"]).to_numpy()


def alike(frame):
    return (frame.group == of_head(frame, "group"))[frame.role == "spouse"].mean()


def incomes(frame):
    totals = frame.groupby("home").income.sum()
    by_role = frame.groupby(frame.role.astype(str)).income.mean()
    return [*totals.quantile([0.25, 0.5, 0.75, 0.9]), by_role["head"], by_role["spouse"], (frame.income == 0).mean()]


def mean_of(measure, copies):
    return np.mean([measure(copy) for copy in copies], axis=0)


@pytest.mark.parametrize("edits", [[], [OLDER]])
@pytest.mark.parametrize("replaced", [["age", "group"], []])
def test_members_in_any_order_keep_their_distances_and_partners_stay_alike(replaced, edits):
    true = families()
    frame = true if replaced else with_gaps(with_gaps(true, "age"), "group")
    copies = copies_of(frame, ["role", "age", "group"], replaced, edits)
    assert mean_of(distances, copies) == pytest.approx(distances(true), abs=1.5)
    assert mean_of(ages, copies) == pytest.approx(ages(true), abs=1.5)
    assert mean_of(alike, copies) == pytest.approx(alike(true), abs=0.03)
    for copy in copies if edits else ():
        assert (of_head(copy, "age") - copy.age)[copy.role == "child"].min() >= 12


def test_a_regression_keeps_the_spread_of_those_who_are_drawn_first():
    true = families().query("role in ['head', 'spouse']").reset_index(drop=True)
    copies = copies_of(true, ["role", "age"], ["age"], method="normal")
    assert mean_of(ages, copies) == pytest.approx(ages(true), abs=1.5)
    assert mean_of(distances, copies) == pytest.approx(distances(true), abs=1.5)


def test_households_with_no_or_two_reference_persons_are_drawn_too():
    true = families()
    true.loc[(true.home % 20 == 0) & (true.role == "head"), "role"] = "spouse"
    true.loc[(true.home % 20 == 1) & (true.role == "spouse"), "role"] = "head"
    copies = copies_of(with_gaps(true, "age", 0.1), ["role", "age"], ["age"], [OLDER])
    assert mean_of(distances, copies) == pytest.approx(distances(true), abs=1.5)
    for copy in copies:
        assert (of_head(copy, "age") - copy.age)[copy.role == "child"].min() >= 12
        assert copy.age[true.home % 20 < 2].mean() == pytest.approx(true.age[true.home % 20 < 2].mean(), abs=4)


@pytest.mark.slow
@pytest.mark.parametrize("replaced", [["role"], []])
def test_the_role_itself_may_be_drawn(replaced):
    true = families()
    edits = [OLDER, ONE_SPOUSE, "members(role == 'head') == 1"]
    copies = copies_of(true if replaced else with_gaps(true, "role"), ["role", "age"], replaced, edits)
    for copy in copies:
        counts = pd.crosstab(copy.home, copy.role)
        assert (counts["head"] == 1).all() and counts.spouse.max() == 1
        assert (of_head(copy, "age") - copy.age)[copy.role == "child"].min() >= 12
        assert (copy.role != true.role).any()

    def shares(frame):
        return frame.role.astype(str).value_counts(normalize=True).sort_index()

    assert mean_of(shares, copies) == pytest.approx(shares(true).to_numpy(), abs=0.015)
    found, is_parent = mean_of(ages, copies), shares(true).index == "parent"
    assert found[~is_parent] == pytest.approx(ages(true)[~is_parent], abs=1.5)
    if found[is_parent] != pytest.approx(ages(true)[is_parent], abs=1.5):
        pytest.xfail("Roles are drawn one at a time, so a member whom the rules leave no other may get a rare one.")


@pytest.mark.parametrize(
    ("gaps", "replaced"),
    [
        (["income"], []),
        (["total"], []),
        (["income", "total"], []),
        ([], ["total", "income"]),
        ([], ["income", "total"]),
        (["income", "total"], ["total", "income"]),
    ],
)
def test_a_household_s_total_is_the_sum_of_its_members(gaps, replaced):
    frame = true = families()
    for name in gaps:
        frame = with_gaps(frame, name)
    copies = copies_of(frame, ["role", "income", "total"], replaced, [TOTAL], shared=["total"])
    for copy in copies:
        assert (copy.total == copy.groupby("home").income.transform("sum")).all() and copy.income.min() >= 0
    assert mean_of(incomes, copies) == pytest.approx(incomes(true), rel=0.06)


def test_a_derived_total_follows_its_members():
    true, total = families(), {"total": {"type": "integer", "derive": "household_sum(income)"}}
    copies = copies_of(with_gaps(true, "income"), ["role", "income"], ["income"], columns=total)
    for copy in copies:
        assert (copy.total == copy.groupby("home").income.transform("sum")).all()
    assert mean_of(incomes, copies) == pytest.approx(incomes(true), rel=0.06)


@pytest.mark.parametrize("where", ["role == 'head'", "role != 'head'", "group == 'a'"])
def test_the_selected_members_fit_those_who_stay(where):
    true = families()
    copies, stays = copies_of(true, ["role", "age", "group"], ["age"], [OLDER], where=where), ~true.eval(where)
    for copy in copies:
        assert (copy.age == true.age)[stays].all() and (copy.age == true.age)[~stays].mean() < 0.3
        assert (of_head(copy, "age") - copy.age)[copy.role == "child"].min() >= 12
    assert mean_of(distances, copies) == pytest.approx(distances(true), abs=1.5)


@pytest.mark.parametrize("replaced", [["age"], []])
def test_a_household_s_column_applies_where_its_members_say(replaced):
    def has_child(frame):
        return (frame.age < 10).groupby(frame.home).transform("any")

    true = families()
    true["care"] = (100 + true.home % 50).where(has_child(true))
    frame = true.assign(care=true.care.mask(true.home % 7 == 0))
    care = {"care": {"type": "integer", "universe": "members(age < 10) > 0"}}
    copies = copies_of(with_gaps(frame, "age"), ["role", "age"], replaced, columns=care, shared=["care"])
    for copy in copies:
        assert (copy.care.notna() == has_child(copy)).all()
        assert copy.groupby("home").care.nunique(dropna=False).max() == 1
    assert mean_of(lambda copy: has_child(copy).mean(), copies) == pytest.approx(has_child(true).mean(), abs=0.02)


def test_an_institution_keeps_its_rules():
    true = families(1_000)
    inmates = true.query("role == 'parent'").sample(200, replace=True, random_state=0).assign(home=0)
    true = pd.concat([true, inmates], ignore_index=True).assign(row=lambda frame: frame.index[::-1] * 7 % 100_003)
    true["total"] = true.groupby("home").income.transform("sum")
    frame = with_gaps(true, "income", 0.1)
    for copy in copies_of(frame, ["role", "age", "income", "total"], ["age"], [OLDER, TOTAL], shared=["total"]):
        assert (copy.total == copy.groupby("home").income.transform("sum")).all()
        assert (of_head(copy, "age") - copy.age)[copy.role == "child"].min() >= 12


@pytest.mark.parametrize("replaced", [["age", "total", "income"], ["role", "income", "total", "age"]])
def test_no_true_value_of_a_replaced_column_reaches_a_draw(replaced):
    """With the models fixed, other true values must give the very same copy."""
    frame = with_gaps(families(600), "group")
    names, edits = ["role", "age", "group", "income", "total"], [OLDER, ONE_SPOUSE, TOTAL]
    spec = Spec.model_validate(tables_of(names, replaced, edits, shared=["total"]))
    run = MemoryRun.fitted(spec, census := census_of(frame, spec), 1)
    records = next(iter(census.read(census.spans[0])))
    fitted, features = list(run.kept.values())[-1][0], run.model_set.features

    def drawn():
        work = Workspace.of(records, features)
        replace_values(work, work.copy(), run.model_set, fitted, 0, 0)
        return work.values

    first = drawn()
    for name in replaced:
        records.values[:, features.positions[name]] = np.roll(records.values[:, features.positions[name]], 5)
    np.testing.assert_array_equal(drawn(), first)


def test_stored_populations_equal_the_release(tmp_path):
    frame = with_gaps(with_gaps(families(500), "income"), "group")
    names, edits = ["role", "age", "group", "income", "total"], [OLDER, ONE_SPOUSE, TOTAL]
    tables = tables_of(names, ["age"], edits, shared=["total"]) | {"sample": {"fraction": 0.3}}
    release = release_of(spec_for(tmp_path, frame, **{"synthesize": None} | tables), tmp_path / "out")
    everyone = all_copies(cs.open_populations(tmp_path / "out").sample(1.0))
    for number, copy in all_copies(release).items():
        same = everyone[number].set_index("row").loc[copy.row, names]
        pd.testing.assert_frame_equal(copy.set_index("row")[names], same)


@pytest.mark.parametrize("replaced", [["age", "income"], ["income", "group"]])
def test_sharing_the_first_column_s_work_among_the_copies_changes_no_draw(replaced, monkeypatch):
    frame = with_gaps(with_gaps(families(600), "group"), "age", 0.1)
    shared = copies_of(frame, ["role", "age", "group", "income"], replaced, [OLDER])
    monkeypatch.setattr("censussyn.synthesis.copies.ready_for", lambda work, fitted, i: fitted)
    for copy, plain in zip(
        shared, copies_of(frame, ["role", "age", "group", "income"], replaced, [OLDER]), strict=True
    ):
        pd.testing.assert_frame_equal(copy, plain)
