"""A draw that a rule forces from its model is counted, and a sound run raises no alarm."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import release_of, spec_for

from censussyn.synthesis.convergence import unmixed_columns
from censussyn.synthesis.fallbacks import Fallbacks


def manifest_of(folder, frame, **tables):
    usual = {"impute": {"m1": 2, "m2": 2}, "synthesize": None, "sample": {"fraction": 1.0}}
    release_of(spec_for(folder, frame, **usual | tables), folder / "out")
    return json.loads((folder / "out/confidential/manifest.json").read_text())


def test_fallbacks_are_in_the_manifest_the_warnings_and_the_report(tmp_path):
    """Five of the 50 gaps need an age beyond any that was observed."""
    random = np.random.default_rng(0)
    age = random.integers(20, 60, 600).astype(float)
    frame = pd.DataFrame({"age": age, "years": (age * random.random(600) * 0.5).astype(int), "x": random.random(600)})
    frame.loc[:49, "age"], frame.loc[:4, "years"] = np.nan, 200
    manifest = manifest_of(
        tmp_path,
        frame,
        columns={"age": "integer", "years": {"type": "integer", "max": "age"}, "x": "number"},
        synthesize={"columns": ["x"], "m3": 2},
        assess={"keys": ["years"]},
    )
    assert manifest["fallbacks"] == [{"rule": "the max of 'years'", "column": "age", "count": 5 * 8, "draws": 50 * 8}]
    assert any("40 of 400 draws of 'age' (10.0%) fell back" in text for text in manifest["plan"]["warnings"])
    (report,) = (tmp_path / "out").rglob("report.html")
    assert "<td>40 of 400</td>" in report.read_text()
    assert "10.0% of the draws of age fell back" in report.read_text()


def test_a_record_that_starts_again_is_counted(tmp_path):
    """The first column's model can't see which of its values leave the second one any, so half start again."""
    random = np.random.default_rng(0)
    first, second = random.choice([2, 3], 400), random.choice([5, 7], 400)
    frame = pd.DataFrame({"first": first, "second": second, "product": first * second})
    manifest = manifest_of(
        tmp_path,
        frame,
        columns=dict.fromkeys(frame, "integer"),
        rules={"edits": ["first * second == product"]},
        synthesize={"columns": ["first", "second"], "m3": 2, "method": "bootstrap", "allow_proxies": ["product"]},
    )
    ((column, share),) = [(row["column"], row["count"] / row["draws"]) for row in manifest["fallbacks"]]
    assert (column, share) == ("second", pytest.approx(0.5, abs=0.06))


@pytest.mark.parametrize(("count", "warnings"), [(10, 0), (11, 1)])
def test_the_warning_starts_above_one_in_a_thousand(count, warnings):
    fallbacks = Fallbacks()
    fallbacks.counts["edit rule 1", "age"], fallbacks.draws["age"] = count, 10_000
    assert len(list(fallbacks.warnings())) == warnings


@pytest.mark.parametrize("method", ["normal", "cart"])
def test_a_repeated_number_is_not_taken_for_unmixed_chains(tmp_path, method):
    random = np.random.default_rng(1)
    x = random.normal(170, 9, 1_000).round(1)
    frame = pd.DataFrame({"a": x, "b": x, "z": random.normal(size=1_000)}).mask(random.random((1_000, 3)) < 0.3)
    manifest = manifest_of(tmp_path, frame.dropna(how="all"), impute={"m1": 4, "m2": 2, "method": method})
    assert not any("not mixed" in text for text in manifest["plan"]["warnings"])


def test_chains_that_stand_still_are_unmixed_only_if_further_apart_than_chance():
    random = np.random.default_rng(2)
    starts, jitter = random.normal(size=(4, 1)), random.normal(0, 0.01, (4, 8))
    traces = {"near": 0.6 * starts + jitter, "far": 6 * starts + jitter}
    assert unmixed_columns(traces, same_records=True) == ["far"]
