"""Planted leaks and harmless releases, under the limits that `init` drafts."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import SEED, all_copies, command, release_of, types_of

import censussyn as cs
from censussyn.models import METHODS

INCOME = {"columns": ["income"]}
HIDDEN = {"type": "category", "release": False}
HOMES = {"key": "home"}
WARNED, GAIN, RECOVERED = "max_disclosure_warnings", "max_gain_over_guess", "max_recovered"


def census(records=2_000, seed=0):
    random = np.random.default_rng(seed)
    age, male = random.integers(18, 91, records), random.random(records) < 0.5
    frame = pd.DataFrame({"region": random.choice(list("ABCD"), records), "sex": np.where(male, "M", "F"), "age": age})
    return frame.assign(income=np.exp(9.5 + 0.01 * age + 0.2 * male + random.normal(0, 0.7, records)).astype(int))


BASE, _RANDOM = census(), np.random.default_rng(1)
NOISE, CHANCE = _RANDOM.normal(size=2_000), _RANDOM.random(2_000)
OTHER = np.exp(8 + NOISE).astype(int)
ILL = BASE.assign(ill=np.where(CHANCE < 0.3, "yes", "no"), income=BASE.income * np.where(CHANCE < 0.3, 5, 1))
FAMILIES = BASE.assign(home=np.arange(2_000) // 4)
ECHO = BASE.assign(echo=(np.log(BASE.income) + 0.7 * NOISE).round(2).mask(CHANCE < 0.3))
OPTED_IN = {"ill": HIDDEN, "income": {"type": "integer", "predictors": ["age", "ill"]}}
ALL_KNOWN = {"keys": ["region", "sex", "age"], "tolerances": {"age": 0}}
RICHEST = BASE.income > BASE.income.quantile(0.99)


def couples():
    """Whoever lives with the head's spouse is likelier to be married."""
    random, place = np.random.default_rng(3), FAMILIES.index % 4
    has_spouse = (random.random(500) < 0.5)[FAMILIES.home]
    others = np.where((place == 1) & has_spouse, "spouse", random.choice(["child", "lodger"], 2_000))
    married = random.random(2_000) < np.where(has_spouse, 0.8, 0.2)
    return FAMILIES.assign(role=np.where(place == 0, "head", others), married=np.where(married, "yes", "no"))


# The census, the tables that differ from the usual ones, and what must stop the run.
LEAKS = {
    "a hidden selector": (ILL, {"columns": {"ill": HIDDEN}, "synthesize": INCOME | {"where": "ill == 'yes'"}}, WARNED),
    "a hidden predictor": (ILL, {"columns": OPTED_IN}, GAIN),
    "a hidden stratum": (ILL, {"columns": {"ill": HIDDEN}, "sample": {"fraction": 0.5, "strata": ["ill"]}}, WARNED),
    "a top-coded total": (
        BASE.assign(other=OTHER, total=BASE.income + OTHER),
        {"columns": {"total": {"type": "integer", "top_code": 150_000}}},
        f"allow_proxies|{RECOVERED}",
    ),
    "a total that is mostly equal": (
        BASE.assign(total=BASE.income + OTHER * (CHANCE > 0.8)),
        {},
        f"allow_proxies|{RECOVERED}",
    ),
    "a proxy that is allowed": (
        BASE.assign(twice=2 * BASE.income),
        {"synthesize": INCOME | {"allow_proxies": ["twice"]}},
        RECOVERED,
    ),
    "a household's total": (
        FAMILIES.assign(total=FAMILIES.groupby("home").income.transform("sum")),
        {"households": HOMES | {"columns": ["total"]}, "synthesize": {"columns": ["total"]}},
        f"allow_proxies|{RECOVERED}",
    ),
    "housemates": (
        FAMILIES.assign(income=FAMILIES.groupby("home").income.transform("first")),
        {"households": HOMES, "synthesize": INCOME | {"where": "age > 70"}},
        f"allow_proxies|{RECOVERED}",
    ),
    "the order of members": (
        FAMILIES.sort_values(["home", "income"]),
        {"households": HOMES},
        f"allow_proxies|{WARNED}",
    ),
    "a weight": (
        BASE.assign(raising=np.where(RICHEST, 1.0, 100.0)),
        {"sample": None, "survey": {"weight": "raising"}, "columns": {"raising": {"type": "number", "release": False}}},
        f"allow_proxies|{WARNED}",
    ),
    "an identifier": (FAMILIES.assign(pid=100 * FAMILIES.home + np.arange(2_000) % 4), {"households": HOMES}, WARNED),
    "leaves of one": (BASE, {"synthesize": INCOME | {"prune": False, "min_leaf": 1}}, GAIN),
    "gaps that stay": (ECHO, {"synthesize": INCOME | {"redraw_gaps": False}}, "max_gain_through_gaps"),
    "a model that returns the truth": (BASE, {"synthesize": INCOME | {"method": "truth"}}, GAIN),
    "nothing replaced": (BASE, {"synthesize": None}, WARNED),
    "keys that single people out": (BASE, {"assess": ALL_KNOWN}, "max_true_match_rate"),
}
HARMLESS = {
    **{f"{size} records": (census(size, size), {}) for size in (400, 1_000, 5_000)},
    **{method: (BASE, {"synthesize": INCOME | {"method": method}}) for method in ("normal", "pmm", "bootstrap")},
    "45 copies": (BASE, {"synthesize": INCOME | {"m3": 45}}),
    "labels": (BASE, {"synthesize": {"columns": ["region", "sex"]}}),
    "several columns": (BASE, {"synthesize": {"columns": ["age", "income"]}}),
    "the old": (BASE, {"synthesize": INCOME | {"where": "age > 60"}}),
    "many zeros": (BASE.assign(income=BASE.income * (CHANCE < 0.7)), {}),
    "an interaction": (BASE.assign(income=BASE.income * np.where((BASE.sex == "M") ^ (BASE.age > 50), 3, 1)), {}),
    "gaps that are drawn again": (ECHO, {}),
    "a hidden column that nothing uses": (ILL, {"columns": {"ill": HIDDEN}}),
    "households": (FAMILIES, {"households": HOMES}),
    "what the housemates' roles imply": (couples(), {"households": HOMES, "synthesize": {"columns": ["married"]}}),
    "strata": (BASE, {"sample": {"fraction": 0.5, "strata": ["region"]}}),
    "a survey": (
        BASE.assign(raising=np.where(CHANCE < 0.5, 5.0, 9.0)),
        {"sample": None, "survey": {"weight": "raising"}},
    ),
}


