"""The `table-audit` flow. Only counts reach Prefect's server, never a figure or an estimate."""

from typing import Literal

from censussyn_flows.guard import RETRIES, RETRY_DELAYS, guarded, unless_bad_input
from dask.system import CPU_COUNT
from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from censussyn.compute.reporting import Reporter
from censussyn.errors import redact
from censussyn.io.writers.codebook import markdown_table
from censussyn.pipeline.auditing import AuditOptions, run_audit
from censussyn.spec.load import validate


@task(
    name="audit",
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=RETRIES,
    retry_delay_seconds=RETRY_DELAYS,
    retry_condition_fn=unless_bad_input,
)
def count_exposed(
    tables: list[str] | str,
    out: str,
    options: AuditOptions,
    *,
    hierarchy: str | None,
    truth: list[str] | str | None,
    scheduler: str | None,
    workers: int | None,
    overwrite: bool,
) -> dict[str, int]:
    logger = get_run_logger()
    reporter = Reporter(say=logger.info, warn=lambda text: logger.warning(redact(text)))
    cells = guarded(
        lambda: run_audit(
            tables,
            out,
            options,
            hierarchy=hierarchy,
            truth=truth,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            reporter=reporter,
        )
    ).cells
    return {"suppressed": len(cells)} | {flag: int(cells[flag].sum()) for flag in ("pinned", "exact", "undetermined")}


@flow(name="table-audit", persist_result=False)
def table_audit(
    tables: list[str] | str,
    out: str,
    hierarchy: str | None = None,
    truth: list[str] | str | None = None,
    protection: float = 0.1,
    non_negative: bool = False,
    seasonal: bool = False,
    rounding: float | None = None,
    measure: Literal["wages", "employment"] | None = None,
    suppressed: list[str] | str | None = None,
    chains: int = 4,
    iterations: int = 10_000,
    imputations: int = 100,
    seed: int = 1,
    encoding: str | None = None,
    decimal: str | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> dict[str, int]:
    """Audit a table with suppressed cells, and return how many are exposed. The options are `censussyn audit`'s.

    Args:
        tables: The table's files, or a glob.
        out: The folder for the findings, on the Prefect worker's machine.
        scheduler: A Dask scheduler's address. Without one, a local cluster is started.
        workers: The size of that local cluster; by default, one worker for each core.
    """
    given = {
        "protection": protection,
        "non_negative": non_negative,
        "seasonal": seasonal,
        "rounding": rounding,
        "measure": measure,
        "suppressed": suppressed,
        "chains": chains,
        "iterations": iterations,
        "imputations": imputations,
        "seed": seed,
        "encoding": encoding,
        "decimal": decimal,
    }
    counts = count_exposed(
        tables,
        out,
        validate(AuditOptions, given),
        hierarchy=hierarchy,
        truth=truth,
        scheduler=scheduler,
        workers=None if scheduler else workers or CPU_COUNT,
        overwrite=overwrite,
    )
    create_markdown_artifact(markdown_table(["Cells", "Count"], list(counts.items())), key="audit-counts")
    return counts
