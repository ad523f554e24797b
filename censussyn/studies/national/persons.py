"""What a person is, apart from work and money."""

import numpy as np

from censussyn.studies.national.country import Country
from censussyn.studies.national.families import Families
from censussyn.studies.national.shapes import bump, choose, happens, ramp
from censussyn.studies.national.variables import CHILD, COHABITING, MARRIED, NEVER, WORKING_AGE, Variables

_HIGHEST_EDUCATION_FROM = [11, 17, 19, 21, 24]
"""The least age for each level after the first."""


def draw_persons(country: Country, families: Families, random: np.random.Generator) -> Variables:
    age, area, status, count = families.age, families.area, families.status, len(families.age)
    immigrant_family = families.shared(random.random(count)) < country.group_abroad[families.group]
    abroad = happens(random, np.where(immigrant_family, 0.1 + 0.8 * ramp(age, 20, 6), 0.01))
    own_language = families.shared(random.random(count)) < 0.12 + 0.5 * immigrant_family + 0.2 * abroad

    cohort = ramp(age, 62, 9)
    schooling = families.ability + 0.2 * np.tanh(country.density[area]) - cohort * np.where(families.male, 0.5, 0.9)
    schooling += np.where(abroad, 0.7, 0.3) * random.normal(size=count)
    education = np.digitize(schooling, [-2.2, -1.3, -0.1, 0.5, 1.3])
    education = np.minimum(education, np.digitize(age, _HIGHEST_EDUCATION_FROM))
    leaving_age = 19.5 + 3 * np.tanh(schooling)
    enrolled = happens(random, ramp(age, 4, 0.6) * (0.99 - 0.98 * ramp(age, leaving_age, 1.3)))
    frailty = 0.03 + 0.7 * ramp(age, 80 + 6 * np.tanh(status), 8) + 0.1 * bump(age, 55, 14) * (status < -0.8)

    settled = families.shared(np.maximum(age - 17, 1) * random.beta(0.8, 1.7, count))
    years_here = np.minimum(np.where(random.random(count) < 0.85, settled, settled * random.random(count)), age)
    years_here = np.where((years_here > 8) & (random.random(count) < 0.4), years_here // 5 * 5, years_here // 1)
    served = np.where(families.male, 0.05 + 0.35 * bump(age, 78, 11), 0.012) * np.where(abroad, 0.2, 1)
    return {
        "role": families.role,
        "sex": families.male,
        "age": age,
        "marital": _marital(families, random),
        "group": families.group,
        "born_abroad": abroad,
        "language": np.where(own_language, families.group, 0),
        "education": education,
        "enrolled": enrolled,
        "disability": happens(random, frailty + 0.15 * families.in_institution),
        "years_here": years_here,
        "veteran": np.where(age >= 18, happens(random, served), np.nan),
    }


def _marital(families: Families, random: np.random.Generator) -> np.ndarray:
    age, standing = families.age, np.tanh(families.status)
    adult = ramp(age, 27 + 2 * standing, 3) * np.where(families.role == CHILD, 0.4, 1)
    alone = choose(
        random,
        [
            1.05 - 0.95 * ramp(age, 38, 8),
            0.07 * adult,
            0.02 * adult,
            adult * (0.55 - 0.15 * standing) * bump(age, 58, 22),
            adult * ramp(age, np.where(families.male, 79, 71), 6),
        ],
    )
    wed = families.shared(happens(random, 0.3 + 0.65 * ramp(age, 29 - 3 * standing, 5)))
    return np.select([families.partnered, age < WORKING_AGE], [np.where(wed, MARRIED, COHABITING), NEVER], alone)
