"""Declaring a rule that the input already meets changes no distribution.

Each census is made whole, and is the truth. Its gaps are then made at random, and all of it is released.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
from helpers import types_of

from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.spec.model import Spec

RECORDS = 4_000
# In standard errors of a sample as large as the census.
TOLERANCE = 3.0


@dataclass
class Questionnaire:
    truth: pd.DataFrame
    watched: list[str]
    """Expressions whose means must stay. Each column's own distribution is watched too."""
    edits: list[str] = field(default_factory=list)
    declared: dict[str, dict] = field(default_factory=dict)
    code: str | None = None
    """What the input has in place of a blank where a question does not apply."""


def copies_of(form, gaps, replaced=(), method="cart", order=None, seed=0):
    random, truth = np.random.default_rng(seed), form.truth
    given = truth.astype("string").fillna(form.code) if form.code else truth.copy()
    for name, share in gaps.items():
        given[name] = given[name].mask((random.random(len(truth)) < share) & truth[name].notna())
    types = types_of(truth)
    spec = Spec(
        columns={name: {"type": types[name]} | form.declared.get(name, {}) for name in order or truth},
        rules={"edits": form.edits},
        impute={"m1": 2, "m2": 2, "method": method, "sweeps": 5},
        synthesize={"columns": list(replaced), "m3": 2 if gaps else 4, "method": method} if replaced else None,
        sample={"fraction": 1.0},
    )
    release = release_in_memory(spec, census_of(given, spec), seed)
    return pd.concat([release.frame(*copy).compute() for copy in np.ndindex(*release.copies)], ignore_index=True)


def bends(form, copies):
    """How far each watched mean is from the truth, in standard errors."""
    watched = list(form.watched)
    for name, values in form.truth.items():
        if values.dtype.kind in "if":
            watched += [name, *(f"{name} <= {cut}" for cut in values.quantile([0.1, 0.5, 0.9]))]
        else:
            watched += [f"{name} == '{label}'" for label in values.dropna().unique()]
    found = {}
    for text in watched:
        true, drawn = (frame.eval(text).astype(float).dropna() for frame in (form.truth, copies))
        found[text] = (drawn.mean() - true.mean()) / max(true.sem(), 1 / len(true))
    return found


def assert_unbent(form, gaps, replaced=(), **options):
    found = bends(form, copies_of(form, gaps, replaced, **options))
    assert {text: round(bend, 1) for text, bend in found.items() if not abs(bend) < TOLERANCE} == {}


def floor(random):
    """A quarter are paid the least that their contract allows."""
    least = random.integers(900, 2_000, RECORDS)
    pay = least + np.where(random.random(RECORDS) < 0.25, 0, random.gamma(1.5, 200, RECORDS).astype(int))
    watched = ["pay == least", "pay < least", "pay - least"]
    return Questionnaire(pd.DataFrame({"least": least, "pay": pay}), watched, declared={"pay": {"min": "least"}})


def chain(random):
    life = random.integers(20, 80, RECORDS)
    town = np.where(random.random(RECORDS) < 0.2, life, (life * random.random(RECORDS)).astype(int))
    house = np.minimum(town, random.exponential(12, RECORDS).astype(int))
    truth = pd.DataFrame({"life": life, "town": town, "house": house})
    watched = ["town == life", "house == town", "town > life", "house > town", "life - house"]
    return Questionnaire(truth, watched, ["house <= town <= life"])


def account(random):
    """A fifth have nothing but a wage, so that a part equals its whole."""
    wage, others = random.lognormal(7, 0.5, RECORDS).astype(int), random.random(RECORDS) > 0.2
    rent = (others * (random.random(RECORDS) < 0.5) * random.lognormal(6, 0.6, RECORDS)).astype(int)
    gifts = (others * random.gamma(2, 60, RECORDS)).astype(int)
    truth = pd.DataFrame({"wage": wage, "rent": rent, "gifts": gifts, "total": wage + rent + gifts})
    watched = ["wage == total", "rent == 0", "gifts == 0", "wage / total", "wage + rent + gifts != total"]
    return Questionnaire(truth, watched, ["wage + rent + gifts == total"])


def numeric_filter(random, code=None):
    hours = np.where(random.random(RECORDS) < 0.35, 0, random.integers(1, 60, RECORDS))
    pay = np.where(hours > 0, (hours * random.lognormal(3, 0.3, RECORDS)).round(), np.nan)
    spends = (100 + 0.8 * np.nan_to_num(pay) + random.gamma(2, 30, RECORDS)).astype(int)
    truth = pd.DataFrame({"hours": hours, "spends": spends, "pay": pay})
    declared = {"pay": {"universe": "hours > 0", "not_applicable": [code] if code else []}}
    return Questionnaire(
        truth, ["pay > 0", "pay / hours", "abs(spends - 0.8 * pay - 160) < 150"], declared=declared, code=code
    )


