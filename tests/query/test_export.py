import json
import re
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import ROOT, command, people, release_of, skip_without_r, spec_for

import censussyn as cs

FORMULAS = {"clerk": "=1+1", "farmer": "@cmd", "nurse": "-Größe"}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    frame = people(900).replace({"job": FORMULAS}).rename(columns={"hours": "+hours a/b", "sex": "l", "age": "in"})
    spec = spec_for(folder, frame, synthesize={"columns": ["income"], "m3": 2}, sample={"fraction": 0.7})
    return release_of(spec, folder / "out")


def read(path):
    if path.suffix == ".sav":
        return pyreadstat.read_sav(path, apply_value_formats=True)[0]
    return {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".dta": pd.read_stata}[path.suffix](path)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("to", ["csv", "parquet", "dta", "sav"])
def test_an_export_holds_the_copies_with_labels_and_weights(release, tmp_path, to, stacked):
    files = release.export(tmp_path, to, stacked=stacked)
    assert len(files) == (1 if stacked else 12)
    codebook = pd.read_csv(tmp_path / "codebook.csv").drop_duplicates("column")
    found, expected = read(files[-1]), release.frame(2, 1, 1).compute().reset_index(drop=True)
    found = found.rename(columns=dict(zip(codebook.variable, codebook.column.str.lstrip("'"), strict=True)))
    if stacked:
        assert len(found) == 12 * 630
        found = found[(found._l == 2) & (found.i == 1) & (found.j == 1)].reset_index(drop=True)
    if to == "csv":
        assert set(found.job) == {"'" + label for label in FORMULAS.values()}
        found["job"] = found.job.str[1:]
    for name in expected:
        assert found[name].tolist() == pytest.approx(expected[name].tolist()), name
    with pytest.raises(cs.InputError, match="--overwrite"):
        release.export(tmp_path, to, stacked=stacked)


def test_the_manuals_r_script_and_pool_give_the_releases_own_answer(tmp_path):
    skip_without_r()
    release = release_of(spec_for(tmp_path, sample={"fraction": 0.1}), tmp_path / "out")
    assert command("export", tmp_path / "out/release", tmp_path / "export", "--stacked")[0] == 0
    (script,) = re.findall("```r\n(.*?)```", (ROOT / "docs" / "other-tools.md").read_text(), re.DOTALL)
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=tmp_path, check=True)
    printed = command(
        "pool", tmp_path / "estimates.csv", "--rule=census", "--fraction=0.1", "--df=299", "--format=json"
    )
    columns = ["estimate", "std_error", "df"]
    np.testing.assert_allclose(pd.DataFrame(json.loads(printed[1]))[columns], release.mean("income").compute()[columns])
