"""Exports as the other program reads them."""

import csv
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import command

import censussyn as cs

LONG = "é" * 70
LABELS = {
    "job": {10: "clerk", 25: "nurse", 77: "spy", 78: "unused"},
    "class": {1: "first", 2: "second"},
    "town": {"A": "Alby", "B": "Berg"},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("codes")


@pytest.fixture(scope="module")
def release(folder):
    data = pd.DataFrame({"job": [10.0, 25] * 49 + [10, 77], "class": [1.0, 2] * 50, "town": ["A", "B"] * 50})
    data = data.assign(area=["01", "07"] * 50, pay=[999.0, 12] * 50, rank=[np.nan, -1] * 50, note=["M\r=1+1", "F"] * 50)
    data["x" * 40] = [LONG + "a", LONG + "b"] * 50
    pyreadstat.write_sav(data, folder / "d.sav", variable_value_labels=LABELS)
    columns = dict.fromkeys(data, "category") | {
        "job": {"type": "category", "pool_below": 5, "description": "d" * 100},
        "pay": {"type": "integer", "not_applicable": [999]},
        "rank": {"type": "category", "universe": "town == 'Berg'"},
    }
    spec = {"seed": "a long seed for the tests of codes", "input": {"path": str(folder / "d.sav")}, "survey": {}}
    return cs.run(spec | {"columns": columns}, folder / "out", progress=False)


def exported(release, folder, to, **options):
    with warnings.catch_warnings(record=True, action="always") as seen:
        (path,) = release.export(folder, to, **options)
    return path, [str(each.message) for each in seen]


@pytest.mark.parametrize("to", ["csv", "parquet", "dta", "sav"])
def test_original_codes_are_the_input_s(release, tmp_path, to):
    path, said = exported(release, tmp_path, to, codes="original")
    if to in ("dta", "sav"):
        found, described = getattr(pyreadstat, f"read_{to}")(path)
        assert described.variable_value_labels["job"] == {10: "clerk", 25: "nurse", 999: "other"}
    else:
        found = pd.read_csv(path, dtype={"area": str}) if to == "csv" else pd.read_parquet(path)
    copy = release.frame().compute()
    assert found.job.tolist() == [{"clerk": 10, "nurse": 25, "other": 999}[label] for label in copy.job]
    assert found.town.tolist() == [label[0] for label in copy.town]
    assert found.pay.tolist() == copy.pay.fillna(999).tolist()
    assert set(found.area) == ({1, 7} if to in ("dta", "sav") else {"01", "07"})
    assert found["rank"].fillna(0).tolist() == [-1 * (town == "Berg") for town in copy.town]
    assert not any("--codes" in text for text in said)
    assert any("only integers" in text and "'town'" in text for text in said) == (to == "dta")


def test_only_the_codes_of_released_labels_are_stored(release):
    assert release.dataset.job.attrs["input_codes"] == {"clerk": "10", "nurse": "25"}


def test_stata_s_format_and_notices(release, tmp_path):
    path, (renumbered, renamed, cut) = exported(release, tmp_path, "dta")
    assert b"<release>118" in path.read_bytes()[:40]
    assert (
        "'job'" in renumbered and "'area'" in renumbered and "'class'" not in renumbered and "'note'" not in renumbered
    )
    assert "x" * 40 in renamed and "'job'" in cut
    found, copy = pd.read_stata(path), release.frame().compute()
    assert found["class"].tolist() == copy["class"].tolist() and found["x" * 32].tolist() == copy["x" * 40].tolist()


def test_labels_that_spss_cuts_stay_apart(release, tmp_path):
    path, said = exported(release, tmp_path, "sav")
    labels = pyreadstat.read_sav(path)[1].variable_value_labels["x" * 40]
    assert labels == {1: "é" * 58 + " (1)", 2: "é" * 58 + " (2)"}
    assert "x" * 40 in said[-1] and "cut" in said[-1]


def test_csv_cells(release, tmp_path):
    path, said = exported(release, tmp_path, "csv")
    with path.open(newline="", encoding="utf-8") as file:
        found = {(row["pay"], row["rank"], row["note"]) for row in csv.DictReader(file)}
    assert found == {("", "not applicable", "M\r=1+1"), ("12", "-1", "F")} and not said


def test_the_command_links_records_and_warns(release, folder, tmp_path):
    code, _, said = command("export", folder / "out/release", tmp_path, "--to=dta", "--record-id", "--stacked")
    assert code == 0 and "warning: The codes of 'job'" in said
    assert pd.read_stata(tmp_path / "copies.dta")["_record"].tolist() == list(range(1, 101))
