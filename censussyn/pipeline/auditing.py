"""Auditing a table with suppressed cells. The command and the Prefect flow both go through here."""

import os
from collections.abc import Callable, Sequence
from typing import Annotated, Literal, TypeAlias

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field

from censussyn.compute.executor import Executor, connect
from censussyn.compute.reporting import Reporter
from censussyn.errors import InputError
from censussyn.spec.load import validate
from censussyn.spec.model import Labels
from censussyn.suppression import layouts, qcew, sheets
from censussyn.suppression.analysis import analyse
from censussyn.suppression.layouts import HierarchySource
from censussyn.suppression.posterior import Sampling
from censussyn.suppression.result import Audit, check_folder, store
from censussyn.suppression.sheets import TableSource
from censussyn.suppression.table import Table

Tables: TypeAlias = TableSource | Sequence[TableSource]


class AuditOptions(BaseModel):
    """The checked options of an audit, which `audit` describes."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    protection: Annotated[float, Field(gt=0, lt=1)]
    non_negative: bool
    seasonal: bool
    rounding: Annotated[float, Field(ge=0)] | None
    measure: Literal["wages", "employment"] | None
    suppressed: Labels | None
    chains: Annotated[int, Field(ge=2, le=64)]
    iterations: Annotated[int, Field(ge=100, le=100_000_000)]
    imputations: Annotated[int, Field(ge=2, le=10_000)]
    seed: Annotated[int, Field(ge=0)]
    encoding: str | None = None
    decimal: str | None = None


def read(
    tables: Tables, hierarchy: HierarchySource | None, options: AuditOptions, warn: Callable[[str], None]
) -> Table:
    """Read QCEW files, or else a wide or long table with its hierarchy."""
    given = [tables] if isinstance(tables, str | os.PathLike | pd.DataFrame) else tables
    if not (sources := sheets.open_files(given, options.encoding, options.decimal, qcew.COLUMNS)):
        raise InputError("Give at least one table.")
    if not any(map(qcew.is_qcew, sources)):
        if options.measure:
            raise InputError("The measure chooses a column of QCEW files, and this is not one.")
        declared = None if hierarchy is None else layouts.read_hierarchy(hierarchy)
        marks = sheets.usual_marks() if options.suppressed is None else options.suppressed
        return layouts.read_table(sources, declared, marks, warn)
    if hierarchy is not None or options.suppressed is not None:
        raise InputError("QCEW files have their own hierarchy and their own mark of suppression.")
    return qcew.read_qcew(sources, options.measure or "wages", warn)


def run_audit(
    tables: Tables,
    out: str | os.PathLike[str],
    options: AuditOptions,
    *,
    hierarchy: HierarchySource | None,
    truth: Tables | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    reporter: Reporter,
) -> Audit:
    """Read the table, analyse it and write the findings."""
    folder, warnings = check_folder(out, overwrite), []

    def warn(text: str) -> None:
        warnings.append(text)
        reporter.warn(text)

    table = read(tables, hierarchy, options, warn)
    true_table = None if truth is None else read(truth, hierarchy, options, lambda _: None)
    sampling = Sampling(options.chains, options.iterations, options.imputations, options.seasonal, options.seed)
    with connect(workers, scheduler) as client:
        analysis = analyse(
            table,
            sampling,
            Executor(client, reporter),
            warn,
            truth=true_table,
            rounding=options.rounding,
            non_negative=options.non_negative,
            protection=options.protection,
        )
    return store(analysis, folder, sampling, options.protection, warnings)


def audit(
    tables: Tables,
    out: str | os.PathLike[str],
    *,
    hierarchy: HierarchySource | None = None,
    truth: Tables | None = None,
    protection: float = 0.1,
    non_negative: bool = False,
    seasonal: bool = False,
    rounding: float | None = None,
    measure: str | None = None,
    suppressed: Sequence[str] | None = None,
    chains: int = 4,
    iterations: int = 10_000,
    imputations: int = 100,
    seed: int = 1,
    encoding: str | None = None,
    decimal: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Audit:
    """Find how closely an intruder could estimate a table's suppressed cells, and write the findings in `out`.

    Each suppressed cell gets exact bounds from the published sums, by linear programming. It also gets a posterior
    mean and 95% interval from the sums and its series' history, by the Bayesian multiscale multiple imputation of
    Holan, Toth, Ferreira and Karr (2010). Keep the findings as confidential as the cells themselves.

    Parameters
    ----------
    tables : str, path or DataFrame, or a list of them
        The table as it would be published, with figures of 0 or more, and periods given by ``year`` and perhaps
        ``quarter`` and ``month``. It is wide, with a column for each series and their ``total``; long, with key columns
        and ``value``; or files of the Quarterly Census of Employment and Wages (QCEW). A path may be a glob.
    out : str or path
        A local folder for ``cells.csv``, ``report.html``, ``imputations.zarr`` and, given `truth`, ``accuracy.csv``.
    hierarchy : str, path or mapping, optional
        For each key column, each total's parts, as a TOML file or as ``{"industry": {"all": ["goods", "services"]}}``.
        By default the code ``total`` is the sum of a key's other codes. QCEW files have their own hierarchy.
    truth : str, path or DataFrame, or a list of them, optional
        The same table with nothing suppressed, against which the estimates are scored.
    protection : float, default 0.1
        A cell is flagged as pinned if its non-negative interval lies within this share of the interval's midpoint.
    non_negative : bool, default False
        Whether the main estimates, intervals and imputations are also those constrained to be 0 or more. By default
        they are the paper's, which can be negative.
    seasonal : bool, default False
        Whether to add an effect for each quarter or month to the model. It needs at least two years.
    rounding : float, optional
        The unit to which the figures are rounded, or 0 if they are exact. By default it is detected.
    measure : {"wages", "employment"}, optional
        Which figures of QCEW files to audit. The default is wages.
    suppressed : list of str, optional
        The marks of a suppressed cell. The default is S, D, C, X and ``*``, with or without parentheses.
    chains : int, default 4
        The number of Gibbs chains, at least 2.
    iterations : int, default 10000
        The length of each chain, at least 100. The first half is burn-in.
    imputations : int, default 100
        The number of completed tables to store.
    seed : int, default 1
        The seed of the random numbers.
    encoding : str, optional
        The encoding of text files. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected.
    workers : int, optional
        The number of local Dask worker processes to start. By default the work goes to the Dask client that is already
        connected or, if there is none, to this process's threads.
    scheduler : str, optional
        The address of a running Dask scheduler to use instead.
    overwrite : bool, default False
        Whether to replace an earlier audit in `out`.
    progress : bool, default True
        Whether to show progress.

    Returns
    -------
    Audit
        The findings for each suppressed cell, the imputed tables and the path of the report.

    Raises
    ------
    InputError
        If the table can't be read, has no suppressed cell, or has sums that contradict each other.

    Examples
    --------
    Two suppressed cells that share a published total of 33:

    >>> table = pd.DataFrame(
    ...     {
    ...         "year": [2001, 2002, 2003, 2004, 2005],
    ...         "farming": ["10", "11", "S", "12", "13"],
    ...         "mining": ["20", "22", "S", "23", "25"],
    ...         "total": [30, 33, 33, 35, 38],
    ...     }
    ... )
    >>> found = cs.audit(table, "audit", iterations=1000, progress=False)
    >>> found.cells[["year", "series", "bound_lower", "bound_upper"]]
       year   series  bound_lower  bound_upper
    0  2003  farming          0.0         33.0
    1  2003   mining          0.0         33.0
    >>> found.imputations["value"].shape
    (100, 3, 5)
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
    options = validate(AuditOptions, given)
    return run_audit(
        tables,
        out,
        options,
        hierarchy=hierarchy,
        truth=truth,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        reporter=Reporter() if progress else Reporter(say=None),
    )
