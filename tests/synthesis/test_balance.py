"""Balancing: the choice between two draws by which whole copies keep the census's tables."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, people, release_of, spec_for, stored, types_of
from scipy.special import expit

import censussyn as cs
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import MemoryRun
from censussyn.studies.study import specification
from censussyn.synthesis import model_set
from censussyn.synthesis.balance import tables
from censussyn.synthesis.balance.solving import Balance, Imbalance, Pairs
from censussyn.synthesis.balance.tables import Tables, Version
from censussyn.synthesis.balance.traits import Trait, TraitAxis, scores_of


@pytest.fixture
def seems_large(monkeypatch):
    monkeypatch.setattr(tables, "_LEAST_RECORDS", 0)
    monkeypatch.setattr(tables, "_LEAST_RELEASED", 0)


def tables_of(axes, scored, scores):
    axes, scored = ([TraitAxis(Trait("x"), None, size) for size in sizes] for sizes in (axes, scored))
    is_kept = np.ones((sum(axis.size for axis in axes), 8 * len(scored)), dtype=bool)
    return Tables(axes, scored, scores.astype(np.float32), is_kept)


def version(cells, bands):
    return Version(*(np.column_stack(its).astype(np.uint16) for its in (cells, bands)))


def test_the_kernels_agree_with_products_of_indicator_matrices():
    random = np.random.default_rng(0)
    scores, weights = random.normal(size=(7, 8)), random.random(500)
    balance = Balance(tables_of([2, 3, 4], [3, 4], scores), random.normal(size=(9, 16)).astype(np.float32))
    fixed, each_record_s = random.integers(2, size=500), []
    versions = [
        version([fixed, *random.integers([2, 5], [5, 9], (500, 2)).T], random.integers([0, 3], [3, 7], (500, 2)).T)
        for _ in range(2)
    ]
    for cells, bands in versions:
        each_record_s.append(np.eye(9)[cells].sum(axis=1)[:, :, None] * scores[bands].reshape(500, 1, 16))
    change = each_record_s[1] - each_record_s[0]
    assert balance.changes(*versions, weights) == pytest.approx(np.tensordot(weights, change, 1), abs=1e-3)
    assert balance.changes(*versions, weights, squared=True) == pytest.approx(
        np.tensordot(weights, change**2, 1), rel=1e-4
    )
    of_couples = (change * balance.offsets).sum(axis=(1, 2)).reshape(-1, 2).sum(axis=1)
    assert balance.log_odds(*versions, np.arange(500) // 2) == pytest.approx(of_couples, abs=1e-3)


def coin_tosses(true, axes, seed=0):
    """The solved log odds of heads against tails for each record, where the models only toss a coin."""
    starts = np.cumsum([0, *(axis.max() + 1 for axis in axes)])
    even, everyone = Balance.even(tables_of(np.diff(starts), [2], np.eye(2, 8))), np.arange(len(true))
    heads, tails = np.ones(len(true)), np.zeros(len(true))
    tossed = np.random.default_rng(seed).permutation(len(true)) % 4
    true, first, second, tails, heads = (
        version(axes + starts[:-1, None], [its]) for its in (true, tossed % 2, tossed // 2, tails, heads)
    )
    pairs = Pairs(first, second, everyone, np.ones(len(everyone)))
    imbalance = Imbalance(even.shortfall(true, [first, second]), (pairs,))
    return even.solved(imbalance, min_leaf=20, iterations=40).log_odds(tails, heads, everyone)


def chance_of_heads(log_odds):
    """A quarter of the pairs are both heads, and half leave a choice."""
    return 1 / 4 + 1 / (1 + np.exp(-log_odds)) / 2


def test_a_share_worked_by_hand():
    odds = coin_tosses(np.arange(400_000) < 240_000, np.zeros((1, 400_000), int))
    assert chance_of_heads(odds[0]) == pytest.approx(0.6, abs=0.002)


def test_the_offsets_move_new_draws_as_far_as_is_wanted_and_no_further():
    """In each of 1,200 overlapping cells, heads are 10% of the draws and 13% of the census."""
    random, everyone = np.random.default_rng(0), np.arange(40_000)
    even, shortfall = Balance.even(tables_of([30] * 40, [2], np.eye(2, 8))), np.zeros((1_200, 8))
    shortfall[:, :2] = np.array([-0.03, 0.03]) * len(everyone) / 30

    def tossed(*chances):
        axes = random.integers(0, 30, (40, len(everyone))) + 30 * np.arange(40)[:, None]
        return [version(axes, [random.random(len(everyone)) < chance]) for chance in chances]

    pairs = Pairs(*tossed(0.1, 0.1), everyone, np.ones(len(everyone)))
    odds = even.solved(Imbalance(shortfall, (pairs,)), min_leaf=20, iterations=40).log_odds(*tossed(0, 1), everyone)
    assert 0.1**2 + 2 * 0.1 * 0.9 * expit(odds).mean() == pytest.approx(0.13, abs=0.002)


def test_a_cell_of_two_hundred_records_is_mostly_balanced():
    area = (np.arange(40_000) < 200).astype(int)
    odds = coin_tosses(np.arange(40_000) % 10 < 5 + area, area[None])
    assert chance_of_heads(odds[0]) == pytest.approx(0.6, abs=0.035)


@pytest.mark.parametrize("situation", ["left over by two margins", "in a tiny area"])
def test_a_lone_record_sways_its_own_choice_no_more_than_in_the_smallest_leaf(situation):
    random = np.random.default_rng(1)
    area, true = random.integers(0, 10, 40_000), random.random(40_000) < 0.55
    district, chances = area.copy(), []
    area[0], district[0] = (10, 10) if situation == "in a tiny area" else (0, 1)
    for true[0] in (False, True):
        chances.append(chance_of_heads(coin_tosses(true, np.array([area, district]))[0]))
    assert 0 < chances[1] - chances[0] < 1 / 20


def test_a_cell_of_small_amounts_is_balanced_on_its_own_scale():
    """One record in a hundred has a fiftieth of the usual amount, and 3% of its draws are five times too large."""
    random, everyone = np.random.default_rng(4), np.arange(400_000)
    is_small = everyone % 100 == 0
    slips = random.random((3, len(everyone))) < [[0], [0.03], [0.03]]
    sizes = np.where(is_small, np.where(slips, 0.1, 0.02), 1)
    true, first, second = (size * random.lognormal(0, 0.8, len(everyone)) for size in sizes)

    def excess(kinds):
        scored = [TraitAxis.of(Trait("x", kind), true, 0, tables._BANDS) for kind in kinds]
        scores = np.vstack([scores_of(its, true) for its in scored])
        even, bands = Balance.even(tables_of([2], [its.size for its in scored], scores)), scored[0]
        wanted, *drawn = (
            version([is_small], [bands.of_values(values) + k * bands.size for k in range(len(kinds))])
            for values in (true, first, second)
        )
        imbalance = Imbalance(even.shortfall(wanted, drawn), (Pairs(*drawn, everyone, np.ones(len(everyone))),))
        chances = expit(even.solved(imbalance, min_leaf=20, iterations=40).log_odds(*drawn, everyone))
        return (first + chances * (second - first))[is_small].mean() / true[is_small].mean() - 1

    assert abs(excess(["own", "steps"])) < excess(["own"]) / 2 < 0.12 / 2


def pupils(records=120_000, schools=2):
    """Pay follows skill and, through it, the school. Skill is to be drawn by a method that knows no school."""
    random = np.random.default_rng(2)
    school = random.integers(0, schools, records)
    skill = (random.random(records) < 0.4 + 0.2 * (school % 2)).astype(int)
    pay = np.round(skill + random.normal(size=records), 2)
    names = np.array([f"{'ab'[number % 2]}{number}" for number in range(schools)])
    return pd.DataFrame({"school": names[school], "skill": np.array(["low", "top"])[skill], "pay": pay})


def with_skill_drawn_badly(frame, replaced=("skill", "pay"), pay=None, **tables):
    columns = types_of(frame.drop(columns="home", errors="ignore")) | ({"pay": pay} if pay else {})
    columns["skill"] = {"type": "category", "synthesize": "bootstrap"}
    spec = specification(columns, synthesize={"columns": list(replaced), "m3": 4}, sample={"fraction": 1.0}, **tables)
    return MemoryRun.fitted(spec, census_of(frame, spec), 0).release()


def gap_between_schools(frame, **settings):
    means = with_skill_drawn_badly(frame, **settings).mean("pay", by="school").compute()
    return means.estimate.groupby(means.school.str[0]).mean().diff().iloc[1]


def test_many_labels_keep_the_gap_between_their_high_and_low_ones(usual_blocks):
    frame = pupils(300_000, schools=600)
    assert gap_between_schools(frame, calibration={"balance": False}) < 0.05
    assert gap_between_schools(frame) == pytest.approx(0.2, abs=0.04)


def test_two_columns_keep_their_relation_among_those_who_have_an_amount(usual_blocks, seems_large):
    """Earners are commoner where sex and grade agree, which no table of two columns shows."""
    random = np.random.default_rng(5)
    sex, grade = random.integers(0, 2, (2, 120_000))
    skill = (random.random(120_000) < 0.45 + 0.1 * (sex == grade)).astype(int)
    labels = {name: np.array(["a", "b"])[codes] for name, codes in {"sex": sex, "grade": grade, "skill": skill}.items()}
    frame = pd.DataFrame(labels | {"pay": (skill * random.lognormal(8, 1, 120_000)).round()})
    copies = all_copies(with_skill_drawn_badly(frame, ["grade", "skill", "pay"])).values()
    agree = np.mean([(copy.sex.astype(str) == copy.grade.astype(str))[copy.pay > 0].mean() for copy in copies])
    assert agree == pytest.approx((sex == grade)[skill == 1].mean(), abs=0.01)


def test_a_table_holds_although_an_earlier_column_is_drawn_badly(usual_blocks, request):
    frame = pupils()
    assert abs(gap_between_schools(frame)) < 0.02
    request.getfixturevalue("seems_large")
    assert gap_between_schools(frame) == pytest.approx(frame.groupby("school").pay.mean().diff().iloc[1], abs=0.025)


def test_what_a_specification_leaves_out_stays_out(usual_blocks, seems_large):
    frame = pupils()
    assert abs(gap_between_schools(frame, pay={"type": "number", "predictors": ["skill"]})) < 0.02
    assert abs(gap_between_schools(frame, calibration={"automatic": False})) < 0.02
    assert abs(gap_between_schools(frame, calibration={"balance": False})) < 0.02


@pytest.mark.parametrize(
    ("replaced", "settings", "is_balanced"),
    [
        (["age", "income"], {}, True),
        (["age", "income"], {"calibration": {"balance": False}}, False),
        (["income"], {}, False),
    ],
)
def test_check_says_when_the_copies_will_be_balanced(tmp_path, seems_large, replaced, settings, is_balanced):
    spec = spec_for(tmp_path, people(), synthesize={"columns": replaced}, sample={"fraction": 0.3}, **settings)
    assert ("will be balanced" in str(cs.check(spec, progress=False))) == is_balanced


def test_the_self_check_says_to_turn_balancing_on(tmp_path, seems_large):
    frame = pupils(30_000)
    columns = types_of(frame) | {"skill": {"type": "category", "synthesize": "bootstrap"}}
    settings = {"synthesize": {"columns": ["skill", "pay"]}, "sample": {"fraction": 0.5}}
    spec = spec_for(tmp_path, frame, columns=columns, calibration={"balance": False}, **settings)
    with pytest.warns(UserWarning, match="pay by school. Set calibration.balance = true"):
        cs.run(spec, tmp_path / "out", progress=False)


def test_a_lone_institution_is_left_out(seems_large, monkeypatch):
    frame = people().assign(home=np.maximum(np.arange(3_000) // 3, 9))
    spec = specification(
        types_of(frame[["age", "income"]]),
        households={"key": "home"},
        synthesize={"columns": ["age"]},
        sample={"fraction": 1.0},
    )
    chosen_among, log_odds = set(), Balance.log_odds

    def noting_sizes(self, first, second, households):
        chosen_among.update(np.bincount(households).tolist())
        return log_odds(self, first, second, households)

    monkeypatch.setattr(Balance, "log_odds", noting_sizes)
    copies = all_copies(MemoryRun.fitted(spec, census_of(frame, spec), 0).release()).values()
    assert chosen_among == {3}
    assert all(copy.groupby("_cluster").age.count().max() == 30 for copy in copies)


def test_many_institutions_keep_their_own_mean(usual_blocks, request):
    random, resides = np.random.default_rng(6), np.arange(60_000) < 30_000
    skill = (random.random(60_000) < 0.45 + 0.1 * resides).astype(int)
    home = np.where(resides, np.arange(60_000) // 30, np.arange(60_000) // 2)
    pay = np.round(skill + random.normal(0, 0.3, 60_000), 2)
    frame = pd.DataFrame({"skill": np.array(["low", "top"])[skill], "pay": pay, "home": home})

    def among_residents():
        release = with_skill_drawn_badly(frame, households={"key": "home", "summaries": []})
        copies = all_copies(release).values()
        return np.mean([copy.pay[copy.groupby("_cluster").pay.transform("size") == 30].mean() for copy in copies])

    assert among_residents() == pytest.approx(pay.mean(), abs=0.012)
    request.getfixturevalue("seems_large")
    assert among_residents() == pytest.approx(pay[resides].mean(), abs=0.012)


def test_a_household_s_column_keeps_its_table_of_persons(usual_blocks, request):
    """Its model sees the reference person alone, and so nothing of whether the partner studies."""
    random = np.random.default_rng(3)
    studies = random.random((60_000, 2)) < [0, 0.3]
    rents = random.random(60_000) < 0.4 + 0.1 * studies[:, 1]
    frame = pd.DataFrame({"home": np.arange(120_000) // 2, "studies": studies.ravel(), "rents": rents.repeat(2)})
    frame = frame.astype({"studies": int, "rents": int})
    spec = specification(
        dict.fromkeys(["studies", "rents"], "integer"),
        households={"key": "home", "columns": ["rents"], "summaries": []},
        synthesize={"columns": ["rents"], "m3": 4},
        sample={"fraction": 1.0},
    )

    def among_students():
        copies = all_copies(MemoryRun.fitted(spec, census_of(frame, spec), 0).release()).values()
        assert all((copy.groupby("_cluster").rents.nunique() == 1).all() for copy in copies)
        return np.mean([copy.rents[copy.studies == 1].mean() for copy in copies])

    assert among_students() == pytest.approx(rents.mean(), abs=0.008)
    request.getfixturevalue("seems_large")
    assert among_students() == pytest.approx(rents[studies[:, 1]].mean(), abs=0.008)


def test_workers_and_blocks_change_no_value_and_the_unselected_stay(tmp_path, seems_large, monkeypatch):
    frame = people().assign(home=np.arange(3_000) // 3, row=np.arange(3_000))
    frame["region"] = frame.groupby("home").region.transform("first")
    spec = spec_for(
        tmp_path,
        frame,
        columns=types_of(frame.drop(columns="home")),
        households={"key": "home"},
        impute={"m1": 2, "m2": 2},
        synthesize={"columns": ["age", "income"], "where": "region != 'east'", "m3": 2},
        sample={"fraction": 0.3},
    )
    for threads in (1, 3):
        monkeypatch.setattr("censussyn.compute.executor.CPU_COUNT", threads)
        release = release_of(spec, tmp_path / str(threads))
    assert stored(tmp_path / "1").equals(stored(tmp_path / "3"))
    sampled = release.frame(1, 1, 1).compute().set_index("row")
    everyone = cs.open_populations(tmp_path / "3").frame(1, 1, 1).compute().set_index("row").sort_index()
    assert sampled[["age", "income", "hours"]].equals(everyone.loc[sampled.index, ["age", "income", "hours"]])
    assert everyone.age[everyone.region == "east"].tolist() == frame.age[frame.region == "east"].tolist()

    monkeypatch.setattr(model_set, "share_for_balancing", lambda plan: 0.0)
    release_of(spec, tmp_path / "plain")
    assert not stored(tmp_path / "plain").equals(stored(tmp_path / "3"))


@pytest.mark.parametrize(
    ("m1", "fraction", "share", "draws"),
    [
        (5, 0.05, 0.5, 1),
        (5, 0.5, 1, 1),
        (2, 0.01, 0.2, 1),
        (2, 0.1, 1, 2),
        (1, 0.01, 0.6, 1),
        (1, 0.04, 1, 3),
        (1, 1, 1, 6),
    ],
)
def test_more_records_are_taken_before_more_draws(monkeypatch, m1, fraction, share, draws):
    monkeypatch.setattr(tables, "gains_from_balancing", lambda plan: True)
    spec = SimpleNamespace(calibration=SimpleNamespace(balance=True))
    plan = SimpleNamespace(spec=spec, copies=(m1, 2, 2), records=10**8, sample_size=fraction * 10**8)
    assert (tables.share_for_balancing(plan), tables.draws_for_balancing(plan)) == (pytest.approx(share), draws)
