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
    folder, warnings = check_folder(out, overwrite), []

    def warn(text: str) -> None:
        warnings.append(text)
        reporter.warn(text)

    table = read(tables, hierarchy, options, warn)
    true_table = None if truth is None else read(truth, hierarchy, options, lambda _: None)
    sampling = Sampling(options.chains, options.iterations, options.imputations, options.seasonal, options.seed)
    judging = options.model_dump(include={"rounding", "non_negative", "protection"})
    with connect(workers, scheduler) as client:
        analysis = analyse(table, sampling, Executor(client, reporter), warn, truth=true_table, **judging)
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
    """Find how closely a table's suppressed cells can be told, and write the findings in `out`.

    `tables` are files or DataFrames: wide, long with a `hierarchy`, or QCEW's. `truth` is the same with nothing
    suppressed. A cell is pinned if its interval lies within the share `protection` of its middle.
    """
    given = locals()
    options = validate(AuditOptions, {name: given[name] for name in AuditOptions.model_fields})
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
