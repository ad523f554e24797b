"""`init` leaves identifiers out, and `check` names them. Amounts and weights are left in peace."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, needs_data, spec_for

import censussyn as cs
from censussyn.drafting.identifiers import identifies_records

HARMLESS = ["age", "income", "cents", "rent", "raising", "wealth"]


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    home = np.repeat(np.arange(1_200), random.integers(1, 5, 1_200))
    count, member = len(home), pd.Series(home).groupby(home).cumcount().to_numpy() + 1
    key = (random.integers(1, 4_000, 1_200) ** 2 // 30_000 + 1).cumsum()[home]
    return pd.DataFrame(
        {
            "hh_id": key,
            "age": random.integers(0, 90, count),
            "income": random.lognormal(10, 0.7, count).astype(int),
            "cents": random.lognormal(7, 1, count).round(2),
            "rent": random.lognormal(11, 1, 1_200).astype(int)[home],
            "raising": random.uniform(50, 900, 1_200)[home],
            "wealth": random.lognormal(17, 1, count).astype(int),
            "row": np.arange(count) * 10,
            "rb030": 100 * key + member,
            "dotted": key + member / 100,
            "suffixed": [f"{a}-{b}" for a, b in zip(key, member, strict=True)],
            "db030": home + 1,
            "case": random.integers(10**8, 10**9, count),
            "address": random.integers(10**8, 10**9, 1_200)[home],
        }
    )


def test_init_leaves_identifiers_out_and_says_why(tmp_path, frame):
    frame.assign(again=frame.hh_id).to_csv(tmp_path / "people.csv", index=False)
    text = cs.init(tmp_path / "people.csv")
    assert list(tomllib.loads(text)["columns"]) == HARMLESS
    assert "# again is left out: it looks like an identifier, since it encodes 'hh_id'" in text


def test_check_names_identifiers(tmp_path, frame):
    spec = spec_for(tmp_path, frame, households={"key": "hh_id"}, synthesize=None, sample={"fraction": 0.5})
    warnings = [text for text in cs.check(spec, progress=False).warnings if "looks like an identifier" in text]
    assert [text.split("'")[1] for text in warnings] == [name for name in frame.columns[1:] if name not in HARMLESS]


def test_a_copy_of_the_key_is_named_even_if_it_looks_like_an_amount(tmp_path, frame):
    frame = frame[["age"]].assign(home=frame.rent * 1_000 + frame.db030 % 997)
    tables = {"households": {"key": "home"}, "synthesize": None, "sample": {"fraction": 0.5}}
    summary = cs.check(spec_for(tmp_path, frame.assign(twin=frame.home, rent=frame.home // 1_000), **tables))
    assert [text.split("'")[1] for text in summary.disclosures if "identifier" in text] == ["twin"]


@pytest.mark.parametrize("count", [50, 500, 5_000, 60_000])
def test_amounts_of_any_scale_are_not_identifiers(count):
    random = np.random.default_rng(count)
    for scale in range(3, 20):
        values = random.lognormal(scale, 0.8, count)
        assert not any(identifies_records("x", values.round(decimals), False) for decimals in (-2, 0, 2, 9))


@needs_data
def test_a_real_file_of_households(tmp_path):
    frame = pd.read_csv(DATA / "acs-households/persons.csv", index_col=0)
    frame = frame.assign(copy=frame.serialno, person=frame.serialno * 100 + frame.groupby("serialno").cumcount())
    spec = spec_for(tmp_path, frame, households={"key": "serialno"}, synthesize=None, sample={"fraction": 0.5})
    warnings = [text for text in cs.check(spec, progress=False).warnings if "looks like an identifier" in text]
    assert [text.split("'")[1] for text in warnings] == ["copy", "person"]
    drafted = tomllib.loads(cs.init(tmp_path / "census.csv"))["columns"]
    assert list(drafted) == ["puma", "wagp", "agep", "sex", "pwgtp", "st"]
