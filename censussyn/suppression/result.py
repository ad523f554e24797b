"""A finished audit, and its folder."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from censussyn.errors import InputError
from censussyn.io import paths
from censussyn.io.writers.tables import to_aligned, to_csv
from censussyn.suppression import report
from censussyn.suppression.analysis import Analysis
from censussyn.suppression.posterior import Sampling
from censussyn.suppression.table import SUPPRESSED

FORMAT_VERSION = 1
_STORE = "imputations.zarr"
_FILES = (_STORE, "accuracy.csv", "report.html", "cells.csv")


@dataclass(frozen=True, repr=False)
class Audit:
    """What an audit found about a table's suppressed cells, as `audit` returns it.

    Printing it gives a summary. Keep it as confidential as the suppressed cells themselves.

    Attributes
    ----------
    cells : pandas.DataFrame
        A row for each suppressed cell, as in ``cells.csv``. After the cell's period and keys come:

        - ``estimate``, ``lower``, ``upper``: the posterior mean and 95% interval.
        - ``constrained_estimate``, ``constrained_lower``, ``constrained_upper``: the same with no figure below 0.
        - ``bound_lower``, ``bound_upper``: the exact bounds that the sums allow; ``exact`` says whether they meet.
        - ``undetermined``: nothing published fixes the series' level, so the cell has only its bounds.
        - ``margin``: half the width of the constrained interval, or else of the bounds, over its midpoint;
          ``pinned`` says whether that is under the protection level.
        - ``r_hat``, ``ess``: split R-hat and the effective sample size; ``mixed`` says whether both are acceptable.
        - ``truth``: the true value, if the true table was given.
    accuracy : pandas.DataFrame or None
        If the true table was given: for the model and two naive imputations, the shares of cells estimated to within
        1%, 2%, 5% and 10% of the truth, and the coverage of the model's intervals.
    report : pathlib.Path
        The HTML report.
    warnings : list of str
        The warnings given during the audit.
    imputations : xarray.Dataset
        The multiply imputed tables.
    """

    cells: pd.DataFrame
    accuracy: pd.DataFrame | None
    report: Path
    warnings: list[str]
    _verdict: list[str]

    @property
    def imputations(self) -> xr.Dataset:
        """The multiply imputed tables, each of which meets every published sum.

        Returns
        -------
        xarray.Dataset
            Read lazily from ``imputations.zarr``. ``value`` and ``non_negative`` have the dimensions
            ``(l, series, period)``, where ``l`` numbers the imputations. ``value`` is NaN where a cell is undetermined;
            ``non_negative`` fills such a cell with an arbitrary feasible value if it is bounded. ``suppressed`` and
            ``undetermined`` flag the cells.
        """
        return xr.open_zarr(self.report.with_name(_STORE), consolidated=False)

    def __repr__(self) -> str:
        scores = []
        if self.accuracy is not None:
            shares = self.accuracy.select_dtypes(float).map("{:.1%}".format, na_action="ignore").fillna("-")
            scores = ["", to_aligned(self.accuracy.assign(**shares.to_dict("series"), note=""))]
        return "\n".join(
            [*self._verdict, *scores, f"Cells:  {self.report.with_name('cells.csv')}\nReport: {self.report}"]
        )


def check_folder(out: str | os.PathLike[str], overwrite: bool) -> Path:
    """The audit's folder, after checking that it is local and that nothing there would be lost unasked."""
    folder = paths.path_of(out)
    if not isinstance(folder, Path):
        raise InputError("An audit is written to a local folder, which only its owner can read.")
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder for the audit.")
    if taken := [name for name in _FILES if (folder / name).exists()]:
        if not (folder / _STORE).exists():
            raise InputError(f"{folder / taken[0]} exists and is not an audit's. Choose another folder.")
        if not overwrite:
            raise InputError(f"{folder} already holds an audit. Choose another folder, or pass --overwrite.")
    return folder


def _dataset(analysis: Analysis) -> xr.Dataset:
    table, cells = analysis.table, ("series", "period")
    shape, every = table.values.shape, ("l", *cells)
    variables = {
        "value": (every, np.where(analysis.undetermined, np.nan, analysis.draws).reshape(-1, *shape)),
        "non_negative": (every, analysis.non_negative_draws.reshape(-1, *shape)),
        "suppressed": (cells, table.status == SUPPRESSED),
        "undetermined": (cells, analysis.undetermined.reshape(shape)),
    }
    labels = {"series": table.labels, "period": table.calendar.labels}
    coordinates = {name: (name, np.array(its, dtype=object)) for name, its in labels.items()}
    for dimension, keys in zip(cells, (table.series, table.period_keys), strict=True):
        for name in (name for name in keys if str(name).isidentifier() and name not in labels):
            coordinates[name] = (dimension, keys[name].to_numpy(int if name == "year" else object))
    attributes = {"format_version": FORMAT_VERSION, "kind": "audit", "rule": "missing"}
    return xr.Dataset(variables, coordinates | {"l": np.arange(len(analysis.draws))}, attributes)


def store(analysis: Analysis, folder: Path, sampling: Sampling, protection: float, warnings: Sequence[str]) -> Audit:
    """Write the audit's files. An earlier audit is replaced only once this one is whole, and other files stay."""
    with paths.trying("write", folder):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as name:
            draft = Path(name)
            _dataset(analysis).to_zarr(draft / _STORE, consolidated=False)
            (draft / "cells.csv").write_text(to_csv(analysis.cells), encoding="utf-8")
            (draft / "report.html").write_bytes(report.page(analysis, sampling, protection, warnings))
            if analysis.accuracy is not None:
                (draft / "accuracy.csv").write_text(to_csv(analysis.accuracy), encoding="utf-8")
            for file in (file for file in reversed(_FILES) if (folder / file).exists()):
                shutil.move(folder / file, draft / f"earlier-{file}")
            for new in (draft / file for file in _FILES if (draft / file).exists()):
                new.chmod(0o700 if new.is_dir() else 0o600)
                new.rename(folder / new.name)
    verdict = report.verdict(analysis, protection)
    return Audit(analysis.cells, analysis.accuracy, folder / "report.html", list(warnings), verdict)
