"""Who lives with whom: households, their members' roles, ages and sexes, and what members share."""

from dataclasses import dataclass

import numpy as np

from censussyn.studies.national.country import Country
from censussyn.studies.national.shapes import bump, choose, happens, ramp
from censussyn.studies.national.variables import CHILD, HEAD, OTHER, PARENT, SPOUSE

_INSTITUTIONS = 1 / 5_000
"""Of households, which is about 1% of persons."""


@dataclass
class Families:
    """An array for each trait, with an entry for each person. `status` and `ability` are never observed."""

    household: np.ndarray
    area: np.ndarray
    in_institution: np.ndarray
    partnered: np.ndarray
    role: np.ndarray
    age: np.ndarray
    male: np.ndarray
    group: np.ndarray
    status: np.ndarray
    ability: np.ndarray

    def shared(self, values: np.ndarray) -> np.ndarray:
        """The value of each household's first member, for all of its members."""
        return values[np.flatnonzero(np.diff(self.household, prepend=-1))][self.household]

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.household, values)[self.household]


def draw_families(country: Country, start: int, records: int, random: np.random.Generator) -> Families:
    """Exactly this many persons, for the rows from `start` on. A reference person comes first in the household."""
    area, head_age, counts, institution = _compositions(country, start, records, random)
    households = len(area)
    household = np.repeat(np.arange(households), counts.sum(axis=1))
    role = np.repeat(np.tile(np.arange(5), households), counts.ravel())
    in_institution = institution[household]

    head_male = random.random(households) < np.where(counts[:, SPOUSE], 0.58, np.where(counts[:, CHILD], 0.2, 0.46))
    male = random.random(records) < np.where(role == PARENT, 0.3, 0.51)
    male = np.where(role == HEAD, head_male[household], male)
    male = np.where(role == SPOUSE, head_male[household] ^ (random.random(records) < 0.98), male)
    age = _ages(role, head_age[household], male, random)
    # Halls of residence, prisons and care homes.
    kind = random.integers(3, size=households)[household[in_institution]]
    residents = np.array([18, 19, 66])[kind] + random.gamma(np.array([2, 3, 7])[kind], np.array([1.3, 6, 2.4])[kind])
    age[in_institution] = np.minimum(residents, 99)
    male[in_institution] = happens(random, np.array([0.47, 0.92, 0.3])[kind])

    group = choose(random, country.group_mix[:, area])[household]
    apart = in_institution | happens(random, np.array([0, 0.11, 0.03, 0.02, 0.35])[role])
    group[apart] = choose(random, country.group_mix[:, area[household[apart]]])
    status = np.where(in_institution, random.normal(size=records), random.normal(size=households)[household])
    status = 0.9 * status + 0.35 * country.wealth[area][household] + country.group_advantage[group]
    likeness = np.array([0.8, 0.8, 0.6, 0.5, 0.4])[role]
    ability = likeness * status + np.sqrt(1 - likeness**2) * random.normal(size=records)
    partnered = (role <= SPOUSE) & (counts[household, SPOUSE] > 0)
    return Families(household, area[household], in_institution, partnered, role, age, male, group, status, ability)


def _compositions(
    country: Country, start: int, records: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each household's area, its reference person's age, its members by role, and whether it is an institution."""
    drawn, filled = [], 0
    while filled < records:
        # One area at a time, since the sizes of its households decide how many it has.
        here = country.area_at(start + filled)
        room = min(int(np.ceil(country.area_ends[here])) - start, records) - filled
        count = room // 2 + 1
        area = np.full(count, here)
        head_age, counts = _members(country, area, random)
        institution = random.random(count) < _INSTITUTIONS
        sizes = np.exp(random.uniform(np.log(50), np.log(301), count)).astype(int)
        institution &= np.cumsum(np.where(institution, sizes, counts.sum(axis=1))) <= records - filled
        counts[institution] = 0
        counts[institution, OTHER] = sizes[institution]
        kept = np.searchsorted(np.cumsum(counts.sum(axis=1)), room) + 1
        # The very last household loses the members that don't fit.
        ends = np.minimum(np.cumsum(counts[:kept]), records - filled)
        drawn.append((area[:kept], head_age[:kept], np.diff(ends, prepend=0).reshape(-1, 5), institution[:kept]))
        filled += ends[-1]
    area, head_age, counts, institution = map(np.concatenate, zip(*drawn, strict=True))
    return area, head_age, counts, institution


def _members(country: Country, area: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    density = np.tanh(country.density[area])
    age = (18 + 79 * random.beta(1.55 * np.exp(0.13 * country.ageing[area]), 2.4)).astype(int)
    counts = np.ones((len(area), 5), dtype=int)
    spouse = happens(random, (0.66 - 0.08 * density) * ramp(age, 25, 3) * (1 - 0.7 * ramp(age, 80, 5)))
    fertility = (1.7 * bump(age, 40 + 2 * density, 12) + 0.4 * bump(age, 56, 13)) * (0.4 + 0.7 * spouse)
    counts[:, SPOUSE] = spouse
    counts[:, CHILD] = random.binomial(7, np.minimum(fertility / 7 * random.gamma(12, 1 / 12, len(area)), 1))
    counts[:, PARENT] = random.binomial(2, 0.04 * bump(age, 45, 14) * (age < 72))
    counts[:, OTHER] = random.poisson(0.06 + (0.6 + 0.3 * density) * bump(age, 22, 7) * ~spouse)
    return age, counts


def _ages(role: np.ndarray, head_age: np.ndarray, male: np.ndarray, random: np.random.Generator) -> np.ndarray:
    count = len(role)
    youngest, oldest = np.maximum(head_age - 42, 0), head_age - 17
    distance = random.laplace(0, 2.8, count)
    generation = random.beta(2.2, 2.8, count)
    age = np.select(
        [role == HEAD, role == SPOUSE, role == CHILD, role == PARENT],
        [
            head_age,
            np.maximum(np.round(head_age + np.where(male, 2.2, -2.2) + distance), 18),
            youngest + (oldest - youngest) * random.beta(1.1, 1.25, count),
            head_age + 18 + 23 * generation,
        ],
        np.where(random.random(count) < 0.65, np.maximum(head_age + 1.5 * distance, 16), 70 * generation**2),
    )
    return np.minimum(age, 99).astype(int)
