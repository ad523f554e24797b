"""Simulations of releases from a survey and of households, and of the tests' size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from scipy.special import ndtri

from censussyn.graphs import call, each
from censussyn.pipeline.in_memory import census_of, release_in_memory
from censussyn.query.estimators import Queryable
from censussyn.query.requests import Request
from censussyn.query.results import Lazy
from censussyn.spec.model import Spec
from censussyn.studies.coverage import Study


def _spec(columns: dict[str, str], method: str, replaced: list[str], **tables: Any) -> Spec:
    synthesize = {"synthesize": {"columns": replaced, "method": method}} if replaced else {}
    impute = {"impute": {"method": method}}
    return Spec.model_validate({"input": {"path": "simulated"}, "columns": columns} | impute | synthesize | tables)


@dataclass(frozen=True)
class _Survey:
    """Three correlated normal columns. `y` has gaps, more often where `x` is high."""

    records: int
    gaps: bool

    def __call__(self, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        z, noise, other = random.normal(size=(3, self.records))
        x = 0.6 * z + 0.8 * noise
        y = np.where(self.gaps & (random.random(self.records) < 0.3 + 0.2 * (x > 0)), np.nan, 0.5 * x + 0.3 * z + other)
        upper_quartile = ndtri(0.75) * np.sqrt(0.25 + 0.09 + 2 * 0.5 * 0.3 * 0.6 + 1)
        return pd.DataFrame({"x": x, "y": y, "z": z}), np.array([0, 0, 0, upper_quartile, 0, 0.5, 0.3])


def survey_study(rule: str, method: str = "normal", records: int = 1_000) -> Study:
    """A survey with 40% of one column missing, another replaced for everyone, or both."""
    spec = _spec(dict.fromkeys("xyz", "number"), method, [] if rule == "missing" else ["x"], survey={})
    queries = [
        Request(estimator="mean", target="x"),
        Request(estimator="mean", target="y"),
        Request(estimator="quantile", target="y", q=[0.5, 0.75]),
        Request(estimator="ols", target="y ~ x + z"),
    ]
    return Study(spec, _Survey(records, gaps=rule != "partial"), queries)


_FULL, _NULL = "y ~ z + a + b + c + d", "y ~ z"
_TESTS: dict[str, Callable[[Queryable], Lazy]] = {
    "wald": lambda release: release.test("ols", _FULL, null=_NULL),
    "lr": lambda release: release.test("ols", _FULL, null=_NULL, method="lr"),
    "independence, imputed": lambda release: release.independence("e > 0", "grade"),
    "independence, replaced": lambda release: release.independence("a > 0", "grade"),
}
SIZE_DESIGNS: dict[str, dict[str, Any]] = {
    "census, f = 0.1": {"sample": {"fraction": 0.1}},
    "census, f = 0.5": {"sample": {"fraction": 0.5}},
    "census, unequal strata": {"sample": {"strata": ["stratum"], "size": 800, "allocation": "equal"}},
    "survey, two-stage": {"survey": {}},
}


def rejection_rates(design: str, repetitions: int, seed: int, effect: float = 0.0) -> Delayed:
    """How often each test rejects at the 5% level. With no `effect`, every null holds exactly in the population."""
    columns = dict.fromkeys("yzabcde", "number") | {"stratum": "category", "grade": "integer"}
    spec = _spec(columns, "normal", ["a"], **SIZE_DESIGNS[design])
    return call(_rates, *each(_p_values, [(number,) for number in range(repetitions)], spec, seed, effect))


def _p_values(number: int, spec: Spec, seed: int, effect: float) -> pd.Series:
    random = np.random.default_rng([seed, number])
    records = 800 if spec.survey else 4_000
    stratum = np.repeat([0, 1, 2, 3], (records * np.array([0.5, 0.3, 0.14, 0.06])).round().astype(int))
    frame = pd.DataFrame(random.normal(size=(records, 7)), columns=list("yzabcde")).assign(stratum=stratum)
    frame["grade"] = random.integers(0, 3, records)
    if not spec.survey:
        # The target is the census's own value, so it must meet the null exactly.
        frame[["a", "e"]] -= frame.groupby("grade")[["a", "e"]].transform("median")
        regressors = np.column_stack([np.ones(records), frame[list("zabcd")]])
        frame["y"] -= regressors @ np.linalg.lstsq(regressors, frame.y)[0]
    frame["a"] += effect * frame.grade
    frame["e"] = (frame.e + effect * frame.grade).mask(random.random(records) < 0.2)
    frame["y"] = (frame.y + 0.5 * frame.z + effect * frame.b).mask(random.random(records) < 0.3)
    release = release_in_memory(spec, census_of(frame, spec), f"{seed}-{number}")
    names = [name for name in _TESTS if name != "lr" or not spec.design.strata]
    tables = dask.compute(*(_TESTS[name](release) for name in names), scheduler="sync")
    return pd.Series([table.p_value[0] for table in tables], names)


def _rates(*p_values: pd.Series) -> pd.Series:
    return (pd.DataFrame(p_values) < 0.05).mean()


@dataclass(frozen=True)
class _Households:
    """Members share much of their income. Incomes, hours and the household's rent have gaps."""

    count: int

    def __call__(self, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        sizes = random.choice([1, 2, 3, 4, 5], self.count, p=[0.25, 0.3, 0.2, 0.15, 0.1])
        home = np.repeat(np.arange(self.count), sizes)
        means, rent = random.normal(size=(2, self.count))
        x, noise, other = random.normal(size=(3, len(home)))
        income = 0.5 * x + means[home] + noise
        frame = pd.DataFrame(
            {"home": home, "x": x, "income": income, "hours": 0.5 * income + other, "rent": (rent + 0.6 * means)[home]}
        )
        slopes = [
            np.linalg.lstsq(np.column_stack([np.ones(len(home)), frame[regressor]]), frame[response])[0]
            for response, regressor in (("income", "x"), ("hours", "income"), ("income", "rent"))
        ]
        truth = [*frame[["income", "hours", "rent"]].mean(), frame.hours.sum(), (income > 1).mean(), *np.ravel(slopes)]
        gaps = {"income": random.random(len(home)) < 0.1, "hours": random.random(len(home)) < 0.1 + 0.15 * (x > 0)}
        gaps["rent"] = (random.random(self.count) < 0.15)[home]
        return frame.assign(**{name: frame[name].mask(missing) for name, missing in gaps.items()}), np.array(truth)


def household_study(method: str, households: int = 2_000) -> Study:
    """A fifth of the households are sampled, and income is replaced for the 31% of people with the highest `x`."""
    tables = {
        "households": {"key": "home", "columns": ["rent"]},
        "impute": {"method": method, "m2": 2},
        "synthesize": {"columns": ["income"], "method": method, "where": "x > 0.5"},
        "sample": {"fraction": 0.2},
    }
    spec = _spec(dict.fromkeys(["x", "income", "hours", "rent"], "number"), method, [], **tables)
    queries = [Request(estimator="mean", target=name) for name in ("income", "hours", "rent")]
    queries += [Request(estimator="total", target="hours"), Request(estimator="proportion", target="income > 1")]
    queries += [Request(estimator="ols", target=text) for text in ("income ~ x", "hours ~ income", "income ~ rent")]
    return Study(spec, _Households(households), queries)
