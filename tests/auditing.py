"""Shortcuts for the audit's tests."""

import warnings

import pandas as pd
from helpers import ROOT

import censussyn as cs

TABLE_1, TABLE_2 = (ROOT / f"examples/qcew-table{number}.csv" for number in (1, 2))


def audited(tables, out, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return cs.audit(tables, out, **{"iterations": 1_000, "overwrite": True, "progress": False} | options)


def wide(header, *rows):
    return pd.DataFrame([row.split(",") for row in rows], columns=header.split(","))
