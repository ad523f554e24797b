"""Choosing m1, m2 and m3: a pilot release shows where each estimand's variance comes from.

The pilot gives the mean squares b, w1 and w2 of Si and Reiter's (30)-(32). The nested analysis of variance turns them
into variance components, and those into the mean squares to expect with other numbers of copies. The release's
combining rule then gives the widths of the intervals.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from censussyn.compute.executor import connect
from censussyn.compute.reporting import Reporter
from censussyn.errors import InputError
from censussyn.inference.components import Components, MeanSquares
from censussyn.inference.rules import combine
from censussyn.inference.table import critical_value
from censussyn.io.store import Copies
from censussyn.pipeline.run import run_spec
from censussyn.query.release import Release, open_release
from censussyn.query.requests import Request, estimands_of, row_names
from censussyn.query.results import tabulate
from censussyn.spec.load import SpecSource, valid_spec
from censussyn.spec.model import MAX_COPIES, Spec

PILOT = (12, 3, 3)
_DRAWS = 1_000
_MOST_INNER = 12
_UNLIMITED = (10_000, 100, 100)


def candidates(pilot: Copies, budget: int) -> Iterator[Copies]:
    """The (m1, m2, m3) whose outermost level is as large as the budget allows. A level the pilot lacks stays at 1."""
    outer, *inner = [at for at, size in enumerate(pilot) if size > 1]
    for extra in np.ndindex(*[_MOST_INNER - 1] * len(inner)):
        sizes = dict(zip(inner, (size + 2 for size in extra), strict=True))
        sizes[outer] = budget // int(np.prod(list(sizes.values())))
        if sizes[outer] >= 2:
            yield sizes.get(0, 1), sizes.get(1, 1), sizes.get(2, 1)


def _expected_mean_squares(squares: MeanSquares, pilot: Copies, copies: Copies) -> MeanSquares:
    """The mean squares with other numbers of copies, by the analysis of variance."""
    within_l = squares.w1 / pilot[1] if pilot[1] > 1 else squares.w2 / pilot[2]
    w1 = np.maximum(0, squares.w1 - squares.w2 / pilot[2]) + squares.w2 / copies[2]
    b = np.maximum(0, squares.b - within_l) + w1 / copies[1]
    return MeanSquares(b * (copies[0] > 1), w1 * (copies[1] > 1), squares.w2)


def predicted_widths(pilot: Components, rule: str, copies: Copies, level: float = 0.95) -> np.ndarray:
    """Each estimand's mean width over simulated releases, whose mean squares are scaled chi-squared variables."""
    (m1, m2, m3), random = copies, np.random.default_rng(0)
    dfs = m1 - 1, m1 * (m2 - 1), m1 * m2 * (m3 - 1)
    b, w1, w2 = (random.chisquare(df, (_DRAWS, 1)) / df if df else np.ones((_DRAWS, 1)) for df in dfs)

    def drawn(squares: MeanSquares) -> MeanSquares:
        expected = _expected_mean_squares(squares, pilot.copies, copies)
        return MeanSquares(expected.b * b, expected.w1 * w1, expected.w2 * w2)

    simulated = replace(
        pilot, copies=copies, whole=drawn(pilot.whole), strata=drawn(pilot.strata), sampled=drawn(pilot.sampled)
    )
    variance = combine(rule, simulated)
    widths = 2 * critical_value(variance.df, level) * np.sqrt(variance.total)
    widths = np.broadcast_to(widths, (_DRAWS, widths.shape[-1]))
    # A rule with no floor on its df now and then gives an all but infinite interval.
    return np.minimum(widths, np.quantile(widths, 0.99, axis=0)).mean(axis=0)


def predict(release: Release, queries: list[Request], budget: int, current: Copies) -> pd.DataFrame:
    """A row for each choice of copies and each estimand, best choice first."""
    if max(release.copies) == 1:
        raise InputError("Nothing is imputed or replaced, so there is one copy and nothing to plan.")
    if not (choices := list(candidates(release.copies, budget))):
        raise InputError(f"The budget must allow {2 ** sum(m > 1 for m in release.copies)} copies: 2 at each level.")
    rows = [row for query in queries for row in _rows(release, query, list(dict.fromkeys([*choices, current])))]
    return _ranked(pd.concat(rows, ignore_index=True), budget, current)


