"""The census's columns and labels. In memory a label is its position in `LABELS`, and a blank is NaN."""

from typing import TypeAlias

import numpy as np

Variables: TypeAlias = dict[str, np.ndarray]

STATES, MOST_AREAS = 50, 2_400
BROAD_OCCUPATIONS, DETAILS = 20, 20
GROUPS, INDUSTRIES = 8, 16
WORKING_AGE = 15
HEAD, SPOUSE, CHILD, PARENT, OTHER = range(5)
NEVER, MARRIED, COHABITING, DIVORCED, WIDOWED = range(5)
EMPLOYED, UNEMPLOYED, INACTIVE = range(3)
OWNED, MORTGAGED, RENTED, RENT_FREE = range(4)
HOUSE, TERRACE, FLAT, MOBILE, INSTITUTION = range(5)

_NO_YES = ["no", "yes"]
LABELS = {
    "state": [f"S{state + 1:02}" for state in range(STATES)],
    "area": [f"A{area + 1:04}" for area in range(MOST_AREAS)],
    "settlement": ["rural", "town", "suburb", "city"],
    "dwelling": ["house", "terrace", "flat", "mobile", "institution"],
    "tenure": ["owned", "mortgaged", "rented", "free"],
    "role": ["head", "spouse", "child", "parent", "other"],
    "sex": ["female", "male"],
    "marital": ["never", "married", "cohabiting", "divorced", "widowed"],
    "group": [f"G{group + 1}" for group in range(GROUPS)],
    "born_abroad": _NO_YES,
    "language": [f"L{language + 1}" for language in range(GROUPS)],
    "education": ["none", "primary", "secondary", "vocational", "bachelor", "graduate"],
    "enrolled": _NO_YES,
    "disability": _NO_YES,
    "veteran": _NO_YES,
    "employment": ["employed", "unemployed", "inactive"],
    "sector": ["private", "public", "self"],
    "industry": [f"I{industry + 1:02}" for industry in range(INDUSTRIES)],
    "occupation_group": [f"O{broad + 1:02}" for broad in range(BROAD_OCCUPATIONS)],
    "occupation": [
        f"O{broad + 1:02}-{detail + 1:02}" for broad in range(BROAD_OCCUPATIONS) for detail in range(DETAILS)
    ],
}
HOUSEHOLD_COLUMNS = ("state", "area", "settlement", "dwelling", "rooms", "vehicles", "tenure", "housing_cost")
TOTALS = {
    "earnings": ("wage", "business"),
    "income": ("wage", "business", "interest", "pension", "benefits"),
}
COLUMNS = (
    *("household", *HOUSEHOLD_COLUMNS, "role", "sex", "age", "marital", "group", "born_abroad", "language"),
    *("education", "enrolled", "disability", "years_here", "veteran", "employment", "sector", "industry"),
    *("occupation_group", "occupation", "hours", "weeks", "commute", *TOTALS["income"], *TOTALS),
)


def with_totals(variables: Variables) -> Variables:
    """A total is blank where one of its parts is."""
    return variables | {total: np.sum([variables[part] for part in parts], axis=0) for total, parts in TOTALS.items()}
