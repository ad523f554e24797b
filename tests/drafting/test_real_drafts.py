"""A draft of a real file, with only the columns to replace filled in, gives no child an adult's answers."""

import json

import pytest
from helpers import DATA, all_copies, command, needs_data

import censussyn as cs

# For each file: the arguments of `init`, its age, the columns to replace, and the youngest age with an answer to each
# of some questions. Where age is replaced, so is whatever the warnings say would give it away.
FILES = {
    "popstan": (
        [DATA / "popstan/popstan.dat", "--codebook", DATA / "popstan/dictionary-8.dcf"],
        "P04_AGE",
        ["P10_HIGH_GR"],
        {"P10_HIGH_GR": 5, "P09_ATTEND": 5, "P15_OCC": 10, "P17_WK_STATUS": 10, "P18_BORN": 10},
    ),
    # This extract has no question for adults alone, so it shows only that the draft runs, with its design.
    "ipums": ([DATA / "ipums-hierarchical/cps_00421.dat.gz"], "AGE", ["AGE"], {}),
    "eusilc": (
        [DATA / "eusilc/eusilc.RData"],
        "age",
        ["age", "pl030", "pb220a", *(f"py{code:03}n" for code in (10, 50, 90, 100, 110, 120, 130, 140))],
        {"pl030": 16, "pb220a": 16, "py010n": 16},
    ),
    "acs": (
        [DATA / "acs-excerpt/national2019.csv"],
        "AGEP",
        ["AGEP", "MSP", "EDU", "PINCP", "PINCP_DECILE", "POVPIP", "DREM", "DPHY", "SEX"],
        {"MSP": 15, "PINCP": 15, "INDP": 16},
    ),
}
CHILDRENS_ANSWERS = ["not applicable", "N", "Never Married"]


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_no_child_has_an_adult_s_answers(tmp_path, name):
    arguments, age, replaced, youngest = FILES[name]
    status, draft, errors = command("init", *arguments)
    assert status == 0, errors
    assert ("\n[households]" in draft, "\n[survey]" in draft) == (name != "acs", name != "popstan")
    assert "\nmax_gain_over_guess" in draft
    draft = draft.replace("m1 = 5", "m1 = 2").replace("m2 = 3", "m2 = 2")
    chosen = f"[synthesize]\ncolumns = {json.dumps(replaced)}\nm3 = 2\n[output]\npopulations = false\n"
    (tmp_path / "release.toml").write_text(f'seed = "a seed for the drafts of real files"\n{draft}{chosen}')
    status, _, errors = command("run", tmp_path / "release.toml", "-o", tmp_path / "out", "--quiet")
    assert status == 0, errors
    for copy in all_copies(cs.open_release(tmp_path / "out"), [age, *youngest]).values():
        assert 0.1 < (copy[age] < 15).mean() < 0.6
        for column, limit in youngest.items():
            answered = copy[column].notna() & ~copy[column].isin(CHILDRENS_ANSWERS)
            assert answered.any()
            assert not answered[copy[age] < limit].any(), column