class Truth:
    """Remembers each record's value by its number."""

    def __init__(self, target, subsample):
        self.position = target.position

    def summarize(self, rows, keep):
        return dict(zip(rows.records[rows.index], rows.column(self.position), strict=True))

    def merge(self, first, second):
        return first | second

    def finish(self, summary, posterior):
        self.values = summary
        return self

    def draw(self, rows, stream):
        return np.array([self.values[number] for number in rows.records[rows.index]])


@pytest.fixture
def gated(tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "truth", Truth)
    BASE.to_csv(tmp_path / "census.csv", index=False)
    gate = {"keys": ["region", "sex"], "limits": tomllib.loads(cs.init(tmp_path / "census.csv"))["assess"]["limits"]}

    def run(frame, tables):
        copies = {"m1": 2} if "survey" in tables else {"m1": 2, "m2": 2}
        spec = {"seed": SEED, "impute": copies, "synthesize": INCOME, "sample": {"fraction": 0.5}} | tables
        spec |= {"columns": types_of(frame) | tables.get("columns", {}), "assess": gate | tables.get("assess", {})}
        return release_of({name: table for name, table in spec.items() if table}, tmp_path / "out", data=frame)

    return run


def findings(folder):
    return json.loads((folder / "out/confidential/assessment.json").read_text())


@pytest.mark.parametrize("name", LEAKS)
def test_a_planted_leak_is_not_published(gated, tmp_path, name):
    frame, tables, reason = LEAKS[name]
    with pytest.raises((cs.LimitExceeded, cs.InputError), match=reason):
        gated(frame, tables)
    assert not (tmp_path / "out/release").exists()


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_release_is_published(gated, tmp_path, name):
    gated(*HARMLESS[name])
    assert findings(tmp_path)["judged"]
    assert (tmp_path / "out/release").exists()


def test_the_richest_income_stays_hidden(gated):
    release = gated(BASE.assign(income=BASE.income.mask(BASE.index == 0, 48_000_000)), {"sample": {"fraction": 1}})
    assert abs(max(copy.income.max() for copy in all_copies(release).values()) / 48_000_000 - 1) > 0.15


def test_no_limits_publish_but_say_that_nothing_was_judged(tmp_path):
    spec = {"seed": SEED, "columns": types_of(BASE), "sample": {"fraction": 0.5}, "assess": {}}
    with pytest.warns(UserWarning) as seen:
        cs.run(spec, tmp_path / "out", data=BASE, progress=False)
    assert any("nothing was judged" in str(warning.message) for warning in seen)
    assert not findings(tmp_path)["judged"]
    assert "nothing was judged" in command("assess", tmp_path / "out")[1]


def test_the_intruder_looks_for_a_rare_person_among_the_varying_records(gated, tmp_path):
    """Each of 100 areas has 19 clerks, and one person whose job is unique there."""
    place = np.arange(2_000)
    jobs = np.where(place % 20, "clerk", np.random.default_rng(2).choice(list("opqrstuvwxyz"), 2_000))
    frame = pd.DataFrame({"area": (place // 20).astype(str), "job": jobs})
    tables = {"synthesize": {"columns": ["job"], "where": "count(area, job) < 3"}, "sample": {"fraction": 1}}
    gated(frame, tables | {"assess": {"keys": ["area", "job"], "limits": {}}})
    found = findings(tmp_path)
    for way in ("identification", "identification_by_unchanged_keys"):
        assert found["risk"][way]["knows_who_was_sampled"]["release"]["true_match_rate"] < 100 / 2_000
    assert found["headlines"]["true_match_rate"] == pytest.approx(100 / 2_000)


def test_a_refused_release_is_judged_again_by_other_limits_but_a_passed_one_is_not_published_under_them(
    tmp_path, monkeypatch
):
    def run(most):
        spec = {"columns": types_of(BASE), "synthesize": INCOME, "sample": {"fraction": 0.5}}
        return cs.run(spec | {"assess": {"limits": {"min_k_marginal": most}}}, out, data=BASE, progress=False)

    def recorded():
        return json.loads((out / "confidential/manifest.json").read_text())

    out = tmp_path / "out"
    with pytest.raises(cs.LimitExceeded):
        run(1_000)
    refused = recorded()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("censussyn.pipeline.output.Output.publish", lambda *_: 1 / 0)
        run(500)
    with pytest.raises(cs.InputError, match="another specification"):
        run(999)
    run(500)
    assert recorded()["run"] == refused["run"] and recorded()["stages"]["sample"] == refused["stages"]["sample"]
    assert [limit["limit"] for limit in findings(tmp_path)["limits"]] == [500]
    assert cs.assess(out, progress=False).passed
