"""An ordinal's quantiles over several copies. test_against_r.py has R's answers."""

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, command, release_of, spec_for

import censussyn as cs

LEVELS = ["none", "primary", "secondary", "degree"]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Schooling has gaps, and does not apply to children. Half of the young have at most primary schooling."""
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("ordinal")
    age = random.choice(["child", "old", "young"], 900)
    young, old = (random.choice(LEVELS, 900, p=p) for p in ([0.2, 0.3, 0.3, 0.2], [0.05, 0.05, 0.1, 0.8]))
    school = pd.Series(np.where(age == "old", old, young)).mask(random.random(900) < 0.1).mask(age == "child", "-")
    columns = {"age": "category", "school": {"type": "ordinal", "levels": LEVELS, "not_applicable": ["-"]}}
    frame = pd.DataFrame({"age": age, "school": school})
    release_of(spec_for(folder, frame, columns=columns, synthesize=None, sample={"fraction": 0.5}), folder / "out")
    return folder / "out"


def test_the_median_is_the_level_at_which_the_pooled_shares_reach_a_half(out):
    release = cs.open_release(out)
    stacked = pd.concat(all_copies(release).values()).query("school in @LEVELS and age == 'young'")
    expected = np.quantile([LEVELS.index(label) + 1 for label in stacked.school], 0.5, method="inverted_cdf")
    table = release.median("school", by="age", details=True).compute().set_index("age")
    assert table.estimate["young"] == expected
    assert table.estimate_label["young"] == LEVELS[expected - 1]
    assert table.loc["old", ["estimate_label", "lower_label", "upper_label", "note"]].tolist() == [*["degree"] * 3, ""]
    assert table[["std_error", "var_sampling", "fmi"]].isna().all(axis=None)
    assert table.n["young"] == pytest.approx(len(stacked) / 6)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_a_level_is_ruled_out_just_where_its_cumulative_shares_interval_says_so(out, level):
    release = cs.open_release(out)
    where = "age == 'young' and school >= 'none'"
    share = release.proportion("school <= 'primary'", where=where, level=level).compute().iloc[0]
    probabilities = np.add.outer([share.lower, share.upper], [-1e-6, 1e-6]).ravel()
    table = release.quantile("school", probabilities, where="age == 'young'", level=level).compute()
    assert (table.lower.tolist(), table.upper.tolist()) == ([2, 2, 2, 3], [2, 3, 3, 3])


def test_an_empty_domain_has_no_level(out):
    release = cs.open_release(out)
    (row,) = release.median("school", where="age == 'old' and age == 'young'").compute().itertuples()
    assert (np.isnan(row.estimate), row.estimate_label, "no sampled record" in row.note) == (True, "", True)
    assert release.median("school", by="age", where="age == 'old' and age == 'young'").compute().empty


def test_the_command_names_the_levels_and_explains_what_it_refuses(out):
    assert "degree" in command("query", out, "median", "school", "--by", "age")[1]
    assert "have no order" in command("query", out, "median", "age")[2]
    assert "no contrast" in command("query", out, "median", "school", "--by", "age", "--contrast", "old - young")[2]
