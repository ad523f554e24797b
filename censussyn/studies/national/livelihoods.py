"""Work, and the incomes of those of working age."""

import numpy as np
from scipy.special import ndtr

from censussyn.studies.national.country import Country
from censussyn.studies.national.families import Families
from censussyn.studies.national.shapes import bump, choose, happens, heaped, pareto_tail, ramp
from censussyn.studies.national.variables import (
    DETAILS,
    EMPLOYED,
    INACTIVE,
    INDUSTRIES,
    UNEMPLOYED,
    WORKING_AGE,
    Variables,
)

_PUBLIC, _SELF = 1, 2
_OF_THE_EMPLOYED = ("sector", "industry", "occupation_group", "occupation", "hours", "commute")


def draw_livelihoods(
    country: Country, families: Families, persons: Variables, random: np.random.Generator
) -> Variables:
    mother = ~families.male & (families.age >= 18) & (families.total(families.age < 6) > 0)
    found = _employment(country, families, persons, mother, random)
    found |= _job(country, families, persons, mother, random)
    found |= _earnings(country, families, persons | found, random)
    found |= _other_incomes(country, families, persons | found, random)
    of_age = families.age >= WORKING_AGE
    employed = of_age & (found["employment"] == EMPLOYED)
    return {name: np.where(employed if name in _OF_THE_EMPLOYED else of_age, found[name], np.nan) for name in found}


def _employment(
    country: Country, families: Families, persons: Variables, mother: np.ndarray, random: np.random.Generator
) -> Variables:
    age, ability = families.age, np.tanh(families.ability)
    active = 0.93 * ramp(age, 17.5, 1.5) * (1 - 0.96 * ramp(age, country.retirement_age + 2.5 * ability, 2.8))
    active *= (1 - mother * (0.33 - 0.2 * ability)) * (1 - 0.55 * persons["disability"])
    active *= (1 - 0.4 * persons["enrolled"]) * (1 - 0.7 * families.in_institution)
    jobless = (0.02 + 0.1 * ramp(country.joblessness[families.area] - ability, 0.8, 0.6)) * (1 + bump(age, 20, 7))
    employment = np.where(happens(random, active), np.where(happens(random, jobless), UNEMPLOYED, EMPLOYED), INACTIVE)
    whole_year = happens(random, np.array([0.8, 0.03, 0.0])[employment] * ramp(age, 19, 3))
    part_year = happens(random, np.array([1.0, 0.6, 0.25])[employment] * np.where(employment == INACTIVE, active, 1))
    weeks = np.where(whole_year, 52, part_year * np.ceil(51 * random.random(len(age)) ** 0.7))
    return {"employment": employment, "weeks": weeks}


