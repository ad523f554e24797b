"""Item nonresponse. Its chances depend only on columns that have no gaps, so the gaps are missing at random."""

import numpy as np

from censussyn.studies.national.country import Country
from censussyn.studies.national.families import Families
from censussyn.studies.national.shapes import bump, happens, ramp
from censussyn.studies.national.variables import CHILD, FLAT, Variables, with_totals


def with_gaps(country: Country, families: Families, truth: Variables, random: np.random.Generator) -> Variables:
    age, abroad = truth["age"], truth["born_abroad"]
    place = 0.6 + 0.8 * ramp(country.nonresponse[families.area], 0, 0.7)
    by_proxy = truth["role"] >= CHILD
    chances = {
        "education": 0.03 + 0.05 * abroad + 0.06 * ramp(age, 70, 6) + 0.08 * families.in_institution,
        "occupation": 0.04 + 0.06 * by_proxy + 0.04 * abroad,
        "hours": 0.035 + 0.08 * (truth["weeks"] < 52) + 0.04 * by_proxy,
        "wage": 0.04 + (truth["weeks"] > 0) * (0.06 + 0.05 * by_proxy + 0.04 * truth["sex"] * bump(age, 50, 15)),
        "interest": 0.04 + 0.09 * ramp(age, 60, 8),
        "tenure": 0.03 + 0.05 * (truth["dwelling"] == FLAT) * (1 + (truth["settlement"] == 3)),
    }
    gaps = {name: happens(random, place * chance) for name, chance in chances.items()}
    gaps["tenure"] = families.shared(gaps["tenure"])
    return with_totals(truth | {name: np.where(gap, np.nan, truth[name]) for name, gap in gaps.items()})
