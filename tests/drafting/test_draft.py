import tomllib

import numpy as np
import pytest
from helpers import command, people

import censussyn as cs


@pytest.fixture
def frame():
    frame = people(900)
    return frame.assign(
        person_id=np.arange(900),
        income=frame.income.mask(frame.index < 9, 9_999_999),
        age=frame.age.mask(frame.index < 5, -9),
        pension=frame.income.where(frame.age >= 65),
        place=[f"0{301 + 100 * (n % 3)}" for n in range(900)],
        code=frame.region.str[0],
        **{'a "b"\\c': "x"},
    )


def test_a_draft_passes_check_and_says_what_it_saw(tmp_path, monkeypatch, frame):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "specs").mkdir()
    frame.to_csv("census.csv", index=False, sep=";", decimal=",")
    assert command("init", "census.csv", "-o", "specs/release.toml")[0] == 0
    text = (tmp_path / "specs" / "release.toml").read_text()
    columns = tomllib.loads(text)["columns"]
    assert "person_id" not in columns
    assert columns["age"] == {"type": "integer", "missing": ["-9"]}
    assert columns["income"] == {"type": "number", "missing": ["9999999"]}
    assert (columns["place"], columns["hours"], columns['a "b"\\c']) == ("category", "number", "category")
    assert columns["pension"]["universe"] == "age >= 65"
    assert '# region: determined by "code"' in text
    assert cs.check("specs/release.toml").gaps["age"] == 5
    assert command("init", "census.csv", "-o", "specs/release.toml")[0] == 2


def test_a_file_without_a_header_gets_names(tmp_path, frame):
    frame.to_csv(tmp_path / "census.csv", index=False, header=False)
    assert len(tomllib.loads(cs.init(tmp_path / "census.csv"))["input"]["names"]) == frame.shape[1]
