"""The commands that need only a release."""

from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext

import pandas as pd

from censussyn.io.tables import FORMATS
from censussyn.query.release import open_release
from censussyn.query.requests import Request
from censussyn.spec.load import validate


def _cluster(options: Namespace) -> AbstractContextManager[object]:
    if options.workers is None and not options.scheduler:
        return nullcontext()
    from censussyn.pipeline.cluster import connect  # a slow import, which a small query can skip

    return connect(options.workers, options.scheduler)


def _show(table: pd.DataFrame, options: Namespace) -> None:
    print(FORMATS[options.format](table), end="")


def query(options: Namespace) -> None:
    request = validate(Request, {name: value for name, value in vars(options).items() if name in Request.model_fields})
    estimates = request.build(open_release(options.release))
    with _cluster(options):
        _show(estimates.compute(), options)
