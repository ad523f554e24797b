"""The parameters of one population: its areas, groups and occupations."""

import numpy as np
from scipy.special import expit

from censussyn.studies.national.variables import BROAD_OCCUPATIONS, DETAILS, GROUPS, INDUSTRIES, MOST_AREAS, STATES

_RECORDS_PER_AREA = 2_000
_GROUP_SHARES = np.array([0.58, 0.16, 0.12, 0.06, 0.035, 0.025, 0.013, 0.007])


class Country:
    """What is drawn once for a census. Areas follow each other in the file, and so do their states."""

    def __init__(self, records: int, random: np.random.Generator) -> None:
        areas = min(max(round(records / _RECORDS_PER_AREA), STATES), MOST_AREAS)
        state_sizes = random.lognormal(0, 0.9, STATES)
        self.state = np.repeat(
            np.arange(STATES), 1 + random.multinomial(areas - STATES, state_sizes / state_sizes.sum())
        )

        def trait() -> np.ndarray:
            """Standard normal, and alike within a state."""
            return 0.6 * random.normal(size=STATES)[self.state] + 0.8 * random.normal(size=areas)

        self.density = trait()
        self.wealth = 0.4 * self.density + 0.9 * trait()
        self.ageing = -0.3 * self.density + 0.9 * trait()
        self.joblessness = -0.4 * self.wealth + 0.9 * trait()
        self.prices = np.exp(0.15 * self.wealth + 0.12 * self.density + 0.1 * trait())
        self.pay = np.exp(0.1 * self.wealth + 0.12 * trait())
        self.return_to_schooling = np.exp(0.25 * trait())
        self.return_to_age = np.exp(0.25 * trait())
        self.pay_gap = 0.35 * expit(0.8 * trait())
        self.nonresponse = trait()
        self.main_industry = random.integers(INDUSTRIES, size=areas)

        sizes = np.exp(np.clip(0.3 * self.density + 0.55 * random.normal(size=areas), -1.8, 1.8))
        self.area_ends = np.cumsum(sizes / sizes.sum() * records)

        shares = _GROUP_SHARES * random.lognormal(0, 0.15, GROUPS)
        self.group_mix = np.array([share * np.exp(0.9 * trait()) for share in shares])
        self.group_mix[0] *= np.exp(-0.4 * self.density)
        self.group_advantage = np.append(0.1, random.normal(-0.15, 0.3, GROUPS - 1))
        self.group_abroad = np.append(0.04, random.uniform(0.1, 0.7, GROUPS - 1))

        # The codes' order says nothing of their standing.
        self.broad_by_standing = random.permutation(BROAD_OCCUPATIONS)
        self.broad_cuts = np.cumsum(random.dirichlet(np.full(BROAD_OCCUPATIONS, 5)))[:-1]
        self.detail_by_standing = np.argsort(random.random((BROAD_OCCUPATIONS, DETAILS)), axis=1)
        detail_shares = random.permutation(1 / np.arange(1, DETAILS + 1))
        self.detail_cuts = np.cumsum(detail_shares / detail_shares.sum())[:-1]
        self.broad_industry = random.integers(INDUSTRIES, size=BROAD_OCCUPATIONS)
        self.occupation_pay = random.lognormal(0, 0.18, BROAD_OCCUPATIONS * DETAILS)
        self.peak_age = random.normal(50, 4, BROAD_OCCUPATIONS)
        self.retirement_age = random.normal(64, 1)

    def area_at(self, row: int) -> int:
        return int(np.searchsorted(self.area_ends[:-1], row, side="right"))
