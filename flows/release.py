"""The `census-release` flow: one Prefect task for each stage of the pipeline."""

from censussyn_flows.guard import RETRIES, RETRY_DELAYS, guarded, unless_bad_input
from dask.system import CPU_COUNT
from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from censussyn.compute.reporting import Reporter
from censussyn.errors import redact
from censussyn.io.writers.codebook import markdown_table
from censussyn.pipeline.run import run_spec
from censussyn.pipeline.stored_run import StoredRun
from censussyn.spec.load import valid_spec


@task(
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=RETRIES,
    retry_delay_seconds=RETRY_DELAYS,
    retry_condition_fn=unless_bad_input,
)
def run_stage(job: StoredRun, stage: str) -> None:
    guarded(lambda: job.execute(stage), job.output.work / "error.log")


@flow(name="census-release", persist_result=False)
def census_release(
    spec: str, out: str, scheduler: str | None = None, workers: int | None = None, overwrite: bool = False
) -> str:
    """Make a release, and return its folder.

    Args:
        spec: The path of the specification. Its content, which may hold the seed, never reaches Prefect.
        out: The folder or S3 URL for `release` and `confidential`. Every Dask worker must see it there.
        scheduler: A Dask scheduler's address. Without one, a local cluster is started.
        workers: The size of that local cluster; by default, one worker for each core.
        overwrite: Replace an earlier output, once the new one is whole.
    """
    logger = get_run_logger()
    reporter = Reporter(say=logger.info, warn=lambda text: logger.warning(redact(text)))
    timings: list[tuple[str, float]] = []

    def execute(job: StoredRun, stage: str) -> None:
        run_stage.with_options(name=stage)(job, stage)
        timings.append((stage, job.output.manifest["stages"][stage]["seconds"]))

    local_workers = None if scheduler else workers or CPU_COUNT
    release = guarded(
        lambda: run_spec(
            *valid_spec(spec),
            out,
            workers=local_workers,
            scheduler=scheduler,
            overwrite=overwrite,
            reporter=reporter,
            execute=execute,
        )
    )
    # The README is part of the release, so it is public by construction.
    create_markdown_artifact((release / "README.md").read_text(encoding="utf-8"), key="release-readme")
    create_markdown_artifact(markdown_table(["Stage", "Seconds"], timings), key="release-stages")
    return str(release)
