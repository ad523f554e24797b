"""Ingesting a file, to see what was read."""

import numpy as np
import pandas as pd

from censussyn.pipeline.executor import Executor
from censussyn.pipeline.reporting import Reporter
from censussyn.spec.model import Spec
from censussyn.stages.findings import Findings
from censussyn.stages.ingest import ingest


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
