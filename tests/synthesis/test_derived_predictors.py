"""A derived column may be a predictor and a margin."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, release_of, spec_for

import censussyn as cs

BAND = {"type": "category", "derive": {"even": "code % 2 == 0", "odd": "code % 2 == 1"}}


def spec_with(folder, pay, **tables):
    """Pay depends on whether a code is odd, which no tree can learn from the code."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"code": random.integers(0, 100_000, 3_000), "sex": random.choice(["f", "m"], 3_000)})
    frame["pay"] = (500 + 200 * (frame.code % 2) + random.normal(0, 30, 3_000)).round()
    if "impute" in tables:
        frame["pay"] = frame.pay.mask(random.random(3_000) < 0.4)
    usual = {
        "columns": {"code": "integer", "sex": "category", "pay": {"type": "integer", **pay}, "band": BAND},
        "synthesize": {"columns": ["pay"], "m3": 2},
        "sample": {"fraction": 1.0},
    }
    return spec_for(folder, frame, **usual | tables)


def assert_gap_is_kept(spec, folder):
    means = pd.concat(all_copies(release_of(spec, folder / "out")).values()).groupby("band", observed=True).pay.mean()
    assert means["odd"] - means["even"] == pytest.approx(200, abs=6)


@pytest.mark.parametrize("method", ["cart", "normal"])
def test_a_derived_predictor_fills_gaps(tmp_path, method):
    tables = {"impute": {"m1": 2, "m2": 2, "method": method}, "synthesize": None}
    assert_gap_is_kept(spec_with(tmp_path, {"predictors": ["band"]}, **tables), tmp_path)


def test_a_derived_margin_is_listed_kept_and_checked(tmp_path):
    spec = spec_with(tmp_path, {}, calibration={"margins": [["band", "sex"]]})
    assert ["band", "sex"] in cs.check(spec, progress=False).margins["pay"]
    assert_gap_is_kept(spec, tmp_path)
    checks = json.loads((tmp_path / "out/confidential/manifest.json").read_text())["self_check"]
    distorted = {tuple(check["columns"]): check["distorted"] for check in checks}
    assert (distorted["pay", "band"], distorted["pay", "band", "sex"]) == (False, False)


def test_a_margin_made_from_a_later_column_is_not_listed(tmp_path):
    tables = {"calibration": {"margins": [["band", "sex"]]}, "synthesize": {"columns": ["pay", "code"]}}
    assert cs.check(spec_with(tmp_path, {}, **tables), progress=False).margins["pay"] == [["sex"]]
