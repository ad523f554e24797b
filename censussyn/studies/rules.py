"""The `census` rule beside Si and Reiter's, with correct models, from small samples to the whole census."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import MemoryRun
from censussyn.query.requests import Request
from censussyn.studies.estimands import ask, first_copies
from censussyn.studies.papers import si_reiter
from censussyn.studies.study import Study, least_squares, new_seed, specification, with_sample

RULES = ("census", "si-reiter")
_SHARES = np.array([0.6, 0.25, 0.1, 0.05])
_DOMAINS = (5, 20)


def _designs(records: int) -> dict[str, tuple[dict[str, object], float]]:
    """Each sample design's `[sample]` table, and its overall sampling fraction."""
    designs: dict[str, tuple[dict[str, object], float]] = {
        f"f = {f}": ({"fraction": f, "strata": ["h"], "min_per_stratum": 2}, f) for f in (0.01, 0.1, 0.5, 1.0)
    }
    unequal: dict[str, object] = {"strata": ["h"], "size": 4 * round(records * _SHARES[-1]), "allocation": "equal"}
    return designs | {"f = 0.08 to 1": (unequal, 4 * _SHARES[-1])}


def _trial(records: int, random: np.random.Generator) -> list[pd.DataFrame]:
    """`y5` is 30% missing, more where `y3` is high. `y4` is replaced in the top quarter of `y1`."""
    whole = si_reiter.population(random, records)[["y1", "y3", "y4", "y5"]]
    whole["h"] = np.repeat(range(4), np.diff((np.append(0, _SHARES.cumsum()) * records).round().astype(int)))
    whole["rank"] = random.permutation(records)
    modelled = {
        name: {"type": "number", "predictors": [o for o in whole.columns[:4] if o != name]} for name in ("y4", "y5")
    }
    spec = specification(
        {"y1": "number", "y3": "number", "h": "category", "rank": "integer"} | modelled,
        impute={"method": "normal"},
        synthesize={"columns": ["y4"], "where": si_reiter.above(0.75), "method": "normal"},
        sample={"fraction": 1.0, "strata": ["h"]},
    )
    collected = whole.assign(y5=whole.y5.mask(random.random(records) < expit(-0.95 + 0.3 * whole.y3)))
    fits, tables = MemoryRun.fitted(spec, census_of(collected, spec), new_seed(random)), []
    queries = [Request(estimator="mean", target=name) for name in ("y4", "y5")]
    queries.append(Request(estimator="ols", target="y5 ~ y3 + y4"))
    names = ["mean of y4", "mean of y5", "y5 on 1", "y5 on y3", "y5 on y4"]
    names += [f"mean of y5, about {size} sampled records" for size in _DOMAINS]
    for design, (sample, fraction) in _designs(records).items():
        limits = [round(size / fraction) for size in _DOMAINS]
        domains = [Request(estimator="mean", target="y5", where=f"rank < {limit}") for limit in limits]
        truth = [whole.y4.mean(), whole.y5.mean(), *least_squares(whole, "y5", ["y3", "y4"])]
        truth += [whole.y5[whole["rank"] < limit].mean() for limit in limits]
        release = fits.release(with_sample(spec, **sample))
        for copies in ((5, 3, 3), (2, 2, 2)):
            for rule, table in zip(RULES, ask(first_copies(release, copies), queries + domains, RULES), strict=True):
                tables.append(table.assign(case=f"{rule}, {design}, m = {copies}", estimand=names, truth=truth))
    return tables


def study(records: int = 10_000) -> Study:
    return Study(partial(_trial, records), 2_000)


def _wide(records: int, random: np.random.Generator) -> list[pd.DataFrame]:
    x, noise = random.normal(size=(2, records))
    frame = pd.DataFrame({"x": x, "y": 0.3 * x + noise, "z": random.random(records)})
    replaced = {"columns": ["y"], "method": "normal", "m3": 5}
    columns = {"x": "number", "z": "number", "y": {"type": "number", "predictors": ["x"]}}
    spec = specification(columns, synthesize=replaced, sample={"fraction": 1.0})
    fits, tables = MemoryRun.fitted(spec, census_of(frame, spec), new_seed(random)), []
    queries = [Request(estimator="mean", target="y", where=where) for where in (None, "z < 0.2")]
    for fraction in (0.1, 1.0):
        answers = ask(fits.release(with_sample(spec, fraction=fraction)), queries, RULES)
        truth = [frame.y.mean(), frame.y[frame.z < 0.2].mean()]
        tables += [
            t.assign(case=f"{rule}, f = {fraction}", truth=truth) for rule, t in zip(RULES, answers, strict=True)
        ]
    return tables


def wide(records: int = 2_000) -> Study:
    return Study(partial(_wide, records), 2_000, remark="y is wholly replaced and weakly predicted. No model sees z.")
