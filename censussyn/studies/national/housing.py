"""The household's own columns, which follow from its place, its first member and its members' incomes."""

import numpy as np

from censussyn.studies.national.country import Country
from censussyn.studies.national.families import Families
from censussyn.studies.national.shapes import bump, choose, heaped, ramp
from censussyn.studies.national.variables import FLAT, INSTITUTION, MOBILE, Variables


def draw_housing(country: Country, families: Families, known: Variables, random: np.random.Generator) -> Variables:
    household = families.household
    first = np.flatnonzero(np.diff(household, prepend=-1))
    area, age, count = families.area[first], families.age[first], len(first)
    size, adults = np.bincount(household), np.bincount(household, families.age >= 18)
    income = np.bincount(household, np.nan_to_num(known["income"]))
    prices = country.prices[area]
    means = np.tanh(income / np.sqrt(size) / prices / 45_000 + 0.25 * families.status[first] - 0.8)
    density = country.density[area] + 0.5 * random.normal(size=count)
    urban = ramp(density, 0.6, 0.5)

    flats = 0.08 + urban * (1.2 + bump(age, 25, 12)) / size
    dwelling = choose(
        random, [(1.1 - urban) * (1.1 + means), 0.1 + 0.3 * urban, flats, 0.1 * (1 - urban) * (1 - means)]
    )
    small = (dwelling == FLAT) | (dwelling == MOBILE)
    buyer = ramp(age, 33 - 7 * means + 6 * np.log(prices), 5) * np.where(dwelling == FLAT, 0.35, 0.85 + 0.12 * means)
    paid_off = ramp(age + 0.6 * known["years_here"][first], 70, 8)
    tenure = choose(random, [buyer * paid_off, buyer * (1 - paid_off), 1 - buyer, 0.015 + 0.02 * (1 - urban)])
    rooms = np.clip(np.round(np.where(small, 1.8, 3.8) + np.sqrt(size) + means + random.normal(0, 1, count)), 1, 15)
    cost = np.array([280, 1150, 800, 0])[tenure] * prices * (0.4 + 0.25 * np.sqrt(rooms) + 0.25 * means)
    of_private = {
        "rooms": rooms,
        "vehicles": random.binomial(np.minimum(adults + 1, 6).astype(int), (0.62 + 0.2 * means) * (1 - 0.45 * urban)),
        "tenure": tenure,
        "housing_cost": heaped(random, cost * random.gamma(9, 1 / 9, count)),
    }
    institution = families.in_institution[first]
    found = {name: np.where(institution, np.nan, values) for name, values in of_private.items()}
    found |= {"state": country.state[area], "area": area, "settlement": np.digitize(density, [-0.7, 0.1, 1.0])}
    found["dwelling"] = np.where(institution, INSTITUTION, dwelling)
    return {name: values[household] for name, values in found.items()}
