"""Simulations of releases from a survey and of households, and of the size and power of the tests."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from censussyn.compute.graphs import compute_here
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.query.queryable import Queryable
from censussyn.query.requests import Request
from censussyn.query.results import LazyTable
from censussyn.spec.model import Spec
from censussyn.studies.estimands import ask
from censussyn.studies.study import Study, least_squares, new_seed


def _spec(columns: dict[str, str], method: str, replaced: list[str], **tables: object) -> Spec:
    synthesize = {"synthesize": {"columns": replaced, "method": method}} if replaced else {}
    impute = {"impute": {"method": method}}
    return Spec.model_validate({"columns": columns} | impute | synthesize | tables)


def _release(spec: Spec, frame: pd.DataFrame, random: np.random.Generator) -> Queryable:
    return release_in_memory(spec, census_of(frame, spec), new_seed(random))


SURVEY_CASES = (("missing", "normal"), ("partial", "normal"), ("two-stage", "normal"), ("two-stage", "cart"))


def _survey(cases: tuple[tuple[str, str], ...], records: int, random: np.random.Generator) -> list[pd.DataFrame]:
    """Three correlated normal columns: 40% of `y` is missing, `x` is replaced for everyone, or both."""
    z, noise, other = random.normal(size=(3, records))
    x = 0.6 * z + 0.8 * noise
    whole = pd.DataFrame({"x": x, "y": 0.5 * x + 0.3 * z + other, "z": z})
    collected = whole.assign(y=whole.y.mask(random.random(records) < 0.3 + 0.2 * (x > 0)))
    upper_quartile = ndtri(0.75) * np.sqrt(0.25 + 0.09 + 2 * 0.5 * 0.3 * 0.6 + 1)
    queries = [Request(estimator="mean", target=name) for name in "xy"]
    queries += [Request(estimator="quantile", target="y", q=[0.5, 0.75]), Request(estimator="ols", target="y ~ x + z")]
    tables = []
    for rule, method in cases:
        spec = _spec(dict.fromkeys("xyz", "number"), method, [] if rule == "missing" else ["x"], survey={})
        (table,) = ask(_release(spec, whole if rule == "partial" else collected, random), queries)
        tables.append(table.assign(case=f"{rule}, {method}", truth=[0, 0, 0, upper_quartile, 0, 0.5, 0.3]))
    return tables


def surveys(records: int = 1_000, cases: tuple[tuple[str, str], ...] = SURVEY_CASES) -> Study:
    return Study(partial(_survey, cases, records), 1_000)


_FULL, _NULL = "y ~ z + a + b + c + d", "y ~ z"
_TESTS: dict[str, Callable[[Queryable], LazyTable]] = {
    "wald": lambda release: release.test("ols", _FULL, null=_NULL),
    "lr": lambda release: release.test("ols", _FULL, null=_NULL, method="lr"),
    "independence, imputed": lambda release: release.independence("e > 0", "grade"),
    "independence, replaced": lambda release: release.independence("a > 0", "grade"),
}
SIZE_DESIGNS: dict[str, dict[str, object]] = {
    "f = 0.1": {"sample": {"fraction": 0.1}},
    "f = 0.1 to 0.83": {"sample": {"strata": ["stratum"], "size": 800, "allocation": "equal"}},
    "f = 1": {"sample": {"fraction": 1.0}},
}


def _p_values(design: str, effect: float, random: np.random.Generator) -> pd.DataFrame:
    """With no `effect`, every null holds exactly in the census, whose own values are the target."""
    columns = dict.fromkeys("yzabcde", "number") | {"stratum": "category", "grade": "integer"}
    spec, records = _spec(columns, "normal", ["a"], **SIZE_DESIGNS[design]), 4_000
    stratum = np.repeat([0, 1, 2, 3], (records * np.array([0.5, 0.3, 0.14, 0.06])).round().astype(int))
    frame = pd.DataFrame(random.normal(size=(records, 7)), columns=list("yzabcde")).assign(stratum=stratum)
    frame["grade"] = random.integers(0, 3, records)
    frame[["a", "e"]] -= frame.groupby("grade")[["a", "e"]].transform("median")
    frame["y"] -= np.column_stack([np.ones(records), frame[list("zabcd")]]) @ least_squares(frame, "y", list("zabcd"))
    frame["a"] += effect * frame.grade
    frame["e"] = (frame.e + effect * frame.grade).mask(random.random(records) < 0.2)
    frame["y"] = (frame.y + 0.5 * frame.z + effect * frame.b).mask(random.random(records) < 0.3)
    release, names = _release(spec, frame, random), [name for name in _TESTS if name != "lr" or not spec.design.strata]
    p_values = [table.p_value[0] for table in compute_here("", [_TESTS[name](release)._table for name in names])]
    return pd.DataFrame({"case": f"{design}, effect {effect:g}", "estimand": names, "p_value": p_values})


def _tests(cases: list[tuple[str, float]], random: np.random.Generator) -> list[pd.DataFrame]:
    return [_p_values(design, effect, random) for design, effect in cases]


def tests(cases: list[tuple[str, float]] | None = None) -> Study:
    cases = cases or [(design, effect) for effect in (0, 0.15) for design in SIZE_DESIGNS]
    return Study(partial(_tests, cases), 1_000, remark="With no effect the rates are sizes; with one, power.")


def _households(methods: tuple[str, ...], count: int, random: np.random.Generator) -> list[pd.DataFrame]:
    """Members share much of their income, which is replaced for the 31% of people with the highest `x`."""
    household = np.repeat(np.arange(count), random.choice([1, 2, 3, 4, 5], count, p=[0.25, 0.3, 0.2, 0.15, 0.1]))
    means, rent = random.normal(size=(2, count))
    x, noise, other = random.normal(size=(3, len(household)))
    income = 0.5 * x + means[household] + noise
    frame = pd.DataFrame(
        {
            "home": household,
            "x": x,
            "income": income,
            "hours": 0.5 * income + other,
            "rent": (rent + 0.6 * means)[household],
        }
    )
    pairs = (("income", "x"), ("hours", "income"), ("income", "rent"))
    slopes = [least_squares(frame, response, [regressor]) for response, regressor in pairs]
    truth = [*frame[["income", "hours", "rent"]].mean(), frame.hours.sum(), (income > 1).mean(), *np.ravel(slopes)]
    queries = [Request(estimator="mean", target=name) for name in ("income", "hours", "rent")]
    queries += [Request(estimator="total", target="hours"), Request(estimator="proportion", target="income > 1")]
    queries += [Request(estimator="ols", target=" ~ ".join(pair)) for pair in pairs]

    gaps = {
        "income": random.random(len(household)) < 0.1,
        "hours": random.random(len(household)) < 0.1 + 0.15 * (x > 0),
    }
    gaps["rent"] = (random.random(count) < 0.15)[household]
    frame, found = frame.assign(**{name: frame[name].mask(missing) for name, missing in gaps.items()}), []
    for method in methods:
        tables = {
            "households": {"key": "home", "columns": ["rent"]},
            "impute": {"method": method, "m2": 2},
            "synthesize": {"columns": ["income"], "method": method, "where": "x > 0.5"},
            "sample": {"fraction": 0.2},
        }
        spec = _spec(dict.fromkeys(["x", "income", "hours", "rent"], "number"), method, [], **tables)
        found.append(ask(_release(spec, frame, random), queries)[0].assign(case=method, truth=truth))
    return found


def households(records: int = 5_200, methods: tuple[str, ...] = ("cart", "normal")) -> Study:
    return Study(partial(_households, methods, round(records / 2.6)), 1_000)