def nested_filters(random, code=None):
    age = random.integers(18, 70, RECORDS)
    owns = np.where(random.random(RECORDS) < age / 110, "yes", "no")
    loan = np.where(owns == "yes", random.choice(["yes", "no"], RECORDS, p=[0.7, 0.3]), None)
    debt = np.where(loan == "yes", random.gamma(3, 2_000 - 20 * age).round(), np.nan)
    absent = {"not_applicable": [code] if code else []}
    declared = {"loan": {"universe": "owns == 'yes'", **absent}, "debt": {"universe": "loan == 'yes'", **absent}}
    truth = pd.DataFrame({"age": age, "owns": owns, "loan": loan, "debt": debt})
    return Questionnaire(truth, ["debt > 0", "owns == 'yes' and age < 40"], declared=declared, code=code)


def conditions(random):
    age = random.integers(5, 80, RECORDS)
    status = np.where(age < 18, "single", random.choice(["single", "wed", "parted"], RECORDS, p=[0.3, 0.5, 0.2]))
    partner = np.where((status == "wed") | ((age >= 18) & (random.random(RECORDS) < 0.2)), "yes", "no")
    edits = ["status == 'single' or age >= 18", "status != 'wed' or partner == 'yes'"]
    watched = ["age < 18", "age < 21 and status == 'wed'", "status == 'single' and partner == 'yes'"]
    watched += [f"not ({edit})" for edit in edits]
    return Questionnaire(pd.DataFrame({"age": age, "status": status, "partner": partner}), watched, edits)


def coded_numeric_filter(random):
    return numeric_filter(random, "X")


def coded_nested_filters(random):
    return nested_filters(random, "X")


