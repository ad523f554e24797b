"""Ingesting a file, to see what was read."""

import numpy as np
import pandas as pd

from censussyn.compute.executor import Executor
from censussyn.compute.reporting import Reporter
from censussyn.ingest.findings import Findings
from censussyn.ingest.ingestion import ingest
from censussyn.spec.model import Spec


def read(folder, path, columns, **settings):
    """The stored census as a table with labels."""
    spec = Spec(input={"path": path, **settings}, columns=columns, sample={"fraction": 1})
    findings = Findings()
    census = ingest(
        spec, folder, folder / "census.zarr", folder / "parsed", Executor(None, Reporter(say=None)), findings
    )
    findings.raise_problems()
    values = np.concatenate([records.values for span in census.spans for records in census.read(span)])
    frame = pd.DataFrame(values, columns=list(census.columns))
    for name, column in census.columns.items():
        if column.categorical:
            frame[name] = frame[name].map(dict(enumerate(column.labels)))
    return frame
