"""A simulated census of any size, for measuring speed and bias.

Five normal columns are correlated 0.5^|a-b|. Five categories are multinomial logits of them.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

NUMBERS = ["x1", "x2", "x3", "x4", "x5"]
LEVELS = {"c1": 2, "c2": 3, "c3": 5, "c4": 8, "c5": 12}
INCOMPLETE, REPLACED = ["x1", "x2", "c3"], ["x1", "c3"]
_MISSING = 0.15
_ROW_GROUP = 250_000


def row_groups(records: int, seed: int = 0) -> Iterator[tuple[pd.DataFrame, dict[str, np.ndarray]]]:
    """The complete records, a part at a time, and where each incomplete column has its gaps."""
    model = np.random.default_rng(0)
    slopes = {name: model.normal(0, 0.5, (len(NUMBERS), levels)) for name, levels in LEVELS.items()}
    root = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(5), range(5))))
    for start in range(0, records, _ROW_GROUP):
        random, size = np.random.default_rng([seed, start + 1]), min(_ROW_GROUP, records - start)
        numbers = random.standard_normal((size, len(NUMBERS))) @ root.T
        frame = pd.DataFrame(numbers, columns=NUMBERS)
        for name, coefficients in slopes.items():
            # The Gumbel-max trick draws from a multinomial logit.
            waits = random.standard_exponential((size, coefficients.shape[1]), dtype=np.float32)
            frame[name] = (numbers @ coefficients - np.log(waits + 1e-30)).argmax(axis=1).astype(np.int8)
        yield frame, {name: random.random(size) < _MISSING for name in INCOMPLETE}


def write_census(path: Path, records: int, seed: int = 0) -> None:
    schema = pa.schema([*((name, pa.float64()) for name in NUMBERS), *((name, pa.int8()) for name in LEVELS)])
    with pq.ParquetWriter(path, schema) as writer:
        for frame, gaps in row_groups(records, seed):
            writer.write_table(pa.table({name: pa.array(frame[name], mask=gaps.get(name)) for name in frame}))


def specification(path: Path | str, *, populations: bool = False, fraction: float = 0.01) -> dict[str, Any]:
    return {
        "input": {"path": str(path)},
        "columns": dict.fromkeys(NUMBERS, "number") | dict.fromkeys(LEVELS, "category"),
        "impute": {"m1": 5, "m2": 2},
        "synthesize": {"m3": 2, "columns": REPLACED},
        "sample": {"fraction": fraction},
        "output": {"populations": populations},
    }
