"""The simulations of Reiter (2003), section 4, and the rule of Reiter (2004) on one of their designs, with gaps."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from censussyn.inference.per_copy_results import Answers
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import MemoryRun, release_in_memory
from censussyn.query.queryable import Queryable
from censussyn.studies.estimands import columns_of, pooled, pooling, side_by_side, some_of, textbook
from censussyn.studies.study import Study, new_seed, specification

_NAMES = ["y1", "y2", "y3", "y4"]
_ESTIMANDS = ["y4 on y1", "y1 on y4", "mean of y4"]
_RULES = {"T_p": "partial", "T_m": "missing", "T_s": "full"}
_SIZES = (2, 3, 4, 5, 10, 50)


def _by_donors(frame: pd.DataFrame, where: str, method: str, seed: str) -> dict[str, Queryable]:
    """Five copies from the selected records' model, and five from a model of all the records, which is improper."""
    settings = {"columns": [frame.columns[-1]], "m3": 5, "method": method, "smooth": False}
    columns = dict.fromkeys(frame, "number")
    selected, everyone = (
        specification(columns, synthesize=settings | more, survey={}) for more in ({"where": where}, {})
    )
    census = census_of(frame, selected)
    return {
        name: MemoryRun.fitted(its, census, seed).release(selected)
        for name, its in (("SELECT", selected), ("ALL", everyone))
    }


def _under_rules(case: str, answers: Answers, truth: list[float], names: tuple[str, ...]) -> list[pd.DataFrame]:
    """The same five copies pooled by each variance: T_p (partially synthetic), T_m (missing data), T_s (fully)."""
    tables, one_level = [], some_of(answers, (1, 1, 5), as_one_level=True)
    for name in names:
        copies = some_of(answers, (1, 1, 5)) if name == "T_p" else one_level
        tables.append(pooled(f"{case}, {name}", copies, _RULES[name], truth))
        if name == "T_s":
            # The paper averages this variance as it is, negative or not.
            raw = pooling(one_level, "full").components(one_level.estimates, one_level.variances.mean(axis=(0, 1, 2)))
            tables[-1]["signed_variance"] = (1 + 1 / 5) * raw.whole.b - raw.u
    return tables


def _one_variable(random: np.random.Generator) -> list[pd.DataFrame]:
    frame, tables = pd.DataFrame({"z": random.permutation(100) < 20, "y": random.normal(0, 10, 100)}, dtype=float), []
    for scheme, where in (("Random", "z == 1"), ("Big Y", "y > 10")):
        for donors, release in _by_donors(frame, where, "bootstrap", new_seed(random)).items():
            answers = textbook(columns_of(release, ["y"]), "y")
            tables += _under_rules(f"1: {scheme}, {donors}", answers, [0], ("T_p", "T_m"))
    return tables


def _four_variables(
    random: np.random.Generator, correlation: float, slopes: list[int]
) -> tuple[pd.DataFrame, list[float]]:
    covariance = np.eye(4) * [1, 1, 1, 625] + correlation * np.pad(1 - np.eye(3), (0, 1))
    mixing = np.eye(4)
    mixing[3, :3] = slopes
    covariance = mixing @ covariance @ mixing.T
    frame = pd.DataFrame(random.multivariate_normal(np.zeros(4), covariance, 200, method="cholesky"), columns=_NAMES)
    return frame, [slopes[0], np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])[-1], 0]


def _three_estimands(release: Queryable) -> Answers:
    columns, copies = columns_of(release, _NAMES), release.copies
    beta, alpha = textbook(columns, "y4", _NAMES[:3]), textbook(columns, "y1", _NAMES[1:])
    return side_by_side(
        some_of(beta, copies, slice(1, 2)), some_of(alpha, copies, slice(3, 4)), textbook(columns, "y4")
    )


def _trial(random: np.random.Generator) -> list[pd.DataFrame]:
    tables = _one_variable(random)
    frame, truth = _four_variables(random, 0.5, [10, 7, 4])
    for donors, release in _by_donors(frame, "y1 > 1", "normal", new_seed(random)).items():
        tables += _under_rules(f"2: {donors}", _three_estimands(release), truth, ("T_p", "T_m"))

    frame, truth = _four_variables(random, 0, [10, 10, 10])
    replaced = {"columns": ["y4"], "m3": max(_SIZES), "method": "normal"}
    spec = specification(dict.fromkeys(_NAMES, "number"), synthesize=replaced, survey={})
    answers = _three_estimands(release_in_memory(spec, census_of(frame, spec), new_seed(random)))
    tables += _under_rules("3", answers, truth, ("T_p", "T_m", "T_s"))
    return tables + [pooled(f"4: m = {m}", some_of(answers, (1, 1, m)), "partial", truth) for m in _SIZES]


