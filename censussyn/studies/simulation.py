"""Running a study's trials on Dask."""

import inspect
import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT

from censussyn.compute.executor import Executor, connect
from censussyn.compute.graphs import Compute, map_tasks
from censussyn.compute.reporting import Reporter
from censussyn.errors import InputError, suggest
from censussyn.spec.load import SpecSource
from censussyn.studies import designs, own, real, rules
from censussyn.studies.papers import kinney_reiter, reiter, si_reiter
from censussyn.studies.study import Study
from censussyn.studies.summary import KEYS, summarize

STUDIES: dict[str, Callable[..., Study]] = {
    "reiter-2003": reiter.study_2003,
    "reiter-2004": reiter.study_2004,
    "si-reiter-simple": si_reiter.simple,
    "si-reiter-stratified": si_reiter.stratified,
    "si-reiter-copies": si_reiter.copies,
    "si-reiter-one-stage": si_reiter.one_stage,
    "kinney-reiter": kinney_reiter.study,
    "rules": rules.study,
    "rules-wide": rules.wide,
    "tests": designs.tests,
    "surveys": designs.surveys,
    "households": designs.households,
    "census-income": partial(real.study, real.CENSUS_INCOME),
    "acs-excerpt": partial(real.study, real.ACS_EXCERPT),
}
_TASKS = 200
_MIN_RECORDS = 500
_KEPT = [*KEYS, "estimate", "std_error", "lower", "upper", "note", "truth", "p_value", "signed_variance"]
# A rare simulated census is refused, as one with under five selected records is. Many would bias the study.
_MOST_REFUSED = 0.01


def _run_trials(numbers: list[int], study: Study, seed: int) -> tuple[list[pd.DataFrame], list[InputError]]:
    tables, refusals = [], []
    for number in numbers:
        try:
            rows = pd.concat(study.trial(np.random.default_rng([seed, number])), ignore_index=True)
            tables.append(rows.filter(_KEPT).assign(trial=number))
        except InputError as error:
            refusals.append(error.with_traceback(None))
    return tables, refusals


def run_study(study: Study, compute: Compute, repetitions: int | None = None, seed: int = 1) -> pd.DataFrame:
    trials = max(2, math.ceil((repetitions or study.repetitions) / study.per_trial))
    calls = [(numbers.tolist(),) for numbers in np.array_split(np.arange(trials), min(trials, _TASKS))]
    results = compute(f"{trials * study.per_trial:,} repetitions", map_tasks(_run_trials, calls, study, seed))
    refusals = [error for _, errors in results for error in errors]
    if len(refusals) > _MOST_REFUSED * trials:
        raise InputError(f"{len(refusals):,} of {trials:,} trials were refused. The first: {refusals[0]}")
    return summarize(pd.concat([table for tables, _ in results for table in tables], ignore_index=True), study)


def _built_in(name: str, **given: object) -> Study:
    given = {key: value for key, value in given.items() if value is not None}
    for key in given.keys() - inspect.signature(STUDIES[name]).parameters.keys():
        raise InputError(f"The study {name!r} takes no {key}.")
    return STUDIES[name](**given)


def simulate(
    study: SpecSource,
    *,
    repetitions: int | None = None,
    records: int | None = None,
    data: str | os.PathLike[str] | None = None,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Repeat a release many times, and report the bias, variance and coverage of its estimates.

    Parameters
    ----------
    study : str, path or mapping
        The name of a built-in study, such as "reiter-2003" or "households", or a specification. The census of a
        specification is imputed once to stand as the truth, and gets new gaps in each repetition.
    repetitions : int, optional
        How many releases to make: at least 2. By default, the study's own number.
    records : int, optional
        The size of the census, to shrink a slow study: at least 500. Some studies have a fixed size.
    data : str or path, optional
        The folder of the public data sets, for "census-income" and "acs-excerpt". By default the environment variable
        `CENSUSSYN_PUBLIC_DATA`, or else `../shared/data`.
    seed : int, default 1
        The seed of the simulation.
    workers : int, optional
        Run on this many local processes. By default the work runs on the Dask client already connected, or on a
        process for each core.
    scheduler : str, optional
        The address of a Dask scheduler to run on, in place of `workers`.
    progress : bool, default True
        Show the study's remark and its progress.

    Returns
    -------
    pandas.DataFrame
        A row for each `case` and `estimand`. An interval has `bias`, `variance`, `estimated_variance`,
        `variance_ratio`, `width` and `coverage`, and the shares of repetitions with a `negative` variance or
        `no_interval`. A test has its rejection rates at 1%, 5% and 10%, as `rejected_1` and so on. Columns `*_mc` hold
        the Monte Carlo errors. Where a paper printed a figure it is in `*_printed`, and `off_by` is the largest
        difference from the paper, in Monte Carlo errors.

    Examples
    --------
    >>> table = cs.simulate("households", repetitions=200)  # doctest: +SKIP
    >>> table[["case", "estimand", "coverage", "coverage_mc"]]  # doctest: +SKIP
    """
    if (repetitions is not None and repetitions < 2) or (records is not None and records < _MIN_RECORDS) or seed < 0:
        raise InputError(f"A study needs at least 2 repetitions and {_MIN_RECORDS} records, and a seed of 0 or more.")
    reporter = Reporter() if progress else Reporter(say=None)
    if isinstance(study, str) and study in STUDIES:
        chosen = _built_in(study, records=records, data=data)
    elif isinstance(study, Mapping) or Path(study).exists() or Path(study).suffix == ".toml":
        chosen = own.study(study, Executor(None, reporter), records, seed)
    else:
        raise InputError(f"There is no study or file {str(study)!r}. {suggest(str(study), STUDIES)}")
    if chosen.remark and reporter.say:
        reporter.say(chosen.remark)
    with connect() as connected:
        if not workers:
            workers = None if scheduler or connected else CPU_COUNT
        with connect(workers, scheduler) as client:
            return run_study(chosen, Executor(client, reporter), repetitions, seed)
