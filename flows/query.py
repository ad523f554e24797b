"""The `release-query` flow. It opens only releases, so all that it reports is public."""

from pathlib import Path
from typing import cast

import pandas as pd
from censussyn_flows.guard import RETRIES, RETRY_DELAYS, unless_bad_input
from dask.system import CPU_COUNT
from prefect import flow, task
from prefect.artifacts import create_table_artifact
from prefect.cache_policies import NO_CACHE

from censussyn.compute.executor import connect
from censussyn.errors import InputError
from censussyn.io import paths
from censussyn.io.writers.tables import check_destination, to_rows, write_table
from censussyn.query.release import open_release
from censussyn.query.requests import Request, answer
from censussyn.spec.queries import Estimator

_ARTIFACT_ROWS = 1_000


@task(
    name="estimate",
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=RETRIES,
    retry_delay_seconds=RETRY_DELAYS,
    retry_condition_fn=unless_bad_input,
)
def estimate(release: str, requests: list[Request], scheduler: str | None, workers: int | None) -> pd.DataFrame:
    table = answer(open_release(release), requests)
    with connect(None if scheduler else workers or CPU_COUNT, scheduler):
        return table.compute()


@flow(name="release-query", persist_result=False)
def release_query(
    release: str,
    estimator: Estimator | None = None,
    target: list[str] | str | None = None,
    by: list[str] | str | None = None,
    where: str | None = None,
    rule: str | None = None,
    level: float = 0.95,
    queries: list[Request] | None = None,
    out: str | None = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
) -> list[dict[str, object]]:
    """Answer one query or a batch, and return the rows.

    Args:
        release: The release's folder.
        estimator: For one query: what to estimate.
        target: For one query: the column, expression or formula.
        by: For one query: columns or conditions to group by.
        where: For one query: the domain.
        rule: For one query: the combining rule, if not the release's own.
        level: For one query: the confidence level.
        queries: A batch, each with the options of `censussyn query`. They share one reading of the release.
        out: A `.csv`, `.json` or `.parquet` file or S3 URL for the table of results.
        overwrite: Replace that file if it exists.
        scheduler: A Dask scheduler's address. Without one, a local cluster is started.
        workers: The size of that local cluster; by default, one worker for each core.
    """
    if estimator and target and not queries:
        groups = [by] if isinstance(by, str) else by or []
        queries = [Request(estimator=estimator, target=target, by=groups, where=where, rule=rule, level=level)]
    elif not queries or any((estimator, target, by, where, rule, level != 0.95)):
        raise InputError("Give either an estimator with its target, or a batch of queries.")
    place = paths.destination(out) if out else None
    if place:
        check_destination(cast(Path, place), overwrite)
    table = estimate(release, queries, scheduler, workers)
    if place:
        with paths.writing(place) as file:
            write_table(table, file)
    rows = to_rows(table)
    create_table_artifact(rows[:_ARTIFACT_ROWS], key="query-results")
    return rows