# Var q, average T_p, average T_m, and coverage with each.
_TABLES_1_AND_2 = {
    ("1: Random, SELECT", "mean of y"): (1.097, 1.067, 1.420, 94.5, 96.7),
    ("1: Random, ALL", "mean of y"): (1.233, 1.044, 1.281, 92.6, 94.9),
    ("1: Big Y, SELECT", "mean of y"): (1.031, 1.011, 1.068, 94.5, 95.0),
    ("1: Big Y, ALL", "mean of y"): (0.796, 0.736, 0.921, 20.7, 28.8),
    ("2: SELECT", "y4 on y1"): (5.45, 5.68, 8.97, 95.3, 98.2),
    ("2: ALL", "y4 on y1"): (5.89, 5.28, 7.57, 93.7, 96.9),
    ("2: SELECT", "y1 on y4"): (4.49e-6, 4.76e-6, 6.97e-6, 95.4, 97.9),
    ("2: ALL", "y1 on y4"): (5.03e-6, 4.75e-6, 6.31e-6, 94.1, 96.5),
    ("2: SELECT", "mean of y4"): (4.97, 5.01, 6.09, 95.0, 96.6),
    ("2: ALL", "mean of y4"): (5.19, 4.82, 5.59, 93.8, 95.4),
}
# For each estimand: Var q, and the averages of T_p, T_m and T_s.
_TABLE_3 = [(4.46, 4.54, 11.10, 4.63), (7.69, 7.94, 17.30, 5.17), (5.83, 6.00, 12.30, 2.87)]
# For each estimand and m: Var q, average T_p and coverage.
_TABLE_4 = [
    [
        (6.52, 6.50, 92.7),
        (5.38, 5.38, 94.4),
        (4.64, 4.89, 95.4),
        (4.46, 4.54, 95.1),
        (3.87, 3.88, 94.4),
        (3.30, 3.37, 95.1),
    ],
    [
        (10.62, 10.89, 93.4),
        (8.92, 9.15, 94.9),
        (8.41, 8.45, 94.9),
        (7.69, 7.94, 95.4),
        (6.99, 7.02, 94.8),
        (6.05, 6.28, 95.5),
    ],
    [
        (8.13, 7.96, 93.4),
        (6.51, 6.86, 95.5),
        (6.11, 6.33, 95.6),
        (5.83, 6.00, 95.3),
        (5.13, 5.38, 95.4),
        (4.66, 4.87, 95.5),
    ],
]


def _printed() -> dict[tuple[str, str], dict[str, float]]:
    printed = {}
    for (case, estimand), (variance, t_p, t_m, with_p, with_m) in _TABLES_1_AND_2.items():
        printed[f"{case}, T_p", estimand] = {"variance": variance, "estimated_variance": t_p, "coverage": with_p / 100}
        printed[f"{case}, T_m", estimand] = {"estimated_variance": t_m, "coverage": with_m / 100}
    printed["1: Big Y, ALL, T_p", "mean of y"]["bias"] = -2.383
    for estimand, unit, (variance, *averages), by_m in zip(_ESTIMANDS, (1, 1e-6, 1), _TABLE_3, _TABLE_4, strict=True):
        for name, average in zip(_RULES, averages, strict=True):
            printed[f"3, {name}", estimand] = {"variance": variance * unit, "estimated_variance": average * unit}
        for m, (variance, average, covered) in zip(_SIZES, by_m, strict=True):
            figures = {"variance": variance * unit, "estimated_variance": average * unit, "coverage": covered / 100}
            printed[f"4: m = {m}", estimand] = figures
    return printed


def study_2003() -> Study:
    return Study(_trial, 5_000, _printed(), 5_000, remark="A case begins with the number of the paper's table.")


def _with_gaps(copies: list[tuple[int, int]], random: np.random.Generator) -> list[pd.DataFrame]:
    frame, truth = _four_variables(random, 0.5, [10, 7, 4])
    frame["y2"] = frame.y2.mask(random.random(200) < expit(-1.5 + 0.5 * frame.y3))
    frame["y4"] = frame.y4.mask(random.random(200) < 0.2)
    tables, (m1, m3) = [], max(copies)
    for procedure, redraw in (("the paper's procedure", False), ("gaps drawn again", True)):
        replaced = {"columns": ["y4"], "m3": m3, "method": "normal", "where": "y1 > 1", "redraw_gaps": redraw}
        columns = dict.fromkeys(_NAMES, "number")
        spec = specification(columns, impute={"m1": m1, "method": "normal"}, synthesize=replaced, survey={})
        answers = _three_estimands(release_in_memory(spec, census_of(frame, spec), new_seed(random)))
        tables += [
            pooled(f"{procedure}, m = {m}, r = {r}", some_of(answers, (m, 1, r)), "two-stage", truth) for m, r in copies
        ]
    return tables


def study_2004() -> Study:
    return Study(partial(_with_gaps, [(5, 3), (3, 2)]), 2_000)
