"""What a tree's leaf size does to coverage and to disclosure, on 40,000 adults of Census-Income."""

import argparse
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from scipy.special import expit

from censussyn.pipeline.executor import connect
from censussyn.pipeline.in_memory import census_of, release_in_memory
from censussyn.query.requests import Request
from censussyn.spec.model import Spec
from censussyn.studies.coverage import Study

EXAMPLE = Path(__file__).parent.parent / "examples" / "census-income.toml"
NUMBERS = ["age", "hourly_wage", "weeks_worked", "dividends"]
LABELS = ["marital_status", "sex", "race", "education", "occupation", "household_role", "tax_filer", "income"]
QUERIES = [
    Request(estimator="mean", target="age", by=["sex"]),
    Request(estimator="mean", target="age", where='race == "Black"'),
    Request(estimator="mean", target="hourly_wage", by=["sex"]),
    Request(estimator="mean", target="weeks_worked", where="age >= 60"),
    Request(estimator="proportion", target='marital_status == "Never married"', by=["sex"]),
    Request(estimator="proportion", target='marital_status == "Widowed"', where="age >= 60"),
    Request(estimator="ols", target="weeks_worked ~ age + sex"),
]


@dataclass(frozen=True)
class Adults:
    frame: pd.DataFrame

    def __call__(self, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        frame = self.frame
        old, male = frame[frame.age >= 60], frame.sex == "Male"
        truth = [
            *frame.groupby("sex").age.mean(),
            frame.age[frame.race == "Black"].mean(),
            *frame.groupby("sex").hourly_wage.mean(),
            old.weeks_worked.mean(),
            *(frame.marital_status == "Never married").groupby(frame.sex).mean(),
            (old.marital_status == "Widowed").mean(),
            *np.linalg.lstsq(np.column_stack([np.ones(len(frame)), frame.age, male]), frame.weeks_worked)[0],
        ]
        with_gaps = frame.assign(
            weeks_worked=frame.weeks_worked.mask(random.random(len(frame)) < expit(-3 + 0.03 * frame.age)),
            education=frame.education.mask(random.random(len(frame)) < 0.05 + 0.1 * male),
        )
        return with_gaps, np.array(truth)


def adults() -> pd.DataFrame:
    settings = tomllib.loads(EXAMPLE.read_text())["input"]
    frame = pd.read_csv(EXAMPLE.parent / settings["path"], names=settings["names"], skipinitialspace=True)
    return frame[frame.age >= 18].sample(40_000, random_state=0)[NUMBERS + LABELS].reset_index(drop=True)


def specification(min_leaf: int, fraction: float) -> Spec:
    columns = dict.fromkeys(NUMBERS, "integer") | dict.fromkeys(LABELS, "category")
    return Spec.model_validate(
        {
            "input": {"path": "in memory"},
            "columns": columns | {"row": "integer"} if fraction == 1 else columns,
            "synthesize": {"columns": ["age", "marital_status", "hourly_wage"], "min_leaf": min_leaf},
            "sample": {"fraction": fraction},
        }
    )


def disclosure(population: Adults, min_leaf: int) -> dict[str, float]:
    """How often a record gets its own age back, and how well the mean of its 45 ages predicts it."""
    random = np.random.default_rng(0)
    frame = population(random)[0].assign(row=random.permutation(len(population.frame)))
    spec = specification(min_leaf, 1)
    release = release_in_memory(spec, census_of(frame, spec), 0)
    copies = [release.frame(*copy, columns=["row", "age"]).compute() for copy in np.ndindex(*release.copies)]
    truth = frame.set_index("row").age[copies[0].row].to_numpy()
    ages = np.array([copy.age for copy in copies])
    return {"own_age": (ages == truth).mean(), "r2_of_mean": np.corrcoef(ages.mean(axis=0), truth)[0, 1] ** 2}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--leaves", type=int, nargs="+", default=[5, 20, 50])
    parser.add_argument("--repetitions", type=int, default=100)
    options = parser.parse_args()
    population = Adults(adults())
    for min_leaf in options.leaves:
        with connect(workers=CPU_COUNT):
            study = Study(specification(min_leaf, 0.05), population, QUERIES)
            table = study.repeat(options.repetitions, seed=1).compute()
        print(f"\nLeaves of {min_leaf}:", disclosure(population, min_leaf))
        print(table.drop(columns="rule").round(3).to_string(index=False))
        print(table.coverage.agg(["mean", "min"]).round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
