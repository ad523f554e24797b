"""Making a release in an output folder. The command and the Prefect flow both go through here."""

import os
from collections.abc import Callable
from pathlib import Path

from censussyn.compute.executor import Executor, connect
from censussyn.compute.reporting import Reporter
from censussyn.errors import Damaged, LimitExceeded, Stopped
from censussyn.io import paths
from censussyn.io.paths import AnyPath
from censussyn.io.readers.frames import DataFrame
from censussyn.pipeline.output import claim
from censussyn.pipeline.stages import STAGES
from censussyn.pipeline.stored_run import RunInput, StoredRun
from censussyn.query.release import Release, open_release
from censussyn.spec.load import SpecSource, valid_spec
from censussyn.spec.model import Spec


def run(
    spec: SpecSource,
    out: str | os.PathLike[str],
    *,
    data: "DataFrame | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Release:
    """Make a release: impute the missing values, synthesize the selected ones, and draw the sample.

    The public files go to `out/release`, and the confidential ones to `out/confidential`. An interrupted run continues
    after its last finished blocks when it is called again.

    Parameters
    ----------
    spec : str, path or dict
        The specification: a TOML file, or a dictionary of the same shape.
    out : str or path
        The output folder, or an S3 URL.
    data : pandas.DataFrame or dask.dataframe.DataFrame, optional
        The census, in place of the file at `input.path`.
    workers : int, optional
        The number of local worker processes. Without it or `scheduler`, the work runs on the Dask client that is
        already connected, or else on this process's threads.
    scheduler : str, optional
        The address of a Dask scheduler.
    overwrite : bool, default False
        Replace a finished output, once the new one is whole.
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Release
        The new release, opened for queries.

    Raises
    ------
    InputError
        If the specification or the data has problems. Its `problems` lists them.
    LimitExceeded
        If the release breaks a limit in `[assess]`. Nothing is then published.

    References
    ----------
    Si, Y. and Reiter, J. P. A new approach to protect confidentiality for census microdata with missing values.

    Examples
    --------
    >>> import numpy as np, pandas as pd, censussyn as cs
    >>> random = np.random.default_rng(0)
    >>> census = pd.DataFrame({"age": random.integers(18, 90, 2000), "income": random.gamma(9, 4000, 2000).round()})
    >>> census.loc[:99, "age"] = None
    >>> spec = {
    ...     "columns": {"age": "integer", "income": "number"},
    ...     "impute": {"m1": 3, "m2": 2},
    ...     "synthesize": {"columns": ["income"], "m3": 2},
    ...     "sample": {"fraction": 0.25},
    ... }
    >>> release = cs.run(spec, "new-output", data=census, progress=False)
    >>> release.copies
    (3, 2, 2)
    """
    reporter = Reporter() if progress else Reporter(say=None)
    folder = run_spec(
        *valid_spec(spec), out, workers=workers, scheduler=scheduler, overwrite=overwrite, reporter=reporter, data=data
    )
    return open_release(folder)


def run_spec(
    spec: Spec,
    folder: Path,
    out: str | os.PathLike[str],
    *,
    reporter: Reporter,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    data: "DataFrame | None" = None,
    execute: Callable[[StoredRun, str], None] = StoredRun.execute,
) -> AnyPath:
    """Returns the release's folder. An orchestrator passes its own `execute` to wrap each stage."""
    given = RunInput(spec, folder, data)
    root, fingerprint = paths.path_of(out), given.fingerprint()
    limits = spec.assess.limits.model_dump(exclude_none=True) if spec.assess else {}
    with connect(workers, scheduler) as client, claim(root, fingerprint, limits, overwrite) as output:
        try:
            job = StoredRun(given, output, Executor(client, reporter))
            for stage in STAGES:
                execute(job, stage)
        except Damaged as error:
            raise Stopped(
                f"{error.fault} If every worker sees the output at the same path, its files are lost: "
                f"delete {output.work} and start again."
            ) from None
        except LimitExceeded as error:
            raise LimitExceeded(f"Nothing was published. {error}") from None
        except Stopped as error:
            raise Stopped(f"{error} Finished work is kept: the same command continues the run.") from None
    return output.release
