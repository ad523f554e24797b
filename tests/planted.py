"""A census with recognisable secrets in it."""

import numpy as np
from helpers import people, spec_for, types_of

SEED = 271828182845904523536028747135
TRUE_INCOMES = np.round(987_654.32 + 1_111.11 * np.arange(15), 2)
SECRETS = [str(SEED), "PERSON-ID", "39.87654", *map(str, TRUE_INCOMES)]


def planted_spec(folder, **tables):
    frame = people()
    frame.loc[frame.index[frame.age > 50][:15], "income"] = TRUE_INCOMES
    frame.loc[frame.index[frame.age < 30][:100], "income"] = np.nan
    frame["id"] = [f"PERSON-ID-{number}" for number in frame.index]
    synthesize = {"m3": 2, "columns": ["income"], "where": "age > 39.87654"}
    return spec_for(folder, frame, **{"seed": SEED, "columns": types_of(people()), "synthesize": synthesize} | tables)
