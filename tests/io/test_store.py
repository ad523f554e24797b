import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, people, release_of, spec_for, stored

import censussyn as cs
from censussyn.io.store import SHARDED_FORMAT_VERSION

FIXTURES = ROOT / "tests" / "fixtures"


def test_columns_are_stored_at_the_depth_at_which_they_vary(out, tmp_path):
    for name in ("release/sample.zarr", "confidential/populations.zarr"):
        dataset = stored(out, name)
        assert dataset.age.dims == ("record",)
        assert dataset.income.dims == dataset.job.dims == ("l", "i", "j", "record")
        assert dataset.sel(l=2, i=1, j=1).income.shape == dataset.age.shape
        assert (dataset.job.dtype, dataset.job.categories) == (np.int8, ["clerk", "farmer", "nurse"])
        assert not dataset.isnull().to_dataarray().any()
    release_of(spec_for(tmp_path, synthesize={"columns": ["income"], "redraw_gaps": False}), tmp_path / "out")
    assert stored(tmp_path / "out").job.dims == ("l", "i", "record")


def test_awkward_column_names_keep_working(tmp_path):
    names = {"region": "l", "sex": "a/b", "age": "record", "hours": "Âge net", "job": "2020", "income": "j"}
    frame = people(600).rename(columns=names)
    spec = spec_for(tmp_path, frame, synthesize={"columns": ["j"]}, sample={"fraction": 0.5, "strata": ["l"]})
    release = release_of(spec, tmp_path / "out")
    assert list(release.frame().columns) == [*names.values(), "_stratum", "_weight"]
    assert release.mean("j", by="a/b", where="record > 30").compute()["a/b"].tolist() == ["F", "M"]
    terms = release.ols("j ~ `Âge net` + `2020`").compute().term.tolist()
    assert terms == ["Intercept", "Âge net", "2020[T.farmer]", "2020[T.nurse]"]
    assert stored(tmp_path / "out").sizes["j"] == 3


@pytest.mark.parametrize("harm", ["remove", "flip a bit"])
def test_a_harmed_chunk_fails_a_query(out, tmp_path, harm):
    chunk = shutil.copytree(out / "release", tmp_path / "release") / "sample.zarr" / "age" / "c" / "1"
    data = chunk.read_bytes()
    chunk.unlink() if harm == "remove" else chunk.write_bytes(data[:40] + bytes([data[40] ^ 1]) + data[41:])
    with pytest.raises(cs.InputError, match=r"incomplete|damaged"):
        cs.open_release(tmp_path / "release").mean("age").compute()


def test_a_later_format_is_refused(out, tmp_path):
    path = shutil.copytree(out / "release", tmp_path / "release") / "sample.zarr" / "zarr.json"
    described = json.loads(path.read_text())
    described["attributes"]["format_version"] = SHARDED_FORMAT_VERSION + 1
    path.write_text(json.dumps(described))
    with pytest.raises(cs.InputError, match="Upgrade"):
        cs.open_release(tmp_path / "release")


def test_an_output_of_format_1_opens_whole(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-1.zip", tmp_path)
    release, populations = cs.open_release(tmp_path / "release"), cs.open_populations(tmp_path)
    copy = release.frame(1, 1, 1).compute()
    expected = pd.read_csv(tmp_path / "copy-1-1-1.csv")
    pd.testing.assert_frame_equal(copy, expected, check_dtype=False, check_categorical=False)
    answer = release.mean("income", by="sex").compute().drop(columns="note")
    pd.testing.assert_frame_equal(answer, pd.read_csv(tmp_path / "mean-income-by-sex.csv"))
    again = populations.sample(0.5, strata="region").mean("income", by="sex").compute().drop(columns="note")
    pd.testing.assert_frame_equal(again, answer)
