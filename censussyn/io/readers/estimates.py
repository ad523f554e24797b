"""Reading a file of estimates to pool."""

from pathlib import Path

import numpy as np
import pandas as pd

from censussyn.errors import InputError
from censussyn.io.readers.cells import NOT_A_NUMBER, parse_labels, parse_numbers
from censussyn.io.readers.formats import naming_options, open_sources
from censussyn.io.readers.protocol import RaggedRow, Reader
from censussyn.spec.load import validate
from censussyn.spec.model import InputSpec

_NUMBERS = ("l", "i", "j", "estimate", "variance", "std_error")
_NO_VALUE = ("NA", "NaN", "nan", ".")


def read_estimates(path: str, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    settings = validate(InputSpec, {"path": path, "encoding": encoding, "decimal": decimal})
    with naming_options():
        sources = open_sources(settings, Path.cwd(), [*_NUMBERS, "term"], _NUMBERS)
        return pd.concat([_read(source) for source in sources], ignore_index=True)


def _read(source: Reader) -> pd.DataFrame:
    names = {name: name.lower().replace(".", "_") for name in source.names}
    names = {name: ours for name, ours in names.items() if ours in (*_NUMBERS, "term")}
    if "estimate" not in names.values():
        raise InputError(f"{source.name} has no column 'estimate'. It needs l, i, j, term, estimate and variance.")
    try:
        batches = list(source.read(None, list(names)))
    except RaggedRow as ragged:
        raise InputError(ragged.describe(source, source.first_row)) from None
    frames = []
    for batch in batches:
        columns = {}
        for name, ours in names.items():
            if ours == "term":
                parsed = parse_labels(batch.cells[name], (), source.encoding)
                columns[ours] = np.array([*parsed.labels, None])[parsed.values]
            else:
                parsed = parse_numbers(batch.cells[name], _NO_VALUE, source.encoding, source.decimal)
                columns[ours] = parsed.values
                parsed.faults = {"text where a number should be": parsed.faults[NOT_A_NUMBER]}
            for fault, rows in parsed.faults.items():
                if rows.any():
                    raise InputError(
                        f"{source.name}, column {name!r}, row {source.first_row + batch.rows[rows][0]}: {fault}."
                    )
        frames.append(pd.DataFrame(columns))
    if not frames:
        raise InputError(f"{source.name} has no estimates.")
    return pd.concat(frames)
