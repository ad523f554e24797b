"""Someone who can write to `confidential/` can't make the agency run their code."""

import json
import pickle
import shutil

import numpy as np
import pytest
from helpers import people, release_of, spec_for

import censussyn as cs
from censussyn.errors import Damaged, Stopped
from censussyn.ingest.parsing import ParsedBatch
from censussyn.io import scratch
from censussyn.io.readers.cells import Parsed
from censussyn.io.signing import Signer
from censussyn.pipeline import run


class Planted:
    """Makes a file when it is unpickled."""

    def __init__(self, mark):
        self.mark = mark

    def __reduce__(self):
        return self.mark.touch, ()


@pytest.fixture(autouse=True)
def own_key(tmp_path, monkeypatch):
    monkeypatch.delenv("CENSUSSYN_KEY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


def test_records_come_back_as_they_were_saved(tmp_path):
    values = np.arange(12.0).reshape(3, 4).T
    cells = {"a\n": Parsed(np.array([1, 0], "int8"), ["x", "é"], {"f": np.zeros((0, 2), bool)}, matched={"9"})}
    scratch.save(tmp_path / "file", {"batch": ParsedBatch(cells, values, None), "rows": range(2, 5)})
    found = scratch.load(tmp_path / "file")
    parsed = found["batch"].cells["a\n"]
    np.testing.assert_array_equal(found["batch"].origins, values, strict=True)
    np.testing.assert_array_equal(parsed.values, cells["a\n"].values, strict=True)
    assert (parsed.labels, parsed.matched, parsed.faults["f"].shape) == (["x", "é"], {"9"}, (0, 2))
    assert (found["rows"], found["batch"].keys) == (range(2, 5), None)


def test_a_file_of_records_can_hold_nothing_else(tmp_path):
    outlines = [[["Path", ["dict", []]], []], [["array", 0], [["O", [1]]]], [["array", 0], [["<f8", [99]]]]]
    forged = [json.dumps(outline).encode() + b"\n" + bytes(64) for outline in outlines]
    for data in (pickle.dumps(Planted(tmp_path / "ran")), *forged):
        (tmp_path / "file").write_bytes(data)
        with pytest.raises(Damaged, match="altered"):
            scratch.load(tmp_path / "file")
    assert not (tmp_path / "ran").exists()


def test_a_signature_holds_for_one_key_scope_and_name(tmp_path):
    Signer.of_user(pytest.fail).within("run").save(tmp_path / "a", [1])
    user = Signer.of_user(pytest.fail)
    assert user.within("run").load(tmp_path / "a") == [1]
    assert (tmp_path / "state/censussyn/key").stat().st_mode & 0o077 == 0
    shutil.copy(tmp_path / "a", tmp_path / "b")
    for signer, name in ((user.within("run"), "b"), (user.within("other"), "a"), (Signer(b"k").within("run"), "a")):
        with pytest.raises(Damaged, match="another key"):
            signer.load(tmp_path / name)


def test_no_home_warns_and_a_short_key_is_refused(tmp_path, monkeypatch):
    (tmp_path / "state").touch()
    Signer.of_user((warnings := []).append)
    assert "Set CENSUSSYN_KEY" in warnings[0]
    monkeypatch.setenv("CENSUSSYN_KEY", "short")
    with pytest.raises(Stopped, match="at least 32"):
        Signer.of_user(pytest.fail)


def test_a_continued_run_loads_only_what_it_signed(tmp_path, monkeypatch):
    spec, out, stage = spec_for(tmp_path, people(400), sample={"fraction": 0.5}), tmp_path / "out", "populations"
    whole = run.STAGES[stage]

    def stop_at_the_end(job):
        whole(job)
        raise Stopped("Interrupted.")

    with monkeypatch.context() as patch, pytest.raises(Stopped, match="Interrupted"):
        patch.setitem(run.STAGES, stage, stop_at_the_end)
        release_of(spec, out)
    key = (tmp_path / "state/censussyn/key").read_text()
    assert not any(key.encode() in path.read_bytes() for path in out.rglob("*") if path.is_file())

    for pattern in ("scratch/*/plan", "scratch/*/stages/populations/journal/*/0", "models/0.pickle"):
        (path,) = (out / "confidential").glob(pattern)
        signed = path.read_bytes()
        path.write_bytes(pickle.dumps(Planted(tmp_path / "ran")) + signed[-32:])
        with pytest.raises(Stopped, match="altered"):
            release_of(spec, out)
        path.write_bytes(signed)
    assert not (tmp_path / "ran").exists()

    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another machine"))
    with pytest.raises(Stopped, match="another key"):
        release_of(spec, out)
    monkeypatch.setenv("CENSUSSYN_KEY", key)
    assert release_of(spec, out).verify()


@pytest.mark.slow
def test_assess_loads_no_model_and_finds_what_the_run_found(tmp_path):
    spec = spec_for(tmp_path, people(400), sample={"fraction": 0.5}, assess={"keys": ["age", "sex", "job"]})
    release_of(spec, out := tmp_path / "out")
    before = json.loads((out / "confidential/assessment.json").read_text())
    (out / "confidential/models/0.pickle").write_bytes(pickle.dumps(Planted(tmp_path / "ran")))
    assert cs.assess(out, progress=False).findings["headlines"] == before["headlines"]
    assert not (tmp_path / "ran").exists()


def test_a_file_is_signed_while_a_profiler_holds_the_signing_frame(tmp_path, monkeypatch):
    held, sign = [], Signer._signature

    def remembering(signer, path, data):
        held.append(data)
        return sign(signer, path, data)

    monkeypatch.setattr(Signer, "_signature", remembering)
    (signer := Signer(bytes(32))).save(tmp_path / "models", [1, 2])
    assert signer.load(tmp_path / "models") == [1, 2]
