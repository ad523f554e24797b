"""The real-data examples' intervals beside the census's true values."""

import tempfile

import numpy as np
import pandas as pd
from public_data import example

import censussyn as cs
from censussyn.io.writers.tables import to_aligned

# For each example: a number that is not replaced, and the label of those who never married.
QUESTIONS = {"adult": ("hours_per_week", "Never-married"), "census-income": ("weeks_worked", "Never married")}


def compare(name: str, out: str, work: str, single: str) -> pd.DataFrame:
    settings = example(name)["input"]
    census = pd.read_csv(settings["path"], names=settings["names"], skipinitialspace=True)
    release, young = cs.open_release(out), census[(census.age >= 18) & (census.age < 35)]
    regressors = np.column_stack([np.ones(len(census)), census.age, census.sex == "Male"])
    pairs = {
        "mean": (release.mean("age", by="sex"), census.groupby("sex").age.mean()),
        "mean, 60 and over": (release.mean(work, where="age >= 60"), [census[work][census.age >= 60].mean()]),
        "share, 18 to 34": (
            release.proportion(f'marital_status == "{single}"', where="18 <= age < 35"),
            [(young.marital_status == single).mean()],
        ),
        f"ols of {work}": (release.ols(f"{work} ~ age + sex"), np.linalg.lstsq(regressors, census[work])[0]),
    }
    if "hourly_wage" in census:
        pairs["mean wage"] = release.mean("hourly_wage", by="sex"), census.groupby("sex").hourly_wage.mean()
    tables = [query.compute().assign(query=label, truth=np.asarray(truth)) for label, (query, truth) in pairs.items()]
    shown = ["query", "sex", "term", "estimate", "std_error", "lower", "upper", "truth", "note"]
    return pd.concat(tables).fillna({"sex": ""})[shown]


def main() -> None:
    for name, (work, single) in QUESTIONS.items():
        with tempfile.TemporaryDirectory() as out:
            cs.run(example(name), out)
            print(f"\n{name}")
            print(to_aligned(compare(name, out, work, single)), flush=True)


if __name__ == "__main__":
    main()
