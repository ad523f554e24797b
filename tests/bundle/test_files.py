"""What a bundle holds, and what the command refuses."""

import hashlib
import html
import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from browsing import LABEL, NAME
from helpers import all_copies, command, people, release_of, spec_for, types_of

import censussyn as cs
from censussyn.bundle import writing
from censussyn.io.writers.tables import spreadsheet_safe

DDI = {"": "ddi:codebook:2_5"}
LABELS = [LABEL, "=1+1", "NA", 'O\'Neil, "x" \\', "Côte", "007", '"); stop("run']


@pytest.fixture(scope="module")
def odd(tmp_path_factory, small_blocks):
    """A release with labels that a browser, a spreadsheet or R might run or convert, and its bundle's folder."""
    folder, frame, random = tmp_path_factory.mktemp("odd"), people(1_200), np.random.default_rng(1)
    frame = frame[["region", "age", "hours", "income"]].assign(**{NAME: random.choice(LABELS, len(frame))})
    frame["born"] = (pd.Timestamp("1990-01-01") + pd.to_timedelta(random.integers(0, 1000, len(frame)), "D")).date
    frame["net pay"] = frame.pop("income").where(frame.age < 70)
    columns = types_of(frame) | {
        "born": "date",
        "net pay": {"type": "number", "universe": "age < 70", "description": "Yearly <b>earnings</b>"},
    }
    tables = {"impute": {"m1": 2, "m2": 2}, "synthesize": {"m3": 2, "columns": ["hours"], "where": "age >= 40"}}
    spec = spec_for(folder, frame, columns=columns, sample={"strata": ["region"], "fraction": 0.5}, **tables)
    spec["input"]["missing"] = [""]
    release = release_of(spec, folder / "out")
    shutil.rmtree(folder / "out" / "confidential")
    (folder / "census.csv").unlink()
    status, printed, errors = command("bundle", folder / "out", folder / "bundle", "--also", "parquet")
    assert status == 0, errors
    assert hashlib.sha256((folder / "bundle" / "SHA256SUMS").read_bytes()).hexdigest() in printed
    return release, folder / "bundle"


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_every_file_has_its_checksum_and_none_tells_of_the_run(odd):
    files = contents(odd[1])
    listed = dict(line.split("  ")[::-1] for line in files.pop("SHA256SUMS").decode().splitlines())
    assert listed == {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    assert [name for name, data in files.items() if str(odd[1].parent).encode() in data or b"a seed" in data] == []


def test_the_files_hold_the_copies_with_a_record_number(odd):
    release, folder = odd
    for (l, i, j), copy in all_copies(release).items():
        name = f"copy-l{l}-i{i}-j{j}"
        text = pd.read_csv(folder / "csv" / f"{name}.csv", dtype={NAME: str}, keep_default_na=False, na_values="")
        parquet = pd.read_parquet(folder / "parquet" / f"{name}.parquet")
        assert list(text[NAME]) == list(map(spreadsheet_safe, copy[NAME]))
        assert list(parquet[NAME]) == list(copy[NAME])
        for found in (text, parquet):
            assert list(found._record) == list(range(1, len(copy) + 1))
            np.testing.assert_allclose(*(each[["hours", "net pay", "_weight"]] for each in (found, copy)), rtol=1e-14)


def test_the_ddi_codebook_describes_the_files(odd):
    root = ElementTree.parse(odd[1] / "codebook.xml").getroot()
    assert (root.tag, root.get("version")) == ("{ddi:codebook:2_5}codeBook", "2.5")
    files = [file.get("URI") for file in root.findall("fileDscr", DDI)]
    assert files == sorted(f"csv/{path.name}" for path in (odd[1] / "csv").iterdir())
    copy = pd.read_csv(odd[1] / files[0], dtype=str, keep_default_na=False)
    assert root.findtext("fileDscr/fileTxt/dimensns/caseQnty", namespaces=DDI) == str(len(copy))
    variables = {variable.get("name"): variable for variable in root.findall("dataDscr/var", DDI)}
    assert list(variables) == list(copy)

    def texts(name, path):
        return [element.text for element in variables[name].findall(path, DDI)]

    assert set(texts(NAME, "catgry/labl")) == set(LABELS)
    assert set(texts(NAME, "catgry/catValu")) == set(copy[NAME])
    assert texts("net pay", "labl") == ["Yearly <b>earnings</b>"]
    assert texts("age", "universe") == ["All records"]
    assert texts("net pay", "universe") == ["Records for which age < 70. Others have an empty cell."]
    assert texts("age", "imputation") == ["unchanged"]
    assert texts("hours", "imputation") == ["gaps filled; replaced for some or all records"]
    assert variables["born"].find("valrng/range", DDI).attrib == {"min": copy.born.min(), "max": copy.born.max()}
    assert variables["hours"].get("wgt-var") == variables["_weight"].get("ID")
    # The schema's order.
    order = ["labl", "imputation", "valrng", "universe", "catgry", "varFormat"]
    for variable in variables.values():
        places = [order.index(child.tag.partition("}")[2]) for child in variable]
        assert places == sorted(places)


def test_the_codebooks_page_shows_labels_as_text(odd):
    page = (odd[1] / "codebook.html").read_text(encoding="utf-8")
    assert not {"script", "img", "b", "link"} & set(re.findall(r"<(\w+)", page))
    assert all(text in html.unescape(page) for text in [*LABELS, NAME, "Yearly <b>earnings</b>"])


def test_the_check_estimates_are_the_releases_own(odd):
    checks, figures = pd.read_csv(odd[1] / "checks.csv"), ["estimate", "std_error", "df", "lower", "upper"]
    assert set(checks.statistic) == {"total", "mean", "ratio", "slope", "share"}
    np.testing.assert_allclose(checks[figures][:1], odd[0].total(checks.column[0]).compute()[figures])
    np.testing.assert_allclose(checks.filter(like="var_").sum(axis=1), checks.std_error**2)


@pytest.mark.slow
def test_the_readmes_r_runs_and_labels_stay_text_in_r(odd, run_r, tmp_path):
    first, more = re.findall("```r\n(.*?)```", (odd[1] / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    assert len(first.splitlines()) <= 5
    labels = "writeLines(levels(release$copies[[8]][[commandArgs(TRUE)[1]]]), commandArgs(TRUE)[2], useBytes = TRUE)"
    printed = run_r(odd[1], f"{first}{more}{labels}\nprint(ls())", NAME, tmp_path / "labels")
    assert f"All {len(pd.read_csv(odd[1] / 'checks.csv'))} check estimates agree" in printed
    assert f"{odd[0].mean('hours').compute().estimate[0]:.5f}" in printed
    assert re.search(r'"check_release" +"pool_release" +"read_release" +"release" *\n', printed)
    assert set((tmp_path / "labels").read_text(encoding="utf-8").splitlines()) == set(LABELS)


@pytest.mark.slow
def test_r_refuses_a_changed_bundle_and_bad_arguments(odd, run_r, tmp_path):
    shutil.copytree(odd[1], tmp_path / "changed")
    with (tmp_path / "changed" / "csv" / "copy-l1-i0-j1.csv").open("a") as file:
        file.write("\n")
    shutil.copytree(odd[1], tmp_path / "wrong")
    checks = pd.read_csv(odd[1] / "checks.csv", dtype=str, keep_default_na=False)[:1]
    checks.assign(df="1").to_csv(tmp_path / "wrong" / "checks.csv", index=False)
    refusals = {
        'read_release("changed")': "copy-l1-i0-j1.csv is missing or has been changed",
        'read_release(".")': "There is no bundle in that folder",
        'read_release("wrong", columns = "hour")': "There is no column 'hour'",
        'read_release("wrong", single_cluster = "remove")': "single_cluster must be",
        'check_release(read_release("wrong"))': "differ from checks.csv in row 1",
        'pool_release(read_release("wrong"), identity, level = 95)': "between 0 and 1",
    }
    printed = run_r(tmp_path, "\n".join(['source("wrong/censussyn.R")', *(f"try({call})" for call in refusals)]))
    assert [reason for reason in refusals.values() if reason not in printed] == []


def test_a_folder_with_anything_else_in_it_is_refused(odd, tmp_path):
    release, folder = odd[1].parent / "out" / "release", shutil.copytree(odd[1], tmp_path / "bundle")
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "README.md").write_text("mine")
    (shutil.copytree(odd[1], tmp_path / "mixed") / "census.csv").write_text("confidential")
    before = contents(tmp_path)
    refusals = {
        (release, folder): "pass --overwrite",
        (release, tmp_path / "own", "--overwrite"): "README.md, which is not part of a bundle",
        (release, tmp_path / "mixed", "--overwrite"): "census.csv, which is not part of a bundle",
        (release, tmp_path / "own" / "README.md"): "a folder of its own",
        (release, release / "bundle"): "a folder of its own",
        (tmp_path / "own", tmp_path / "new"): "There is no release",
    }
    for arguments, reason in refusals.items():
        status, _, errors = command("bundle", *arguments)
        assert (status, reason in errors) == (2, True), errors
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_overwriting_leaves_nothing_of_the_earlier_bundle(odd, tmp_path):
    folder = shutil.copytree(odd[1], tmp_path / "bundle")
    assert command("bundle", odd[1].parent / "out", folder, "--overwrite", "--also", "dta", "sav")[0] == 0
    assert {path.name for path in folder.iterdir() if path.is_dir()} == {"csv", "dta", "sav", "metadata"}
    assert contents(folder / "csv") == contents(odd[1] / "csv")
    assert len(pd.read_stata(folder / "dta" / "copy-l1-i1-j1.dta")) == odd[0]._store.records


def test_a_failure_leaves_no_part_of_a_bundle(odd, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("the disk is full")

    monkeypatch.setattr(writing, "ddi_codebook", fail)
    with pytest.raises(OSError, match="the disk is full"):
        writing.write_bundle(odd[0]._store, tmp_path / "new" / "bundle")
    assert list(tmp_path.iterdir()) == []


def test_labels_that_csv_would_write_alike_are_refused(odd, tmp_path):
    store = odd[0]._store
    twins = replace(store.columns["region"], labels=("=a", "'=a", "b"))
    with pytest.raises(cs.InputError, match="would write the two alike"):
        writing.write_bundle(replace(store, columns=store.columns | {"region": twins}), tmp_path)
