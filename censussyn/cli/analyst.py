"""The commands that need only a release."""

import warnings
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from typing import Literal

import pandas as pd

import censussyn
from censussyn.compute.reporting import warn_on_terminal
from censussyn.errors import InputError
from censussyn.io.writers.tables import FORMATS
from censussyn.query import pool as pooling
from censussyn.query.plotting import plot
from censussyn.query.release import open_release
from censussyn.query.requests import Request
from censussyn.spec.load import validate


def chosen_cluster(options: Namespace) -> AbstractContextManager[object]:
    if options.workers is None and not options.scheduler:
        return nullcontext()
    from censussyn.compute.executor import connect  # a slow import, which a small query can skip

    return connect(options.workers, options.scheduler)


def _show(table: pd.DataFrame, options: Namespace) -> None:
    print(FORMATS[options.format](table), end="")
    if path := getattr(options, "plot", None):
        plot(table, path)


def query(options: Namespace) -> None:
    request = validate(Request, {name: value for name, value in vars(options).items() if name in Request.model_fields})
    estimates = request.build(open_release(options.release, single_cluster=options.single_cluster))
    with chosen_cluster(options):
        _show(estimates.compute(), options)


def test(options: Namespace) -> None:
    release = open_release(options.release, single_cluster=options.single_cluster)
    if options.model == "independence":
        if len(options.target) != 2 or options.null or options.method:
            raise InputError("A test of independence takes two columns, and no --null or --method.")
        result = release.independence(*options.target, where=options.where)
    elif len(options.target) != 1 or not options.null:
        raise InputError('Give the full formula in quotes, and the smaller one, as in "y ~ a + b" --null "y ~ a".')
    else:
        method: Literal["wald", "lr"] = options.method or "wald"
        result = release.test(options.model, options.target[0], null=options.null, method=method, where=options.where)
    with chosen_cluster(options):
        _show(result.compute(), options)


def pool(options: Namespace) -> None:
    settings = {name: getattr(options, name) for name in ("fraction", "df", "level", "details", "encoding", "decimal")}
    _show(pooling.pool(options.file, rule=options.rule, **settings), options)


def export(options: Namespace) -> None:
    release = open_release(options.release)
    settings = {name: getattr(options, name) for name in ("stacked", "codes", "record_id", "overwrite")}
    with (
        chosen_cluster(options),
        warnings.catch_warnings(record=True, action="always", category=UserWarning) as notices,
    ):
        files = release.export(options.folder, options.to, **settings)
    for notice in notices:
        warn_on_terminal(str(notice.message))
    print(f"Wrote {len(files)} data file(s), codebook.csv and README.md to {options.folder}")


def verify(options: Namespace) -> None:
    is_populations = options.release.rstrip("/").endswith("populations.zarr")
    stored = (censussyn.open_populations if is_populations else open_release)(options.release)
    with chosen_cluster(options):
        digest = stored.verify()
    print(f"Every file is intact. The SHA-256 of SHA256SUMS is {digest}" if digest else "Every chunk is intact.")
