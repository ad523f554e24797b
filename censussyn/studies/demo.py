"""A simulated census and its specification, for trying the product."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from censussyn.errors import InputError
from censussyn.query.release import Release

SPECIFICATION = """\
# The censussyn demo. Its census is simulated, and describes nobody.

[input]
path = "census.csv"

[columns]                     # person_id is not listed, so it is never read
region = "category"
sex = "category"
age = { type = "integer", min = 16, max = 99 }
education = { type = "ordinal", levels = ["primary", "secondary", "tertiary"] }
employed = "category"
income = { type = "number", min = 0, description = "Yearly income; 0 for none" }

[impute]
m1 = 5
m2 = 3

[synthesize]
m3 = 3
columns = ["income"]
where = "age >= 60 or income > 80000"

[sample]
strata = ["region"]
fraction = 0.1

[assess]
keys = ["region", "sex", "age", "education"]
targets = ["income"]
analyses = [
    { estimator = "mean", target = "income", by = "region" },
    { estimator = "ols", target = "income ~ age + employed" },
]

[assess.limits]
max_true_match_rate = 0.05
max_gain_over_guess = 0.02
max_gain_through_gaps = 0.02
max_recovered = 0.01
max_disclosure_warnings = 0
max_s_pmse = 10
"""


def simulate(records: int = 60_000, seed: int = 2010) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The true census, and the one that an agency would have collected, with gaps."""
    random = np.random.default_rng(seed)
    region = random.choice(4, records, p=[0.15, 0.4, 0.3, 0.15])
    female = random.random(records) < 0.51
    age = (16 + 80 * random.beta(1.4, 2.3, records)).astype(int)
    education = np.digitize(random.logistic(size=records) - 0.02 * (age - 45) + 0.5 * (region == 1), [-1.2, 1.0])
    employed = random.random(records) < expit(1.6 + 0.4 * education - ((age - 42) / 15) ** 2)
    level = 9.3 + 0.7 * employed + 0.28 * education + 0.008 * age - 0.12 * female + 0.1 * (region == 1)
    earns = employed | (random.random(records) < 0.7)
    income = np.round(np.exp(level + random.normal(0, 0.5, records)) * earns, 2)
    truth = pd.DataFrame(
        {
            "person_id": random.permutation(records) + 7_000_000,
            "region": np.array(["East", "North", "South", "West"])[region],
            "sex": np.where(female, "female", "male"),
            "age": age,
            "education": np.array(["primary", "secondary", "tertiary"])[education],
            "employed": np.where(employed, "yes", "no"),
            "income": income,
        }
    )
    collected = truth.assign(
        income=truth.income.mask(random.random(records) < 0.04 + 0.1 * employed),
        education=truth.education.mask(random.random(records) < 0.02 + 0.001 * age),
    )
    return truth, collected


def write_files(folder: Path, overwrite: bool) -> tuple[pd.DataFrame, Path, Path]:
    """Returns the true census, and the files of the collected one and of its specification."""
    census, spec = folder / "census.csv", folder / "release.toml"
    taken = [path for path in (spec, census, folder / "release", folder / "confidential") if path.exists()]
    is_demo = spec.is_file() and spec.read_bytes().startswith(SPECIFICATION.splitlines()[0].encode())
    if taken and not is_demo:
        raise InputError(f"{taken[0]} exists and is not the demo's. Choose another folder.")
    if taken and not overwrite:
        raise InputError(f"{folder} already holds a demo. Choose another folder, or pass --overwrite.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Can't write to {folder}: {error.strerror}.") from None
    truth, collected = simulate()
    spec.write_text(SPECIFICATION, encoding="utf-8")
    collected.to_csv(census, index=False)
    return truth, census, spec


def examples(release: Release, truth: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The arguments of some queries, and their answers beside the true values."""
    regressors = np.column_stack([np.ones(len(truth)), truth.age, truth.employed == "yes"])
    for arguments, query, true_values in (
        ("mean income --by region", release.mean("income", by="region"), truth.groupby("region").income.mean()),
        (
            'proportion education --where "age >= 60"',
            release.proportion("education", where="age >= 60"),
            truth.education[truth.age >= 60].value_counts(normalize=True).sort_index(),
        ),
        (
            'ols "income ~ age + employed"',
            release.ols("income ~ age + employed"),
            np.linalg.lstsq(regressors, truth.income)[0],
        ),
    ):
        yield arguments, query.compute().assign(truth=np.asarray(true_values))