def _rows(release: Release, query: Request, choices: list[Copies]) -> Iterator[pd.DataFrame]:
    estimates = query.build(release)
    result, options = estimates._linearized.compute(), estimates._options
    table, components = tabulate(result, options), result.components()

    def widths(copies: Copies) -> np.ndarray:
        # An estimand has no copies at a level over which its columns don't vary.
        m1, m2, m3 = (m if its > 1 else 1 for m, its in zip(copies, components.copies, strict=True))
        return predicted_widths(components, options.rule, (m1, m2, m3), options.level)

    least = widths(_UNLIMITED)
    usable = table.std_error.notna().to_numpy() & (least > 0)
    for m1, m2, m3 in choices:
        width = widths((m1, m2, m3))
        found = {"estimand": row_names(query, table), "width": width, "over_least": width / np.where(usable, least, 1)}
        yield pd.DataFrame({"m1": m1, "m2": m2, "m3": m3} | found)[usable]


def _ranked(table: pd.DataFrame, budget: int, now: tuple[int, ...]) -> pd.DataFrame:
    if table.empty:
        raise InputError("No estimand has an interval in the pilot. List others under [[estimands]].")
    sizes = ["m1", "m2", "m3"]
    copies, score = table[sizes].prod(axis=1), table.groupby(sizes).over_least.transform("mean")
    table = table.assign(over=copies > budget, score=score.round(4), copies=copies)
    table = table.sort_values(["over", "score", "copies", *sizes], kind="stable", ignore_index=True)
    table = table.assign(
        recommended=(table[sizes] == table.loc[0, sizes]).all(axis=1), current=(table[sizes] == list(now)).all(axis=1)
    )
    return table[[*sizes, "copies", "estimand", "width", "over_least", "recommended", "current"]]


def _run_pilot(spec: Spec, folder: Path, out: Path, reporter: Reporter, m3: int) -> Release:
    changes = {
        "assess": None,
        "impute": spec.impute.model_copy(update={"m1": PILOT[0], "m2": 1 if spec.survey else PILOT[1]}),
        "synthesize": spec.synthesize and spec.synthesize.model_copy(update={"m3": m3}),
        "output": spec.output.model_copy(update={"populations": False}),
    }
    return open_release(run_spec(spec.model_copy(update=changes), folder, out, reporter=reporter))


def plan(
    spec: SpecSource,
    *,
    budget: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Predict the widths of the estimands' intervals for each choice of m1, m2 and m3 within a budget of copies.

    It makes a pilot release, which passes through an owner-only folder under `TMPDIR` and is removed afterwards. The
    estimands are the specification's `[[estimands]]`, or else defaults for the imputed and replaced columns.

    Parameters
    ----------
    spec : str, path or mapping
        The specification: a TOML file, or its content as a dictionary.
    budget : int, optional
        The most copies, m1 * m2 * m3. By default, as many as the specification makes.
    workers : int, optional
        Run on this many local processes. By default the work runs on the Dask client already connected, or on threads.
    scheduler : str, optional
        The address of a Dask scheduler to run on, in place of `workers`.
    progress : bool, default True
        Show the progress of the pilot release.

    Returns
    -------
    pandas.DataFrame
        A row for each choice and estimand, best choice first. `width` is the predicted width of the interval, and
        `over_least` its ratio to the width with unlimited copies. `recommended` marks the choice with the least mean
        ratio, and `current` the specification's own.

    Examples
    --------
    >>> table = cs.plan("release.toml", budget=24, progress=False)
    >>> list(table.columns)
    ['m1', 'm2', 'm3', 'copies', 'estimand', 'width', 'over_least', 'recommended', 'current']
    """
    given, folder = valid_spec(spec)
    if budget is not None and not 2 <= budget <= MAX_COPIES:
        raise InputError(f"The budget is a number of copies, from 2 to {MAX_COPIES:,}.")
    reporter = Reporter(warn=lambda _: None) if progress else Reporter(say=None, warn=lambda _: None)
    with tempfile.TemporaryDirectory(prefix="censussyn-") as work, connect(workers, scheduler):
        release = _run_pilot(given, folder, Path(work, "pilot"), reporter, PILOT[2])
        if release.copies[0] == 1:  # no gaps, so all the pilot's copies are to be had from m3
            release = _run_pilot(given, folder, Path(work, "complete"), reporter, PILOT[0] * PILOT[2])
        current = (given.impute.m1 if release.copies[0] > 1 else 1, given.m2 if release.copies[1] > 1 else 1, given.m3)
        gaps = dict.fromkeys(release._store.details["imputed"], 1)
        return predict(release, estimands_of(given, gaps), budget or max(2, int(np.prod(current))), current)
