"""The example specifications on real data. The checks are plain pandas, and share nothing with the rules engine."""

import pandas as pd
import pytest
from helpers import DATA, SEED, all_copies, example, needs_data, release_of

pytestmark = [needs_data, pytest.mark.usefixtures("usual_blocks")]


def copies_of(name, folder):
    spec = example(name) | {"seed": SEED, "output": {"populations": False}}
    spec["impute"] = {"m1": 2} if "survey" in spec else {"m1": 2, "m2": 2}
    return all_copies(release_of(spec, folder)).values()


def count(violations):
    return {name: int(rows.sum()) for name, rows in violations.items() if rows.any()}


def test_acs_excerpt(tmp_path):
    source = pd.read_csv(DATA / "acs-excerpt" / "national2019.csv", dtype=str)
    groups = dict(zip(source.INDP, source.INDP_CAT, strict=True))
    for c in copies_of("acs-excerpt", tmp_path):
        violations = {
            "marital status": (c.MSP == "N") != (c.AGEP < 15),
            "income": c.PINCP.isna() != (c.AGEP < 15),
            "education": (c.EDU == "N") != (c.AGEP < 3),
            "difficulties": ((c.DREM == "N") != (c.AGEP < 5)) | ((c.DPHY == "N") != (c.AGEP < 5)),
            "children": (c.NOC.isna() != (c.HOUSING_TYPE != "1")) | (c.NOC >= c.NPF),
            "child labour": (c.AGEP < 16) & (c.INDP_CAT != "N"),
            "child veterans": (c.AGEP < 17) & (c.DVET != "N"),
            "nesting": c.INDP.astype(str).map(groups) != c.INDP_CAT.astype(str),
            "age": ~c.AGEP.between(0, 90),
            "age group": c.AGE_GROUP.astype(str)
            != pd.cut(c.AGEP, [-1, 17, 64, 99], labels=["child", "adult", "senior"]),
            "gaps": c.DVET == "6",
            "rare races": c.RAC1P.map(source.RAC1P.value_counts()).astype(float) < 30,
        }
        assert count(violations) == {}
        assert (c.AGEP < 15).mean() == pytest.approx((source.AGEP.astype(int) < 15).mean(), abs=0.005)


@pytest.mark.slow
def test_census_income(tmp_path):
    for c in copies_of("census-income", tmp_path):
        child = c.age < 15
        violations = {
            "education": (c.education == "Children") != child,
            "married children": child & (c.marital_status != "Never married"),
            "working children": child & ((c.hourly_wage != 0) | (c.weeks_worked != 0)),
            "parents": (c.age >= 18) & (c.parents_present != "Not in universe"),
            "wages": (c.hourly_wage > 0) & (c.union_member == "Not in universe"),
            "gaps": (c[["birthplace", "father_birthplace", "mother_birthplace", "previous_state"]] == "?").any(axis=1),
        }
        assert count(violations) == {}
        assert (c.shape[1], 0.22 < child.mean() < 0.25) == (44, True)


def test_acs_households(tmp_path):
    for c in copies_of("acs-households", tmp_path):
        homes = c.groupby("serialno")
        violations = {
            "whole households": homes.np.transform("size") != c.np,
            "shared columns": (homes[["np", "veh", "fincp"]].nunique(dropna=False) > 1).any(axis=1),
            "wages": (c.wagp.isna() != (c.agep < 15)) | (c.wagp < 0),
            "lone children": (c.np == 1) & (c.agep < 15),
        }
        assert count(violations) == {}
        assert sorted(homes.groups) == list(range(1, 504))
