"""Studies with public microdata as the census. Gaps are made in known values, so every estimand has its truth.

Age, marital status and an amount are replaced for everyone. Values are missing at random, given columns that have no
gaps, age among them.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from censussyn.errors import InputError
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import MemoryRun, release_in_memory
from censussyn.query.requests import Request
from censussyn.spec.model import Spec
from censussyn.studies.estimands import ask
from censussyn.studies.study import Study, new_seed, specification, with_sample

ADULT_AGE = 18
FRACTIONS = (0.01, 0.1)
_SAMPLES_PER_FIT = 20


def data_folder() -> Path:
    """Where the public data sets are, unless a study is given another folder."""
    return Path(os.environ.get("CENSUSSYN_PUBLIC_DATA") or "../shared/data")


@dataclass(frozen=True)
class RealCensus:
    load: Callable[[Path], pd.DataFrame]
    file: str
    replaced: list[str]
    gap_chances: Callable[[pd.DataFrame], dict[str, pd.Series]]
    estimands: list[Request]

    def people(self, data: Path) -> pd.DataFrame:
        if not (data / self.file).is_file():
            raise InputError(
                f"This study needs {data / self.file}. Give the folder of the public data as --data, "
                "or set CENSUSSYN_PUBLIC_DATA."
            )
        frame = self.load(data / self.file)
        return frame[frame.age >= ADULT_AGE].reset_index(drop=True)

    def specification(self, people: pd.DataFrame, **synthesize: object) -> Spec:
        """The defaults, with a simple random sample."""
        columns = {name: "integer" if dtype.kind == "i" else "category" for name, dtype in people.dtypes.items()}
        replaced = {"columns": self.replaced} | synthesize
        return specification(columns, synthesize=replaced, sample={"fraction": max(FRACTIONS)})

    def with_gaps(self, people: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
        chances = self.gap_chances(people)
        return people.assign(**{name: people[name].mask(random.random(len(people)) < p) for name, p in chances.items()})

    def unchanged(self, people: pd.DataFrame, fraction: float) -> pd.DataFrame:
        """The estimands in a sample of the true values, by name."""
        spec = with_sample(self.specification(people), fraction=fraction).model_copy(update={"synthesize": None})
        return ask(release_in_memory(spec, census_of(people, spec), 0), self.estimands)[0].set_index("estimand")


def _trial(real: RealCensus, people: pd.DataFrame, truth: pd.Series, random: np.random.Generator) -> list[pd.DataFrame]:
    spec, tables = real.specification(people), []
    fits = MemoryRun.fitted(spec, census_of(real.with_gaps(people, random), spec), new_seed(random))
    for fraction in FRACTIONS:
        for _ in range(_SAMPLES_PER_FIT):
            (table,) = ask(fits.release(with_sample(spec, fraction=fraction), new_seed(random)), real.estimands)
            table = table.set_index("estimand").reindex(truth.index).assign(case=f"f = {fraction}", truth=truth)
            tables.append(table.reset_index())
    return tables


def study(real: RealCensus, data: str | os.PathLike[str] | None = None, records: int | None = None) -> Study:
    people = real.people(data_folder() if data is None else Path(data))
    if records and records < len(people):
        people = people.sample(records, random_state=0, ignore_index=True)
    remark = f"{len(people):,} adults. Gaps and models are new after each {_SAMPLES_PER_FIT} repetitions."
    trial = partial(_trial, real, people, real.unchanged(people, 1.0).estimate)
    return Study(trial, 500, per_trial=_SAMPLES_PER_FIT, remark=remark)


def _request(estimator: str, target: str, **options: object) -> Request:
    return Request.model_validate({"estimator": estimator, "target": target} | options)


_INCOME_COLUMNS = {
    0: "age", 4: "education", 5: "wage", 7: "marital", 9: "occupation", 10: "race", 12: "sex", 13: "union",
    23: "household_role", 35: "citizenship", 39: "weeks", 41: "income",
}  # fmt: skip


def _load_census_income(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path, header=None, usecols=list(_INCOME_COLUMNS), skipinitialspace=True, na_filter=False)
    return frame.rename(columns=_INCOME_COLUMNS).replace({"income": {"- 50000.": "low", "50000+.": "high"}})


def _census_income_gaps(people: pd.DataFrame) -> dict[str, pd.Series]:
    age, male = (people.age - 45) / 17, people.sex == "Male"
    return {
        "weeks": expit(-1.8 + 0.6 * age),
        "education": expit(-2.4 + 0.7 * male - 0.3 * age),
        "wage": expit(-2.0 - 0.4 * age + 0.5 * (people.race != "White")),
    }


_DEGREE = 'education in ["Bachelors degree(BA AB BS)", "Masters degree(MA MS MEng MEd MSW MBA)"]'
CENSUS_INCOME = RealCensus(
    _load_census_income,
    "census-income/census-income.csv.gz",
    ["age", "marital", "wage"],
    _census_income_gaps,
    [
        _request("mean", "age"),
        _request("mean", "wage"),
        _request("mean", "weeks"),
        _request("mean", "age", by="sex"),
        _request("mean", "wage", where="wage > 0"),
        _request("mean", "weeks", where="age >= 65"),
        _request("mean", "age", where='marital == "Widowed"'),
        _request("mean", "weeks", where=_DEGREE),
        _request("proportion", 'marital == "Never married"'),
        _request("proportion", 'marital == "Widowed"', by="sex"),
        _request("proportion", 'marital == "Divorced"', where="35 <= age < 55"),
        _request("proportion", 'marital == "Never married"', where="age < 30"),
        _request("proportion", "wage > 0"),
        _request("proportion", _DEGREE),
        _request("proportion", 'income == "high"', where="age < 35"),
        _request("median", "age"),
        _request("median", "wage", where="wage > 0"),
        _request("median", "age", where='marital == "Divorced"'),
        _request("mean", "age", where='race == "Asian or Pacific Islander"'),
        _request("mean", "age", where='race == "Amer Indian Aleut or Eskimo"'),
        _request("mean", "age", where='education == "Doctorate degree(PhD EdD)"'),
        _request("mean", "weeks", where='marital == "Separated"'),
        _request("proportion", 'marital == "Never married"', where='race == "Black" and sex == "Female"'),
        _request("ols", 'weeks ~ age + sex + I(marital == "Never married")'),
        _request("ols", "log(wage) ~ age + sex", where="wage > 0"),
        _request("logit", 'I(income == "high") ~ age + weeks + sex + I(marital == "Never married")'),
    ],
)

_ACS_COLUMNS = {
    "PUMA": "area", "AGEP": "age", "SEX": "sex", "MSP": "marital", "HISP": "hispanic", "RAC1P": "race",
    "OWN_RENT": "tenure", "INDP_CAT": "industry", "EDU": "education", "PINCP": "income", "DPHY": "walking",
}  # fmt: skip


def _load_acs(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path, usecols=list(_ACS_COLUMNS), dtype=str).rename(columns=_ACS_COLUMNS)
    frame = frame[frame.income != "N"]
    return frame.astype({"income": float}).astype({"age": int, "education": int, "income": int})


def _acs_gaps(people: pd.DataFrame) -> dict[str, pd.Series]:
    age = (people.age - 48) / 18
    return {
        "income": expit(-1.8 + 0.4 * age + 0.4 * (people.sex == "1")),
        "education": expit(-2.2 - 0.4 * age + 0.5 * (people.race != "1")),
        "walking": expit(-2.4 + 0.6 * age),
    }


ACS_EXCERPT = RealCensus(
    _load_acs,
    "acs-excerpt/national2019.csv",
    ["age", "marital", "income"],
    _acs_gaps,
    [
        _request("mean", "age"),
        _request("mean", "income"),
        _request("mean", "education"),
        _request("mean", "age", by="sex"),
        _request("mean", "income", by="sex"),
        _request("mean", "education", where="age >= 65"),
        _request("mean", "age", where='marital == "1"'),
        _request("proportion", 'marital == "6"'),
        _request("proportion", 'marital == "1"', by="sex"),
        _request("proportion", 'marital == "6"', where="age < 30"),
        _request("proportion", "income > 50000"),
        _request("proportion", "education >= 9"),
        _request("proportion", 'walking == "1"', where="age >= 60"),
        _request("median", "age"),
        _request("median", "income"),
        _request("median", "income", where="education >= 9"),
        _request("mean", "age", where='race == "2"'),
        _request("mean", "age", where='walking == "1"'),
        _request("mean", "education", where='marital == "4"'),
        _request("proportion", "income > 30000", where='tenure == "2"'),
        _request("ols", "log(income) ~ age + sex + education", where="income > 0"),
        _request("ols", 'education ~ age + I(marital == "1")'),
        _request("logit", 'I(marital == "1") ~ age + sex + education'),
    ],
)
