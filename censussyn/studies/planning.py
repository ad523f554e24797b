"""Choosing m1, m2 and m3: a pilot release shows where each estimand's variance comes from."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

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
_BOUNDLESS = (10_000, 100, 100)


def candidates(pilot: Copies, budget: int) -> Iterator[Copies]:
    """Those that leave no room for more of the outermost level. A level that the pilot lacks stays at 1."""
    outer, *inner = [at for at, size in enumerate(pilot) if size > 1]
    for extra in np.ndindex(*[_MOST_INNER - 1] * len(inner)):
        sizes = dict(zip(inner, (size + 2 for size in extra), strict=True))
        sizes[outer] = budget // int(np.prod(list(sizes.values())))
        if sizes[outer] >= 2:
            yield sizes.get(0, 1), sizes.get(1, 1), sizes.get(2, 1)


def _expected(squares: MeanSquares, pilot: Copies, copies: Copies) -> MeanSquares:
    """The mean squares with other numbers of copies, by the analysis of variance."""
    within_l = squares.w1 / pilot[1] if pilot[1] > 1 else squares.w2 / pilot[2]
    w1 = np.maximum(0, squares.w1 - squares.w2 / pilot[2]) + squares.w2 / copies[2]
    b = np.maximum(0, squares.b - within_l) + w1 / copies[1]
    return MeanSquares(b * (copies[0] > 1), w1 * (copies[1] > 1), squares.w2)


def predicted_widths(pilot: Components, rule: str, copies: Copies, level: float = 0.95) -> np.ndarray:
    """The mean over releases. Their mean squares are chi-squared, and go through the rule's floors and df."""
    (m1, m2, m3), random = copies, np.random.default_rng(0)
    freedoms = m1 - 1, m1 * (m2 - 1), m1 * m2 * (m3 - 1)
    luck = [random.chisquare(df, (_DRAWS, 1)) / df if df else np.ones((_DRAWS, 1)) for df in freedoms]
    drawn: dict[str, Any] = {
        name: MeanSquares(*map(np.multiply, vars(_expected(getattr(pilot, name), pilot.copies, copies)).values(), luck))
        for name in ("whole", "strata", "sampled")
    }
    variance = combine(rule, replace(pilot, copies=copies, **drawn))
    widths = 2 * critical_value(variance.df, level) * np.sqrt(variance.total) + 0 * luck[0]
    # A rule with no floor on its df now and then gives a boundless interval.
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

    least = widths(_BOUNDLESS)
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


def _pilot(spec: Spec, folder: Path, out: Path, reporter: Reporter, m3: int) -> Release:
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
    """Predict the estimands' interval widths for each m1, m2 and m3 within a budget of copies, best choice first.

    The budget is by default the specification's own. The pilot release passes through an owner-only folder under
    `TMPDIR`, which is removed afterwards.
    """
    given, folder = valid_spec(spec)
    if budget is not None and not 2 <= budget <= MAX_COPIES:
        raise InputError(f"The budget is a number of copies, from 2 to {MAX_COPIES:,}.")
    reporter = Reporter(warn=lambda _: None) if progress else Reporter(say=None, warn=lambda _: None)
    with tempfile.TemporaryDirectory(prefix="censussyn-") as work, connect(workers, scheduler):
        release = _pilot(given, folder, Path(work, "pilot"), reporter, PILOT[2])
        if release.copies[0] == 1:  # no gaps, so all the pilot's copies are to be had from m3
            release = _pilot(given, folder, Path(work, "complete"), reporter, PILOT[0] * PILOT[2])
        current = (given.impute.m1 if release.copies[0] > 1 else 1, given.m2 if release.copies[1] > 1 else 1, given.m3)
        gaps = dict.fromkeys(release._store.details["imputed"], 1)
        return predict(release, estimands_of(given, gaps), budget or max(2, int(np.prod(current))), current)