def _job(
    country: Country, families: Families, persons: Variables, mother: np.ndarray, random: np.random.Generator
) -> Variables:
    age, area, count = families.age, families.area, len(families.age)
    standing = 0.3 * families.ability + 0.33 * (persons["education"] - 2.7) + 0.7 * random.normal(size=count)
    rank = np.searchsorted(country.broad_cuts, ndtr(standing - 0.5 * bump(age, 18, 8)))
    # Of two groups of like standing, one is mostly men's and the other mostly women's.
    broad = country.broad_by_standing[np.where(random.random(count) < 0.45, rank // 2 * 2 + families.male, rank)]
    within = ndtr(0.35 * families.ability + 0.5 * (ramp(age, 35, 6) - 0.6) + 0.9 * random.normal(size=count))
    detail = country.detail_by_standing[broad, np.searchsorted(country.detail_cuts, within)]
    reason = random.random(count)
    industry = np.select(
        [reason < 0.45, reason < 0.62],
        [country.broad_industry[broad], country.main_industry[area]],
        random.integers(INDUSTRIES, size=count),
    )
    own_account = 0.03 + 0.14 * ramp(age, 48, 12) * (0.6 + families.male)
    sector = choose(random, [np.full(count, 0.75), 0.06 + 0.5 * (industry < 3) * ramp(standing, 0, 0.5), own_account])

    short = happens(random, 0.08 + 0.25 * mother + 0.5 * persons["enrolled"] + 0.4 * ramp(age, 66, 3))
    long = 36 + random.gamma(1.5, 3.5 + 2 * np.tanh(standing) + 3 * (sector == _SELF))
    hours = np.where(short, random.gamma(5, 4, count), np.where(random.random(count) < 0.5, 40, long))
    commute = random.gamma(2, 9 + 7 * bump(country.density[area], 0.8, 1) + 2 * np.tanh(standing))
    at_home = happens(random, 0.03 + 0.3 * (sector == _SELF) + 0.12 * ramp(standing, 1, 0.3))
    return {
        "sector": sector,
        "industry": industry,
        "occupation_group": broad,
        "occupation": broad * DETAILS + detail,
        "hours": np.clip(_in_fives(hours, random), 1, 99),
        "commute": np.where(at_home, 0, np.clip(_in_fives(commute, random), 1, 180)),
    }


def _in_fives(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return np.where(random.random(len(values)) < 0.7, np.round(values / 5) * 5, np.round(values))


def _earnings(country: Country, families: Families, known: Variables, random: np.random.Generator) -> Variables:
    age, area, count = families.age, families.area, len(families.age)
    schooling = np.array([0, 1, 3.5, 6, 13, 21])[known["education"]] * country.return_to_schooling[area]
    career = ramp(age, 27, 4) * (0.45 + 0.55 * bump(age, country.peak_age[known["occupation_group"]], 17))
    talent = 9 * ramp(families.ability, 0.3, 0.7)
    premium = (3 + schooling + talent) * (0.3 + 1.3 * career * country.return_to_age[area])
    premium *= 1 - ~families.male * country.pay_gap[area] * (0.5 + ramp(age, 33, 4))
    premium *= 1 + 0.12 * (families.male & families.partnered)
    luck = np.exp(random.normal(size=count) * np.where(known["sector"] == _PUBLIC, 0.3, 0.4 + 0.15 * career))
    hourly = (6.5 + premium * country.occupation_pay[known["occupation"]] * luck) * country.pay[area]
    earned = hourly * known["hours"] * known["weeks"] * pareto_tail(random, count, 0.06, 2.6)
    own_account = (known["sector"] == _SELF) & (known["employment"] == EMPLOYED)
    mixed = random.random(count) < np.where(own_account, 0.2, 0.04)
    share = np.where(mixed, random.random(count), own_account)
    profit = earned * share * random.gamma(1.5, 0.7, count)
    return {"wage": heaped(random, earned * (1 - share)), "business": heaped(random, profit)}


def _other_incomes(country: Country, families: Families, known: Variables, random: np.random.Generator) -> Variables:
    age, status, count = families.age, families.status, len(families.age)
    saver = happens(random, 0.6 * ramp(age, 45, 12) * ramp(status, 0.3, 0.6))
    interest = (60 + 2500 * ramp(age, 58, 9) * ramp(status, 0.8, 0.7)) * random.lognormal(0, 1.1, count)
    retired = ramp(age, country.retirement_age, 1.5) * np.where(known["employment"] == EMPLOYED, 0.4, 0.94)
    pension = 7000 + 16000 * ramp(families.ability, 0, 0.7) * (0.6 + 0.5 * families.male) * random.gamma(
        3, 1 / 3, count
    )
    need = 0.08 + 0.5 * (known["employment"] == UNEMPLOYED) + 0.45 * known["disability"] * (age < 65)
    claims = happens(random, need * (1 - ramp(known["wage"] + known["business"], 22_000, 6_000)) * (age >= 18))
    benefits = np.minimum(random.gamma(2, 3_000, count), 9_000 + 500 * (country.state[families.area] % 7))
    return {
        "interest": heaped(random, saver * interest * pareto_tail(random, count, 0.1, 2.1)),
        "pension": heaped(random, happens(random, retired) * pension),
        "benefits": heaped(random, claims * benefits),
    }