SHAPES = [
    (floor, "pay", ""),
    pytest.param(floor, "pay least", "", marks=pytest.mark.slow),
    (floor, "", "pay"),
    (floor, "", "least"),
    (floor, "", "pay least"),
    pytest.param(floor, "least", "pay", marks=pytest.mark.slow),
    pytest.param(chain, "life town house", "", marks=pytest.mark.slow),
    (chain, "", "house life town"),
    (chain, "", "town"),
    pytest.param(chain, "life town house", "town house", marks=pytest.mark.slow),
    (account, "wage rent", ""),
    pytest.param(account, "wage rent gifts total", "", marks=pytest.mark.slow),
    (account, "", "total wage rent gifts"),
    (account, "", "gifts rent wage total"),
    (account, "", "rent total gifts wage"),
    pytest.param(account, "wage gifts", "total wage rent gifts", marks=pytest.mark.slow),
    pytest.param(account, "total rent", "wage rent gifts total", marks=pytest.mark.slow),
    pytest.param(account, "wage total", "wage total rent gifts", marks=pytest.mark.slow),
    pytest.param(account, "rent gifts", "wage total", marks=pytest.mark.slow),
    (numeric_filter, "hours", ""),
    pytest.param(numeric_filter, "hours pay", "", marks=pytest.mark.slow),
    (numeric_filter, "hours pay", "pay"),
    pytest.param(numeric_filter, "hours pay", "hours pay", marks=pytest.mark.slow),
    (numeric_filter, "pay", "hours"),
    (coded_numeric_filter, "hours pay", ""),
    (nested_filters, "owns loan debt", ""),
    (nested_filters, "owns", "debt"),
    pytest.param(nested_filters, "owns loan debt", "age", marks=pytest.mark.slow),
    pytest.param(nested_filters, "owns loan", "owns loan debt", marks=pytest.mark.slow),
    pytest.param(coded_nested_filters, "owns loan debt", "debt", marks=pytest.mark.slow),
    (conditions, "age status partner", ""),
    (conditions, "", "partner status age"),
    pytest.param(conditions, "status partner", "age", marks=pytest.mark.slow),
    (numeric_filter, "hours spends pay", ""),
    pytest.param(numeric_filter, "hours pay", "spends", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("make", "incomplete", "replaced"), SHAPES)
def test_each_shape_of_rule(make, incomplete, replaced):
    assert_unbent(make(np.random.default_rng(1)), dict.fromkeys(incomplete.split(), 0.25), replaced.split())


def normal_parts(random):
    truth = pd.DataFrame(random.normal([500, 300], [60, 40], (RECORDS, 2)).astype(int), columns=["food", "fuel"])
    truth["total"] = truth.food + truth.fuel
    return Questionnaire(truth, ["food + fuel != total", "food / total"], ["food + fuel == total"])


@pytest.mark.parametrize(
    ("make", "incomplete", "replaced"),
    [(floor, "pay", ""), (floor, "", "pay"), (normal_parts, "", "fuel total food"), (normal_parts, "food fuel", "")],
)
def test_parametric_methods(make, incomplete, replaced):
    gaps = dict.fromkeys(incomplete.split(), 0.25)
    assert_unbent(make(np.random.default_rng(1)), gaps, replaced.split(), method="parametric")


def test_an_answer_binds_the_filter_of_its_filter():
    """A logit gives some records with a debt next to no chance of owning, and their `loan` is a gap."""
    form = nested_filters(np.random.default_rng(1))
    found = bends(form, copies_of(form, dict.fromkeys(["owns", "loan", "debt"], 0.25), method="parametric"))
    assert max(abs(found[text]) for text in ("owns == 'yes'", "loan == 'yes'", "debt > 0")) < TOLERANCE


_QUICK = (3, 4, 9, 20, 92, 102, 115)
_ENTANGLED = (83, 89, 92, 94, 102, 115, 120, 126, 136)
"""Seeds in which a column is under two rules at once, as a part of a sum that is also a filter."""


def generated(random):
    """Two free columns, and three more that each hang on earlier ones by a rule of a random kind."""
    truth = pd.DataFrame({"n0": random.integers(5, 90, RECORDS), "n1": random.gamma(3, 15, RECORDS).astype(int)})
    form = Questionnaire(truth, [])
    for name in ("n2", "n3", "n4"):
        first, second = random.choice([other for other in truth if truth[other].dtype.kind == "i"], 2, replace=False)
        base, cut = truth[first], int(truth[first].quantile(random.uniform(0.3, 0.7)))
        share = random.beta(*random.uniform(1, 3, 2), RECORDS) * (random.random(RECORDS) > random.choice([0, 0.3]))
        match random.choice(["max", "min", "sum", "universe", "condition"]):
            case "max":
                truth[name], form.declared[name] = base - (base * share).astype(int), {"max": str(first)}
                form.watched += [f"{name} == {first}", f"{name} > {first}", f"{first} - {name}"]
            case "min":
                truth[name] = base + 3 + (40 * share).astype(int)
                form.edits.append(f"{name} - {first} >= 3")
                form.watched += [f"{name} == {first} + 3", f"{name} < {first} + 3", f"{name} - {first}"]
            case "sum":
                truth[name] = base + truth[second]
                form.edits.append(f"{first} + {second} == {name}")
                form.watched += [f"{first} + {second} != {name}", f"{first} > {second}"]
            case "universe":
                truth[name] = (base + 50 * share).round().where(base > cut)
                form.declared[name] = {"universe": f"{first} > {cut}"}
                form.watched += [f"{name} >= 0", f"{name} - {first}"]
            case "condition":
                truth[name] = np.where((base > cut) & (share > 0.4), "yes", "no")
                form.edits.append(f"{name} == 'no' or {first} > {cut}")
                form.watched += [f"{first} > {cut}", f"{name} == 'yes' and {first} <= {cut}"]
    return form


def generated_case(seed):
    random = np.random.default_rng(seed)
    form = generated(random)
    names = list(form.truth)
    gaps = {name: random.uniform(0.05, 0.3) for name in names if random.random() < 0.4}
    replaced = [str(name) for name in random.permutation(names)[: random.integers(0 if gaps else 1, 6)]]
    # A follow-up must be replaced after its filter.
    replaced.sort(key=lambda name: "universe" in form.declared.get(name, {}))
    return form, gaps, replaced, [str(name) for name in random.permutation(names)]


def bent_by_the_rules(seed):
    """No model is exact where next to no record lies, so a rule answers for what the same run without it lacks."""
    form, gaps, replaced, order = generated_case(seed)
    found = bends(form, copies_of(form, gaps, replaced, order=order, seed=seed))
    if not (bent := {text: round(bend, 1) for text, bend in found.items() if not abs(bend) < TOLERANCE}):
        return {}
    undeclared = replace(
        form, edits=[], declared={name: its for name, its in form.declared.items() if "max" not in its}
    )
    anyway = bends(form, copies_of(undeclared, gaps, replaced, order=order, seed=seed))
    is_rare = {text: (values := form.truth.eval(text)).ne(values.median()).sum() < 5 for text in bent}
    return {text: bend for text, bend in bent.items() if not (is_rare[text] and abs(found[text]) < abs(anyway[text]))}


def marks_of(seed):
    bent = pytest.mark.xfail(
        seed == 83, strict=True, reason="Two bounds meet in a heap, and one is drawn before the other"
    )
    return [] if seed in _QUICK else [pytest.mark.slow, bent]


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=marks_of(seed)) for seed in (*range(48), *_ENTANGLED)])
def test_generated_rules_in_any_order_of_columns(seed):
    assert bent_by_the_rules(seed) == {}


def test_records_that_heap_on_one_of_two_bounds_stay_off_the_other():
    random = np.random.default_rng(1)
    floor = random.integers(5, 90, RECORDS)
    pay = floor + np.where(random.random(RECORDS) < 0.3, 0, random.integers(1, 40, RECORDS))
    truth = pd.DataFrame({"floor": floor, "saved": (pay * random.random(RECORDS)).astype(int), "pay": pay})
    form = Questionnaire(truth, ["pay == floor", "pay == saved"], ["pay >= floor", "pay >= saved"])
    assert_unbent(form, {}, ["pay"])


def test_the_least_value_of_a_part_keeps_its_share():
    random = np.random.default_rng(1)
    whole = random.integers(5, 40, RECORDS)
    truth = pd.DataFrame({"whole": whole, "part": np.ceil(whole * random.random(RECORDS)).astype(int)})
    assert_unbent(Questionnaire(truth, ["part == 1"], declared={"part": {"max": "whole"}}), {}, ["part"])
