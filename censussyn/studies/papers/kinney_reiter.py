"""The simulations of Kinney and Reiter (2010), Tables 1 to 3: how often true null hypotheses are rejected."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from censussyn.compute.graphs import compute_here
from censussyn.inference.components import deviations
from censussyn.inference.per_copy_results import Answers
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.query.queryable import Queryable
from censussyn.studies.estimands import columns_of, first_copies, pooling, some_of, textbook
from censussyn.studies.study import Study, new_seed, specification
from censussyn.studies.summary import LEVELS

_NAMES = [f"y{number}" for number in range(21)]
_RECORDS, _TESTED = 1_000, (5, 10, 20)
_COPIES = [(4, 2), (4, 4), (4, 8), (8, 2), (8, 4)]

# A row for each (m, n), with each level's rates for each k.
_TABLE_1 = [
    (10.0, 11.3, 21.8, 16.0, 21.3, 38.6, 20.7, 28.2, 49.1),
    (26.0, 32.4, 33.3, 37.1, 40.9, 40.0, 43.9, 45.6, 43.7),
    (8.0, 21.1, 54.1, 19.4, 37.7, 72.0, 27.6, 48.1, 79.8),
    (11.8, 10.7, 10.2, 17.2, 15.1, 16.8, 21.0, 18.7, 22.8),
    (11.7, 36.0, 39.3, 22.2, 48.0, 45.9, 30.0, 55.1, 49.8),
]
_TABLE_2 = [
    (0.1, 0.3, 0.6, 1.8, 3.0, 4.2, 5.1, 7.3, 9.2),
    (0.7, 1.0, 1.2, 3.9, 5.1, 5.3, 8.7, 10.2, 10.7),
    (1.0, 1.2, 1.0, 4.7, 5.0, 5.4, 9.4, 10.3, 10.5),
    (0.4, 0.7, 0.9, 3.1, 4.2, 5.1, 7.2, 9.1, 10.3),
    (0.8, 1.2, 1.2, 5.1, 5.3, 5.6, 10.3, 10.7, 10.9),
]
_TABLE_3 = [(1.1, 5.3, 10.4), (1.2, 5.8, 10.6), (1.5, 5.3, 10.4), (1.2, 5.7, 10.9), (1.3, 5.5, 10.5)]


def _release(random: np.random.Generator, incomplete: list[str], replaced: list[str]) -> Queryable:
    frame = pd.DataFrame(random.normal(size=(_RECORDS, 21)) * np.sqrt([1] + [2] * 20), columns=_NAMES)
    frame.loc[: int(0.3 * _RECORDS) - 1, incomplete] = np.nan
    spec = specification(
        dict.fromkeys(_NAMES, "number"),
        # The same records lack all these columns, so the first draw is already from their joint distribution.
        impute={"m1": 8, "method": "normal", "sweeps": 1},
        synthesize={"m3": 8, "columns": replaced, "method": "normal", "redraw_gaps": False},
        survey={},
    )
    return release_in_memory(spec, census_of(frame, spec), new_seed(random))


def _naive_p_value(answers: Answers) -> float:
    """The test that the paper warns against, and the product doesn't offer: it inverts the whole pooled covariance."""
    assert answers.covariances is not None
    (m, _, n, k), (between, _, within) = answers.estimates.shape, deviations(answers.estimates)
    mean = answers.estimates.mean(axis=(0, 1, 2))
    larger = answers.covariances.mean(axis=(0, 1, 2)) + (1 + 1 / m) * between.T @ between
    pooled = larger - within.T @ within / n
    statistic = mean @ np.linalg.solve(larger if np.diag(pooled).min() < 0 else pooled, mean)
    return chdtrc(k, max(statistic, 0))


def _p_values(release: Queryable, sizes: tuple[int, ...], tables: tuple[str, str]) -> list[tuple[str, str, float]]:
    columns, rows = columns_of(release, _NAMES), []
    fits = {k: textbook(columns, "y0", _NAMES[1 : k + 1]) for k in sizes}
    for (m, n), k in product(_COPIES, sizes):
        answers, setting = some_of(fits[k], (m, 1, n), slice(1, None)), f"m = {m}, n = {n}, k = {k}"
        formula = "y0 ~ " + " + ".join(_NAMES[1 : k + 1])
        ratio = first_copies(release, (m, 1, n)).test("ols", formula, null="y0 ~ 1", method="lr")
        rows += [
            (f"{tables[0]}: naive", setting, _naive_p_value(answers)),
            (f"{tables[1]}: Wald", setting, pooling(answers, "two-stage").wald().p_value[0]),
            (f"{tables[1]}: likelihood ratio", setting, compute_here("", [ratio._table])[0].p_value[0]),
        ]
    return rows


def _trial(random: np.random.Generator) -> list[pd.DataFrame]:
    rows = _p_values(_release(random, _NAMES[1:], _NAMES[:1]), _TESTED, ("1", "2"))
    rows += _p_values(_release(random, _NAMES[11:], _NAMES[:11]), (20,), ("3", "3"))
    return [pd.DataFrame(rows, columns=["case", "estimand", "p_value"]).sort_values("case", kind="stable")]


def study() -> Study:
    printed = {}
    for case, table, sizes in (
        ("1: naive", _TABLE_1, _TESTED),
        ("2: Wald", _TABLE_2, _TESTED),
        ("3: Wald", _TABLE_3, (20,)),
    ):
        for (m, n), rates in zip(_COPIES, table, strict=True):
            for k, own in zip(sizes, np.reshape(rates, (3, -1)).T / 100, strict=True):
                printed[case, f"m = {m}, n = {n}, k = {k}"] = dict(zip(LEVELS, own, strict=True))
    return Study(_trial, 1_000, printed, 10_000, remark="A case begins with the number of the paper's table.")
