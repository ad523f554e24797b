import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from filelock import FileLock
from helpers import SEED, people, release_of, spec_for, stored

import censussyn as cs
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline import run
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.planning import subsamples
from censussyn.spec.model import Spec
from censussyn.synthesis import model_set


def test_workers_and_stored_populations_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(subsamples, "SUBSAMPLE_RECORDS", (700, 700))
    monkeypatch.setattr(model_set, "DONORS", (900, 900))
    spec = spec_for(tmp_path)
    spec["columns"]["hours"] = {"type": "number", "impute": "normal"}
    release_of(spec, tmp_path / "threads")
    release_of(spec, tmp_path / "two", workers=2)
    release_of(spec | {"output": {"populations": False}}, tmp_path / "one", workers=1)
    for other in ("one", "two"):
        xr.testing.assert_identical(stored(tmp_path / "threads"), stored(tmp_path / other))
    name = "confidential/populations.zarr"
    xr.testing.assert_identical(stored(tmp_path / "threads", name), stored(tmp_path / "two", name))
    with pytest.raises(cs.InputError, match="no populations"):
        cs.open_populations(tmp_path / "one")


def test_without_a_seed_runs_differ_and_the_stored_seed_repeats_one(tmp_path):
    for name in ("first", "second"):
        release_of(spec_for(tmp_path, seed=None), tmp_path / name)
    assert not stored(tmp_path / "first").equals(stored(tmp_path / "second"))
    release_of(spec_for(tmp_path, seed=(tmp_path / "first/confidential/seed").read_text()), tmp_path / "again")
    xr.testing.assert_identical(stored(tmp_path / "first"), stored(tmp_path / "again"))


def test_a_release_in_memory_is_the_stored_one(out, tmp_path):
    spec = Spec.model_validate(spec_for(tmp_path))
    in_memory = release_in_memory(spec, census_of(people(), spec), SEED)
    for copy in [(0, 0, 0), (2, 1, 1)]:
        pd.testing.assert_frame_equal(
            in_memory.frame(*copy).compute(), cs.open_release(out).frame(*copy).compute(), check_categorical=False
        )


def test_an_output_is_replaced_only_when_asked_and_only_by_a_whole_one(tmp_path):
    folder = tmp_path / "out"
    release_of(spec_for(tmp_path), folder)
    (folder / "notes.txt").write_text("mine")
    before = stored(folder)
    with pytest.raises(cs.InputError, match="--overwrite"):
        release_of(spec_for(tmp_path, seed=None), folder)
    with pytest.raises(cs.InputError, match="m1 = 1"):
        release_of(spec_for(tmp_path, impute={"m1": 1}), folder, overwrite=True)
    xr.testing.assert_identical(stored(folder), before)
    release_of(spec_for(tmp_path, seed=None), folder, overwrite=True)
    assert not stored(folder).equals(before)
    assert {path.name for path in folder.iterdir()} == {"confidential", "release", "notes.txt"}


def test_someone_elses_folder_is_never_overwritten(tmp_path):
    (tmp_path / "out" / "release").mkdir(parents=True)
    (tmp_path / "out" / "release" / "thesis.txt").write_text("mine")
    with pytest.raises(cs.InputError, match="not made by censussyn"):
        release_of(spec_for(tmp_path), tmp_path / "out", overwrite=True)
    assert (tmp_path / "out" / "release" / "thesis.txt").exists()


@pytest.mark.parametrize("stage", ["fit-replacements", "sample"])
def test_a_failed_run_leaves_no_release_and_continues(out, tmp_path, monkeypatch, stage):
    spec, folder, work = spec_for(tmp_path), tmp_path / "out", run.STAGES[stage]

    def fail(job):
        work(job)
        raise OSError("the disk broke")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="the disk broke"):
        patch.setitem(run.STAGES, stage, fail)
        release_of(spec, folder)
    assert [path.name for path in folder.iterdir()] == ["confidential"]
    with pytest.raises(cs.InputError, match="no release"):
        cs.open_release(folder)
    with pytest.raises(cs.InputError, match="unfinished run with another specification"):
        release_of(spec | {"impute": {"m1": 4}}, folder)
    monkeypatch.setitem(run.STAGES, "ingest", None)
    release_of(spec, folder)
    xr.testing.assert_identical(stored(folder), stored(out))


def test_bad_input_leaves_nothing_behind(tmp_path):
    with pytest.raises(cs.InputError):
        release_of(spec_for(tmp_path, impute={"m1": 1}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_second_run_into_the_same_folder_is_refused(tmp_path):
    (tmp_path / "out").mkdir()
    with FileLock(tmp_path / "out" / ".lock"), pytest.raises(cs.InputError, match="Another run"):
        release_of(spec_for(tmp_path), tmp_path / "out")


def test_the_manifest_records_the_run_without_the_seed(out):
    text = (out / "confidential" / "manifest.json").read_text()
    assert SEED not in text
    manifest = json.loads(text)
    assert list(manifest["stages"]) == list(run.STAGES)
    assert manifest["plan"]["selected"] == np.sum(people().age >= 40)
