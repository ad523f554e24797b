"""How a store holds a column: its array's name, type and attributes."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from censussyn.io.metadata import COPY_DIMENSIONS
from censussyn.spec.columns import NOT_APPLICABLE, WHOLE, Column
from censussyn.spec.days import UNITS

Attributes = dict[str, Any]
"""Zarr metadata, as JSON holds it."""
_PLAIN_NAME = re.compile(r"(?!__|\.)[\w.+-](?:[\w .+-]{0,60}[\w+-])?")


def variable_names(names: Sequence[str]) -> dict[str, str]:
    """Each column's Zarr array has the column's name, unless a dimension has it or a file system might refuse it."""
    taken = {*COPY_DIMENSIONS, "record", "zarr.json"}
    variables = {}
    for name in names:
        if _PLAIN_NAME.fullmatch(name) and name.casefold() not in taken:
            variables[name] = name
            taken.add(name.casefold())
    for position, name in enumerate(names):
        variable = f"column_{position}"
        while name not in variables and variable in taken:
            variable += "_"
        variables.setdefault(name, variable)
    return variables


def dtype_of(column: Column, has_gaps: bool) -> np.dtype:
    if column.categorical:
        if len(column.labels) < 2**7:
            return np.dtype("int8")
        return np.dtype("int16" if len(column.labels) < 2**15 else "int32")
    if column.type in WHOLE and not (has_gaps or column.partial):
        # With room for draws from a regression, which can fall well outside the observed range.
        return np.dtype("int32" if max(-column.low, column.high) < 2**27 else "int64")
    return np.dtype("float64")


def describe(column: Column) -> Attributes:
    described: Attributes = {"column": column.name, "type": column.type}
    if column.type == "date":
        described |= {"units": UNITS, "calendar": "proleptic_gregorian"}  # by which xarray shows dates
    if column.input_codes is not None:
        # The code of a label that the store lacks would disclose that label.
        kept = set(column.labels)
        codes = {label: code for label, code in column.input_codes if label in kept or not column.categorical}
        described["input_codes"] = codes
    if column.categorical:
        absent = {"not_applicable": int(column.absent)} if math.isfinite(column.absent) else {}
        return described | {"categories": list(column.labels)} | absent
    bounds = {key: bound for key, bound in (("min", column.low), ("max", column.high)) if math.isfinite(bound)}
    return described | bounds | {"decimals": column.decimals, "partial": int(column.partial)}


def described_column(attributes: Attributes) -> Column:
    return Column(
        attributes["column"],
        attributes["type"],
        tuple(attributes.get("categories", ())),
        attributes.get("min", -math.inf),
        attributes.get("max", math.inf),
        attributes.get("decimals"),
        bool(attributes.get("partial")),
        attributes.get("not_applicable", NOT_APPLICABLE),
        input_codes=tuple(attributes["input_codes"].items()) if "input_codes" in attributes else None,
    )
