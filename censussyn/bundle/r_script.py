"""`censussyn.R`, and the tables under `metadata/` from which it learns about a release.

The script is the same for every release. So no name or label is ever R code.
"""

from collections.abc import Mapping, Sequence
from importlib import resources

import dask
import pandas as pd

from censussyn.bundle.variables import BundledVariable
from censussyn.io.store import Copies, Store
from censussyn.io.writers.codebook import stratum_sizes
from censussyn.io.writers.tables import spreadsheet_safe
from censussyn.query.domains import Domains
from censussyn.query.estimators.skewness import Skew, find_skew
from censussyn.query.source import Source
from censussyn.spec.expressions import Expression

SCRIPT = "censussyn.R"
R_RULES = ("census", "missing", "partial", "two-stage")
_FORMAT = 1
"""Of the tables. `FORMAT` in reading.R must equal it."""
_PARTS = ("reading", "pooling", "watching", "linearizing", "rules", "intervals", "checking")
_FRAME = """\
# Estimates and confidence intervals from a synthetic microdata release. It needs R and the package `survey`.
#
#   release <- read_release(".")       reads the copies; `columns = c("a", "b")` reads only those
#   pool_release(release, function(design, ...) survey::svymean(~a, design, ...), level = 0.95)
#   check_release(release)             repeats the estimates in checks.csv
#
# README.md says more. Only those three functions are added to your workspace.

invisible(list2env(envir = environment(), local(envir = new.env(parent = asNamespace("stats")), {{

{}
list(read_release = read_release, pool_release = pool_release, check_release = check_release)
}})))
"""


def r_script() -> bytes:
    folder = resources.files("censussyn.bundle") / "r"
    return _FRAME.format("\n".join((folder / f"{part}.R").read_text("ascii") for part in _PARTS)).encode()


def _has_apostrophe(text: str) -> int:
    return int(spreadsheet_safe(text) != text)


def _amounts(store: Store, variables: Sequence[BundledVariable]) -> dict[str, Skew]:
    """The columns that can get a gamma interval, each with the skew that a query of it finds."""
    source, graphs = Source.of_store(store), {}
    for column in (each.column for each in variables if each.is_data and each.column.type in ("integer", "number")):
        values = Expression(column.name, source.columns)
        graphs[column.name] = find_skew(
            source.handles, source.records, Domains.of(source, [], None, [values]), values, None
        )
    return {name: skews.overall for name, skews in dask.compute(graphs)[0].items() if skews.overall.large}


def metadata_tables(
    store: Store, variables: Sequence[BundledVariable], copies: Mapping[str, Copies], md5: Mapping[str, str]
) -> dict[str, pd.DataFrame]:
    """`copies` and `md5` are by file. R has had MD5 for far longer than SHA-256, and it does to detect accidents."""
    details = store.details
    positions = {variable.column.name: position for position, variable in enumerate(variables, 1)}
    # A release from elsewhere may list a table of columns that it lacks, which no query can use.
    distorted = [table for table in store.distorted_tables if positions.keys() >= set(table)]
    tables: dict[str, tuple[str, Sequence[Sequence[object]]]] = {
        "release": ("format rule records m1 m2 m3", [(_FORMAT, details["design"], store.records, *store.copies)]),
        "copies": ("l i j file md5", [(*copy, file, md5[file]) for file, copy in copies.items()]),
        "strata": ("stratum units population", stratum_sizes(store)),
        "columns": (
            "position column apostrophe role type depth",
            [
                (at, name, _has_apostrophe(name), "data" if each.is_data else "design", each.column.type, each.depth)
                for (name, at), each in zip(positions.items(), variables, strict=True)
            ],
        ),
        "labels": (
            "position label apostrophe",
            [
                (at, label, _has_apostrophe(label))
                for at, each in enumerate(variables, 1)
                for label in each.column.labels
            ],
        ),
        "amounts": (
            "position squared_skewness large",
            [(positions[name], skew.squared, skew.large) for name, skew in _amounts(store, variables).items()],
        ),
        "distorted": (
            "table position",
            [(number, positions[name]) for number, table in enumerate(distorted, 1) for name in table],
        ),
    }
    return {f"metadata/{name}.csv": pd.DataFrame(rows, columns=head.split()) for name, (head, rows) in tables.items()}
