"""The simulations of Si and Reiter, by their procedure and their rule."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from censussyn.inference.per_copy_results import Answers
from censussyn.ingest.in_memory import census_of
from censussyn.io.store import Copies
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.query.requests import Request
from censussyn.studies.estimands import ask, columns_of, pooled, side_by_side, some_of, textbook
from censussyn.studies.study import Study, least_squares, new_seed, specification

NAMES = ["y1", "y2", "y3", "y4", "y5"]
_VARIANCE, _CORRELATION, _FRACTION = 5.0, 0.8, 0.1
_REGRESSIONS = {response: [name for name in NAMES if name != response] for response in ("y3", "y5")}
_STRATA = np.array([80_000, 50_000, 30_000, 10_000])


def population(random: np.random.Generator, records: int) -> pd.DataFrame:
    covariance = _VARIANCE * _CORRELATION ** np.abs(np.subtract.outer(range(5), range(5)))
    return pd.DataFrame(random.multivariate_normal(np.zeros(5), covariance, records, method="cholesky"), columns=NAMES)


def above(quantile: float) -> str:
    """The condition that selects the records above a quantile of `y1`."""
    return f"y1 > {np.sqrt(_VARIANCE) * ndtri(quantile):.6f}"


def _twelve_estimands(
    random: np.random.Generator, records: int, missing: float, quantile: float | None, copies: Copies
) -> tuple[Answers, list[float]]:
    """`y5` has gaps, `y4` is replaced above a quantile of `y1`, and a tenth is sampled."""
    frame, (m1, m2, m3) = population(random, records), copies
    truth = [
        frame.y4.mean(),
        frame.y5.mean(),
        *np.ravel([least_squares(frame, *pair) for pair in _REGRESSIONS.items()]),
    ]
    frame["y5"] = frame.y5.mask(random.random(records) < missing)
    tables: dict[str, object] = {"impute": {"m1": m1, "m2": m2, "method": "normal"}, "sample": {"fraction": _FRACTION}}
    if quantile:
        replaced = {"m3": m3, "columns": ["y4"], "where": above(quantile), "method": "normal", "redraw_gaps": False}
        tables["synthesize"] = replaced
    spec = specification(dict.fromkeys(NAMES, "number"), **tables)
    columns = columns_of(release_in_memory(spec, census_of(frame, spec), new_seed(random)), NAMES)
    fits = [textbook(columns, *pair) for pair in (("y4", []), ("y5", []), *_REGRESSIONS.items())]
    return side_by_side(*fits), truth


def _simple(records: int, random: np.random.Generator) -> list[pd.DataFrame]:
    answers, truth = _twelve_estimands(random, records, 0.15, 0.75, (5, 5, 5))
    return [pooled(f"m = {m}", some_of(answers, m), "si-reiter", truth, _FRACTION) for m in ((5, 5, 5), (3, 3, 3))]


def simple(records: int = 100_000) -> Study:
    return Study(partial(_simple, records), 500, remark="The paper has a figure: ratios near 1, coverage near 95%.")


def _stratified(sizes: np.ndarray, random: np.random.Generator) -> list[pd.DataFrame]:
    h = np.repeat([1, 2, 3, 4], sizes)
    y1, noise = (random.random(len(h)) < 0.7).astype(float), random.normal(size=(4, len(h))) * (2 * h - 1)
    log_y2 = h * (0.5 * y1 - 1) + noise[0]
    y3 = h * (y1 + log_y2) + noise[1]
    y4 = h * (y1 + 1.5 * log_y2 + y3) + noise[2]
    y5 = h * (0.1 * y4 - 2.5 * log_y2) + y3 + noise[3]
    frame = pd.DataFrame({"y1": y1, "log_y2": log_y2, "y3": y3, "y4": y4, "y5": y5})
    columns = dict.fromkeys(frame, "number") | {name: {"type": "number", "within": ["h"]} for name in ("y4", "y5")}
    frame = frame.assign(h=h, y5=frame.y5.mask(random.random(len(h)) < 0.15))
    spec = specification(
        columns | {"h": "integer"},
        impute={"m1": 5, "m2": 5, "method": "normal"},
        synthesize={"m3": 5, "columns": ["y4"], "where": "y1 == 1", "method": "normal", "redraw_gaps": False},
        sample={"strata": ["h"], "size": 4 * int(sizes.min()), "allocation": "equal"},
    )
    release, rules = release_in_memory(spec, census_of(frame, spec), new_seed(random)), ("si-reiter", "census")
    tables = ask(release, [Request(estimator="mean", target=name) for name in ("y5", "y4")], rules)
    return [table.assign(case=rule, truth=[y5.mean(), y4.mean()]) for rule, table in zip(rules, tables, strict=True)]


def stratified(records: int = 170_000) -> Study:
    wider = np.sqrt(_STRATA.sum() / records)
    printed = {
        ("si-reiter", "mean of y5"): {"variance_ratio": 1.135, "coverage": 0.952, "width": 0.135 * wider},
        ("si-reiter", "mean of y4"): {"variance_ratio": 1.007, "coverage": 0.960, "width": 0.453 * wider},
    }
    remark = "The paper's widths are scaled to the size of this census."
    return Study(partial(_stratified, _STRATA * records // _STRATA.sum()), 500, printed, 500, remark=remark)


def _copies(records: int, random: np.random.Generator) -> list[pd.DataFrame]:
    tables = []
    for missing, quantile in ((0.5, 0.9), (0.1, 0.5)):
        for m in ((10, 3, 3), (3, 10, 3), (3, 3, 10)):
            answers, truth = _twelve_estimands(random, records, missing, quantile, m)
            case = f"{missing:.0%} missing, {1 - quantile:.0%} replaced, m = {m}"
            tables.append(pooled(case, answers, "si-reiter", truth, _FRACTION))
    return tables


def copies(records: int = 10_000) -> Study:
    return Study(partial(_copies, records), 3_000)


def _one_stage(records: int, random: np.random.Generator) -> list[pd.DataFrame]:
    answers, truth = _twelve_estimands(random, records, 0.3, None, (10, 3, 1))
    return [
        pooled("one stage, Rubin's rule, m = 10", some_of(answers, (10, 1, 1)), "missing", truth, _FRACTION),
        pooled("two stages, m = (10, 3)", answers, "si-reiter", truth, _FRACTION),
    ]


def one_stage(records: int = 10_000) -> Study:
    return Study(partial(_one_stage, records), 2_000, remark="30% of y5 is missing, and nothing is replaced.")
